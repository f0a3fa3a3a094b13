"""Checks a driver's keys of the [instrument] table, some of which can change while it runs."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, TypeVar

from msgspec import Meta
from msgspec.structs import asdict

from linestream.base import toml_input
from linestream.base.toml_input import Table
from linestream.drivers.driver import Driver, DriverConfigError, InstrumentError
from linestream.drivers.scan import Setting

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


class ConfiguredDriver(Driver, Generic[Model]):
    model: type[Model]
    adjustable: tuple[str, ...] = ()
    example: ClassVar[str]

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__()
        self.config = checked(table, self.model)
        self.base = base
        self._due = 0.0

    @property
    def settings(self) -> Mapping[str, Setting]:
        return {key: value for key in self.adjustable if (value := getattr(self.config, key)) is not None}

    def configure(self, changes: Mapping[str, Setting]) -> None:
        self.config = self._changed(changes)

    def _changed(self, changes: Mapping[str, Setting]) -> Model:
        for key in changes:
            if key not in self.adjustable:
                raise DriverConfigError(f"no setting {key!r}; this driver has {', '.join(self.adjustable) or 'none'}")
        return checked({**asdict(self.config), **changes}, self.model)

    def _pause(self, seconds: float) -> None:
        if self.cancelled.wait(max(seconds, 0)):
            raise InstrumentError("cancelled")

    def _is_due(self, rate: float) -> bool:
        """Wait up to a second for the next of `rate` ticks a second; 0 never waits."""
        now = time.monotonic()
        period = 1 / rate if rate else 0.0
        # A short delay is made up for, so that the mean rate holds; a long one must not end in a burst.
        self._due = now if now - self._due > 0.25 else min(self._due, now + period)
        self._pause(min(self._due - now, 1.0))
        if self._due - now > 1.0:
            return False
        self._due += period
        return True
