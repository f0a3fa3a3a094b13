"""An Ocean USB2000+, speaking the single-letter protocol in binary mode."""

import struct
from collections.abc import Sequence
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

ACK, NAK = b"\x06", b"\x15"
BAUDS = {0: 2400, 1: 4800, 2: 9600, 3: 19200, 4: 38400, 6: 115200}
# Letter: its value at power-up, and its range.
WORDS = {
    "I": (10, range(1, 65001)),
    "A": (1, range(1, 5001)),
    "B": (0, range(16)),
    "G": (0, range(65536)),
    "k": (0, range(65536)),
    "M": (0, range(2)),
    "T": (0, range(5)),
    "P": (0, range(1)),
}


def pack_pixels(counts: Sequence[int], compress: bool, bare_first: bool = False) -> tuple[bytes, int]:
    """Return the pixels' bytes and their checksum."""
    if not compress:
        return struct.pack(f">{len(counts)}H", *counts), sum(counts) & 0xFFFF
    packed, checksum = bytearray(), 0
    for index, value in enumerate(counts):
        if index and abs(step := value - counts[index - 1]) < 128:
            packed += struct.pack("b", step)
            checksum += packed[-1]
        else:
            prefix = b"" if bare_first and not index else b"\x80"
            packed += prefix + struct.pack(">H", value)
            checksum += sum(prefix) + value
    return bytes(packed), checksum & 0xFFFF


class OceanSerialSimulator(Spectrometer):
    default_scene = "mercury-argon"
    pixels, has_checksum = 2048, True
    # What the data sheets leave open.
    checksum_last = False
    bare_first_pixel = False
    slot_ending = b"\0"
    saturation_level = SATURATION_LEVEL
    autonulling_reply = ACK + autonulling_bytes(SATURATION_LEVEL)

    def power_up(self) -> None:
        self.wire.baud = 9600
        self.words = {letter: default for letter, (default, _) in WORDS.items()}
        self._exposure_in_progress = self.words["I"]

    def config(self) -> dict[str, Any]:
        return {"baud": 115200, "power_up_baud": 9600, "exposure": self.nominal_exposure}

    def converse(self) -> None:
        while True:
            letter = self.wire.read(1).decode("latin-1")
            self.heard.append(letter)
            if letter == "S":
                self._send_frame()
            elif letter == "K":
                self._change_baud()
            else:
                self.wire.send(self._answer(letter))

    def _word(self) -> int:
        return int.from_bytes(self.wire.read(2), "big")

    def _answer(self, letter: str) -> bytes:
        if letter in WORDS:
            if (value := self._word()) not in WORDS[letter][1]:
                return NAK
            self.words[letter] = value
            return ACK
        if letter == "i":
            if not 1000 <= (microseconds := self._word() << 16 | self._word()) <= 65_000_000:
                return NAK
            self.words["I"] = microseconds // 1000
            return ACK
        if letter == "b":
            return ACK if self.wire.read(1) == b"B" else NAK
        if letter == "v":
            return ACK + struct.pack(">H", 1000)
        if letter == "?":
            if (asked := self.wire.read(1).decode("latin-1")) == "x":
                return self._slot(self._word())
            return ACK + struct.pack(">H", self.words[asked]) if asked in self.words else NAK
        return NAK

    def _slot(self, number: int) -> bytes:
        if number == AUTONULLING_SLOT:
            return self.autonulling_reply
        return ACK + slot_text(number, self.serial_number, self.scene) + self.slot_ending

    def _change_baud(self) -> None:
        old, code = self.wire.baud, self._word()
        if code not in BAUDS:
            self.wire.send(NAK)
            return
        self.wire.send(ACK)
        self.wire.baud = BAUDS[code]
        if self.wire.has_input(1.0) and self.wire.read(1) == b"K" and self._word() == code:
            self.wire.send(ACK)
        else:
            self.wire.baud = old

    def _send_frame(self) -> None:
        if self.words["T"] or self.wire.faults.strikes("missed-trigger"):
            return
        # The detector runs freely, so the first scan after a change still has the old exposure.
        milliseconds, self._exposure_in_progress = self._exposure_in_progress, self.words["I"]
        self.wire.send_scan(self.frame(milliseconds / 1e3, lambda: self._read_out(milliseconds / 1e3)))

    def _read_out(self, seconds: float) -> bytes:
        light = self.exposed(seconds)
        light[:20] = self.unlit(20)
        light[18:20] *= 2
        stretched = digitise(light, 65535, NONLINEARITY, self.dark_level)
        counts = np.rint(stretched * self.saturation_level / 65535).astype(int).tolist()
        pixels, total = pack_pixels(counts, bool(self.words["G"]), self.bare_first_pixel)
        checksum, end = struct.pack(">H", total) * bool(self.words["k"]), b"\xff\xfd"
        header = struct.pack(">B7H", 2, 0xFFFF, 0, 1, self.words["I"], 0, 0, 0)
        return header + pixels + (end + checksum if self.checksum_last else checksum + end)
