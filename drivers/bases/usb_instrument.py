"""Chooses one spectrometer on USB by its serial number, and leaves the others alone."""

import time
from abc import abstractmethod
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Averages, Coefficients
from linestream.drivers.bases.instrument import Instrument, InstrumentConfig
from linestream.drivers.driver import DriverConfigError, InstrumentError

# pyusb is an extra, and `init` writes a config without it.
if TYPE_CHECKING:
    from linestream.drivers.links.usb_link import UsbLink


class UsbConfig(InstrumentConfig, frozen=True, kw_only=True):
    serial_number: Text | None = None
    averages: Averages = 1
    wavelength: Coefficients | None = None
    simulated_bus: Text | None = None


Config = TypeVar("Config", bound=UsbConfig)


class UsbInstrument(Instrument[Config, "UsbLink"]):
    adjustable = ("exposure", "averages")
    family: ClassVar[str]
    vendors: ClassVar[tuple[int, ...]]
    modules: ClassVar[tuple[str, ...]] = ("usb",)
    _last_place = ""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        if not all(map(find_spec, self.modules)):
            raise DriverConfigError(f"instrument.driver: to read {self.family} on USB, install the extra `usb`")

    @abstractmethod
    def _candidates(self) -> list["UsbLink"]:
        """Return a link to each unit that this driver could read."""

    @abstractmethod
    def _open_unit(self, link: "UsbLink") -> tuple[str, str]:
        """Open the unit on a claimed link, and return its model and its serial number."""

    def _plugged_in(self) -> list["UsbLink"]:
        from linestream.drivers.links.usb_link import usb_links

        bus = self.base / self.config.simulated_bus if self.config.simulated_bus else None
        return usb_links(self.vendors, bus, self.config.timeout, self.cancelled)

    def _connect(self) -> "UsbLink":
        """A unit tells its serial number only when it is open, so those that nobody has claimed are asked in turn."""
        wanted, cutoff, links = self.config.serial_number, self._cutoff(time.monotonic()), self._candidates()
        if not links:
            raise InstrumentError(f"USB: no {self.family} spectrometer; is it plugged in?")
        others = []
        for link in sorted(links, key=lambda link: link.name != self._last_place):
            link.cutoff = cutoff
            try:
                link.claim()
                model, serial_number = self._open_unit(link)
            except InstrumentError as error:
                others.append(str(error))
            else:
                if wanted == serial_number or (wanted is None and len(links) == 1):
                    self._last_place = link.name
                    return link
                others.append(f"{link.name}: {model} {serial_number}")
                link.resets = False
            link.close()
            self._pause(0)
        if wanted:
            others.insert(0, f"no free {self.family} spectrometer has the serial number {wanted!r}")
        elif len(links) > 1:
            others.insert(0, f"several {self.family} spectrometers are plugged in, so set serial_number")
        raise InstrumentError("; ".join(others))
