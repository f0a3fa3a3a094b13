"""Two oscilloscopes, with a Fabry–Pérot's photodiode on channel 1 and its ramp monitor on channel 2."""

import math
import time
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from linestream.base.arrays import Array
from linestream.sim_instrument.cavity import Cavity
from linestream.sim_instrument.instruments.scpi_device import Handler, ScanReply, ScpiDevice, block, choose, within
from linestream.sim_instrument.optics import Scene

VOLTS_PER_CODE = 0.02
CENTRE_VOLTS = 2.0
CAPTURE_SECONDS = 0.1


def _timebase(text: str) -> float:
    """Even the fine steps have only three digits."""
    return float(f"{within(1e-8, 50)(text):.3g}")


class Digitiser(ScpiDevice):
    default_scene = "laser-modes"
    periodic = True

    @cached_property
    def cavity(self) -> Cavity:
        return Cavity()

    def adapt(self, scene: Scene) -> Scene:
        # The line shape is exact, but the frequency axis that a driver recovers is not.
        return replace(scene, tolerance=0.005)

    def config(self) -> dict[str, Any]:
        volts = round(self.cavity.ramp_volts / self.cavity.orders, 1)
        keys = {"fsr": self.scene.fsr, "unit": self.scene.unit, "channel": 1, "ramp_channel": 2, "volts_per_fsr": volts}
        return keys | ({"invert": True} if self.cavity.inverted else {})


class Oscilloscope(Digitiser):
    divisions: ClassVar[int]

    def power_up(self) -> None:
        self.timebase, self.points = 0.012 / self.divisions, 12000.0
        self.source, self.format, self.acquisition = "CHAN1", "BYTE", "NORM"
        self.channels_on = {1}
        self._arms_at, self._stops_at = 0.0, math.inf
        self._capture()

    def commands(self) -> dict[str, Handler]:
        if time.monotonic() >= self._stops_at > 0:
            self._stops_at = 0.0
            if not self.wire.faults.strikes("stale"):
                self._capture()
        return {
            **self.setting(":TIMebase[:MAIN]:SCALe", "timebase", _timebase, "{:.6e}".format),
            **self.option(":WAVeform:SOURce", "source", "CHANnel1", "CHANnel2", "CHANnel3", "CHANnel4"),
            **self.option(":WAVeform:FORMat", "format", "BYTE", "WORD", "ASCii"),
            **self.option(":ACQuire:TYPE", "acquisition", "NORMal", "PEAK", "AVERage", "HRESolution"),
            **{f":CHANnel{number}:DISPlay": partial(self._display, number) for number in range(1, 5)},
            ":RUN": lambda _: setattr(self, "_stops_at", math.inf),
            ":STOP": lambda _: setattr(self, "_stops_at", 0.0),
            ":SINGle": self._single,
        }

    @property
    def _running(self) -> bool:
        return self._stops_at > 0 and time.monotonic() >= self._arms_at

    def _display(self, channel: int, text: str) -> None:
        is_on = choose(text, "0", "1", "OFF", "ON") % 2
        self.channels_on = self.channels_on | {channel} if is_on else self.channels_on - {channel}

    def _single(self, _: str) -> None:
        missed = self.wire.faults.strikes("missed-trigger")
        # For a moment the scope still says that it is stopped, and offers the old trace.
        self._arms_at = time.monotonic() + 0.004
        self._stops_at = math.inf if missed else self._arms_at + (CAPTURE_SECONDS if self.wire.paced else 0.015)

    def _capture(self) -> None:
        span = self.timebase * self.divisions
        self._seconds = (np.arange(int(self.points)) / int(self.points) - 0.05) * span
        detector, monitor = self.cavity.sweep(self.scene, self._seconds, self.rng)
        self._channels = {"CHAN1": detector, "CHAN2": monitor}

    def _codes(self) -> Array:
        """Return the steps of an 8-bit converter from the middle of the screen, not yet clipped."""
        volts = self._channels.get(self.source, np.zeros(self._seconds.size))
        return np.rint((volts - CENTRE_VOLTS) / VOLTS_PER_CODE)


