"""The `monochromator` driver: step the grating, let the detector settle, and read it."""

import math
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from linestream.base.backoff import Backoff
from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Baud, Positive
from linestream.drivers.bases.serial_instrument import SerialConfig, SerialInstrument
from linestream.drivers.driver import DamagedScanError, InstrumentError, Progress
from linestream.drivers.links.link import POLL_SECONDS, Link
from linestream.drivers.links.serial_link import SerialLink
from linestream.drivers.links.visa_link import VisaLink, check_resource
from linestream.drivers.monochromator.detectors import (
    Meter,
    PointDetector,
    PointReading,
    Sr830,
    mean_reading,
    signal_of,
)
from linestream.drivers.monochromator.movers import MOVERS
from linestream.drivers.scan import Scan, Setting

MIN_POINTS, MAX_POINTS = 8, 100_000
# A read returns after about this long, so that the daemon can obey orders during a scan.
READ_SECONDS = 0.25
# A move may take this long for each nanometre, beyond the timeout. A turret may take longer.
SECONDS_PER_NM, GRATING_SECONDS = 0.2, 120.0
# The grating stops at the motor's nearest step, which is within this, or else within one `step`, of its target.
MAX_MISS_NM = 0.5
METER_SETTLE_SECONDS = 0.1
# After a longer interruption, the source may have changed too much for the points to make one spectrum.
MAX_INTERRUPTION_SECONDS = 600.0
Nanometres = Annotated[float, Meta(ge=0, le=100_000)]


class MonochromatorConfig(SerialConfig, frozen=True, kw_only=True):
    mover: Literal["acton", "cornerstone"]
    start: Nanometres
    stop: Nanometres
    step: Annotated[float, Meta(ge=0.001)]
    detector: Literal["sr830", "meter"]
    grating: Annotated[int, Meta(ge=1, le=9)] | None = None
    backlash: Nanometres = 5.0
    settle: Annotated[float, Meta(ge=0, le=86400)] | None = None
    detector_port: Text | None = None
    detector_resource: Text | None = None
    detector_baud: Baud = 9600
    backend: Literal["@py", "@ivi"] = "@py"
    phase: Literal["auto", "panel"] = "auto"
    query: Text | None = None
    setup: tuple[Text, ...] = ()
    line_ending: Literal["lf", "crlf", "cr"] = "lf"
    saturation: Positive | None = None

    def __post_init__(self) -> None:
        if not MIN_POINTS <= self.points <= MAX_POINTS:
            raise ValueError(f"step: gives {self.points} points from start to stop, not {MIN_POINTS} to {MAX_POINTS}")
        if (self.detector_port is None) == (self.detector_resource is None):
            raise ValueError("detector_port: give either it or detector_resource")
        if self.detector_port == self.port:
            raise ValueError("detector_port: must differ from port, which is the monochromator's")
        if self.detector_resource:
            check_resource(self.detector_resource, "detector_resource")
        if self.detector == "meter" and self.query is None:
            raise ValueError('query: a meter needs one, such as "READ?"')
        for key in ("query", "setup", "saturation"):
            if self.detector == "sr830" and getattr(self, key):
                raise ValueError(f'{key}: is only for detector = "meter"; set the lock-in up on its panel')
        for command in self.setup:
            if "?" in command or "*RST" in command.upper():
                raise ValueError(f"setup: {command!r} is sent at every reconnection, so it must be no query or reset")

    @property
    def points(self) -> int:
        return math.floor(abs(self.stop - self.start) / self.step + 1e-6) + 1

    def along(self, start: float, distance: float) -> float:
        """Return the wavelength that lies `distance` on from `start`, in the direction of the scan."""
        return max(start + math.copysign(1, self.stop - self.start) * distance, 0.0)


@dataclass
class _PartialScan:
    began: float = 0.0
    positions: list[float] = field(default_factory=list)
    readings: list[PointReading] = field(default_factory=list)
    measuring_seconds: float = 0.0
    interrupted_at: float = math.inf


