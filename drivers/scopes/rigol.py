"""The `rigol-scope` driver: a Fabry–Pérot on a Rigol DS1000Z."""

import numpy as np

from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.bases.scpi_instrument import read_block
from linestream.drivers.links.number_list import parse_numbers
from linestream.drivers.scopes.bench_scope import DIVISIONS, BenchScope, Preamble
from linestream.drivers.scopes.scope import Waveform, example

BYTE_FORMAT = 0
POINTS_PER_READ = 250_000
SCREEN_POINTS = 1200
_DEPTHS = "a DS1000Z has 12000, 120000 and 1200000 with one on, half with two, and a quarter with more"


class RigolScope(BenchScope):
    makes = ("RIGOL", "a Rigol oscilloscope")
    example = example(5555)

    def _apply(self) -> None:
        super()._apply()  # first, since the depths on offer depend on the channels that are on
        if points := self.config.points:
            self._send(":RUN", f":ACQ:MDEP {points}")  # a stopped scope ignores the depth
            if not self._poll(lambda: self._depth() == points, min(self.config.timeout, 1.0)):
                raise RefusedError(
                    f"{self.link.name}: the scope has no memory depth of {points} for these channels; {_DEPTHS}"
                )
        self._stop()
        if self._query(":ACQ:TYPE?").upper().startswith("PEAK"):
            raise RefusedError(f"{self.link.name}: peak detection distorts lines; choose normal or high resolution")
        # The screen's 1200 points would give about two on a line, so the memory is read.
        self._send(":WAV:MODE RAW", ":WAV:FORM BYTE")

    def _is_running(self) -> bool:
        status = self._query(":TRIG:STAT?")
        if status not in ("STOP", "TD", "WAIT", "RUN", "AUTO"):
            raise self.link.damage(f"{status[:40]!r} is not a trigger status")
        return status != "STOP"

    def _depth(self) -> int | None:
        """Return the memory depth, or None if it is automatic. Some series write it as 1.0000E+05."""
        reply = self._query(":ACQ:MDEP?")
        return None if reply.upper() == "AUTO" else round(parse_numbers(reply.encode(), self.link.name)[0])

    def _record_preamble(self) -> Preamble:
        """Some firmware gives the screen's point count in the preamble, and some that of the last piece read."""
        preamble = self._preamble(BYTE_FORMAT)
        depth = self._depth()
        if depth == preamble.points or (depth is None and preamble.points > SCREEN_POINTS):
            return preamble
        if (rate := self._number(":ACQ:SRAT?")) < 1e-3:
            raise self.link.damage(f"{rate:g} is not a sample rate")
        points = depth or round(rate * DIVISIONS * self._timebase, 0)
        self._check_length(points)
        return preamble._replace(points=points, x_increment=1 / rate)

    def _waveform(self, channel: int) -> Waveform:
        self._send(f":WAV:SOUR CHAN{channel}")
        preamble = self._record_preamble()
        points, pieces = int(preamble.points), []
        for first in range(0, points, POINTS_PER_READ):
            count = min(points - first, POINTS_PER_READ)
            # In this order the start never passes the stop.
            self._send(":WAV:STAR 1", f":WAV:STOP {first + count}", f":WAV:STAR {first + 1}")
            pieces.append(read_block(self._request(":WAV:DATA?"), "u1", count).astype(float))
            if pieces[-1].size != count:
                raise self.link.damage(f"got {pieces[-1].size} points of {count}")
        codes = np.concatenate([*pieces, [0.0, 255.0]])
        # Unlike Keysight's, this origin is in counts. Code 0 is below the screen.
        volts = (codes - preamble.y_origin - preamble.y_reference) * preamble.y_increment
        seconds = preamble.x_origin + np.arange(points) * preamble.x_increment
        return Waveform(seconds, volts[:-2], float(volts[-2]), float(volts[-1]), preamble.y_increment)
