"""Bench oscilloscopes share a time base, single captures, and a preamble that scales the codes."""

from typing import Annotated, NamedTuple

from msgspec import Meta

from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.scopes.scope import Scope, ScopeConfig

MAX_POINTS = 1_200_000
DIVISIONS = 12
MAX_TIMEBASE = 50.0
ARMING_SECONDS = 0.5


class BenchScopeConfig(ScopeConfig, frozen=True, kw_only=True):
    timebase: Annotated[float, Meta(ge=1e-7, le=MAX_TIMEBASE)] | None = None
    points: Annotated[int, Meta(ge=100, le=MAX_POINTS)] | None = None


class Preamble(NamedTuple):
    format: float
    type: float
    points: float
    averages: float
    x_increment: float
    x_origin: float
    x_reference: float
    y_increment: float
    y_origin: float
    y_reference: float


class BenchScope(Scope[BenchScopeConfig]):
    model = BenchScopeConfig
    adjustable = ("timebase", "points")
    _timebase = 0.1

    @property
    def _record_seconds(self) -> float:
        return DIVISIONS * self._timebase

    @property
    def _scan_seconds(self) -> float:
        return ARMING_SECONDS + self._capture_seconds + transfer_seconds(4 * MAX_POINTS, self._baud)

    def _apply(self) -> None:
        if self.config.timebase:
            self._send(f":TIM:SCAL {self.config.timebase!r}")
        self._read_timebase()
        for channel in self._channels:
            self._send(f":CHAN{channel}:DISP 1")
        self._knows_old_trace = False

    def _stop(self) -> None:
        self._send(":STOP")
        self._query("*OPC?")

    def _read_timebase(self) -> None:
        """The scope rounds what it is sent, and has a front panel."""
        self._timebase = min(max(self._number(":TIM:SCAL?"), 0.0), MAX_TIMEBASE)
        self._in_force = {"timebase": self._timebase}

    def _arm(self) -> bool:
        self._read_timebase()
        self._send(":SING")
        # Just after :SING the scope may still say that it is stopped, and a fast capture can slip between two polls.
        return self._poll(self._is_running, min(ARMING_SECONDS, self.config.timeout))

    def _preamble(self, data_format: int) -> Preamble:
        preamble = Preamble(*self._numbers(":WAV:PRE?", 10))
        self._check_length(preamble.points)
        steps = (preamble.x_increment, preamble.y_increment)
        if preamble.format != data_format or min(steps) <= 0 or max(map(abs, preamble)) > 1e12:
            raise self.link.damage(f"the preamble is not that of a usable waveform: {preamble}")
        return preamble

    def _check_length(self, points: float) -> None:
        if points > MAX_POINTS:
            raise self.link.failure(f"lower the scope's memory depth to at most {MAX_POINTS} points")
        if points < 2:
            raise self.link.damage(f"the scope says that its record has {points:.0f} points")
