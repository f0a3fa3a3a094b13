"""A scanning monochromator, as an Acton SpectraPro or a Newport Cornerstone, with a lock-in behind its exit slit."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from linestream.sim_instrument.instruments.device import Device
from linestream.sim_instrument.instruments.lock_in import LockIn
from linestream.sim_instrument.links.faults import LINK_FAULTS
from linestream.sim_instrument.optics import Scene

PEAK_VOLTS = 0.007
NM_PER_SECOND = 400.0


class MonochromatorSimulator(Device):
    default_scene = "sodium"
    faults = (*LINK_FAULTS, "flipped-bit", "missed-trigger")
    detector_kind = LockIn
    detector: LockIn
    # How units differ.
    make = "acton"
    echoes = True
    echo_ending = ""  # the manuals do not say what an Acton makes of the CR
    motor_step = 0.001
    play = 0.2  # nm by which the grating stays behind the counter after a move to shorter wavelengths
    max_wavelength = 20_000.0

    def adapt(self, scene: Scene) -> Scene:
        step = max(round(float(scene.axis[-1] - scene.axis[0]) / (scene.samples - 1), 3), 0.001)
        scene = replace(scene, dispersion=(round(float(scene.axis[0]), 3), step * (scene.samples - 1)), unit="nm")
        return scene.scaled(PEAK_VOLTS / float(scene.clean.max()))

    def power_up(self) -> None:
        self.counter, self.wavelength, self.grating = 0.0, 0.0, 1

    def config(self) -> dict[str, Any]:
        start, second, stop = (round(float(self.scene.axis[index]), 3) for index in (0, 1, -1))
        return {"mover": self.make, "start": start, "stop": stop, "step": round(second - start, 3), "detector": "sr830"}

    def converse(self) -> None:
        while True:
            line = self.wire.read_line(b"\r").strip()
            self.heard.append(line)
            is_acton = self.make == "acton"
            self.wire.send((line + (self.echo_ending if is_acton else "\r\n")).encode("latin-1") * self.echoes)
            try:
                reply = self._acton(line.split()) if is_acton else self._cornerstone(line.upper().split())
            except ValueError:
                reply = " ? \r\n" * is_acton
            (self.wire.send_scan if line in ("?NM", "WAVE?") else self.wire.send)(reply.encode())

    def _acton(self, words: list[str]) -> str:
        answers = {"MODEL": "SP-2-300i", "SERIAL": self.serial_number, "?NM": f"{self.counter:.3f} nm"}
        match words:
            case [number, "GOTO"]:
                self._go(float(number))
            case [number, "GRATING"]:
                self._turn(int(number))
            case [word] if answer := {**answers, "?GRATING": self.grating}.get(word):
                return f" {answer} ok\r\n"
            case _:
                raise ValueError(words)
        return " ok\r\n"

    def _cornerstone(self, words: list[str]) -> str:
        answers = {"INFO?": f"Cornerstone 260,{self.serial_number},V04.40", "WAVE?": f"{self.counter:.3f}"}
        match words:
            case ["GOWAVE", number]:
                self._go(float(number))
            case ["GRAT", number]:
                self._turn(int(number))
            case [word] if answer := {**answers, "GRAT?": f"{self.grating},1200,VIS"}.get(word):
                return f"{answer}\r\n"
        return ""

    def _turn(self, number: int) -> None:
        self.wire.expose(1.0)
        self.grating = number if 1 <= number <= 3 else self.grating

    def _go(self, target: float) -> None:
        if self.wire.faults.strikes("missed-trigger"):
            self.wire.has_input(3600)  # the motor stalls, and nothing is said until the host speaks again
            return
        counter = round(min(max(target, 0), self.max_wavelength) / self.motor_step) * self.motor_step
        self.wire.expose(abs(counter - self.counter) / NM_PER_SECOND)
        self.counter, self.wavelength = counter, float(np.clip(self.wavelength, counter, counter + self.play))
        self.detector.shine(self.scene, self.wavelength, time.monotonic())
