"""A Yokogawa AQ6370D, with its LAN login."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.sim_instrument.instruments.scpi_device import Handler, ScanReply, ScpiDevice, block, choose, within
from linestream.sim_instrument.links.wire import Hangup, TcpWire
from linestream.sim_instrument.optics import Scene

RESOLUTIONS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
SWEEP_SECONDS = 0.2


def real(value: float) -> str:
    """Write a number in 16 characters, with a three-digit exponent."""
    mantissa, exponent = f"{value:+.8E}".split("E")
    return f"{mantissa}E{int(exponent):+04}"


def _nanometres(text: str) -> float:
    return float(text[:-2]) if text.lower().endswith("nm") else float(text) * 1e9


def _in_metres(nanometres: float) -> str:
    return real(nanometres * 1e-9)


def _numbered(*words: str, first: int = 0) -> Callable[[str], int]:
    return lambda text: (
        first + choose(text, *(words if text[:1].isalpha() else map(str, range(first, first + len(words)))))
    )


class YokogawaOsaSimulator(ScpiDevice):
    default_scene = "diode-laser"
    product = "YOKOGAWA,AQ6370D,{},02.08"
    terminator = b"\r\n"
    password: str | None = None
    ready = "READY"  # units differ in its case
    skips_empty_lines = True

    def adapt(self, scene: Scene) -> Scene:
        # An analyser has no pixels, and no scene may lie outside the wavelengths that the series covers.
        shift = 0.0 if scene.axis[0] > 300 else 1550.0
        if shift and len(scene.width.squared) > 1:
            terms = np.polynomial.Polynomial(scene.width.squared)(np.polynomial.Polynomial([-shift, 1])).coef
            scene = replace(scene, width=replace(scene.width, squared=tuple(np.asarray(terms, float).tolist())))
        dispersion = (round(float(scene.axis[0]) + shift, 3), round(float(scene.axis[-1] - scene.axis[0]), 3))
        scene = replace(scene, positions=scene.positions + shift, dispersion=dispersion, unit="nm")
        return scene.scaled(min(1.0, 10 / float(scene.clean.max())))

    def power_up(self) -> None:
        # As an operator might have left it: a fixed trace, on a linear scale, over another span.
        self.start, self.stop, self.points, self.resolution = 1500.0, 1510.0, 501.0, 0.1
        self.sensitivity, self.sweep_mode, self.medium = 2, 2, 1
        self.x_unit, self.spacing, self.y_unit, self.automatic_points = 0, 1, 1, 1
        self.format, self.active, self.trace_mode = "ASCII", "TRA", 1
        self._x, self._y = np.linspace(1500, 1510, 501), np.zeros(501)
        self._sweep_ends, self._events, self._condition = math.inf, 1, 1

    def config(self) -> dict[str, Any]:
        start, span = self.scene.dispersion
        return {"start": start, "stop": start + span, "points": self.scene.samples, "sweep_time": 2 * SWEEP_SECONDS}

    def converse(self) -> None:
        wire = self.wire
        if isinstance(wire, TcpWire):
            verb, _, user = wire.read_line().partition(" ")
            if verb.upper() != "OPEN":
                raise Hangup
            wire.send(b"AUTHENTICATE CRAM-MD5.\r\n")
            while not (password := wire.read_line()) and self.skips_empty_lines:
                continue
            if self.password not in (password.strip('"'), None) and user.lower() != '"anonymous"':
                raise Hangup
            wire.send(self.ready.encode() + b"\r\n")
        super().converse()

    def commands(self) -> dict[str, Handler]:
        self._advance()
        sensitivities = _numbered("NHLD", "NAUT", "MID", "HIGH1", "HIGH2", "HIGH3", "NORMal")
        modes = _numbered("WRITe", "FIX", "MAX", "MIN", "RAVG", "CALC")
        formats = ("ASCII", "REAL,32", "REAL,64")
        return {
            ":CLOSE": self._close,
            ":CFORM1": lambda _: None,
            **self.setting(":SENSe:WAVelength:STARt", "start", self._wavelength, _in_metres),
            **self.setting(":SENSe:WAVelength:STOP", "stop", self._wavelength, _in_metres),
            ":SENSe:WAVelength:CENTer?": lambda _: _in_metres((self.start + self.stop) / 2),
            ":SENSe:WAVelength:SPAN?": lambda _: _in_metres(self.stop - self.start),
            **self.setting(":SENSe:BANDwidth[:RESolution]", "resolution", self._resolution, _in_metres),
            **self.setting(":SENSe:BWIDth[:RESolution]", "resolution", self._resolution, _in_metres),
            **self.setting(":SENSe:SWEep:POINts", "points", within(101, 50001), "{:.0f}".format),
            **self.setting(":SENSe:SWEep:POINts:AUTO", "automatic_points", _numbered("OFF", "ON")),
            **self.setting(":SENSe:SENSe", "sensitivity", sensitivities),
            **self.setting(":SENSe:CORRection:RVELocity:MEDium", "medium", _numbered("AIR", "VACuum")),
            **self.setting(":INITiate:SMODe", "sweep_mode", _numbered("SINGle", "REPeat", "AUTO", "SEGment", first=1)),
            **self.setting(":UNIT:X", "x_unit", _numbered("WAVelength", "FREQuency")),
            **self.setting(":DISPlay:TRACe:Y1[:SCALe]:SPACing", "spacing", _numbered("LOGarithmic", "LINear")),
            **self.setting(":DISPlay:TRACe:Y1[:SCALe]:UNIT", "y_unit", _numbered("DBM", "W", "DBM/NM", "W/NM")),
            **self.setting(":FORMat[:DATA]", "format", lambda text: formats[choose(text, *formats)]),
            **self.option(":TRACe:ACTive", "active", *(f"TR{letter}" for letter in "ABCDEFG")),
            # All seven traces are one here.
            **{
                k: v for t in "ABCDEFG" for k, v in self.setting(f":TRACe:ATTRibute:TR{t}", "trace_mode", modes).items()
            },
            ":INITiate[:IMMediate]": self._initiate,
            "*TRG": self._initiate,
            ":ABORt": lambda _: setattr(self, "_sweep_ends", math.inf),
            ":STATus:OPERation[:EVENt]?": self._take_events,
            ":STATus:OPERation:CONDition?": lambda _: str(self._condition),
            ":TRACe[:DATA]:SNUMber?": lambda _: str(self._x.size),
            ":TRACe[:DATA]:X?": lambda text: self._encode(self._x * 1e-9, text),
            ":TRACe[:DATA]:Y?": lambda text: ScanReply(self._encode(self._levels(), text)),
        }

    def clear_status(self) -> None:
        super().clear_status()
        self._events = 0

    def _close(self, _: str) -> None:
        raise Hangup

    def _wavelength(self, text: str) -> float:
        lowest, highest = min(600.0, self.scene.axis[0]), max(1700.0, self.scene.axis[-1] + 0.001)
        return within(lowest, highest)(f"{_nanometres(text):.3f}")

    def _resolution(self, text: str) -> float:
        return min(RESOLUTIONS, key=lambda offered: abs(offered - _nanometres(text)))

    def _initiate(self, _: str) -> None:
        missed = self.wire.faults.strikes("missed-trigger")
        self._sweep_ends = math.inf if missed else time.monotonic() + SWEEP_SECONDS * self.wire.paced
        self._condition = 0

    def _advance(self) -> None:
        if time.monotonic() >= self._sweep_ends:
            self._sweep_ends, self._events, self._condition = math.inf, 1, 1
            if self.trace_mode == 0 and not self.wire.faults.strikes("stale"):
                self._x = np.linspace(self.start, self.stop, int(self.points))
                self._y = self.scene.draw(self.rng, self._x)

    def _take_events(self, _: str) -> str:
        events, self._events = self._events, 0
        return str(events)

    def _levels(self) -> Array:
        """The noise is in linear power, and a reading at or below zero becomes -210 dBm."""
        return self._y if self.spacing else 10 * np.log10(np.maximum(self._y, 1e-21))

    def _encode(self, values: Array, argument: str) -> bytes:
        if limits := argument.split(",")[1:]:
            values = values[int(limits[0]) - 1 : int(limits[1])]
        if self.format == "ASCII":
            return ",".join(map(real, values.tolist())).encode()
        return block(values.astype("<f8" if self.format == "REAL,64" else "<f4").tobytes())
