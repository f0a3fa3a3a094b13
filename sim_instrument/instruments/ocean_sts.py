"""An Ocean STS, speaking the Ocean Binary Protocol."""

import hashlib
import struct
from typing import Any

import numpy as np

from linestream.sim_instrument.instruments.device import Spectrometer, digitise, pixel_polynomial

NONLINEARITY = (1.0, -2.0e-6, -6.0e-11)
CORRECTED, RAW = 0x00101000, 0x00101100
FIXED_PATTERN = np.random.default_rng(1024).uniform(0, 400, 1024)
HOT_COUNTS = 3000
# Message type: the attribute that it sets, the size of its argument, and the range.
SETTERS = {
    0x00110010: ("microseconds", 4, range(10, 85_000_001)),
    0x00110110: ("trigger_mode", 1, range(3)),
    0x00110290: ("binning", 1, range(4)),
    0x00120010: ("averages", 2, range(1, 5001)),
    0x00121010: ("boxcar", 1, range(16)),
}


class RefusalError(Exception):
    """Holds the protocol's error number."""


class OceanStsSimulator(Spectrometer):
    default_scene = "seven-lines"
    pixels, full_scale, has_checksum = 1024, 16383, True
    knows_md5 = True
    echoes_regarding = True
    nonlinearity: tuple[float, ...] = NONLINEARITY
    spectra: tuple[int, ...] = (CORRECTED, RAW)
    hot_pixels: tuple[int, ...] = ()

    def power_up(self) -> None:
        self.wire.baud = 115200
        self.microseconds = 100_000
        self.trigger_mode = self.binning = self.boxcar = 0
        self.averages = 1

    def config(self) -> dict[str, Any]:
        return {"baud": 115200, "exposure": self.nominal_exposure}

    def converse(self) -> None:
        while True:
            start = self.wire.read(2)
            while start != b"\xc1\xc0":
                start = start[1:] + self.wire.read(1)
            head = start + self.wire.read(42)
            remaining = int.from_bytes(head[40:], "little")
            if 20 <= remaining <= 1024 and (request := head + self.wire.read(remaining)).endswith(b"\xc5\xc4\xc3\xc2"):
                self._answer(request)

    def _answer(self, request: bytes) -> None:
        kind = int.from_bytes(request[8:12], "little")
        self.heard.append(f"{kind:08x}")
        wants_ack = bool(request[4] & 0x04)
        try:
            if request[22] > self.knows_md5:
                raise RefusalError(8)
            if request[22] and hashlib.md5(request[:-20], usedforsecurity=False).digest() != request[-20:-4]:
                raise RefusalError(3)
            if kind in self.spectra:
                self._send_spectrum(request, kind == RAW)
                return
            data = self._execute(kind, request[24 : 24 + request[23]] or request[44:-20])
        except RefusalError as error:
            self.wire.send(self._reply(request, 0x09, b"", error.args[0]))
            return
        if data or wants_ack:
            self.wire.send(self._reply(request, 0x03 if wants_ack else 0x01, data))

    def _execute(self, kind: int, argument: bytes) -> bytes:
        if kind in SETTERS:
            name, size, allowed = SETTERS[kind]
            if len(argument) != size:
                raise RefusalError(5)
            if (value := int.from_bytes(argument, "little")) not in allowed:
                raise RefusalError(6)
            setattr(self, name, value)
            return b""
        if kind == 0x00000100:
            return self.serial_number.encode()
        if kind == 0x00186000:
            if not self.hot_pixels:
                raise RefusalError(12)
            return struct.pack(f"<{len(self.hot_pixels)}H", *self.hot_pixels)
        terms = {0x00180100: pixel_polynomial(self.scene), 0x00181100: self.nonlinearity}.get(kind & ~1)
        if terms is None:
            raise RefusalError(2)
        if not kind & 1:
            return bytes([len(terms)])
        if len(argument) != 1 or argument[0] >= len(terms):
            raise RefusalError(12)
        return struct.pack("<f", terms[argument[0]])

    def _send_spectrum(self, request: bytes, raw: bool) -> None:
        if not (self.trigger_mode or self.wire.faults.strikes("missed-trigger")):
            spectrum = self.frame(self.microseconds / 1e6, lambda: self._read_out(raw))
            self.wire.send_scan(self._reply(request, 0x01, spectrum))

    def _read_out(self, raw: bool) -> bytes:
        light = self.exposed(self.microseconds / 1e6) + raw * FIXED_PATTERN
        light += HOT_COUNTS * np.isin(np.arange(light.size), self.hot_pixels)
        light = np.convolve(light, np.ones(2 * self.boxcar + 1), "same") / (2 * self.boxcar + 1)
        return digitise(light, self.full_scale, self.nonlinearity or (1,)).astype("<u2").tobytes()

    def _reply(self, request: bytes, flags: int, data: bytes, error: int = 0) -> bytes:
        immediate, payload = (data, b"") if len(data) <= 16 else (b"", data)
        signed = self.knows_md5 and request[22] == 1
        message = bytearray(44)
        message[:8] = b"\xc1\xc0\x00\x11" + bytes([flags, 0, error, 0])
        message[8:12] = request[8:12]
        if self.echoes_regarding:
            message[12:16] = request[12:16]
        message[22 : 24 + len(immediate)] = bytes([signed, len(immediate)]) + immediate
        message[40:] = (len(payload) + 20).to_bytes(4, "little") + payload
        digest = hashlib.md5(message, usedforsecurity=False).digest() if signed else bytes(16)
        return bytes(message) + digest + b"\xc5\xc4\xc3\xc2"
