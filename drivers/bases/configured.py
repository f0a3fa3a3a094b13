"""The part that our drivers share: a checked table, some of whose keys can change while running."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic

from msgspec.structs import asdict

from linestream.drivers.bases.config import Model, checked
from linestream.drivers.driver import Driver, DriverConfigError, InstrumentError
from linestream.drivers.scan import Setting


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
