"""The `keysight-scope` driver: a Fabry–Pérot on a Keysight InfiniiVision."""

import numpy as np

from linestream.drivers.bases.scpi_instrument import read_block
from linestream.drivers.scopes.bench_scope import MAX_POINTS, BenchScope
from linestream.drivers.scopes.scope import Waveform, example

RUNNING = 0x08
WORD_FORMAT, PEAK_DETECT = 1, 1
# Codes 0, 1 and the highest mean no data, clipped low and clipped high. Eight-bit data is shifted left in a word.
HOLE, CLIPPED_LOW, CLIPPED_HIGH = 0, 0x0100, 0xFF00


class KeysightScope(BenchScope):
    makes = ("KEYSIGHT|AGILENT", "a Keysight oscilloscope")
    example = example(5025)

    def _apply(self) -> None:
        super()._apply()
        self._stop()
        self._send(":WAV:FORM WORD", ":WAV:UNS 1", ":WAV:BYT MSBF", ":WAV:POIN:MODE MAX")
        self._send(f":WAV:POIN {self.config.points or 62500}")

    def _is_running(self) -> bool:
        return bool(int(self._number(":OPER:COND?")) & RUNNING)

    def _waveform(self, channel: int) -> Waveform:
        self._send(f":WAV:SOUR CHAN{channel}")
        preamble = self._preamble(WORD_FORMAT)
        if preamble.type == PEAK_DETECT:
            raise self.link.failure("peak detection distorts lines; choose normal or high resolution")
        codes = read_block(self._request(":WAV:DATA?"), ">u2", MAX_POINTS).astype(float)
        if codes.size != preamble.points:
            raise self.link.damage(f"got {codes.size} points of {preamble.points:.0f}")
        codes = np.where(codes > HOLE, np.clip(codes, CLIPPED_LOW, CLIPPED_HIGH), np.nan)
        codes = np.append(codes, [CLIPPED_LOW, CLIPPED_HIGH])
        volts = (codes - preamble.y_reference) * preamble.y_increment + preamble.y_origin
        seconds = (np.arange(codes.size - 2) - preamble.x_reference) * preamble.x_increment + preamble.x_origin
        return Waveform(seconds, volts[:-2], float(volts[-2]), float(volts[-1]), 256 * preamble.y_increment)
