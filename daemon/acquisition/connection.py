"""Opens and closes one driver's link to its instrument, and turns its faults into counts and warnings."""

import logging
import math
from collections.abc import Mapping

import msgspec
import numpy as np

from linestream.base.backoff import Backoff
from linestream.daemon.config.instrument import InstrumentTable
from linestream.daemon.health import NOTICE_SECONDS, Warnings
from linestream.daemon.statistics import Statistics
from linestream.drivers.driver import (
    BadFileError,
    DamagedScanError,
    Driver,
    DriverConfigError,
    InstrumentError,
    Progress,
    close_driver,
    take_scan,
)
from linestream.drivers.scan import Scan, Setting
from linestream.protocol.messages import ScanProgress, encode

log = logging.getLogger(__name__)


class Connection:
    """The acquisition's thread calls the methods, except for `acknowledge`. Any thread may read the attributes.

    Attributes:
        settings: a copy of the driver's. `configured` are those that it had from the config.
        retries: tells when to open the link again after a fault.
    """

    def __init__(self, driver: Driver, table: InstrumentTable, statistics: Statistics, warnings: Warnings) -> None:
        self.driver, self.table = driver, table
        self._statistics, self._warnings = statistics, warnings
        self._is_in_fault = False
        self.identity = ""
        self.settings = self.configured = _settings_of(driver)
        self.retries = Backoff(0.05, 5.0)
        self.is_open = self.gives_receipts = False

    @property
    def progress(self) -> ScanProgress | None:
        """This is the progress of a slow scan, unless a user's driver states it in another form."""
        try:
            return ScanProgress(*msgspec.msgpack.decode(encode(self.driver.progress), type=Progress))
        except Exception:
            return None

    def open(self) -> None:
        identity = self.table.without_secrets(self.driver.open())
        if identity != self.identity:
            log.info("connected to %s", identity)
        self.identity, self.settings, self.is_open = identity, _settings_of(self.driver), True

    def close(self) -> None:
        self.is_open = False
        if failure := close_driver(self.driver):
            self.notify("driver_close", failure)

    def read(self) -> Scan | None:
        """Return the next scan, if there is one yet. A bad file is counted and passed over."""
        try:
            scan = take_scan(self.driver)
        except BadFileError as error:
            self._count_damaged()
            self._warnings.set("bad_file", str(error), NOTICE_SECONDS, is_logged=True)
            scan = None
        self.retries.reset()
        self._is_in_fault = False
        self.gives_receipts |= bool(scan and scan.receipt)
        self._warnings.clear("instrument")
        self._warnings.show("source", self.driver.warning and self.table.without_secrets(self.driver.warning))
        return scan

    def abandon_scan(self) -> None:
        """Have the driver forget the points of a slow scan, since the light may change before it goes on."""
        try:
            if self.progress:
                self.driver.abandon_scan()
        except Exception as error:
            self.notify("instrument", error)

    def configure(self, changes: Mapping[str, Setting]) -> None:
        """Change settings. Raises DriverConfigError, or whatever a fault of the instrument does."""
        if any(isinstance(value, float) and not math.isfinite(value) for value in changes.values()):
            raise DriverConfigError("a setting must be a finite number")
        self.driver.configure(changes)
        self.settings = _settings_of(self.driver)
        self.retries.skip()

    def fail(self, error: Exception) -> str:
        """Close the link after a fault, and return its message; or "" if the driver was merely cancelled."""
        self.close()
        if self.driver.cancelled.is_set():
            return ""
        is_expected = isinstance(error, InstrumentError | DriverConfigError)
        message = self.table.without_secrets(error if is_expected else f"{type(error).__name__}: {error}")
        if isinstance(error, DamagedScanError):
            self._count_damaged()
        elif not self._is_in_fault:  # Attempts to reconnect belong to the fault that made them necessary.
            self._statistics.count("instrument_faults")
        self._is_in_fault = True
        self._warnings.set("instrument", message)
        self.retries.fail()
        return message

    def acknowledge(self, receipt: str) -> None:
        """Hand a receipt back to the driver. That of an average has a line for each of its scans."""
        try:
            for line in receipt.split("\n"):
                self.driver.acknowledge(line)
        except Exception as error:  # A fault in a driver must not end the journal's thread.
            self.notify("receipts", f"a restart may read scans again: {error}")

    def notify(self, code: str, message: object) -> None:
        """Warn for a while of a passing fault, whose message comes from the driver."""
        self._warnings.set(code, self.table.without_secrets(message), NOTICE_SECONDS)

    def _count_damaged(self) -> None:
        self._statistics.acquire()
        self._statistics.drop("damaged")
        self._statistics.count("instrument_faults")


def _settings_of(driver: Driver) -> dict[str, Setting]:
    """Leave out what no status message can hold. A scan with such a setting is refused, with the cause."""
    plain = {str(key): each.item() if isinstance(each, np.generic) else each for key, each in driver.settings.items()}
    return {key: value for key, value in plain.items() if isinstance(value, Setting)}
