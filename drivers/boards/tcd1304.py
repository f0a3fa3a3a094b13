"""The `tcd1304` driver: Toshiba's linear CCD on an STM32 board with Esben Rossel's firmware."""

import math
import struct
import time
from collections import deque
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from linestream.base.arrays import Array
from linestream.drivers.bases.config import Baud, Coefficients, Seconds
from linestream.drivers.bases.detector import TCD1304_ELEMENTS as ELEMENTS
from linestream.drivers.bases.detector import TCD1304_LIT as LIT
from linestream.drivers.bases.detector import TCD1304_SHIELDED as SHIELDED
from linestream.drivers.bases.detector import ArrayDetector, check_nonlinearity, wavelengths
from linestream.drivers.bases.serial_instrument import SerialConfig, SerialInstrument
from linestream.drivers.links.link import QUIET_SECONDS, NoReplyError, transfer_seconds
from linestream.drivers.scan import Scan

# In ticks of the master clock. The shift gate (SH) sets the exposure, and the clear gate (ICG) starts a readout.
MIN_SH, MIN_ICG = 20, 4 * ELEMENTS
# After a request the firmware flushes the sensor, and then lets three ICG periods pass.
FLUSH_SECONDS, ICG_PERIODS = 0.2, 4
BALANCE_FRAMES = 64
KEY = b"ER"


class Firmware(NamedTuple):
    clock: float
    max_ticks: int


FIRMWARES = {"stm32f40x": Firmware(2e6, 2**32 - 1), "stm32f103": Firmware(8e5, 2**16 - 1)}


class Tcd1304Config(SerialConfig, frozen=True, kw_only=True):
    wavelength: Coefficients
    first_pixel: Annotated[int, Meta(ge=-ELEMENTS, le=ELEMENTS)] = 0
    baud: Baud = 115200
    firmware: Literal["stm32f40x", "stm32f103"] = "stm32f40x"
    clock: Annotated[float, Meta(ge=8e5, le=4e6)] | None = None
    exposure: Seconds = 0.01
    invert: bool = True
    balance: bool = True
    full_scale: Annotated[int, Meta(ge=255, le=65535)] = 4095
    nonlinearity: Coefficients | None = None

    def __post_init__(self) -> None:
        self.axis()
        check_nonlinearity(self.nonlinearity or (), self.full_scale)
        max_ticks = FIRMWARES[self.firmware].max_ticks
        if not MIN_SH <= round(self.exposure * self.hertz) <= max_ticks:
            shortest, longest = MIN_SH / self.hertz, max_ticks / self.hertz
            raise ValueError(f"exposure: the {self.firmware} firmware takes {shortest:.3g} to {longest:.4g} s")

    def axis(self) -> Array:
        return wavelengths(self.wavelength, LIT.stop - LIT.start, self.first_pixel + LIT.start)

    @property
    def hertz(self) -> float:
        return self.clock or FIRMWARES[self.firmware].clock

    @property
    def sh_period(self) -> int:
        return _without_key(round(self.exposure * self.hertz))


def _icg_period(sh_period: int) -> int:
    """Each ICG pulse must fall on an SH pulse, and leave time for a readout."""
    return sh_period * math.ceil(MIN_ICG / sh_period)


def _periods(sh_period: int) -> bytes:
    return struct.pack(">II", sh_period, _icg_period(sh_period))


@lru_cache(maxsize=1)
def _without_key(sh_period: int) -> int:
    """Lengthen a period until it does not spell the key, since the firmware starts a request at the last key in it."""
    while KEY in _periods(sh_period):
        sh_period += 1
    return sh_period


