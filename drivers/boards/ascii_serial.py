"""The `ascii-serial` driver: one line of numbers for each scan, as from a C12880MA on an Arduino."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from linestream.base.arrays import Array
from linestream.drivers.bases.config import Baud, Coefficients, Seconds
from linestream.drivers.bases.detector import ArrayDetector, check_nonlinearity, wavelengths
from linestream.drivers.bases.serial_instrument import SerialConfig, SerialInstrument
from linestream.drivers.driver import DamagedScanError
from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.links.number_list import parse_numbers
from linestream.drivers.scan import Scan

MAX_BYTES_PER_NUMBER = 26
BOOT_SECONDS = 2.5  # opening the port resets most Arduinos
MAX_BACKLOG_SECONDS = 0.25
TICKS_PER_SECOND = {"{us}": 1_000_000, "{ms}": 1000}


class AsciiSerialConfig(SerialConfig, frozen=True, kw_only=True):
    wavelength: Coefficients
    baud: Baud = 115200
    pixels: Annotated[int, Meta(ge=8, le=65536)] = 288
    first_pixel: Annotated[int, Meta(ge=0, le=65536)] = 1
    full_scale: Annotated[int, Meta(ge=1, le=2**32)] = 1023
    nonlinearity: Coefficients | None = None
    request: Annotated[str, Meta(min_length=1, max_length=256)] | None = None
    exposure: Seconds = 0.1

    def __post_init__(self) -> None:
        wavelengths(self.wavelength, self.pixels, self.first_pixel)
        check_nonlinearity(self.nonlinearity or (), self.full_scale)


class AsciiSerial(SerialInstrument[AsciiSerialConfig]):
    model = AsciiSerialConfig
    example = """\
port = "/dev/ttyACM0"   # better, its link in /dev/serial/by-id/, which survives replugging
baud = 115200
pixels = 288
full_scale = 1023       # the highest reading of the converter
wavelength = [312.0, 2.68, -8.1e-4, -1.05e-5, 1.9e-8, -7.5e-12]   # A0, B1 ... B5 from your sensor's test sheet
averages = 1
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        sets_exposure = any(name in (self.config.request or "") for name in TICKS_PER_SECOND)
        self.adjustable = ("exposure", "averages") if sets_exposure else ("averages",)

    @property
    def _max_line_bytes(self) -> int:
        return self.config.pixels * MAX_BYTES_PER_NUMBER

    @property
    def _scan_seconds(self) -> float:
        return self.config.exposure + transfer_seconds(self._max_line_bytes, self.config.baud)

    def _identify(self) -> str:
        config = self.config
        axis = wavelengths(config.wavelength, config.pixels, config.first_pixel)
        self._detector = ArrayDetector(axis, config.full_scale, config.nonlinearity or ())
        # The device has no name to give, so one valid line has to show that it is there. A banner may come first.
        if config.request is None:
            self._skip_to_next_line(BOOT_SECONDS)
        else:
            self.link.write(self._request)
            if not self.link.wait(min(BOOT_SECONDS, config.timeout) + config.exposure):
                self.link.write(self._request)  # the boot loader had the first one
                self.link.expect(config.exposure)
            self.link.drain(0.1)
        for attempts_left in (2, 1, 0):
            try:
                self._next_counts()
                break
            except DamagedScanError:
                if not attempts_left:
                    raise
        return f"{config.pixels}-pixel sensor on {config.port}"

    def _apply(self) -> None:
        """The exposure travels with each request, if at all."""
        for name, per_second in TICKS_PER_SECOND.items():
            if name in (self.config.request or ""):
                self._in_force = {"exposure": self._ticks(per_second) / per_second}

    def _ticks(self, per_second: int) -> int:
        return max(round(self.config.exposure * per_second), 1)

    def _acquire(self) -> Scan:
        if self.config.request is None and time.monotonic() - self._last_line > MAX_BACKLOG_SECONDS:
            self._skip_to_next_line()  # lines that piled up while nobody read are old, and may have lost bytes
        counts, began = self._next_counts()
        return self._detector.scan(counts, began)

    @property
    def _request(self) -> bytes:
        text = self.config.request or ""
        for name, per_second in TICKS_PER_SECOND.items():
            text = text.replace(name, str(self._ticks(per_second)))
        return text.encode()

    def _skip_to_next_line(self, delay: float = 0.0) -> None:
        self.link.drain(0)
        self.link.expect(self.config.exposure + delay)
        self.link.read_line(self._max_line_bytes)

    def _next_counts(self) -> tuple[Array, float]:
        link, config = self.link, self.config
        if config.request is not None:
            link.drain(0)
            link.write(self._request)
        link.expect(config.exposure)
        began = time.time()
        counts = parse_numbers(link.read_line(self._max_line_bytes), link.name)
        self._last_line = time.monotonic()
        if counts.size != config.pixels:
            raise link.damage(f"a line has {counts.size} numbers, but pixels = {config.pixels}")
        if np.abs(counts).max() > config.full_scale:
            raise link.damage(f"a line holds {np.abs(counts).max():g}, beyond full_scale")
        return counts, began
