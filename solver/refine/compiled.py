"""The one way that a function is compiled, and the array types that compiled code takes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Record = TypeVar("Record")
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


def by_reference(record: Record) -> Record:
    """In compiled code, put a named tuple behind one pointer.

    Numba otherwise copies every field and counts a reference to every array at each call, which takes longer than
    the arithmetic of a small fit, and doubles the time to compile.
    """
    return record


class _Reference(numba.types.StructRef):  # type: ignore[misc]
    def preprocess_fields(self, fields: Any) -> Any:
        return tuple((name, numba.types.unliteral(kind)) for name, kind in fields)


def _compile_by_reference(record):  # type: ignore[no-untyped-def] # Numba wants the signature of the lambda below
    def construct(*fields: Any) -> None: ...

    structref.define_constructor(construct, _Reference, record.fields)
    return lambda record: construct(*record)


structref.register(_Reference)
overload(by_reference)(_compile_by_reference)
