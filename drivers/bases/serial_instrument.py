"""Instruments on a serial port share these keys and this way to connect."""

from typing import TypeVar

from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Averages, Baud
from linestream.drivers.bases.instrument import Instrument, InstrumentConfig
from linestream.drivers.links.serial_link import SerialLink


class SerialConfig(InstrumentConfig, frozen=True, kw_only=True):
    port: Text
    baud: Baud = 9600
    averages: Averages = 1


Config = TypeVar("Config", bound=SerialConfig)


class SerialInstrument(Instrument[Config, SerialLink]):
    adjustable: tuple[str, ...] = ("exposure", "averages")

    def _connect(self) -> SerialLink:
        return SerialLink(self.config.port, self.base, self.config.baud, self.config.timeout, self.cancelled)
