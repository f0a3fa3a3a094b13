"""The life of a connection to an instrument: identify it, apply the settings, read, and refuse stale traces."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from linestream.base.toml_input import Table, Text
from linestream.drivers.bases.config import ConfiguredDriver, Seconds
from linestream.drivers.driver import DamagedScanError, DriverConfigError, InstrumentError
from linestream.drivers.links.link import Link
from linestream.drivers.scan import Scan, Setting


class InstrumentConfig(Table, frozen=True, kw_only=True):
    timeout: Seconds = 3.0
    identity: Text | None = None


Config = TypeVar("Config", bound=InstrumentConfig)
LinkType = TypeVar("LinkType", bound=Link)


class RefusedError(InstrumentError):
    """The instrument understood a setting, and will not take it."""


class Instrument(ConfiguredDriver[Config], Generic[Config, LinkType]):
    """Any failure closes the link, since a late reply would otherwise answer the next question."""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        self._link: LinkType | None = None
        self._identity = ""
        self._proven_identity: str | None = None
        self._last_trace = b""
        self._in_force: dict[str, Setting] = {}

    @abstractmethod
    def _connect(self) -> LinkType: ...

    @abstractmethod
    def _identify(self) -> str:
        """Bring the instrument to a known state, ask who it is, and read its own calibration."""

    @abstractmethod
    def _apply(self) -> None:
        """Send every setting, and keep in `_in_force` those that the instrument may have rounded."""

    @abstractmethod
    def _acquire(self) -> Scan:
        """Measure once."""

    @property
    @abstractmethod
    def _scan_seconds(self) -> float:
        """Measuring once and sending the data should take at most this long."""

    @property
    def link(self) -> LinkType:
        if self._link is None:
            raise InstrumentError("the instrument is not connected")
        return self._link

    @property
    def settings(self) -> Mapping[str, Setting]:
        return {key: self._in_force.get(key, asked) for key, asked in super().settings.items()}

    @property
    def _averages(self) -> int:
        return getattr(self.config, "averages", 1)

    @property
    def deadline(self) -> float:
        # Two scans more than are averaged: one may have to be waited out, and one thrown away.
        return (self._averages + 2) * (self._scan_seconds + self.config.timeout) + 3 * self.config.timeout + 10

    def open(self) -> str:
        self.close()
        began = time.monotonic()
        self._link = self._connect()
        try:
            with self._exchange(began):
                self._identity = self._identify()
                self._check_identity()
                self._apply()
        except DamagedScanError as error:  # no scan was lost, so none must be counted
            raise InstrumentError(str(error)) from None
        return self._identity

    def read(self) -> Scan | None:
        with self._exchange(time.monotonic()):
            scan = self._measure()
        self._proven_identity = self._identity
        return scan and replace(scan, identity=self._identity, settings={**self.settings, **scan.settings})

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()

    def configure(self, changes: Mapping[str, Setting]) -> None:
        before, self.config = self.config, self._changed(changes)
        self._in_force = {}
        if self._link is None:
            return
        refusal = None
        # After any other failure the link is closed, so the next read reports it, and `open` applies the settings.
        with suppress(InstrumentError), self._exchange(time.monotonic()):
            try:
                self._apply()
            except RefusedError as error:
                self.config, refusal = before, str(error)
                self._apply()
        if refusal is not None:
            raise DriverConfigError(refusal)

    def _cutoff(self, began: float) -> float:
        # A write that is under way at the cutoff may take one more timeout.
        return began + self.deadline - self.config.timeout - 1

    @contextmanager
    def _exchange(self, began: float) -> Iterator[None]:
        self.link.cutoff = self._cutoff(began)
        try:
            yield
        except InstrumentError:
            self.close()
            raise

    def _check_identity(self) -> None:
        found, wanted = self._identity, self.config.identity
        if wanted is not None and wanted not in found:
            raise self.link.failure(f"found {found!r}, but the config's identity asks for {wanted!r}")
        if self._proven_identity not in (None, found):
            raise InstrumentError(
                f"{self.link.name}: found {found!r} in place of {self._proven_identity!r}; "
                "if that is meant, check the calibration and restart"
            )

    def _measure(self) -> Scan | None:
        """Averaging here, not in the instrument, checks each frame, and keeps a sample that ever clipped clipped."""
        first = self._acquire()
        if self._averages == 1:
            return first
        total, highest = first.values.copy(), first.values
        for _ in range(self._averages - 1):
            scan = self._acquire()
            if not np.array_equal(scan.axis, first.axis):
                raise self.link.damage("the axis changed while averaging")
            total += scan.values
            highest = np.maximum(highest, scan.values)
        mean = total / self._averages
        if first.saturation is not None:
            mean = np.where(highest >= first.saturation, highest, mean)
        return replace(first, values=mean, time=(first.time + scan.time) / 2, frames=self._averages)

    def _poll(self, is_done: Callable[[], bool], seconds: float) -> bool:
        """Ask ever less often, down to five times a second. Return False if the time runs out."""
        began = time.monotonic()
        while True:
            waited = time.monotonic() - began
            if is_done():
                return True
            if waited > seconds:
                return False
            self._pause(min(0.002 + waited / 10, 0.2))

    def _refuse_repeat(self, trace: NDArray[Any]) -> None:
        """Noise never repeats, so the same samples again are an old trace. A flat one may well come twice."""
        last, self._last_trace = self._last_trace, trace.tobytes()
        if last == self._last_trace and (trace != trace[0]).any():
            raise self.link.damage("the trace is stale: it is the same as the last one")
