"""One socket carries the `lines`, `scan`, `event` and `status` topics."""

import time
from collections.abc import Callable
from threading import Lock

import zmq

from linestream.daemon.config.schema import StreamTable
from linestream.daemon.serve.gate import Gate
from linestream.daemon.serve.newest import Published
from linestream.protocol.messages import EVENT, FORMAT_VERSION, LINES, SCAN, STATUS, Status, encode
from linestream.protocol.sockets import bind, has_message


class Publisher:
    """Never waits for a subscriber: one whose backlog is full misses messages, and the others do not.

    The solver's thread and the main thread share it.
    """

    def __init__(self, gate: Gate, stream: StreamTable, instrument: str, run: str) -> None:
        self._lock = Lock()
        self._socket = gate.guarded_socket(zmq.XPUB, stream.publish)
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        # Set once only: changing it while a subscriber disconnects crashes libzmq 4.3.5.
        self._socket.sndhwm = stream.backlog
        self._scan_prefixes: set[bytes] = set()
        self._newcomer = False
        self.address = bind(self._socket, stream.publish, "stream.publish")
        self.run = run
        self.origin = {"version": FORMAT_VERSION, "instrument": instrument, "run": run}
        self.newest: Published | None = None

    @property
    def sequence(self) -> int:
        """This is the number of the newest result, or 0."""
        return self.newest.message.sequence if self.newest else 0

    def publish_result(self, published: Published) -> None:
        """Send its `lines` message, then its scan if anybody wants it, then its events."""
        with self._lock:
            self._read_subscriptions()
            self.newest = published  # Whoever receives it may ask about it at once.
            self._socket.send_multipart([LINES, published.body])
            if self._scan_prefixes:
                self._socket.send_multipart([SCAN, encode(published.scan_message())])
            for event in published.message.event_messages():
                self._socket.send_multipart([EVENT, encode(event)])

    def publish_status(self, status: Callable[[], Status]) -> Status:
        # Made under the lock, so that its sequence number is that of the result just before it on the stream.
        with self._lock:
            self._newcomer = False
            self._socket.send_multipart([STATUS, encode(sent := status())])
            return sent

    def has_newcomer(self) -> bool:
        """Tell whether somebody has subscribed to `status` since the last one."""
        with self._lock:
            self._read_subscriptions()
            return self._newcomer

    def close(self) -> None:
        with self._lock:
            self._socket.close(linger=500)

    def _read_subscriptions(self) -> None:
        until = time.monotonic() + 0.005
        while has_message(self._socket) and time.monotonic() < until:
            frame = self._socket.recv()
            subscribes, prefix = frame[:1] == b"\x01", frame[1:]
            if SCAN.startswith(prefix) and frame[:1] in (b"\x00", b"\x01"):
                (self._scan_prefixes.add if subscribes else self._scan_prefixes.discard)(prefix)
            self._newcomer |= subscribes and STATUS.startswith(prefix)
