"""Ocean's spectrometers that take one-byte commands on USB. The one that is simulated by default is a Flame-S."""

import struct
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from linestream.sim_instrument.instruments.device import Spectrometer, digitise
from linestream.sim_instrument.instruments.ocean_eeprom import (
    AUTONULLING_SLOT,
    NONLINEARITY,
    SATURATION_LEVEL,
    autonulling_bytes,
    slot_text,
)
from linestream.sim_instrument.links.usb_wire import UsbWire
from linestream.sim_instrument.optics import Scene

VENDOR = 0x2457
SYNC = b"\x69"
SET_EXPOSURE, READ_SLOT, SPECTRUM, SET_TRIGGER, READ_REGISTER, STATUS = 0x02, 0x05, 0x09, 0x0A, 0x6B, 0xFE
ARGUMENT_BYTES = {SET_EXPOSURE: 4, READ_SLOT: 1, SET_TRIGGER: 2, READ_REGISTER: 1}
SPECTRUM_ENDPOINT, SECOND_SPECTRUM_ENDPOINT = 0x82, 0x86


@dataclass(frozen=True)
class UsbModel:
    """Says how one model differs from the rest.

    Attributes:
        pixels, unlit: of the detector, and how many of the first see no light.
        words: of a frame. Shielded pixels follow the detector's, and then padding.
        saturation_level: the raw count at which it saturates, if it stores one.
        flipped: the bits that it inverts in each word.
        second_endpoint_bytes: how much of a frame comes first on another endpoint.
        is_first_generation: it counts milliseconds, has other endpoints, and parts low and high bytes into packets.
    """

    product: int
    pixels: int
    unlit: int
    words: int
    full_scale: int = 65535
    saturation_level: int = 0
    flipped: int = 0
    second_endpoint_bytes: int = 0
    is_first_generation: bool = False


MODELS = {
    "Flame-S": UsbModel(0x101E, 2048, 21, 2048, saturation_level=SATURATION_LEVEL),
    "USB4000": UsbModel(0x1022, 3648, 21, 3840, saturation_level=SATURATION_LEVEL, second_endpoint_bytes=2048),
    "HR4000": UsbModel(0x1012, 3648, 21, 3840, 16383, flipped=0x2000, second_endpoint_bytes=2048),
    "Maya2000 Pro": UsbModel(0x102A, 2064, 4, 2304, 64000),
    "USB2000": UsbModel(0x1002, 2048, 24, 2048, 4095, is_first_generation=True),
}


class OceanUsbSimulator(Spectrometer):
    default_scene = "mercury-argon"
    link = "usb"
    wire: UsbWire
    model = MODELS["Flame-S"]
    blank_slots: tuple[int, ...] = ()
    unread = b""  # of a spectrum that an earlier host asked for

    def adapt(self, scene: Scene) -> Scene:
        return scene.on_detector(self.model.pixels, self.model.full_scale)

    def power_up(self) -> None:
        self.wire.ids = (VENDOR, self.model.product)
        old = {0x02: 64, 0x87: 64, SPECTRUM_ENDPOINT: 64}
        new = {0x01: 64, 0x81: 64, SPECTRUM_ENDPOINT: 512, SECOND_SPECTRUM_ENDPOINT: 512}
        self.wire.endpoints = old if self.model.is_first_generation else new
        self.microseconds, self.trigger_mode = 6000, 0
        # The detector runs freely, so the next spectra have been begun already.
        self._exposures_ahead = deque([self.microseconds] * 2)

    def config(self) -> dict[str, Any]:
        return {"serial_number": self.serial_number, "exposure": self.nominal_exposure}

    def converse(self) -> None:
        while True:
            (command,) = self.wire.read(1)
            argument = int.from_bytes(self.wire.read(ARGUMENT_BYTES.get(command, 0)), "little")
            self.heard.append(f"{command:02x}")
            if self.unread:
                self.wire.send(self.unread, SPECTRUM_ENDPOINT)
                self.unread = b""
            if command == SET_EXPOSURE:
                self.microseconds = argument * (1000 if self.model.is_first_generation else 1)
            elif command == SET_TRIGGER:
                self.trigger_mode = argument
            elif command == SPECTRUM:
                self._send_spectrum()
            elif reply := self._answer(command, argument):
                self.wire.send(reply, 0x87 if self.model.is_first_generation else 0x81)

    def _answer(self, command: int, argument: int) -> bytes:
        if command == READ_SLOT:
            return bytes([command, argument]) + self._slot(argument).ljust(15, b"\0")
        if command == READ_REGISTER:
            return struct.pack("<BH", argument, 0x3000)  # the FPGA's version, which tells a Flame from a USB2000+
        if command == STATUS:
            return struct.pack("<HI8xBx", self.model.words, self.microseconds, 0x80)  # high speed
        return b""

    def _slot(self, number: int) -> bytes:
        if number in self.blank_slots:
            return b""
        if number == AUTONULLING_SLOT:
            return autonulling_bytes(self.model.saturation_level)
        return slot_text(number, self.serial_number, self.scene)

    def _send_spectrum(self) -> None:
        if self.trigger_mode or self.wire.faults.strikes("missed-trigger"):
            return
        self._exposures_ahead.append(self.microseconds)
        seconds = self._exposures_ahead.popleft() / 1e6
        self.wire.send_scan(self.frame(seconds, lambda: self._read_out(seconds)), self._send_frame)

    def _read_out(self, seconds: float) -> bytes:
        model = self.model
        light = self.exposed(seconds, after=model.words - model.pixels)
        light[: model.unlit] = self.unlit(model.unlit)
        light[model.pixels + 4 :] = 0
        stretched = digitise(light, model.full_scale, NONLINEARITY, self.dark_level)
        counts = np.rint(stretched * (model.saturation_level or model.full_scale) / model.full_scale).astype(int)
        frame = (counts ^ model.flipped).astype("<u2").view("u1")
        if model.is_first_generation:
            frame = frame.reshape(-1, 64, 2).transpose(0, 2, 1)
        return bytes(frame.tobytes()) + SYNC

    def _send_frame(self, frame: bytes) -> None:
        if first := self.model.second_endpoint_bytes:
            self.wire.send(frame[:first], SECOND_SPECTRUM_ENDPOINT)
        self.wire.send(frame[first:], SPECTRUM_ENDPOINT)
