"""The `ocean-serial` driver: a USB2000+ or Flame on RS-232, with single-letter commands."""

import logging
import math
import re
import time
from collections.abc import Callable
from typing import Annotated, Literal

from msgspec import Meta

from linestream.base.arrays import Array
from linestream.drivers.bases.config import Coefficients
from linestream.drivers.bases.detector import ArrayDetector, check_nonlinearity, own_wavelengths, wavelengths
from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.bases.serial_instrument import SerialConfig, SerialInstrument
from linestream.drivers.links.link import QUIET_SECONDS, transfer_seconds
from linestream.drivers.ocean.letter_frame import read_frame
from linestream.drivers.scan import Scan

ACK, NAK = b"\x06", b"\x15"
BAUD_CODES = {2400: 0, 4800: 1, 9600: 2, 19200: 3, 38400: 4, 57600: 5, 115200: 6}
OceanBaud = Literal[2400, 4800, 9600, 19200, 38400, 57600, 115200]
# On the 2048-pixel detector, pixels 0-17 are covered and 18-19 unusable. The first few have not settled.
COVERED, UNLIT = range(6, 18), range(20)
# The 16-bit models keep the count at which they saturate in this slot, as a little-endian word among other bytes.
AUTONULLING_SLOT, SATURATION_BYTES = 17, slice(4, 6)
WORD_FULL_SCALE = 65535
MIN_SATURATION = WORD_FULL_SCALE // 4
# Pixels differ in where they saturate, but not by this much.
MAX_OVER_SATURATION = 1.25
_SLOT_END = re.compile(rb"[\0\r\n\xff]")
log = logging.getLogger(__name__)


class OceanSerialConfig(SerialConfig, frozen=True, kw_only=True):
    baud: OceanBaud = 115200
    power_up_baud: OceanBaud = 9600
    exposure: Annotated[float, Meta(ge=0.001, le=65)] = 0.1
    compress: bool = False
    pixels: Annotated[int, Meta(ge=32, le=8192)] = 2048
    full_scale: Annotated[int, Meta(ge=255, le=65535)] = 65535
    wavelength: Coefficients | None = None
    nonlinearity: Coefficients | None = None
    saturation_level: Annotated[int, Meta(ge=255, le=65535)] | None = None

    def __post_init__(self) -> None:
        if self.wavelength:
            wavelengths(self.wavelength, self.pixels)
        check_nonlinearity(self.nonlinearity or (), self.full_scale)
        if (self.saturation_level or 0) > self.full_scale:
            raise ValueError("saturation_level: must not be above full_scale")


