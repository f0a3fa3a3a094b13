"""One thread owns the driver: it connects, reads, and carries out orders between scans."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from threading import Event

from linestream.daemon.acquisition.adjustments import Adjuster
from linestream.daemon.acquisition.auto_exposure import AutoExposure
from linestream.daemon.acquisition.averaging import ScanAverage
from linestream.daemon.acquisition.connection import Connection
from linestream.daemon.acquisition.corrector import Corrector
from linestream.daemon.acquisition.intake import Intake
from linestream.daemon.acquisition.saved_state import PATIENCE_SECONDS, SavedState
from linestream.daemon.acquisition.scan_queue import ScanQueue
from linestream.daemon.config.correction_files import CorrectionFiles, CorrectionKind
from linestream.daemon.config.loading import Config
from linestream.daemon.health import Warnings
from linestream.daemon.replies import Reply, fulfil, refuse
from linestream.daemon.statistics import Statistics
from linestream.daemon.worker import Worker
from linestream.drivers.driver import Driver, DriverConfigError, EndOfScans
from linestream.drivers.scan import Scan, Setting
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.errors import CorrectionError
from linestream.protocol.requests import ControlError

log = logging.getLogger(__name__)
_IDLE_SECONDS = 0.5
_MIN_READ_SECONDS = 0.01  # A driver that has nothing new is not asked more often.
_MAX_ORDERS = 32
_RECEIPT_SECONDS = 10.0
_FINISHED = "the source has no more scans"


@dataclass
class _Capture:
    """An order asks for the mean of so many scans, as a dark or a reference."""

    kind: CorrectionKind
    scans: int
    reply: Reply
    average: ScanAverage | None = None


class Acquirer:
    """Any thread may call the public methods. None of them waits for the instrument."""

    def __init__(
        self,
        config: Config,
        driver: Driver,
        files: CorrectionFiles,
        queue: ScanQueue,
        statistics: Statistics,
        warnings: Warnings,
        await_receipts: Callable[[float], None],
        calibration: Callable[[], CalibrationFile],
    ) -> None:
        """`await_receipts` takes a timeout in seconds."""
        self._policy, self._queue, self._await_receipts = config.acquisition, queue, await_receipts
        self._statistics, self._warnings = statistics, warnings
        self.connection = Connection(driver, config.instrument, statistics, warnings)
        self.corrector = Corrector(files, calibration, warnings)
        self.saved_state = SavedState(config, warnings)
        self._adjuster = Adjuster(self.connection, self.corrector, self.saved_state, warnings)
        self._intake = Intake(queue, self.corrector, statistics, warnings)
        self._auto_exposure = AutoExposure()
        self._orders: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._wake = Event()
        self._paused, self._stopping, self._finished = self._policy.paused, False, False
        self._capture: _Capture | None = None
        self._progress = self.connection.progress
        self.worker = Worker("acquisition", self._run)

    @property
    def state(self) -> str:
        if capture := self._capture:
            return f"taking_{capture.kind}"
        if self._paused:
            return "paused"
        return "finished" if self._finished else "running" if self.connection.is_open else "connecting"

    def watch_progress(self) -> None:
        """Call this often. A read that outlasts its deadline is not stuck while the driver counts new points."""
        earlier, self._progress = self._progress, self.connection.progress
        if self._progress and (not earlier or self._progress.done != earlier.done):
            self.worker.extend()

    def set_paused(self, paused: bool) -> None:
        if paused != self._paused:
            log.info("paused" if paused else "resumed")
        self._paused = paused
        self._wake.set()

    def configure(self, changes: Mapping[str, Setting]) -> Reply:
        """Change settings before the next scan. Cancelling the reply withdraws the order."""
        return self._order(lambda reply: fulfil(reply, lambda: self._configure(changes)))

    def capture(self, kind: CorrectionKind, scans: int) -> Reply:
        """Average the next scans into a dark or a reference, even while paused. With 0 scans, forget it."""
        return self._order(lambda reply: self._begin_capture(_Capture(kind, scans, reply)))

    def request_scan(self) -> Reply:
        """Ask for the result of the next scan to begin, even while paused."""
        return self._order(self._request_scan)

    def reload(self, config: Config, files: CorrectionFiles, driver: Driver | None) -> None:
        """Put a config in force between scans. With a new driver, the scan under way is cut short."""
        if driver:
            self.connection.driver.cancelled.set()
        self._orders.put(lambda: self._reload(config, files, driver))
        self._wake.set()

    def stop(self) -> None:
        self._stopping = True
        self.connection.driver.cancelled.set()
        self._wake.set()

    def _order(self, action: Callable[[Reply], None]) -> Reply:
        if self._orders.qsize() >= _MAX_ORDERS:
            raise ControlError("busy", "too many orders are waiting for the instrument")
        reply: Reply = Future()
        self._orders.put(lambda: action(reply))
        self._wake.set()
        return reply

    def _run(self) -> None:
        try:
            while not self._stopping:
                self.worker.expect(self.connection.driver.deadline + PATIENCE_SECONDS)
                self._wake.clear()
                try:
                    order = self._orders.get_nowait()
                except Empty:
                    order = self._step
                try:
                    order()
                except EndOfScans:
                    log.info(_FINISHED)
                    self._finished = True
                    self._refuse_waiting(_FINISHED)
                except Exception as error:  # A fault in a driver is met like a fault in its instrument.
                    self._recover_from(error)
        finally:
            self._intake.finish()
            self.connection.close()

    def _step(self) -> None:
        connection = self.connection
        if self._capture and self._capture.reply.cancelled():
            self._end_capture()
        if self._finished or (self._paused and not (self._capture or self._intake.is_requested)):
            self._intake.finish()
            if connection.is_open:  # Closing frees the port for other software, and leaves no stale scans behind.
                connection.close()
            connection.abandon_scan()
            self._wake.wait(_IDLE_SECONDS)
        elif connection.driver.cancelled.is_set():
            self._wake.wait(_MIN_READ_SECONDS)
        elif connection.is_open:
            if self._queue.has_room(_IDLE_SECONDS) or self._capture:
                self._read()
        elif delay := connection.retries.remaining:
            self._wake.wait(min(delay, _IDLE_SECONDS))
        else:
            connection.open()

    def _read(self) -> None:
        began, progress = time.monotonic(), self.connection.driver.progress
        if progress is None:
            self._intake.begin_scan()
        if (scan := self.connection.read()) is None:
            if self.connection.driver.progress == progress:
                self._wake.wait(began + _MIN_READ_SECONDS - time.monotonic())
        elif self._capture:
            self._add_to_capture(self._capture, scan)
        elif (whole := self._intake.add(scan, self._policy.average)) and self._policy.auto_exposure:
            self._adjust_exposure(whole, self._policy.auto_exposure)

    def _adjust_exposure(self, scan: Scan, limits: tuple[float, float]) -> None:
        try:
            if seconds := self._auto_exposure.propose(scan, limits, self.corrector.detector):
                self.connection.configure({"exposure": seconds})
        except ValueError as error:
            self.connection.notify("auto_exposure", f"the exposure cannot be adjusted: {error}")

    def _request_scan(self, reply: Reply) -> None:
        self._intake.request(reply)
        self.connection.retries.skip()
        if self._finished:
            self._refuse_waiting(_FINISHED)

    def _recover_from(self, error: Exception) -> None:
        # What has been averaged so far is numbered before the damaged scan that follows it.
        self._intake.finish()
        if message := self.connection.fail(error):
            self._refuse_waiting(message)

    def _refuse_waiting(self, cause: str) -> None:
        self._intake.refuse_requests(ControlError("no_instrument", cause))
        refuse(self._end_capture(), ControlError("no_instrument", cause))

    def _configure(self, changes: Mapping[str, Setting]) -> dict[str, Setting]:
        try:
            self._adjuster.configure(changes)
        except DriverConfigError as error:
            raise ControlError("bad_setting", self.connection.table.without_secrets(error)) from None
        except Exception as error:
            self._recover_from(error)
            raise ControlError("no_instrument", self.connection.table.without_secrets(error)) from None
        return self.connection.settings

    def _begin_capture(self, order: _Capture) -> None:
        if order.reply.cancelled():
            return
        if (other := self._capture) and not other.reply.cancelled():
            if order.scans or order.kind != other.kind:
                refuse([order.reply], ControlError("busy", f"a {other.kind} is being taken; scans = 0 calls it off"))
                return
            refuse(self._end_capture(), ControlError("cancelled", f"this {other.kind} was called off by another order"))
        self._intake.finish()
        self.connection.retries.skip()
        if not order.scans:
            fulfil(order.reply, lambda: self._take(order))
            return
        self._capture = order
        self.connection.abandon_scan()
        if self._finished:
            self._refuse_waiting(_FINISHED)

    def _add_to_capture(self, order: _Capture, scan: Scan) -> None:
        self._statistics.count("dark_scans" if order.kind == "dark" else "reference_scans")
        if scan.receipt:
            self.connection.acknowledge(scan.receipt)
        if order.average is None:
            order.average = ScanAverage(scan, self.corrector.detector)
        elif misfit := order.average.misfit(scan):
            cause = f"{misfit} between scans, so they give no one {order.kind}"
            refuse(self._end_capture(), ControlError("bad_request", cause))
        else:
            order.average.add(scan)
        if order.average.scans == order.scans:
            self._end_capture()
            fulfil(order.reply, lambda: self._take(order))

    def _end_capture(self) -> list[Reply]:
        """Go back to ordinary scans, and return the reply that is still owed, if any."""
        order, self._capture = self._capture, None
        if order is None:
            return []
        self.connection.abandon_scan()
        return [order.reply]

    def _take(self, order: _Capture) -> dict[str, int]:
        try:
            self._adjuster.take(order.kind, replace(order.average.mean(), time=time.time()) if order.average else None)
        except CorrectionError as error:
            raise ControlError("bad_request", str(error)) from None
        log.info(f"took a {order.kind} of {order.scans} scans" if order.scans else f"forgot the {order.kind}")
        return {"scans": order.scans}

    def _reload(self, config: Config, files: CorrectionFiles, driver: Driver | None) -> None:
        self._policy = config.acquisition
        if driver:
            if self.connection.is_open:
                self.connection.close()
            self._refuse_waiting("the instrument was replaced")
            if self.connection.gives_receipts:
                self.worker.expect(_RECEIPT_SECONDS + PATIENCE_SECONDS)
                self._await_receipts(_RECEIPT_SECONDS)
            self.connection = Connection(driver, config.instrument, self._statistics, self._warnings)
            self._finished = False
            self._warnings.clear("source")
        self._adjuster.reload(self.connection, files)
