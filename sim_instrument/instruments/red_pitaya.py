"""A Red Pitaya STEMlab 125-14, with a Fabry–Pérot's photodiode on input 1 and its ramp monitor on input 2."""

import math
import time
from functools import partial
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.sim_instrument.instruments.scopes import Digitiser
from linestream.sim_instrument.instruments.scpi_device import Handler, ScanReply, block, choose, within
from linestream.sim_instrument.optics import Scene

SAMPLES = 16384
HALF_SCALE = 8192
VOLTS = {"LV": 1.0, "HV": 20.0}
PEAK_VOLTS = 0.7


class RedPitayaSimulator(Digitiser):
    product = "REDPITAYA,INSTR2025,,01-21"  # no serial number
    terminator = command_ending = b"\r\n"
    faults = (*Digitiser.faults, "flipped-bit")
    jumpers = ("LV", "HV")
    decimations = tuple(2**power for power in range(17))
    has_trigger_cable = True
    clock = 125e6
    is_old = False  # an old server tells neither its sample rate nor whether its record is full

    def adapt(self, scene: Scene) -> Scene:
        return super().adapt(scene).scaled(PEAK_VOLTS / float(scene.clean.max()))

    def power_up(self) -> None:
        self._reset()
        # As another program might have left it.
        self.format, self.units, self.averaging, self.hysteresis = "BIN", "RAW", "OFF", 5.0
        self._is_writing = False
        self._triggers_at = 0.0
        self._buffers = self._record = np.zeros((2, SAMPLES))

    def _reset(self) -> None:
        self.decimation, self.delay, self.level, self.hysteresis = 1, 0, 0.0, 0.005
        self.gain1 = self.gain2 = "LV"

    def config(self) -> dict[str, Any]:
        return {**super().config(), "decimation": 128, "jumper": "LV", "ramp_jumper": "HV"}

    def commands(self) -> dict[str, Handler]:
        newer: dict[str, Handler] = {
            ":ACQ:SRATe?": lambda _: f"{self.clock / self.decimation:9.0f} Hz",
            ":ACQ:TRig:FILL?": lambda _: str(int(self._samples_due() <= 0)),
        }
        return {
            **({} if self.is_old else newer),
            ":ACQ:RST": lambda _: self._reset(),
            **self.setting(":ACQ:DEC", "decimation", lambda text: self.decimations[self.decimations.index(int(text))]),
            **self.setting(":ACQ:TRig:DLY", "delay", int),
            **self.setting(":ACQ:TRig:LEV", "level", within(-20, 20)),
            **self.option(":ACQ:AVG", "averaging", "ON", "OFF"),
            **self.option(":ACQ:DATA:FORMAT", "format", "ASCII", "BIN"),
            **self.option(":ACQ:DATA:UNITS", "units", "VOLTS", "RAW"),
            **self.option(":ACQ:SOUR1:GAIN", "gain1", *VOLTS),
            **self.option(":ACQ:SOUR2:GAIN", "gain2", *VOLTS),
            ":ACQ:START": lambda _: setattr(self, "_is_writing", True),
            ":ACQ:STOP": lambda _: setattr(self, "_is_writing", False),
            ":ACQ:TRig": self._arm,
            ":ACQ:TRig:STAT?": lambda _: "TD" if time.monotonic() >= self._triggers_at else "WAIT",
            ":ACQ:SOUR1:DATA?": partial(self._data, 0),
            ":ACQ:SOUR2:DATA?": partial(self._data, 1),
        }

    def _arm(self, text: str) -> None:
        cavity, share = self.cavity, self.level / self.cavity.ramp_volts
        # The moment on the ramp at which each source fires, if it does.
        is_crossed = self.hysteresis < self.level < cavity.ramp_volts
        moments = (0.0 if self.has_trigger_cable else None, share * cavity.rise_time if is_crossed else None)
        moment = moments[choose(text, "EXT_PE", "CH2_PE")]
        if moment is None or not self._is_writing or self.wire.faults.strikes("missed-trigger"):
            self._triggers_at = math.inf
            return
        self._buffers, self._is_writing = self._record, False
        if not self.wire.faults.strikes("stale"):
            seconds = moment + (np.arange(SAMPLES) - SAMPLES // 2 + self.delay) * self.decimation / self.clock
            self._record = np.array(cavity.sweep(self.scene, seconds, self.rng))
        self._triggers_at = time.monotonic() + cavity.rise_time * self.wire.paced

    def _samples_due(self) -> float:
        """The status says TD from the trigger on, while the record is still being written."""
        return SAMPLES // 2 + self.delay - (time.monotonic() - self._triggers_at) * self.clock / self.decimation

    def _volts(self, channel: int) -> Array:
        written = SAMPLES - int(np.clip(self._samples_due(), 0, SAMPLES))
        return np.concatenate([self._record[channel, :written], self._buffers[channel, written:]])

    def _data(self, channel: int, _: str) -> ScanReply:
        codes = np.rint(self._volts(channel) / VOLTS[self.jumpers[channel]] * HALF_SCALE)
        values = np.clip(codes, -HALF_SCALE, HALF_SCALE - 1)
        if self.units == "VOLTS":  # by the gain that it was told, since it cannot see its jumpers
            values = values * VOLTS[(self.gain1, self.gain2)[channel]] / HALF_SCALE
        if self.format == "BIN":
            return ScanReply(block(values.astype(">f4" if self.units == "VOLTS" else ">i2").tobytes()))
        return ScanReply(("{" + ",".join(f"{value:.6g}" for value in values.tolist()) + "}").encode())
