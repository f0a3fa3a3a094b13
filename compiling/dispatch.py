"""Puts two builds of a module into one library: for any processor, and for x86-64 with AVX2. Importing it chooses."""

import re
from pathlib import Path

# Only gcc lets a source file name its own instruction set.
_HAS_WIDE = "#if defined(__x86_64__) && !defined(__clang__) && !defined(__AVX2__)"

_VECTOR_WORK = re.compile(r"\b(LANES|Lanes|dot|add_scaled)\b")

_WIDE = """\
{condition}
#pragma GCC target("avx2,fma")
#define PyInit_{name} start_wide
#define {is_main} wide_is_main
#include "{name}.c"
#endif
"""

_CHOOSING = """\
{condition}
#define PyInit_{name} start_narrow
#include "{name}.c"
#undef PyInit_{name}

PyObject *start_wide(void);

PyMODINIT_FUNC PyInit_{name}(void) {{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? start_wide() : start_narrow();
}}
#else
#include "{name}.c"
#endif
"""


def gains_from_wide(source: Path) -> bool:
    """Whether a module works on whole arrays. The others mostly branch, and are not worth a second build."""
    return bool(_VECTOR_WORK.search(source.read_text()))


def dispatching_sources(module: str, generated: Path) -> dict[Path, str]:
    """The C files to compile in place of the one that Cython has `generated` for a module."""
    is_main = "__pyx_module_is_main_" + module.replace(".", "__")
    words = {"condition": _HAS_WIDE, "name": generated.stem, "is_main": is_main}
    return {
        generated.with_suffix(".wide.c"): _WIDE.format(**words),
        generated.with_suffix(".choosing.c"): _CHOOSING.format(**words),
    }