class KeysightScopeSimulator(Oscilloscope):
    product = "KEYSIGHT TECHNOLOGIES,DSO-X 1102G,{},01.20.2019061038"
    divisions = 10

    def power_up(self) -> None:
        super().power_up()
        self.unsigned, self.byte_order, self.points_mode = 1, "LSBF", "NORM"

    def config(self) -> dict[str, Any]:
        return {**super().config(), "points": 10000}

    def commands(self) -> dict[str, Handler]:
        return {
            **super().commands(),
            **self.setting(":WAVeform:UNSigned", "unsigned", lambda text: choose(text, "0", "1", "OFF", "ON") % 2),
            **self.option(":WAVeform:BYTeorder", "byte_order", "LSBFirst", "MSBFirst"),
            **self.option(":WAVeform:POINts:MODE", "points_mode", "NORMal", "MAXimum", "RAW"),
            **self.setting(
                ":WAVeform:POINts", "points", lambda text: min(within(100, 8e6)(text), 60000), "{:.0f}".format
            ),
            ":DIGitize": lambda _: self._capture(),
            ":OPERegister:CONDition?": lambda _: "+4136" if self._running else "+4096",
            ":WAVeform:PREamble?": self._preamble,
            ":WAVeform:DATA?": self._data,
        }

    def _preamble(self, _: str) -> str:
        scale = 256 if self.format == "WORD" else 1
        form, kind = (
            {"BYTE": 0, "WORD": 1, "ASC": 4}[self.format],
            ["NORM", "PEAK", "AVER", "HRES"].index(self.acquisition),
        )
        x = f"{self._seconds[1] - self._seconds[0]:+.8E},{self._seconds[0]:+.8E},+0"
        y = f"{VOLTS_PER_CODE / scale:+.8E},{CENTRE_VOLTS:+.8E},{128 * scale * self.unsigned:+}"
        return f"{form:+},{kind:+},{self._seconds.size:+},+1,{x},{y}"

    def _data(self, _: str) -> ScanReply:
        codes = np.clip(self._codes(), -127, 127).astype(int)
        if self.format == "ASC":
            payload = ",".join(f"{code * VOLTS_PER_CODE + CENTRE_VOLTS: .5e}" for code in codes).encode()
        else:
            codes += 128 * self.unsigned
            wide = codes * 256
            if self.unsigned:
                wide = np.select([codes == 255, codes == 1], [0xFFFF, 1], wide)
            order = ">" if self.byte_order == "MSBF" else "<"
            payload = (wide.astype(order + "u2") if self.format == "WORD" else codes.astype("u1")).tobytes()
        return ScanReply(block(payload, 8))


class RigolScopeSimulator(Oscilloscope):
    product = "RIGOL TECHNOLOGIES,DS1104Z,{},00.04.04.SP4"
    divisions = 12
    # How firmware and series differ. The preamble counts the points of the "record", the "screen" or the "piece".
    preamble_counts = "record"
    depth_format = "{:.0f}"

    def power_up(self) -> None:
        super().power_up()
        self.mode, self.first, self.last = "NORM", 1, 1200
        self.automatic_depth = True

    def commands(self) -> dict[str, Handler]:
        return {
            **super().commands(),
            **self.option(":WAVeform:MODE", "mode", "NORMal", "MAXimum", "RAW"),
            **self.setting(":WAVeform:STARt", "first", int),
            **self.setting(":WAVeform:STOP", "last", int),
            ":ACQuire:MDEPth": self._set_depth,
            ":ACQuire:MDEPth?": lambda _: "AUTO" if self.automatic_depth else self.depth_format.format(self.points),
            ":ACQuire:SRATe?": lambda _: f"{1 / (self._seconds[1] - self._seconds[0]):.6e}",
            ":TRIGger:STATus?": lambda _: "WAIT" if self._running else "STOP",
            ":WAVeform:PREamble?": self._preamble,
            ":WAVeform:DATA?": self._data,
        }

    def _set_depth(self, text: str) -> None:
        # The memory is shared among the channels that are on, in one, two or four parts.
        parts = len(self.channels_on) if len(self.channels_on) < 3 else 4
        if not self._stops_at or int(text) * parts not in (12_000, 120_000, 1_200_000, 12_000_000):
            raise ValueError(text)
        self.points, self.automatic_depth = float(text), False

    @property
    def _stride(self) -> int:
        return 1 if self.mode == "RAW" else self._seconds.size // 1200

    def _preamble(self, _: str) -> str:
        seconds = self._seconds[:: self._stride]
        count = {"record": seconds.size, "screen": 1200, "piece": self.last - self.first + 1}[self.preamble_counts]
        head = f"{['BYTE', 'WORD', 'ASC'].index(self.format)},{['NORM', 'MAX', 'RAW'].index(self.mode)},{count},1"
        origin = -round(CENTRE_VOLTS / VOLTS_PER_CODE)
        return f"{head},{seconds[1] - seconds[0]:.6e},{seconds[0]:.6e},0,{VOLTS_PER_CODE:.6e},{origin},127"

    def _data(self, _: str) -> ScanReply:
        codes = np.clip(self._codes() + 127, 0, 255)[:: self._stride][self.first - 1 : self.last]
        is_refused = codes.size > 250_000 or self.format != "BYTE" or (self.mode == "RAW" and self._running)
        return ScanReply(block(b"" if is_refused else codes.astype("u1").tobytes(), 9))
