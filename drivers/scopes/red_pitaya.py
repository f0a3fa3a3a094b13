"""The `red-pitaya` driver: a Fabry–Pérot on a Red Pitaya's fast inputs, through its SCPI server."""

import re
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.links.number_list import parse_numbers
from linestream.drivers.scopes.scope import Scope, ScopeConfig, Waveform, example

POINTS = 16384
MAX_BYTES = 24 * POINTS  # of a record as text
# A board is known by its sample rate. Most have 14 bits.
SIGNALLAB_RATE = 250e6
BITS = {SIGNALLAB_RATE: 12, 122.88e6: 16, 62.5e6: 16}
INPUT_RANGES = {"LV": 1.0, "HV": 20.0}  # ± volts
# The board's own calibration moves the converter's limits by some per cent, either way.
USABLE_RANGE = 0.95
Jumper = Literal["LV", "HV"]


class RedPitayaConfig(ScopeConfig, frozen=True, kw_only=True):
    decimation: Annotated[int, Meta(ge=1, le=65536)] = 128
    sample_rate: Annotated[float, Meta(ge=1e6, le=1e10)] = 125e6
    jumper: Jumper = "LV"
    ramp_jumper: Jumper = "LV"
    trigger_level: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.decimation.bit_count() != 1:
            raise ValueError("decimation: must be a power of two")
        if self.trigger_level is not None:
            if self.ramp_channel is None:
                raise ValueError("trigger_level: needs ramp_channel; leave it out to use the external trigger")
            if abs(self.trigger_level) >= (volts := INPUT_RANGES[self.ramp_jumper]):
                raise ValueError(f"trigger_level: must lie within the ±{volts:g} V of ramp_jumper")


class RedPitaya(Scope[RedPitayaConfig]):
    model = RedPitayaConfig
    adjustable = ("decimation",)
    makes = ("RED ?PITAYA", "a Red Pitaya")
    example = (
        example(5000)
        + """\
decimation = 128        # a power of two; a record lasts 131 µs times this, and must hold the rising ramp
jumper = "LV"           # of the photodiode's input: LV is ±1 V, HV ±20 V
ramp_jumper = "HV"
"""
    )
    _board_rate: float | None = None
    _line_ending = b"\r\n"

    @property
    def _sample_rate(self) -> float:
        return self._board_rate or self.config.sample_rate

    @property
    def _record_seconds(self) -> float:
        return POINTS * self.config.decimation / self._sample_rate

    @property
    def _scan_seconds(self) -> float:
        return self._capture_seconds + self._record_seconds + transfer_seconds(2 * MAX_BYTES, self._baud)

    def _jumper(self, channel: int) -> Jumper:
        return self.config.jumper if channel == self.config.channel else self.config.ramp_jumper

    def _identify(self) -> str:
        identity = super()._identify()
        # The server keeps what other programs have set, such as hysteresis, and resets only when it starts.
        rate = self._optional_query(identity, r"([1-9]\d+) Hz", "ACQ:RST", "ACQ:DEC 1", "ACQ:SRAT?")
        self._board_rate = float(rate) if rate else None
        # Older servers reset a SIGNALlab to AC coupling.
        coupling = [f"ACQ:SOUR{channel}:COUP DC" for channel in self._channels if self._sample_rate == SIGNALLAB_RATE]
        filled = self._optional_query(identity, "([01])", *coupling, "ACQ:SPLIT:TRIG OFF", "ACQ:TRIG:FILL?")
        self._tells_fill = filled is not None
        return identity

    def _optional_query(self, identity: str, pattern: str, *commands: str) -> str | None:
        """Send commands that an older server ignores, and then *IDN?, whose reply shows that no other will come."""
        self._send(*commands)
        replies = [self._query("*IDN?")]
        while replies[-1] != identity and len(replies) <= len(commands):
            replies.append(self._reply("*IDN?"))
        return next((match[1] for reply in replies if (match := re.fullmatch(pattern, reply))), None)

    def _apply(self) -> None:
        config, record = self.config, self._record_seconds
        if config.rise_time and config.rise_time > record:
            cause = f"at decimation = {config.decimation} a record lasts {record:.3g} s, less than rise_time"
            raise RefusedError(f"{self.link.name}: {cause}")
        self._send("ACQ:STOP", "ACQ:DATA:FORMAT ASCII", "ACQ:DATA:UNITS VOLTS", "ACQ:AVG ON")
        for channel in self._channels:
            self._send(f"ACQ:SOUR{channel}:GAIN {self._jumper(channel)}")
        if config.trigger_level is not None:
            self._send(f"ACQ:TRIG:LEV {config.trigger_level!r}")
        # The trigger moves from the middle of the record to its start, so that no sample is left from an older one.
        self._send(f"ACQ:TRIG:DLY {POINTS // 2}", f"ACQ:DEC {config.decimation}")
        if self._number("ACQ:DEC?") != config.decimation:
            raise RefusedError(f"{self.link.name}: the board refused decimation = {config.decimation}")

    def _arm(self) -> bool:
        source = "EXT" if self.config.trigger_level is None else f"CH{self.config.ramp_channel}"
        self._send("ACQ:START", f"ACQ:TRIG {source}_PE")
        return True

    def _is_running(self) -> bool:
        status = self._query("ACQ:TRIG:STAT?")
        if status not in ("WAIT", "TD"):
            raise self.link.damage(f"{status[:40]!r} is not a trigger status")
        if status == "WAIT":
            return True
        # From the trigger on, the record is still being written. An older server cannot say when it is full.
        if self._tells_fill:
            return not self._number("ACQ:TRIG:FILL?")
        self._pause(self._record_seconds)
        return False

    def _waveform(self, channel: int) -> Waveform:
        line = self._request(f"ACQ:SOUR{channel}:DATA?").read_line(MAX_BYTES)
        if not (line.startswith(b"{") and line.endswith(b"}")):
            raise self.link.damage(f"expected numbers in braces, but got {line[:40]!r}")
        volts = parse_numbers(line[1:-1], self.link.name)
        if volts.size != POINTS:
            raise self.link.damage(f"got {volts.size} points of {POINTS}")
        input_range = INPUT_RANGES[self._jumper(channel)]
        ceiling = USABLE_RANGE * input_range
        volts = np.clip(volts, -ceiling, ceiling)
        seconds = np.arange(POINTS) * self._record_seconds / POINTS
        return Waveform(seconds, volts, -ceiling, ceiling, 2 * input_range / 2 ** BITS.get(self._sample_rate, 14))
