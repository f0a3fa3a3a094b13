"""A Thorlabs CCS on USB, which comes up without firmware and returns under another product id once it has one."""

import struct
import time
from typing import Any

import numpy as np

from linestream.sim_instrument.instruments.device import Spectrometer, digitise, pixel_polynomial
from linestream.sim_instrument.links.usb_wire import UsbWire
from linestream.sim_instrument.optics import Scene

VENDOR, SPECTRUM_ENDPOINT = 0x1313, 0x86
LEADING, TRAILING = 32, 14
IDLE, SCANNING, DATA_WAITS = 0x02, 0x04, 0x10
CPU_CONTROL = 0xE600
# This stands in for the maker's program, which may not be passed on.
PROGRAM = bytes(range(256)) * 3


def firmware_script(program: bytes = PROGRAM) -> bytes:
    """Return an .spt file, which holds the processor, fills its memory and lets it run."""
    pieces = [(start, program[start : start + 64]) for start in range(0, len(program), 64)]
    return b"".join(
        b"CSPT" + struct.pack("<I8xBxHH6xI", 32 + len(data), 0xA0, address, 0, len(data)) + data
        for address, data in [(CPU_CONTROL, b"\1"), *pieces, (CPU_CONTROL, b"\0")]
    )


def _with_crc(field: bytes) -> bytes:
    register = 0xFFFF
    for bit in np.unpackbits(np.frombuffer(field, "u1"), bitorder="little").tolist():
        register = register >> 1 ^ (0xA001 if register & 1 != bit else 0)
    return field + register.to_bytes(2, "little")


class ThorlabsCcsSimulator(Spectrometer):
    default_scene = "neon"
    link, pixels, nominal_exposure = "usb", 3648, 0.01
    wire: UsbWire
    loader_id = 0x8088
    eeprom_writes = 0
    unread = b""  # a frame that an earlier host left behind

    def adapt(self, scene: Scene) -> Scene:
        scene = super().adapt(scene)
        self.wavelength_field = _with_crc(struct.pack("<4d", *pixel_polynomial(scene)))
        return scene

    def power_up(self) -> None:
        self.wire.ids, self.wire.endpoints = (VENDOR, self.loader_id), {}
        self._memory = bytearray(len(PROGRAM))
        self._reset()

    def _reset(self) -> None:
        self._timing, self._ready_at, self._status = struct.pack(">3H", 2, 0x119C, 0x2B58), 0.0, IDLE

    def config(self) -> dict[str, Any]:
        (path := self.wire.bus.with_name("firmware.spt")).write_bytes(firmware_script())
        return {"firmware": str(path), "serial_number": self.serial_number, "exposure": self.nominal_exposure}

    @property
    def microseconds(self) -> int:
        prescaler, idle, count = (int(word) % 4096 for word in struct.unpack(">3H", self._timing))
        return (count + 8 - idle) << prescaler

    def converse(self) -> None:
        while True:
            kind, request, value, _, length = struct.unpack("<BBHHH", self.wire.read(8))
            data = self.wire.read(length) if kind == 0x40 else b""
            self.heard.append(f"{kind:02x} {request:02x}")
            if self.wire.ids[1] == self.loader_id:
                self._load(request, value, data)
                continue
            if self.unread:
                self.wire.send(self.unread, SPECTRUM_ENDPOINT)
                self.unread = b""
            self.wire.answer(self._take(request, value, data) if kind == 0x40 else self._give(request, value, length))

    def _load(self, request: int, address: int, data: bytes) -> None:
        if request == 0xA0 and address != CPU_CONTROL:
            self._memory[address : address + len(data)] = data
        if (request, address, data) == (0xA0, CPU_CONTROL, b"\0") and self._memory == PROGRAM:
            self.wire.ids, self.wire.endpoints = (VENDOR, self.loader_id + 1), {SPECTRUM_ENDPOINT: 512}
            self.wire.reconnect()
        self.wire.answer(b"" if request == 0xA0 else None)

    def _take(self, request: int, value: int, data: bytes) -> bytes | None:
        if request == 0x21:
            self.eeprom_writes += 1
        elif request == 0x23 and [byte >> 4 for byte in data[::2]] == [0, 1, 2]:
            self._timing = data
        elif request == 0x24 and value == 0:
            missed = self.wire.faults.strikes("missed-trigger")
            self._status = IDLE if missed else SCANNING
            self._ready_at = time.monotonic() + self.microseconds / 1e6 * self.wire.paced
        elif request == 0x26:
            self._reset()
        else:
            return None
        return b""

    def _give(self, request: int, address: int, length: int) -> bytes | None:
        if request == 0x21 and length <= 64:
            start = bytes(8) + self.serial_number.encode().ljust(24, b"\0")
            return (start.ljust(76, b"\xff") + self.wavelength_field)[address:].ljust(length, b"\xff")[:length]
        if request == 0x30 and self._status == SCANNING and time.monotonic() >= self._ready_at:
            self._status = DATA_WAITS
            self.wire.send_scan(self.frame(0, self._read_out), lambda frame: self.wire.send(frame, SPECTRUM_ENDPOINT))
        return {0x23: self._timing, 0x30: self._status.to_bytes(2, "little")}.get(request)

    def _read_out(self) -> bytes:
        light = self.exposed(self.microseconds / 1e6, LEADING, TRAILING)
        if light.max() > 1000 * self.full_scale:  # charge floods the shielded pixels too
            light[:LEADING] = self.full_scale
        return digitise(light, self.full_scale).astype("<u2").tobytes()
