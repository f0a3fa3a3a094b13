"""The `ocean-usb` driver: any Ocean spectrometer on USB that python-seabreeze knows."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

from linestream.drivers.bases.config import Coefficients
from linestream.drivers.bases.detector import ArrayDetector, check_nonlinearity, wavelengths
from linestream.drivers.bases.usb_instrument import UsbConfig, UsbInstrument
from linestream.drivers.driver import DamagedScanError, InstrumentError
from linestream.drivers.scan import Scan, is_axis

if TYPE_CHECKING:
    from linestream.drivers.links.usb_link import UsbLink

# The USB4000, Flame-T and HR4000 fill their frames up beyond the detector, whose first pixels see no light.
PADDED_FRAME, PADDED_PIXELS, PADDED_UNLIT = 3840, 3648, 21
# A free-running unit may hold this many spectra that it began under the old exposure.
SPECTRA_AHEAD = 2


class OceanUsbConfig(UsbConfig, frozen=True, kw_only=True):
    exposure: Annotated[float, Meta(ge=1e-6, le=1600)] = 0.1
    nonlinearity: Coefficients | None = None


class OceanUsb(UsbInstrument[OceanUsbConfig]):
    model = OceanUsbConfig
    family, vendors, modules = "Ocean", (0x2457, 0x0999), ("usb", "seabreeze")
    example = """\
# serial_number = "FLMS01234"   # needed if several units are plugged in; linestream check names them
exposure = 0.1          # seconds
averages = 1
"""

    @property
    def _scan_seconds(self) -> float:
        # A free-running detector may have to finish one exposure before it starts ours.
        return 2 * self.config.exposure

    def _candidates(self) -> list["UsbLink"]:
        from linestream.drivers.ocean.seabreeze_unit import USB_IDS

        links = self._plugged_in()
        known = [link for link in links if link.ids in USB_IDS]
        if links and not known:
            found = ", ".join("{:04x}:{:04x}".format(*link.ids) for link in links)
            raise InstrumentError(f"USB: the Ocean device {found} is plugged in, but its model is not supported")
        return known

    def _open_unit(self, link: "UsbLink") -> tuple[str, str]:
        from linestream.drivers.ocean.seabreeze_unit import SeabreezeUnit

        self._unit = SeabreezeUnit(link)
        return self._unit.model, self._unit.serial_number

    def _identify(self) -> str:
        config, unit = self.config, self._unit
        # Shielded pixels lie at one or both ends, and whatever is beyond them is no light either.
        unlit = max((pixel + 1 for pixel in unit.dark_pixels if pixel < unit.pixels / 2), default=0)
        pixels = min((pixel for pixel in unit.dark_pixels if pixel > unit.pixels / 2), default=unit.pixels)
        if unit.pixels == PADDED_FRAME:
            unlit, pixels = PADDED_UNLIT, PADDED_PIXELS
        try:
            axis = wavelengths(config.wavelength, pixels) if config.wavelength else unit.wavelengths()[:pixels]
            check_nonlinearity(config.nonlinearity or (), unit.full_scale)
        except ValueError as error:
            raise InstrumentError(f"instrument.{error}") from None
        if not is_axis(axis):
            raise self.link.failure("the unit stores no usable axis; set `wavelength` in the config")
        missing = [*range(unlit), *unit.hot_pixels()]
        nonlinearity = config.nonlinearity or unit.nonlinearity()
        self._detector = ArrayDetector(axis, unit.full_scale, nonlinearity, unit.dark_pixels, missing)
        return f"Ocean {unit.model} {unit.serial_number}"

    def _apply(self) -> None:
        self._in_force = {"exposure": self._unit.free_run(self.config.exposure)}
        self._settled = False

    def _acquire(self) -> Scan:
        if not self._settled:
            for _ in range(SPECTRA_AHEAD):
                with suppress(DamagedScanError):  # as a USB2000's first often is
                    self._unit.counts(self._scan_seconds)
                self.link.discard_input()
            self._settled = True
        began = time.time()
        counts = self._unit.counts(self._scan_seconds)
        self._refuse_repeat(counts)
        return self._detector.scan(counts, began + self.config.exposure / 2)
