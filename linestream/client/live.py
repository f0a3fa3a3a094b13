"""Reads one daemon's live stream, and pairs each result with its scan. Nothing here blocks."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from linestream.client.result import StreamResult, decode_result
from linestream.protocol.messages import LINES, SCAN, STATUS, Status, StreamScan, decode_scan
from linestream.protocol.sockets import Socket, has_message

log = logging.getLogger(__name__)
# ZeroMQ's receive queue holds this many messages. If it was full, newer ones may have been lost behind it.
QUEUE_MESSAGES = 1000
_SILENT_SECONDS = 5.0
# A scan follows its result at once, unless the daemon has just died.
_PAIRING_SECONDS = 1.0
_MAX_SCAN_BYTES = 64_000_000


class Mark(NamedTuple):
    """The live stream has reached this point, which is a result, or a status that names the newest one."""

    run: str
    sequence: int
    result: StreamResult | None

    @property
    def preceded_by(self) -> int:
        """The cursor must have come this far before the mark can be passed."""
        return self.result.previous if self.result else self.sequence


class _ScanBuffer:
    """Keeps `scan` messages, by run and sequence number, until their results are delivered. The oldest give way."""

    def __init__(self) -> None:
        self._bodies: dict[tuple[str, int], bytes] = {}
        self._bytes = 0

    def put(self, key: tuple[str, int], body: bytes) -> None:
        self._bytes += len(body) - len(self._bodies.get(key, b""))
        self._bodies[key] = body
        while self._bytes > _MAX_SCAN_BYTES and len(self._bodies) > 1:
            self._pop_oldest()

    def take(self, key: tuple[str, int]) -> bytes:
        """Return a message, or nothing. Those before it belong to results that were skipped, and are dropped."""
        body = b""
        while key in self._bodies:
            body = self._pop_oldest()
        return body

    def _pop_oldest(self) -> bytes:
        body = self._bodies.pop(next(iter(self._bodies)))
        self._bytes -= len(body)
        return body


class LiveStream:
    """`connect` makes a SUB socket, and `reach` gets each new point that the stream reaches.

    Attributes:
        status: the last that was heard, however old.
        newest: the last point, unless newer ones may have been lost.
    """

    def __init__(self, address: str, connect: Callable[[], Socket], scans: bool, reach: Callable[[Mark], None]) -> None:
        self._address, self._connect, self._reach = address, connect, reach
        self._topics = [*[SCAN] * scans, LINES, STATUS]  # In this order, no result comes before its scan can.
        self._scan: bytes | StreamScan | None = None
        self._unpaired: StreamResult | None = None
        self._scans = _ScanBuffer()
        self._status_heard = self._heard = 0.0
        self._complained = False
        self.status: Status | None = None
        self.newest: Mark | None = None
        self.socket = self._subscribe()

    def is_of(self, instrument: str | None) -> bool:
        """Tell whether the daemon has this name. None stands for any."""
        if instrument is None:
            return True
        self.read_to_present()
        return self.status is not None and self.status.instrument == instrument

    def newest_scan(self) -> StreamScan | None:
        self.read_to_present()
        if isinstance(body := self._scan, bytes):
            self._scan = self._decoded(body)
        return self._scan if isinstance(self._scan, StreamScan) else None

    def newest_status(self, max_age: float) -> Status | None:
        self.read_to_present()
        return self.status if time.monotonic() - self._status_heard <= max_age else None

    def read(self) -> int:
        """Take in the messages that have arrived, and return their number."""
        count = 0
        while count < QUEUE_MESSAGES and has_message(self.socket):
            count += 1
            try:
                topic, body = self.socket.recv_multipart()
                self._take_in(topic, body)
            except ValueError as error:
                self.complain(error)
        if count:
            self._heard = time.monotonic()
        elif time.monotonic() - self._heard > _SILENT_SECONDS:
            # A daemon is never this silent, but a link that was cut without a word would be, for ever.
            self._resubscribe()
        elif time.monotonic() - self._heard > _PAIRING_SECONDS:
            self._end_pairing()
        return count

    def read_to_present(self) -> None:
        if self.read() == QUEUE_MESSAGES:
            self._resubscribe()
            self.newest, self._scan, self._status_heard = None, None, -math.inf

    def scan_of(self, result: StreamResult) -> StreamScan | None:
        key = result.run, result.sequence
        scan = self._decoded(body) if (body := self._scans.take(key)) else None
        # The scan after a lost result is not that of the result before.
        return scan if scan and (scan.run, scan.sequence) == key else None

    def complain(self, error: ValueError) -> None:
        if not self._complained:
            log.warning("%s sends messages that cannot be read: %s", self._address, error)
        self._complained = True

    def _subscribe(self) -> Socket:
        socket = self._connect()
        for topic in self._topics:
            socket.subscribe(topic)
        self._heard = time.monotonic()
        return socket

    def _resubscribe(self) -> None:
        self._end_pairing()
        self.socket.close()
        self.socket = self._subscribe()

    def _take_in(self, topic: bytes, body: bytes) -> None:
        if topic == SCAN:
            self._scan = body
            if self._unpaired:
                self._scans.put((self._unpaired.run, self._unpaired.sequence), body)
        self._end_pairing()
        if topic == LINES:
            self._unpaired = decode_result(body)
            if SCAN not in self._topics:
                self._end_pairing()
        elif topic == STATUS:
            self.status, self._status_heard = msgspec.msgpack.decode(body, type=Status), time.monotonic()
            self._add(Mark(self.status.run, self.status.sequence, None))

    def _end_pairing(self) -> None:
        """Let the result that came last wait no longer for its scan."""
        if result := self._unpaired:
            self._unpaired = None
            self._add(Mark(result.run, result.sequence, result))

    def _decoded(self, body: bytes) -> StreamScan | None:
        try:
            return decode_scan(body)
        except ValueError as error:
            self.complain(error)
            return None

    def _add(self, mark: Mark) -> None:
        if self.newest is None or mark[:2] != self.newest[:2]:
            self.newest = mark
            self._reach(mark)
