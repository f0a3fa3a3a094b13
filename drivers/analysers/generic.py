"""The `scpi` driver: any VISA instrument, with its commands given in the config."""

import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from linestream.base.arrays import Array
from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Averages, Positive, Seconds
from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.bases.scpi_instrument import ScpiInstrument, VisaConfig, read_block
from linestream.drivers.driver import DamagedScanError, DriverConfigError
from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.links.number_list import parse_numbers
from linestream.drivers.scan import Scan, Setting, is_axis

MAX_BYTES_PER_NUMBER = 32
NOT_A_NUMBER = 9.8e37  # SCPI sends 9.9e37 for infinity, and 9.91e37 for a missing value
_PLACEHOLDER = re.compile(r"\{(\w*)\}")
_SETTINGS = ("exposure", "start", "stop")
_QUERIES = ("error_query", "done_query", "axis_query", "trace_query", "start", "stop", "exposure_query")


class ScpiConfig(VisaConfig, frozen=True, kw_only=True):
    trace_query: Text
    setup: tuple[Text, ...] = ()
    error_query: Text | None = None
    trigger: tuple[Text, ...] = ()
    done_query: Text | None = None
    done_mask: Annotated[int, Meta(ge=1)] = 1
    done_value: Annotated[int, Meta(ge=0)] | None = None
    axis_query: Text | None = None
    start: float | Text | None = None
    stop: float | Text | None = None
    axis_factor: Positive = 1.0
    unit: str = ""
    format: Literal["ascii", "float32", "float64", "int8", "uint8", "int16", "uint16", "int32"] = "ascii"
    byte_order: Literal["big", "little"] = "big"
    block_terminated: bool = True
    line_ending: Literal["lf", "crlf"] = "lf"
    scale: Literal["linear", "db"] = "linear"
    saturation: float | None = None
    most_points: Annotated[int, Meta(ge=2, le=2_000_000)] = 200_000
    exposure: Seconds = 1.0
    sweep_time: Seconds | None = None
    averages: Averages = 1
    exposure_query: Text | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axis_query is None and (self.start is None or self.stop is None):
            raise ValueError("axis_query: give it, or else start and stop")
        if isinstance(self.start, float) and self.start == self.stop:
            raise ValueError("stop: must differ from start")
        for key in ("setup", "trigger", *_QUERIES):
            value = getattr(self, key)
            for command in value if isinstance(value, tuple) else [value] * isinstance(value, str):
                self._check_command(key, command, expects_reply=not isinstance(value, tuple))

    def _check_command(self, key: str, command: str, expects_reply: bool) -> None:
        if "*RST" in command.upper():
            raise ValueError(f"{key}: *RST would wipe the operator's settings at every reconnection")
        if "?" in command and not expects_reply:
            raise ValueError(f"{key}: {command!r} is a query, whose reply nothing would read")
        for name in _PLACEHOLDER.findall(command):
            if name not in _SETTINGS or not isinstance(getattr(self, name), float):
                raise ValueError(f"{key}: {{{name}}} must be one of {', '.join(_SETTINGS)}, and be set to a number")


def _share_changed(before: Array, after: Array) -> float:
    return float(np.mean(before.view(np.int64) != after.view(np.int64))) if before.size == after.size else 0.5


