"""A scanning Fabry–Pérot read through an oscilloscope: it captures one rising ramp."""

import time
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta

from linestream.base.arrays import Array
from linestream.drivers.bases.config import Positive, Seconds
from linestream.drivers.bases.scpi_instrument import ScpiInstrument, VisaConfig
from linestream.drivers.common import CommonKeys, range_bounds
from linestream.drivers.driver import DriverConfigError
from linestream.drivers.scan import Scan, SweepHints, SweepState
from linestream.sweep.ramp import longest_rise

RAMP_USED = 0.01, 0.95  # of `rise_time`; the piezo rings at the start, and the time may be a little off
Channel = Annotated[int, Meta(ge=1, le=4)]


class ScopeConfig(VisaConfig, frozen=True, kw_only=True):
    channel: Channel = 1
    ramp_channel: Channel | None = None
    rise_time: Seconds | None = None
    volts_per_fsr: Positive | None = None
    seconds_per_fsr: Seconds | None = None
    finesse: Annotated[float, Meta(ge=2)] | None = None
    direction: Literal["rising", "falling"] = "rising"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ramp_channel == self.channel:
            raise ValueError("ramp_channel: must differ from channel")
        if self.volts_per_fsr and (self.ramp_channel is None or self.seconds_per_fsr):
            raise ValueError("volts_per_fsr: needs ramp_channel, and replaces seconds_per_fsr")

    def check_common(self, common: CommonKeys) -> None:
        if not (common.fsr or common.sidebands):
            raise DriverConfigError("instrument.fsr: give either it or sidebands, to give the axis its scale")
        if (self.ramp_channel and self.rise_time) or not (self.ramp_channel or self.rise_time or common.range):
            raise DriverConfigError(
                "instrument.ramp_channel: give either it or rise_time, so that the rising ramp can be found"
            )
        if common.sidebands and (self.volts_per_fsr or self.seconds_per_fsr or self.finesse):
            raise DriverConfigError("instrument.sidebands: takes no volts_per_fsr, seconds_per_fsr or finesse")


Config = TypeVar("Config", bound=ScopeConfig)


class Waveform(NamedTuple):
    """`volts` is NaN where there is no data; it clips at `floor` and `ceiling`, and rises in steps of `step`."""

    seconds: Array
    volts: Array
    floor: float
    ceiling: float
    step: float


class Scope(ScpiInstrument[Config]):
    _origin: float | None = None
    _knows_old_trace = False

    @abstractmethod
    def _arm(self) -> bool:
        """Start a single capture. Return False if the instrument was not seen to start, and may offer an old trace."""

    @abstractmethod
    def _is_running(self) -> bool: ...

    @abstractmethod
    def _waveform(self, channel: int) -> Waveform: ...

    @property
    @abstractmethod
    def _record_seconds(self) -> float:
        """One record spans at most this many seconds."""

    @property
    def _capture_seconds(self) -> float:
        # One ramp may pass before the trigger comes.
        return 2 * self._record_seconds

    @property
    def _channels(self) -> list[int]:
        return [channel for channel in (self.config.channel, self.config.ramp_channel) if channel]

    def _acquire(self) -> Scan:
        config = self.config
        armed = self._arm()
        seconds = self._capture_seconds + config.timeout
        if not self._poll(lambda: not self._is_running(), seconds):
            raise self.link.failure(f"no trigger within {seconds:.3g} s; is the ramp running?")
        captured = time.time()
        detector = self._waveform(config.channel)
        self._refuse_repeat(np.nan_to_num(detector.volts))
        if not (armed or self._knows_old_trace):
            self._knows_old_trace = True
            return self._acquire()  # that trace may be of any age; it serves to recognise a stale one
        self._knows_old_trace = True
        monitor = self._waveform(config.ramp_channel) if config.ramp_channel else None
        if monitor is not None and monitor.volts.size != detector.volts.size:
            raise self.link.damage("the two channels differ in length")
        return self._scan(detector, monitor, captured)

    def _scan(self, detector: Waveform, monitor: Waveform | None, captured: float) -> Scan:
        """Return the rising ramp against time, with all that is known about it for its linearisation."""
        config, seconds = self.config, detector.seconds
        ramp, period = self._ramp(seconds, monitor)
        if ramp.stop - ramp.start < 2:
            cause = "the ramp channel shows no rising ramp" if monitor else "the record does not show the rising ramp"
            ramp, hints = slice(None), SweepHints(problem=cause)
        else:
            # Zero frequency stays at one moment after the trigger, so that drift shows as drift.
            if self._origin is None or not seconds[ramp.start] < self._origin < seconds[ramp.stop - 1]:
                self._origin = float(seconds[ramp].mean())
            hints = SweepHints(period, config.finesse, detector.step, self._origin, config.direction == "falling")
        settings = {**self._in_force, "points": seconds.size}
        scan = Scan(seconds[ramp], detector.volts[ramp], "s", captured, detector.ceiling, settings=settings)
        return replace(scan, floor=detector.floor, sweep=SweepState(one_slope=True, hints=hints))

    def _ramp(self, seconds: Array, monitor: Waveform | None) -> tuple[slice, float | None]:
        """Return the samples of the rising ramp that lie within `range`, and the seconds that one FSR should take."""
        config = self.config
        low, high = range_bounds(self.common.range)
        if config.rise_time:
            low, high = max(low, RAMP_USED[0] * config.rise_time), min(high, RAMP_USED[1] * config.rise_time)
        first, last = np.searchsorted(seconds, [low, high]).tolist()
        if monitor is None:
            return slice(first, last), config.seconds_per_fsr
        volts = np.where(monitor.volts > monitor.floor, monitor.volts, np.nan)
        rise = longest_rise(volts[first:last]) or slice(0, 0)
        ramp = slice(first + rise.start, first + rise.stop)
        if not (config.volts_per_fsr and rise.stop):
            return ramp, config.seconds_per_fsr
        known = np.isfinite(volts[ramp])
        return ramp, config.volts_per_fsr / abs(float(np.polyfit(seconds[ramp][known], volts[ramp][known], 1)[0]))


def example(port: int) -> str:
    return f"""\
resource = "TCPIP::192.0.2.7::{port}::SOCKET"   # the scope's address
fsr = 1500.0            # free spectral range; the same as in the calibration
unit = "MHz"
channel = 1             # the photodiode
ramp_channel = 2        # the ramp monitor; without one, give rise_time in seconds
volts_per_fsr = 0.5     # at the ramp monitor, within 20 %
direction = "rising"    # of the frequency, as the ramp rises
"""