class OceanSerial(SerialInstrument[OceanSerialConfig]):
    model = OceanSerialConfig
    example = """\
port = "/dev/ttyUSB0"   # better, its link in /dev/serial/by-id/, which survives replugging
baud = 115200           # the driver raises the rate to this
power_up_baud = 9600    # from this
exposure = 0.1          # seconds, in whole milliseconds
averages = 1
"""
    _detector_of = ""
    _warned_of_level = False

    @property
    def _milliseconds(self) -> int:
        return round(self.config.exposure * 1000)

    @property
    def _scan_seconds(self) -> float:
        # A free-running detector may have to finish one exposure before it starts ours.
        return 2 * self.config.exposure + transfer_seconds(3 * self.config.pixels + 20, self.config.baud)

    def _identify(self) -> str:
        self._find_baud()
        # Some models answer the change of mode with an extra byte before the ACK.
        self.link.write(b"bB")
        self.link.expect()
        if ACK not in self.link.drain(QUIET_SECONDS):
            raise self.link.failure("the spectrometer refused binary mode")
        self._command(b"v")
        version = int.from_bytes(self.link.read(2), "big")
        identity = f"Ocean {self._slot(0)}, firmware {version // 1000}.{version // 10 % 100:02}.{version % 10}"
        if identity != self._detector_of:
            self._saturation_level = self.config.saturation_level or self._read_saturation_level()
            self._detector, self._detector_of = self._read_detector(), identity
        return identity

    def _apply(self) -> None:
        # One unsmoothed scan of all pixels, free-running, sent at once with a checksum.
        fixed = {b"A": 1, b"B": 0, b"P": 0, b"T": 0, b"M": 0, b"k": 1}
        for letter, word in {**fixed, b"G": int(self.config.compress), b"I": self._milliseconds}.items():
            self._command(letter, word)
        self._in_force = {"exposure": self._milliseconds / 1000}
        self._settled = False

    def _acquire(self) -> Scan:
        if not self._settled:  # the first scan may have begun under the old exposure
            self._frame()
            self._settled = True
        began = time.time()
        counts, header = self._frame()
        # Most models give milliseconds in word 3; the HR4000 gives microseconds in words 4 and 5.
        microseconds = (header[3] * 1000, header[4] << 16 | header[5], header[5] << 16 | header[4])
        if self._milliseconds * 1000 not in microseconds:
            raise self.link.damage("a frame was taken with another exposure than the one set")
        if counts.max() > self.config.full_scale:
            raise self.link.damage(f"a frame holds {counts.max():.0f}, above full_scale")
        self._refuse_repeat(counts)
        return self._stretched(counts, began + self.config.exposure / 2)

    def _stretched(self, counts: Array, time: float) -> Scan:
        """The non-linearity coefficients are for counts on which saturation is the full scale."""
        level, full_scale = self._saturation_level, self.config.full_scale
        if level == full_scale:
            return self._detector.scan(counts, time)
        if counts.max() > MAX_OVER_SATURATION * level and not self._warned_of_level:
            self._warned_of_level = True
            advice = f"if the unit stretches its counts itself, set saturation_level = {full_scale}"
            log.warning("a frame holds %.0f, far above the saturation level of %d; %s", counts.max(), level, advice)
        return self._detector.scan(counts * full_scale / level, time, saturation_level=level)

    def _frame(self) -> tuple[Array, tuple[int, ...]]:
        self.link.drain(0)  # some models send stray bytes after a frame
        self.link.write(b"S")
        counts, header = read_frame(self.link, self.config.pixels, self.config.compress, 2 * self.config.exposure)
        return counts.astype(float), header

    def _command(self, letters: bytes, word: int | None = None) -> None:
        self.link.write(letters + (b"" if word is None else word.to_bytes(2, "big")))
        self.link.expect()
        reply, name = self.link.read(1), f"{letters.decode()} {'' if word is None else word}".strip()
        if reply == NAK:
            raise RefusedError(f"{self.link.name}: the spectrometer refused the command {name}")
        if reply != ACK:
            raise self.link.failure(f"the command {name} got neither ACK nor NAK")

    def _find_baud(self) -> None:
        """The spectrometer is at our rate if only the link was lost, and at its own if it lost power."""
        baud, power_up = self.config.baud, self.config.power_up_baud
        if self._is_idle(self.config.timeout if baud == power_up else min(self.config.timeout, 0.3)):
            return
        self.link.set_baud(power_up)
        if baud == power_up or not self._is_idle(self.config.timeout):
            rates = " or ".join(map(str, dict.fromkeys((baud, power_up))))
            raise self.link.failure(f"no Ocean spectrometer answers at {rates} baud")
        self._command(b"K", BAUD_CODES[baud])
        self._pause(0.08)
        self.link.set_baud(baud)
        self._command(b"K", BAUD_CODES[baud])

    def _is_idle(self, timeout: float) -> bool:
        """A space is refused only between commands; in the middle of one, spaces fill up its arguments."""
        for _ in range(5):
            self.link.drain(QUIET_SECONDS)
            self.link.write(b" ")
            if self.link.wait(timeout / 5) and NAK in self.link.drain(QUIET_SECONDS, limit=65536)[-4:]:
                return True
        return False

    def _slot_bytes(self, number: int, timeout: float | None = None) -> bytes:
        """Read a slot. With a `timeout` in seconds, it may be empty."""
        self._command(b"?x", number)  # never the letter x alone, which writes the slot
        if timeout is None:
            self.link.expect()
        else:
            self.link.wait(timeout)
        return self.link.drain(QUIET_SECONDS, limit=64)

    def _read_twice(self, number: int, read: Callable[[], bytes]) -> bytes:
        """Nothing checksums an EEPROM slot."""
        if (content := read()) != read():
            raise self.link.failure(f"calibration slot {number} reads differently each time")
        return content

    def _slot(self, number: int) -> str:
        text = self._read_twice(number, lambda: _SLOT_END.split(self._slot_bytes(number))[0].strip())
        return text.decode("ascii", "replace")

    def _read_saturation_level(self) -> int:
        full_scale = self.config.full_scale
        if full_scale != WORD_FULL_SCALE:
            return full_scale
        timeout = min(self.config.timeout, 0.5)
        try:
            slot = self._read_twice(
                AUTONULLING_SLOT, lambda: self._slot_bytes(AUTONULLING_SLOT, timeout)[: SATURATION_BYTES.stop]
            )
        except RefusedError:
            slot = b""
        level = int.from_bytes(slot[SATURATION_BYTES], "little")
        # The firmware may end the reply at a zero byte, and older models keep text here.
        if len(slot) == SATURATION_BYTES.stop and not re.fullmatch(rb"[ -~\r\n]+", slot):
            if level >= MIN_SATURATION:
                return level
            if not any(slot):  # never programmed
                return full_scale
        log.warning("%s: the unit gives no saturation level; set `saturation_level` in the config", self.link.name)
        return full_scale

    def _number(self, slot: int) -> float:
        try:
            return float(self._slot(slot) or 0)
        except ValueError:
            return math.nan

    def _read_detector(self) -> ArrayDetector:
        config = self.config
        wavelength = config.wavelength or [self._number(slot) for slot in range(1, 5)]
        nonlinearity = list(config.nonlinearity or ())
        if not nonlinearity and (order := self._number(14)) in range(1, 8):
            nonlinearity = [self._number(6 + power) for power in range(int(order) + 1)]
        covered, unlit = (COVERED, UNLIT) if config.pixels == 2048 else ((), ())
        return ArrayDetector(
            own_wavelengths(wavelength, config.pixels), config.full_scale, nonlinearity, covered, unlit
        )
