"""A spectrometer of no particular make, with the SCPI commands that most have."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.sim_instrument.instruments.scpi_device import Handler, ScanReply, ScpiDevice, block, choose, within
from linestream.sim_instrument.optics import Scene

NOMINAL_EXPOSURE = 0.1
_FORMATS = {"ASCII": "", "REAL,32": "f4", "REAL,64": "f8"}


def _wavelength(text: str) -> float:
    return round(within(0, 1e5)(text), 2)


class GenericAnalyser(ScpiDevice):
    default_scene = "co-band"
    product = "LINESTREAM,SIMULATED ANALYSER,{},1.0"
    redraws = False  # whether a sweep under way replaces the trace bit by bit

    def adapt(self, scene: Scene) -> Scene:
        return replace(scene, dispersion=(float(scene.axis[0]), float(scene.axis[-1] - scene.axis[0])))

    def power_up(self) -> None:
        self.start, self.stop = float(self.scene.axis[0]), float(self.scene.axis[-1])
        self.exposure, self.format, self.byte_order, self.level_unit = 1.0, "REAL,32", "NORM", "W"
        self._x, self._y = self.scene.axis, np.zeros(self.scene.samples)
        self._sweep_ends: float | None = None

    def config(self) -> dict[str, Any]:
        return {
            "setup": ["FORM ASCII", "SENS:TIME {exposure}"],
            "error_query": "SYST:ERR?",
            "trigger": ["INIT"],
            "done_query": "STAT:OPER:COND?",
            "done_mask": 8,
            "done_value": 0,
            "trace_query": "TRAC:Y?",
            "axis_query": "TRAC:X?",
            "unit": self.scene.unit,
            "exposure": NOMINAL_EXPOSURE,
            "exposure_query": "SENS:TIME?",
        }

    def commands(self) -> dict[str, Handler]:
        self._advance()
        return {
            **self.setting(":SENSe:WAVelength:STARt", "start", _wavelength),
            **self.setting(":SENSe:WAVelength:STOP", "stop", _wavelength),
            **self.setting(":SENSe:TIME", "exposure", lambda text: round(within(1e-3, 100)(text), 3)),
            **self.setting(
                ":FORMat[:DATA]", "format", lambda text: [*_FORMATS][choose(text, "ASCii", *[*_FORMATS][1:])]
            ),
            **self.option(":FORMat:BORDer", "byte_order", "NORMal", "SWAPped"),
            **self.option(":UNIT:POWer", "level_unit", "W", "DBM"),
            ":INITiate:CONTinuous": lambda _: None,
            ":INITiate[:IMMediate]": self._initiate,
            "*OPC?": self._await_sweep,
            ":STATus:OPERation:CONDition?": lambda _: "0" if self._sweep_ends is None else "8",
            ":TRACe:X?": lambda _: self._encode(self._x),
            ":TRACe:Y?": lambda _: ScanReply(self._encode(self._levels())),
        }

    def _initiate(self, _: str) -> None:
        self._drawn = 0
        missed = self.wire.faults.strikes("missed-trigger")
        self._sweep_ends = math.inf if missed else time.monotonic() + self.exposure * self.wire.paced

    def _await_sweep(self, _: str) -> str | None:
        if self._sweep_ends == math.inf:
            return None
        self.wire.sleep((self._sweep_ends or 0) - time.monotonic())
        return "1"

    def _advance(self) -> None:
        if self.redraws and self._sweep_ends is not None:
            drawn = int(self._y.size * max(1 - (self._sweep_ends - time.monotonic()) / self.exposure, 0))
            self._y[self._drawn : drawn] = self._sweep()[self._drawn : drawn]
            self._drawn = drawn
        if self._sweep_ends is not None and time.monotonic() >= self._sweep_ends:
            self._sweep_ends = None
            if not self.wire.faults.strikes("stale"):
                self._y[self._drawn :] = self._sweep()[self._drawn :]

    def _sweep(self) -> Array:
        self._x = np.linspace(self.start, self.stop, self.scene.samples)
        return self.scene.draw(self.rng, self._x) * (self.exposure / NOMINAL_EXPOSURE)

    def _levels(self) -> Array:
        return self._y if self.level_unit == "W" else 10 * np.log10(np.maximum(self._y, 1e-20))

    def _encode(self, values: Array) -> bytes:
        if self.format == "ASCII":
            return ",".join(f"{value:.9E}" for value in values).encode()
        return block(values.astype((">" if self.byte_order == "NORM" else "<") + _FORMATS[self.format]).tobytes())
