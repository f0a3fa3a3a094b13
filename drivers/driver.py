"""The one interface behind which every source of scans stands."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from threading import Event

from linestream.drivers.scan import Scan, Setting


class DriverConfigError(ValueError):
    """A setting is wrong, and trying again cannot help. The message names the key."""


class InstrumentError(Exception):
    """The link or the instrument failed. The caller closes the driver and opens it again."""


class DamagedScanError(InstrumentError):
    """A scan arrived damaged or stale. It is counted and never published."""


class EndOfScans(Exception):  # noqa: N818 - an end, not an error
    """A finite source has given its last scan."""


class Driver(ABC):
    """A source of scans. One thread calls the methods; any thread may set `cancelled`."""

    def __init__(self) -> None:
        # Once set, a waiting `open` or `read` soon raises InstrumentError, so shutdown need not outwait an exposure.
        self.cancelled = Event()

    @abstractmethod
    def open(self) -> str:
        """Connect, check the identity and apply the settings. Returns the identity. May follow `close`."""

    @abstractmethod
    def read(self) -> Scan | None:
        """The next scan, or None if a healthy source, such as a watched folder, has nothing new yet."""

    @abstractmethod
    def close(self) -> None:
        """Release the link. Never raises, whether open or not."""

    @property
    @abstractmethod
    def deadline(self) -> float:
        """Seconds within which `open` and `read` return or raise, under the present settings."""

    @property
    def settings(self) -> Mapping[str, Setting]:
        """The settings that `configure` can change, with their present values."""
        return {}

    def configure(self, changes: Mapping[str, Setting]) -> None:
        """Change settings for later scans, open or not; they outlast a reconnection."""
        if changes:
            raise DriverConfigError(f"this driver has no setting {next(iter(changes))!r}")

    def acknowledge(self, receipt: str) -> None:  # noqa: B027 - most sources have nothing to note
        """The result of the scan with this `Scan.receipt` is on the disk; without a journal, it is published.

        Another thread calls this, whether the driver is open or not. After a restart, and before `open`, the last
        receipts of the run before come again.
        """


def close_driver(driver: Driver) -> str | None:
    """Another package's `close` may raise, although it should not. Returns what went wrong, if anything did."""
    try:
        driver.close()
    except Exception as error:
        return f"the driver failed to close: {type(error).__name__}: {error}"
    return None
