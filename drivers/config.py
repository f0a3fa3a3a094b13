"""Checks a driver's keys of the [instrument] table."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta

from linestream.drivers.driver import DriverConfigError

Positive = Annotated[float, Meta(gt=0)]
Seconds = Annotated[float, Meta(gt=0, le=86400)]
Rate = Annotated[float, Meta(ge=0)]
Text = Annotated[str, Meta(min_length=1, pattern=r"\A[^\x00-\x1f]*\Z")]
Baud = Annotated[int, Meta(ge=300, le=12_000_000)]
Averages = Annotated[int, Meta(ge=1, le=5000)]
Coefficients = Annotated[tuple[float, ...], Meta(min_length=1, max_length=12)]


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A checked table. A ValueError from `__post_init__` starts with the key that it is about."""


class Secret:
    """Text that no repr, log or message shows."""

    def __init__(self, text: str = "") -> None:
        self._text = text

    def reveal(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return "<hidden>"


Model = TypeVar("Model", bound=Table)


def checked(table: Mapping[str, Any], model: type[Model]) -> Model:
    """Raises DriverConfigError, whose message starts with the key."""
    known = model.__struct_fields__
    for key, value in table.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"this driver takes {', '.join(sorted(known))}"
            raise DriverConfigError(f"instrument: unknown key {key!r}; {hint}")
        if not _is_finite(value):
            raise DriverConfigError(f"instrument.{key}: must be a finite number")
    try:
        return msgspec.convert(dict(table), model, dec_hook=_secret)
    except msgspec.ValidationError as error:
        raise DriverConfigError(_reworded(str(error), model)) from None


def _is_finite(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_finite, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


def _secret(_: type, value: Any) -> Secret:
    if isinstance(value, Secret):
        return value
    if isinstance(value, str) and value.isascii() and value.isprintable():
        return Secret(value)
    raise ValueError("must be printable ASCII text, in quotes")


def _reworded(message: str, model: type[Table]) -> str:
    cause, _, place = message.partition(" - at `$.")
    key = place.rstrip("`")
    if missing := re.fullmatch(r"Object missing required field `(.*)`", message):
        return f"instrument.{missing[1]}: this key is required"
    if not key:
        return f"instrument.{cause}"
    if "matching regex" in cause:
        cause = "holds a character that is not allowed here"
    for field in getattr(msgspec.inspect.type_info(model), "fields", ()):
        choices = [
            value for kind in getattr(field.type, "types", [field.type]) for value in getattr(kind, "values", ())
        ]
        if field.name == key and choices:
            cause = f"choose from {', '.join(map(str, choices))}"
    return f"instrument.{key}: {cause.replace('`', '').replace(' | null', '').replace('object', 'table')}"