class Tcd1304(SerialInstrument[Tcd1304Config]):
    model = Tcd1304Config
    example = """\
port = "/dev/ttyACM0"   # better, its link in /dev/serial/by-id/, which survives replugging
firmware = "stm32f40x"  # or stm32f103
wavelength = [380.0, 0.1]   # nm = c0 + c1 p + ..., for element p; refine it with linestream calibrate
exposure = 0.01         # seconds
averages = 1
invert = true           # the bare sensor's output falls with light; false behind an inverting amplifier
"""
    # The firmware of 2018 sends a frame only for mode 1. To later ones, 0 means one frame and 1 frame after frame.
    _mode = 0

    def _delay(self, sh_period: int) -> float:
        return FLUSH_SECONDS + ICG_PERIODS * _icg_period(sh_period) / self.config.hertz

    @property
    def _scan_seconds(self) -> float:
        return self._delay(self.config.sh_period) + transfer_seconds(2 * ELEMENTS, self.config.baud)

    def _identify(self) -> str:
        config = self.config
        self._find_single_frame_mode()
        self._frame(MIN_SH)  # the board has no name to give, so a valid frame has to show that it is there
        # The shielded elements are put after the lit ones, where the detector drops them.
        pixels = LIT.stop - LIT.start
        dark_pixels = range(pixels, pixels + SHIELDED.stop - SHIELDED.start)
        self._detector = ArrayDetector(config.axis(), config.full_scale, config.nonlinearity or (), dark_pixels)
        self._imbalances: deque[float] = deque(maxlen=BALANCE_FRAMES)
        return f"TCD1304 on {config.port}"

    def _find_single_frame_mode(self) -> None:
        """Find the mode that gets one frame. This also stops a board that other software has left streaming."""
        try:
            self._request(MIN_SH)
        except NoReplyError:
            self._mode = 1 - self._mode
            self._request(MIN_SH)
        if self._mode == 1:
            self.link.read(2 * ELEMENTS)
            if self.link.wait(self._delay(MIN_SH)):
                self._mode = 0
                self._request(MIN_SH)
        self.link.drain(self._delay(MIN_SH), limit=16 * ELEMENTS)

    def _apply(self) -> None:
        """The exposure travels with each request."""
        self._in_force = {"exposure": self.config.sh_period / self.config.hertz}

    def _acquire(self) -> Scan:
        config = self.config
        counts, read_out = self._frame(config.sh_period)
        self._refuse_repeat(counts)
        if config.invert:
            counts = config.full_scale - counts
        if config.balance:
            counts = self._balanced(counts)
        self._check_sign(counts)
        return self._detector.scan(np.append(counts[LIT], counts[SHIELDED]), read_out - config.exposure / 2)

    def _request(self, sh_period: int) -> None:
        """Ask for one frame, not averaged. The USB firmware needs all twelve bytes in one packet."""
        self.link.write(KEY + _periods(sh_period) + bytes([self._mode, 1]))
        self.link.expect(self._delay(sh_period))

    def _frame(self, sh_period: int) -> tuple[Array, float]:
        """Return the counts of all elements, and the time at which they began to come."""
        link = self.link
        if link.wait(0):
            link.drain(QUIET_SECONDS, limit=16 * ELEMENTS)
        self._request(sh_period)
        read_out = time.time()
        counts = np.frombuffer(link.read(2 * ELEMENTS), "<u2")
        # With neither header nor checksum, its length and range are all that show a frame to be whole and in step.
        if link.wait(QUIET_SECONDS):
            raise link.damage(f"a frame is longer than {ELEMENTS} words; is this another firmware?")
        if counts.max() > self.config.full_scale:
            raise link.damage(f"a frame holds {counts.max()}, above full_scale")
        return counts.astype(float), read_out

    def _balanced(self, counts: Array) -> Array:
        """Even and odd elements leave through separate registers, whose offsets differ."""
        shielded = counts[SHIELDED]
        self._imbalances.append(float(shielded[::2].mean() - shielded[1::2].mean()))
        offsets = np.resize([0.5, -0.5], ELEMENTS) * np.mean(self._imbalances)
        return np.where(counts < self.config.full_scale, counts - offsets, counts)

    def _check_sign(self, counts: Array) -> None:
        light = counts[LIT] - np.median(counts[SHIELDED])
        is_wrong = -light.min() > max(4 * light.max(), 0.05 * self.config.full_scale)
        self.warning = f"light lowers the counts; set invert = {str(not self.config.invert).lower()}" * bool(is_wrong)
