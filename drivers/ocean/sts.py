"""The `ocean-sts` driver: an Ocean STS on RS-232."""

import struct
import time
from contextlib import suppress
from typing import Annotated

import numpy as np
from msgspec import Meta

from linestream.drivers.bases.config import Coefficients
from linestream.drivers.bases.detector import ArrayDetector, check_nonlinearity, own_wavelengths, wavelengths
from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.bases.serial_instrument import SerialConfig, SerialInstrument
from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.ocean.binary_protocol import (
    ACK_WANTED,
    CORRECTED_SPECTRUM,
    EXCEPTION,
    HOT_PIXELS,
    NACK,
    RAW_SPECTRUM,
    Message,
    encode,
    hot_pixels,
    read_message,
    turn_off_processing,
)
from linestream.drivers.scan import Scan

PIXELS, FULL_SCALE = 1024, 16383
SERIAL_NUMBER = 0x00000100
SET_EXPOSURE, SET_TRIGGER_MODE = 0x00110010, 0x00110110
WAVELENGTH_COUNT, NONLINEARITY_COUNT = 0x00180100, 0x00181100
UNKNOWN_MESSAGE, BAD_CHECKSUM_TYPE, NO_SUCH_DATA, DEFERRED = 2, 8, 12, 255
_ERRORS = {
    1: "unsupported protocol",
    2: "unknown message type",
    3: "bad checksum",
    5: "wrong payload length",
    6: "invalid value",
    7: "not ready",
    8: "unknown checksum type",
    9: "unexpected reset",
    12: "no such data",
    13: "internal error",
}


class NackError(RefusedError):
    def __init__(self, port: str, reply: Message) -> None:
        cause = _ERRORS.get(reply.error, f"error {reply.error}")
        super().__init__(f"{port}: the STS refused message {reply.kind:#010x}: {cause}")
        self.number = reply.error


class StsConfig(SerialConfig, frozen=True, kw_only=True):
    exposure: Annotated[float, Meta(ge=1e-5, le=85)] = 0.1
    wavelength: Coefficients | None = None
    nonlinearity: Coefficients | None = None
    corrected: bool = True

    def __post_init__(self) -> None:
        if self.wavelength:
            wavelengths(self.wavelength, PIXELS)
        check_nonlinearity(self.nonlinearity or (), FULL_SCALE)


class OceanSts(SerialInstrument[StsConfig]):
    model = StsConfig
    example = """\
port = "/dev/ttyUSB0"   # better, its link in /dev/serial/by-id/, which survives replugging
baud = 9600             # the rate that the STS is set to
exposure = 0.1          # seconds
averages = 1
"""
    _requests = 0

    @property
    def _scan_seconds(self) -> float:
        return self.config.exposure + transfer_seconds(2 * PIXELS + 64, self.config.baud)

    def _identify(self) -> str:
        self.link.drain(quiet=0.03)
        self._checksum = True
        try:
            serial_number = self._ask(SERIAL_NUMBER)
        except NackError as nack:
            if nack.number != BAD_CHECKSUM_TYPE:
                raise
            self._checksum = False
            serial_number = self._ask(SERIAL_NUMBER)
        wavelength = self.config.wavelength or self._coefficients(WAVELENGTH_COUNT)
        nonlinearity = self.config.nonlinearity or self._coefficients(NONLINEARITY_COUNT)
        hot: list[int] = []
        with suppress(NackError):  # the answer of a unit that has none stored
            hot = hot_pixels(self._ask(HOT_PIXELS), PIXELS)
        self._detector = ArrayDetector(
            own_wavelengths(wavelength, PIXELS), FULL_SCALE, nonlinearity, missing_pixels=hot
        )
        self._corrected = self.config.corrected
        return "Ocean STS " + serial_number.partition(b"\0")[0].decode("ascii", "replace")

    def _apply(self) -> None:
        self._ask(SET_TRIGGER_MODE, b"\0", ACK_WANTED)
        microseconds = round(self.config.exposure * 1e6)
        self._ask(SET_EXPOSURE, struct.pack("<I", microseconds), ACK_WANTED)
        self._in_force = {"exposure": microseconds / 1e6}
        turn_off_processing(self._is_accepted)

    def _is_accepted(self, kind: int, data: bytes) -> bool:
        with suppress(NackError):
            self._ask(kind, data, ACK_WANTED)
            return True
        return False

    def _acquire(self) -> Scan:
        began = time.time()
        data = self._spectrum()
        if len(data) != 2 * PIXELS:
            raise self.link.damage(f"a spectrum has {len(data)} bytes, not {2 * PIXELS}")
        counts = np.frombuffer(data, "<u2")
        if counts.max() > FULL_SCALE:
            raise self.link.damage(f"a spectrum holds {counts.max()}, above the full scale")
        self._refuse_repeat(counts)
        # As a setting, this keeps a dark of raw counts from being subtracted from corrected ones.
        settings = {"corrected": True} if self._corrected else {}
        return self._detector.scan(counts.astype(float), began + self.config.exposure / 2, **settings)

    def _spectrum(self) -> bytes:
        if self._corrected:
            try:
                return self._ask(CORRECTED_SPECTRUM, delay=self.config.exposure)
            except NackError as nack:
                if nack.number not in (UNKNOWN_MESSAGE, NO_SUCH_DATA):
                    raise
                self._corrected = False
        return self._ask(RAW_SPECTRUM, delay=self.config.exposure)

    def _coefficients(self, count_kind: int) -> list[float]:
        try:
            count = int.from_bytes(self._ask(count_kind), "little")
        except NackError as nack:
            if nack.number in (UNKNOWN_MESSAGE, NO_SUCH_DATA):
                return []
            raise
        values = [self._ask(count_kind + 1, bytes([index])) for index in range(min(count, 16))]
        if any(len(value) != 4 for value in values):
            raise self.link.failure("a calibration coefficient is not a 32-bit number")
        return [struct.unpack("<f", value)[0] for value in values]

    def _ask(self, kind: int, data: bytes = b"", flags: int = 0, delay: float = 0.0) -> bytes:
        self._requests = self._requests % 0xFFFFFFFF + 1
        self.link.write(encode(Message(kind, data, flags, self._requests), self._checksum))
        for _ in range(3):
            self.link.expect(delay)
            reply = read_message(self.link)
            if reply.error != DEFERRED:
                break
        # Firmware that does not echo the number of the request leaves it zero.
        if reply.kind != kind or reply.regarding not in (0, self._requests):
            raise self.link.damage("a late reply to an earlier request arrived")
        if reply.flags & (NACK | EXCEPTION) or reply.error:
            raise NackError(self.link.name, reply)
        return reply.data
