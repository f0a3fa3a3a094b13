"""The last stage labels a result, records it, and then publishes it."""

import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from linestream.daemon.acquisition.scan_queue import Acquired
from linestream.daemon.clock import Clock
from linestream.daemon.config.loading import Config
from linestream.daemon.health import Warnings
from linestream.daemon.recording.recorder import Recorder
from linestream.daemon.replies import fulfil
from linestream.daemon.serve.newest import Published
from linestream.daemon.serve.publisher import Publisher
from linestream.daemon.statistics import Statistics
from linestream.daemon.token_bucket import log_limit
from linestream.journal.model import Entry, RawScan
from linestream.processing.scan_solver import Solved
from linestream.protocol.messages import Raised, ResultMessage, encode
from linestream.tracking.tracked import TrackedResult
from linestream.tracking.tracker import LineTracker

log = logging.getLogger(__name__)


class Delivery:
    def __init__(
        self,
        config: Config,
        journal: Recorder | None,
        publisher: Publisher,
        clock: Clock,
        statistics: Statistics,
        warnings: Warnings,
        acknowledge: Callable[[str], None],
    ) -> None:
        """Without a journal, `acknowledge` gets each scan's receipt once its result is published."""
        self._journal, self._publisher, self._clock = journal, publisher, clock
        self._statistics, self._acknowledge = statistics, acknowledge
        self.tracker = LineTracker(config.analysis, warnings.show)
        self._log_limit = log_limit()
        self._keeps_scans = bool(config.journal and config.journal.scans)

    def deliver(self, item: Acquired, solved: Solved, began: float) -> None:
        """Record and publish a result. `began` is the monotonic time at which the scan left the queue."""
        tracked, calibration = solved.track(self.tracker), solved.calibration
        # A file that could not be solved is not done. It is read again at the next start, when the cause may be mended.
        receipt = "" if solved.failure else solved.scan.receipt
        message = self._message(item, solved, tracked)
        body = encode(message)
        analysed = time.monotonic()
        if self._journal:
            raw = RawScan(solved.scan, solved.corrections) if self._keeps_scans else None
            place = item.sequence, message.previous, float(message.time)
            if not self._journal.write(Entry(*place, body, calibration.digest, calibration.text, raw, receipt)):
                self._statistics.count("published_unwritten")
                message = replace(message, journaled=False)
                body = encode(message)
        journaled = time.monotonic()
        self._publisher.publish_result(Published(message, body, solved, tracked.result, self._raised(message)))
        for request in item.requests:
            fulfil(request, lambda: message)
        if receipt and not self._journal:
            self._acknowledge(receipt)
        published = time.monotonic()
        self._statistics.publish(
            read=item.read_seconds,
            queue=began - item.arrived,
            solve=analysed - began,
            journal=journaled - analysed,
            publish=published - journaled,
            latency=published - item.arrived,
        )

    def _raised(self, message: ResultMessage) -> dict[str, Raised]:
        """Log the changes among the alarms, and return those that stand."""
        for event in message.events:
            if self._log_limit.take():
                log.info("alarm %r is %s", event.alarm, "raised" if event.raised else "cleared")
        raised = {event.alarm: Raised(event.watch, float(message.time)) for event in message.events}
        raised |= self._publisher.newest.raised if self._publisher.newest else {}
        return {name: raised[name] for name in message.alarms}

    def _message(self, item: Acquired, solved: Solved, tracked: TrackedResult) -> ResultMessage:
        scan = solved.scan
        is_synchronised = self._clock.was_synchronised(since=item.arrived - item.read_seconds)
        return ResultMessage.of(
            tracked,
            **self._publisher.origin,
            sequence=item.sequence,
            time=scan.time,
            unit=solved.unit,
            calibration=solved.calibration.digest,
            settings=scan.published_settings(),
            previous=self._publisher.sequence,
            dark=item.corrections.dark is not None,
            reference=solved.corrections.reference is not None,
            file=scan.file or None,
            # A file's time may be of long ago, or of another machine.
            time_synchronised=None if scan.file else is_synchronised,
            journaled=self._journal is not None,
            averaged=item.averaged,
        )