class Monochromator(SerialInstrument[MonochromatorConfig]):
    """Each point is measured by a generator that yields while it waits, so no read lasts as long as a point may."""

    model = MonochromatorConfig
    adjustable = ("start", "stop", "step", "settle", "averages")
    example = """\
mover = "acton"         # a SpectraPro; or "cornerstone"
port = "/dev/ttyUSB0"   # better, its link in /dev/serial/by-id/, which survives replugging
start = 585.0           # nm
stop = 593.0
step = 0.05             # a fifth of a line's width, or less
detector = "sr830"      # or "meter", with query = "READ?"
detector_port = "/dev/ttyUSB1"   # or detector_resource, with a VISA address
detector_baud = 9600
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        self._partial = _PartialScan()
        self._detector_link: Link | None = None
        self._backoff = Backoff(0.05, 60.0)

    @property
    def _scan_seconds(self) -> float:
        return READ_SECONDS + 3 * self.config.timeout

    @property
    def _averages(self) -> int:
        return 1  # the readings of each point are averaged, and not whole scans

    def close(self) -> None:
        link, self._detector_link = self._detector_link, None
        if link is not None:
            link.close()
        if self._partial.readings:
            self._partial.interrupted_at = min(self._partial.interrupted_at, time.monotonic())
        super().close()

    def configure(self, changes: Mapping[str, Setting]) -> None:
        before = self.config
        super().configure(changes)
        if self.config != before:
            self.abandon_scan()

    def abandon_scan(self) -> None:
        self._partial, self.progress = _PartialScan(), None

    def _identify(self) -> str:
        self._mover = MOVERS[self.config.mover](self.link)
        identity = self._mover.identify()
        self._detector = self._connect_detector()
        self._work = self._measure_points()
        return f"{identity} with {self._detector.identify()}"

    def _connect_detector(self) -> PointDetector:
        config = self.config
        options = config.detector_baud, config.timeout, self.cancelled
        if config.detector_port:
            self._detector_link = SerialLink(config.detector_port, self.base, *options)
        else:
            self._detector_link = VisaLink(config.detector_resource or "", config.backend, *options)
        if config.query:
            return Meter(self._detector_link, config.query, config.setup, config.line_ending, config.saturation)
        return Sr830(self._detector_link)

    def _apply(self) -> None:
        """The settings are used at each point."""

    def _measure(self) -> Scan | None:
        if time.monotonic() - self._partial.interrupted_at > MAX_INTERRUPTION_SECONDS:
            self.abandon_scan()
            raise DamagedScanError(f"a scan was given up, after a break of over {MAX_INTERRUPTION_SECONDS:g} s")
        end = time.monotonic() + READ_SECONDS
        try:
            while len(self._partial.readings) < self.config.points:
                if time.monotonic() > end:
                    return None
                next(self._work)
        except InstrumentError as error:
            if not self.cancelled.is_set():
                self.warning = f"the scan is held up: {error}"
                self._backoff.fail()
            raise InstrumentError(str(error)) from None  # never a damaged scan, since the point is measured again
        return self._acquire()

    def _measure_points(self) -> Iterator[None]:
        """Add point after point to the scan under way, for as long as the connection lasts."""
        yield from self._wait(self._backoff.remaining)  # a fault that lasts must not wear the motor
        yield from self._select_grating()
        approached = None
        while True:
            config, partial = self.config, self._partial
            target = config.along(config.start, len(partial.readings) * config.step)
            self._report(partial)
            if is_first := partial is not approached:
                # The gears have play, so every point is reached from the same side, even after an interruption.
                yield from self._move(config.along(target, -config.backlash), math.inf)
                approached, self._grating = partial, self._mover.grating()
            began, partial.began = time.monotonic(), partial.began or time.time()
            position = yield from self._move(target, max(MAX_MISS_NM, config.step))
            reading = yield from self._read_point(config, is_first)
            partial.positions.append(position)
            partial.readings.append(reading)
            partial.measuring_seconds += (time.monotonic() - began) / (2 if is_first else 1)
            partial.interrupted_at, self.warning = math.inf, ""
            self._backoff.reset()
            yield

    def _report(self, partial: _PartialScan) -> None:
        done, total = len(partial.readings), self.config.points
        self.progress = Progress(done, total, partial.measuring_seconds * (total - done) / done if done else None)

    def _select_grating(self) -> Iterator[None]:
        if (wanted := self.config.grating) not in (None, self._mover.grating()):
            self._mover.begin_grating_change(wanted or 0)
            yield from self._await_mover(time.monotonic() + GRATING_SECONDS)
            if self._mover.grating() != wanted:
                raise self.link.failure(f"the monochromator did not change to grating {wanted}")
        self._position = self._mover.position()

    def _move(self, target: float, tolerance: float) -> Generator[None, None, float]:
        """Return the position at which the grating has come to rest. Nothing checksums it, so it is read twice."""
        end = time.monotonic() + self.config.timeout + SECONDS_PER_NM * abs(target - self._position)
        self._mover.begin_move(target)
        yield from self._await_mover(end)
        last = self._mover.position()
        while (position := self._mover.position()) != last or abs(position - target) > tolerance:
            if time.monotonic() > end:
                cause = f"the grating is at {position:g} nm, not {target:g}; is that within its range?"
                raise self.link.failure(f"{cause}")
            last = position
            yield from self._wait(POLL_SECONDS)
        self._position = position
        return position

    def _await_mover(self, end: float) -> Iterator[None]:
        while not self._mover.has_ended(READ_SECONDS):
            if time.monotonic() > end:
                raise self.link.failure("the monochromator did not finish its move")
            yield

    def _read_point(self, config: MonochromatorConfig, is_first: bool) -> Generator[None, None, PointReading]:
        extra = METER_SETTLE_SECONDS * bool(config.query) if config.settle is None else config.settle
        lag = self._detector.settling_seconds()
        # The way to the first point may have led over lines that are far brighter than it.
        yield from self._wait((lag + extra) * (2 if is_first else 1))
        readings = [self._detector.read()]
        while len(readings) < config.averages:
            yield from self._wait(lag / 2)
            readings.append(self._detector.read())
        return mean_reading(readings)

    def _wait(self, seconds: float) -> Iterator[None]:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > READ_SECONDS:
            self._pause(READ_SECONDS)
            yield
        self._pause(left)
        yield

    def _acquire(self) -> Scan:
        """Make a scan of the points, and begin the next."""
        partial, config = self._partial, self.config
        self.abandon_scan()
        values, level = signal_of(partial.readings, config.detector == "sr830" and config.phase == "auto")
        # Where `step` is finer than the motor's, several points lie at one position.
        axis, places = np.unique(partial.positions, return_inverse=True)
        mean = np.bincount(places, values) / np.bincount(places)
        settings = {"grating": self._grating, **self._detector.settings()}
        middle = (partial.began + time.time()) / 2
        return Scan(axis, mean, "nm", middle, level, settings=settings, floor=level and -level, frames=config.averages)