class Scpi(ScpiInstrument[ScpiConfig]):
    model = ScpiConfig
    example = """\
resource = "TCPIP::192.0.2.7::5025::SOCKET"
setup = ["INIT:CONT OFF", "FORM ASC"]   # sent on every connection
trigger = ["INIT"]                      # sent for every scan
done_query = "*OPC?"                    # asked until it answers 1
trace_query = "TRAC:Y?"
start = "SENS:WAV:STAR?"                # numbers or queries; or give axis_query
stop = "SENS:WAV:STOP?"
axis_factor = 1e9                       # from the instrument's unit to ours
unit = "nm"
sweep_time = 5.0                        # seconds that a scan may take
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        used = _PLACEHOLDER.findall(" ".join(self.config.setup + self.config.trigger))
        self.adjustable = (*(name for name in _SETTINGS if name in used), "averages")
        self._line_ending = b"\r\n" if self.config.line_ending == "crlf" else b"\n"

    @property
    def _sweep_time(self) -> float:
        return max(self.config.sweep_time or 0.0, self.config.exposure)

    @property
    def _scan_seconds(self) -> float:
        return self._sweep_time + transfer_seconds(2 * MAX_BYTES_PER_NUMBER * self.config.most_points, self._baud)

    def configure(self, changes: Mapping[str, Setting]) -> None:
        # Only numbers may reach a command: text in `start` would be sent to the instrument as a query.
        for key, value in changes.items():
            if isinstance(value, str):
                raise DriverConfigError(f"{key}: this driver's settings are numbers")
        super().configure(changes)

    def _send(self, *commands: str) -> None:
        super()._send(*(_PLACEHOLDER.sub(lambda name: repr(getattr(self.config, name[1])), each) for each in commands))

    def _apply(self) -> None:
        self._old_trace: Array | None = None
        self._errors()
        for command in self.config.setup:
            self._send(command)
            if errors := self._errors():
                raise RefusedError(f"{self.link.name}: the instrument refused {command!r}: {errors[0]}")
        self._in_force = self._exposure_in_force()

    def _exposure_in_force(self) -> dict[str, Setting]:
        query = self.config.exposure_query
        return {"exposure": self._number(query)} if query else {}

    def _errors(self) -> list[str]:
        errors: list[str] = []
        while self.config.error_query and len(errors) < 32:
            reply = self._query(self.config.error_query)
            if re.match(r"[+-]?0+\b", reply):
                break
            errors.append(reply)
        return errors

    def _acquire(self) -> Scan:
        config, began = self.config, time.time()
        self._send(*config.trigger)
        if config.done_query and not self._poll(self._is_done, self._sweep_time + config.timeout):
            raise self.link.failure(f"{config.done_query} never said done; is sweep_time too short?")
        raw = self._array(config.trace_query) if config.done_query else self._changed_trace()
        self._refuse_repeat(raw)
        middle = (began + time.time()) / 2
        axis = self._axis(raw.size)
        values = self._linear(np.where(np.abs(raw) < NOT_A_NUMBER, raw, np.nan))
        clip = None if config.saturation is None else float(self._linear(np.array([config.saturation]))[0])
        ends = {"start": axis[0], "stop": axis[-1]} if config.axis_query else {}
        settings = self._exposure_in_force()
        settings |= {
            key: float(f"{end / config.axis_factor:.12g}") for key, end in ends.items() if key in self.adjustable
        }
        return Scan(axis, values, config.unit, middle, clip, settings=settings)

    def _changed_trace(self) -> Array:
        """Wait for a trace that has changed and is whole, where the instrument cannot be asked if its sweep has ended.

        An instrument may redraw its trace as it goes. So after a trigger, the trace must then stand still, or else be
        replaced as a whole between two looks.
        """
        config, last = self.config, None
        if self._old_trace is None:  # the first trace may be of any age
            self._old_trace = self._array(config.trace_query, self._sweep_time)
            self._send(*config.trigger)
        end = time.monotonic() + 1.2 * self._sweep_time + config.timeout
        while True:
            raw = self._array(config.trace_query, self._sweep_time)
            is_new = raw.tobytes() != self._old_trace.tobytes()
            is_whole = not config.trigger or (last is not None and not 0 < _share_changed(last, raw) < 0.9)
            is_late = time.monotonic() > end
            if (is_new and is_whole) or (is_late and (raw == raw[0]).all()):  # a dark instrument may give the same
                self._old_trace = raw
                return raw
            if is_late:
                cause = "keeps changing; give a done_query" if is_new else "is stale: it does not change"
                raise self.link.damage(f"the trace {cause}")
            last = raw if is_new else None
            self._pause(min(self._sweep_time / 10, 1.0))

    def _is_done(self) -> bool:
        config = self.config
        status = int(self._number(config.done_query or "", self._sweep_time)) & config.done_mask
        return status != 0 if config.done_value is None else status == config.done_value

    def _linear(self, levels: Array) -> Array:
        if self.config.scale == "linear":
            return levels
        if (levels > 300).any():
            raise DamagedScanError(f'{self.link.name}: the levels are too high to be decibels, as scale = "db" says')
        return 10 ** (levels / 10)

    def _array(self, query: str, delay: float = 0.0) -> Array:
        config, reply = self.config, self._request(query, delay)
        if config.format != "ascii":
            dtype = np.dtype(config.format).newbyteorder(config.byte_order).str
            with np.errstate(invalid="ignore"):
                return read_block(reply, dtype, config.most_points, config.block_terminated).astype(float)
        line = reply.read_line(config.most_points * MAX_BYTES_PER_NUMBER)
        if header := re.match(rb"#(\d)", line):  # some instruments wrap even text in a block
            line = line[2 + int(header[1]) :]
        return parse_numbers(line, reply.name)

    def _axis(self, points: int) -> Array:
        config = self.config
        if not 2 <= points <= config.most_points:
            raise self.link.damage(f"a trace has {points} points, not 2 to most_points")
        with np.errstate(all="ignore"):
            if config.axis_query:
                axis = self._array(config.axis_query) * config.axis_factor
            else:
                start, stop = (
                    self._number(end) if isinstance(end, str) else end for end in (config.start, config.stop)
                )
                axis = np.linspace(start or 0.0, stop or 0.0, points) * config.axis_factor
        if axis.size != points or not is_axis(axis):
            raise self.link.damage(f"the axis is not {points} steadily rising or falling points")
        return axis
