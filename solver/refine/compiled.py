"""The one way that a function is compiled, and the array types that compiled code takes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_STAMP = hashlib.sha256(_SOURCES).hexdigest()[:8]
# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # Numba watches only the function's own file, and would run stale code when a callee's file changes.
    function.__qualname__ += f"_{_STAMP}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable cache directory: compile at each start rather than fail
        return cast(Function, numba.njit(**_OPTIONS)(function))


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls. Leaving out the Python wrapper shortens the compile."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """As `compiled`, and with no reference counts, for a function that makes no array and calls only leaves."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function as part of its one caller. Each level of calls compiles all below it once more."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def exact(function: Function, *example: object) -> Function:
    """An entry's machine code for arguments typed just as these, which spares checking their types at each call."""
    compile_for = getattr(function, "compile", None)  # absent under NUMBA_DISABLE_JIT
    return cast(Function, compile_for(tuple(map(numba.typeof, example)))) if compile_for else function
