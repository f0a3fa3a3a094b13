"""The one way that a function is compiled, and the array types that compiled code takes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import intrinsic, overload, register_jitable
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


def inlined(function: Function) -> Function:
    """Compile a function as part of its one caller. Each level of calls compiles all below it once more."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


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


def borrowed(record: Record) -> Record:
    """In compiled code, the same named tuple with no reference counts on its arrays. The caller keeps them alive."""
    return record


def _uncounted(builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.Array):  # its first member is the owner of its memory
        return builder.insert_value(value, value.type.elements[0](None), 0)
    for index, member in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
        value = builder.insert_value(value, _uncounted(builder, member, builder.extract_value(value, index)), index)
    return value


_borrow = intrinsic(lambda _, kind: (kind(kind), lambda _, builder, __, args: _uncounted(builder, kind, args[0])))
overload(borrowed)(lambda record: lambda record: _borrow(record))
