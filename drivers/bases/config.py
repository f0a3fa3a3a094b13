"""Checks a driver's keys of the [instrument] table."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from msgspec import Meta

from linestream.base import toml_input
from linestream.base.toml_input import Table
from linestream.drivers.driver import DriverConfigError

Positive = Annotated[float, Meta(gt=0)]
Seconds = Annotated[float, Meta(gt=0, le=86400)]
Rate = Annotated[float, Meta(ge=0)]
Baud = Annotated[int, Meta(ge=300, le=12_000_000)]
Averages = Annotated[int, Meta(ge=1, le=5000)]
Coefficients = Annotated[tuple[float, ...], Meta(min_length=1, max_length=12)]


class Secret:
    """Holds text that no repr, log or message shows."""

    def __init__(self, text: str = "") -> None:
        self._text = text

    def reveal(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return "<hidden>"


Model = TypeVar("Model", bound=Table)


def checked(table: Mapping[str, Any], model: type[Model]) -> Model:
    """Validate a table against its model. Raises DriverConfigError, whose message starts with the key."""
    try:
        return toml_input.convert(table, model, "instrument", _secret)
    except ValueError as error:
        raise DriverConfigError(str(error)) from None


def _secret(_: type, value: Any) -> Secret:
    if isinstance(value, Secret):
        return value
    if isinstance(value, str) and value.isascii() and value.isprintable():
        return Secret(value)
    raise ValueError("must be printable ASCII text, in quotes")
