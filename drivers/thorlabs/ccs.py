"""The `thorlabs-ccs` driver: a CCS100, CCS175 or CCS200 on USB."""

import math
import re
import struct
import time
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta

from linestream.base.errors import errors_at
from linestream.base.toml_input import Text
from linestream.drivers.bases.detector import (
    TCD1304_ELEMENTS,
    TCD1304_LIT,
    TCD1304_SHIELDED,
    ArrayDetector,
    own_wavelengths,
    wavelengths,
)
from linestream.drivers.bases.usb_instrument import UsbConfig, UsbInstrument
from linestream.drivers.driver import InstrumentError
from linestream.drivers.scan import Scan
from linestream.drivers.thorlabs.firmware import VendorRequest, read_firmware

if TYPE_CHECKING:
    from linestream.drivers.links.usb_link import UsbLink

# These are the product ids before the firmware is loaded. With it, each is one higher.
MODELS = {0x8080: "CCS100", 0x8082: "CCS125", 0x8084: "CCS150", 0x8086: "CCS175", 0x8088: "CCS200"}
# The EEPROM request writes if it is sent outwards, so it is only ever given to `control_in`.
EEPROM, EXPOSURE, START, RESET, STATUS = 0x21, 0x23, 0x24, 0x26, 0x30
SPECTRUM_ENDPOINT, DATA_WAITS = 0x86, 0x10
SERIAL_NUMBER_ADDRESS, WAVELENGTH_ADDRESS, BLANK_CRC = 8, 76, 0xFFFF
PIXELS, FULL_SCALE = TCD1304_LIT.stop - TCD1304_LIT.start, 65535
MAX_TICKS, MIN_IDLE_SHARE = 0xFFF, 0.165
BOOT_SECONDS = 10.0
UDEV_SECONDS = 0.3  # a new device is on the bus a moment before its permissions are set


class CcsConfig(UsbConfig, frozen=True, kw_only=True):
    firmware: Text | None = None
    exposure: Annotated[float, Meta(ge=1e-5, le=60)] = 0.01

    def __post_init__(self) -> None:
        if self.wavelength:
            wavelengths(self.wavelength, PIXELS)


def encode_exposure(seconds: float) -> bytes:
    """Return a prescaler P, the idle ticks F and a count N, for which the exposure is (N − F + 8) · 2^P µs."""
    for prescaler in range(20):
        ticks = round(seconds * 1e6 / 2**prescaler)
        # A cycle must also be long enough to read the sensor out.
        idle = math.ceil(MIN_IDLE_SHARE * ticks) + max((TCD1304_ELEMENTS >> prescaler) - ticks, 0)
        if (count := ticks + idle - 8) <= MAX_TICKS:
            break
    return struct.pack(">3H", prescaler, 0x1000 | idle, 0x2000 | count)


def decode_exposure(words: bytes) -> float:
    prescaler, idle, count = (word & MAX_TICKS for word in struct.unpack(">3H", words))
    return math.ldexp(count - idle + 8, min(prescaler, 32)) / 1e6


def _crc16(data: bytes) -> int:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc


