"""Two ways for compiled code to pass a named tuple as one pointer. As plain Python, both return it unchanged.

Numba otherwise copies every field and counts a reference to every array at each call, which takes longer than the
arithmetic of a small fit, and doubles the time to compile.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.experimental import structref
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    overload,
    register_model,
    type_callable,
)

Record = TypeVar("Record")


def by_reference(record: Record) -> Record:
    """A copy on the heap, which may be returned and kept."""
    return record


class _Reference(types.StructRef):  # type: ignore[misc]
    def preprocess_fields(self, fields: Any) -> Any:
        return tuple((name, types.unliteral(kind)) for name, kind in fields)


def _compile_by_reference(record):  # type: ignore[no-untyped-def] # Numba wants the signature of the lambda below
    def construct(*fields: Any) -> None: ...

    structref.define_constructor(construct, _Reference, record.fields)
    return lambda record: construct(*record)


structref.register(_Reference)
overload(by_reference)(_compile_by_reference)


def borrowed(record: Record) -> Record:
    """A view that counts no references. Neither it nor its arrays may outlive the function that borrows it."""
    return record


class _Borrowed(types.Type):  # type: ignore[misc]
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Borrowed({record})")


class _BorrowedFields(AttributeTemplate):  # type: ignore[misc]
    key = _Borrowed

    def generic_resolve(self, kind: _Borrowed, name: str) -> Any:
        return kind.record[kind.record.fields.index(name)]


def _uncounted(builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):  # its first member is the owner of its memory
        return builder.insert_value(value, value.type.elements[0](None), 0)
    for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        value = builder.insert_value(value, _uncounted(builder, member, builder.extract_value(value, index)), index)
    return value


def _borrow(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)


def _read_field(context: Any, builder: Any, kind: _Borrowed, pointer: Any, name: str) -> Any:
    record = builder.bitcast(pointer, context.get_value_type(kind.record).as_pointer())
    index = kind.record.fields.index(name)
    return _uncounted(builder, kind.record[index], builder.load(cgutils.gep_inbounds(builder, record, 0, index)))


register_model(_Borrowed)(models.OpaqueModel)
infer_getattr(_BorrowedFields)
type_callable(borrowed)(lambda _: lambda record: _Borrowed(record))
lower_builtin(borrowed, types.BaseNamedTuple)(_borrow)
lower_getattr_generic(_Borrowed)(_read_field)