class ThorlabsCcs(UsbInstrument[CcsConfig]):
    model = CcsConfig
    family, vendors = "Thorlabs CCS", (0x1313,)
    example = """\
firmware = "CCS200.spt" # your model's file from Thorlabs' software; the unit forgets it when unplugged
# serial_number = "M00412345"   # needed if several units are plugged in; linestream check names them
exposure = 0.01         # seconds
averages = 1
"""

    @property
    def _scan_seconds(self) -> float:
        # The sensor may have to finish one cycle before it starts ours.
        return 2.5 * self.config.exposure

    @property
    def deadline(self) -> float:
        return super().deadline + BOOT_SECONDS

    def _units(self, has_firmware: bool) -> list["UsbLink"]:
        return [link for link in self._plugged_in() if link.ids[1] - has_firmware in MODELS]

    def _candidates(self) -> list["UsbLink"]:
        """Load the firmware into each unit that lacks it, since only then can a unit tell its serial number."""
        firmware, name = self._firmware(), self.config.firmware or ""
        named = re.findall(r"CCS\d{3}", name.rpartition("/")[2].upper())
        running, blank = self._units(True), self._units(False)
        suited = [link for link in blank if firmware and named in ([], [MODELS[link.ids[1]]])]
        if blank and not (suited or running):
            model = MODELS[blank[0].ids[1]]
            raise InstrumentError(f"{blank[0].name}: the {model} needs its firmware; set firmware to your {model}.spt")
        for link in suited:
            _load(link, firmware)
        if suited:
            has_started = self._poll(lambda: len(self._units(True)) >= len(running) + len(suited), BOOT_SECONDS)
            if not (has_started or running):
                raise InstrumentError(f"USB: the unit did not start with the firmware {name}; is that its model's?")
            self._pause(UDEV_SECONDS)
        return self._units(True)

    def _firmware(self) -> list[VendorRequest]:
        """Read the file even if no unit needs it now, so that a fault in it shows before the next power cut."""
        if self.config.firmware is None:
            return []
        path = self.base / self.config.firmware
        with errors_at(f"instrument.firmware: {path}", raised=InstrumentError):
            return read_firmware(path)

    def _open_unit(self, link: "UsbLink") -> tuple[str, str]:
        text = link.control_in(EEPROM, 24, SERIAL_NUMBER_ADDRESS)
        serial_number = re.split(rb"[^ -~]", text)[0].decode().strip()
        self._name = MODELS[link.ids[1] - 1], serial_number
        return self._name

    def _identify(self) -> str:
        self.link.control_out(RESET)  # another program may have left it scanning
        axis = own_wavelengths(self.config.wavelength or self._stored_coefficients(), PIXELS)
        self._detector = ArrayDetector(axis, FULL_SCALE)
        return "Thorlabs {} {}".format(*self._name)

    def _stored_coefficients(self) -> list[float]:
        field = self.link.control_in(EEPROM, 34, WAVELENGTH_ADDRESS)
        *coefficients, crc = struct.unpack("<4dH", field)
        if crc not in (_crc16(field[:-2]), BLANK_CRC):
            raise self.link.failure("the stored wavelengths fail their checksum; set `wavelength`")
        return coefficients

    def _apply(self) -> None:
        self.link.control_out(EXPOSURE, data=encode_exposure(self.config.exposure))
        self._in_force = {"exposure": (exposure := decode_exposure(self.link.control_in(EXPOSURE, 6)))}
        if not math.isclose(exposure, self.config.exposure, rel_tol=0.1):
            raise self.link.failure(f"the exposure is {exposure:g} s, not {self.config.exposure:g} s")
        self.link.discard_input()

    def _acquire(self) -> Scan:
        link, began, seconds = self.link, time.time(), self._scan_seconds + self.config.timeout
        link.control_out(START)
        if not self._poll(lambda: bool(link.control_in(STATUS, 2)[0] & DATA_WAITS), seconds):
            raise link.failure(f"no scan ended within {seconds:.3g} s")
        frame = link.bulk_in(SPECTRUM_ENDPOINT, 2 * TCD1304_ELEMENTS, self.config.timeout)
        if len(frame) != 2 * TCD1304_ELEMENTS:
            raise link.damage(f"a frame has {len(frame)} bytes, not {2 * TCD1304_ELEMENTS}")
        counts = np.frombuffer(frame, "<u2").astype(float)
        # A frame has no checksum, but no light makes most pixels differ so much from their neighbours.
        if np.median(np.abs(np.diff(counts))) > FULL_SCALE / 8:
            raise link.damage("a frame is garbled")
        self._refuse_repeat(counts)
        if counts[TCD1304_SHIELDED].mean() > 0.99 * FULL_SCALE:  # charge has flooded the whole sensor
            counts[:] = FULL_SCALE
        return self._detector.scan(counts[TCD1304_LIT], began + self.config.exposure / 2)


def _load(link: "UsbLink", firmware: list[VendorRequest]) -> None:
    with closing(link):
        link.claim()
        link.resets = False
        for request in firmware[:-1]:
            link.control_out(*request)
        with suppress(InstrumentError):  # the last one starts the program, which may leave the bus before it answers
            link.control_out(*firmware[-1])
