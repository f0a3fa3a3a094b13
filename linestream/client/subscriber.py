"""Receives the streams of one or more daemons."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from os import PathLike
from typing import Any, Literal, Self, TypeVar

import zmq
import zmq.asyncio

from linestream.client.feed import Cursor, Feed
from linestream.client.result import StreamResult
from linestream.protocol.addresses import DEFAULT_PUBLISH, normalised
from linestream.protocol.keys import client_keys
from linestream.protocol.messages import Event, Status, StreamScan
from linestream.protocol.sockets import Context

log = logging.getLogger(__name__)
Message = TypeVar("Message", StreamResult, StreamScan, Status, Event)
Poller = TypeVar("Poller", bound=zmq.Poller)
Key = str | PathLike[str]
Since = tuple[str, int] | Literal["start"]
_POLL_SECONDS = 0.1
_STATUS_MAX_AGE = 3.0


class Subscriber:
    """Receives the results of one or more daemons, each result once and in its daemon's order.

    What was missed, in a restart or while the caller was busy, is fetched from the daemon's journal. What cannot be
    fetched is named in the next result's `missed`. Timeouts are in seconds and raise TimeoutError; None waits for
    ever. Each waiting method has an asyncio twin that is safe to cancel. Use it from one thread at a time.

    Args:
        addresses: each daemon's `publish` address; by default tcp://127.0.0.1:5556.
        since: (run, sequence) of the last result that the caller has, or "start" for all that the journal holds.
            By default results begin at the moment of connection.
        scans: also receive the `scan` topic, for each result's `scan` and for `latest_scan`.
        control: the daemon's control address, where it is not the one that the daemon announces, as in a tunnel.
        key: this client's .key_secret file, for CURVE.
        daemon_key: the daemon's public key, or its .key file.

    With several daemons, `since`, `control` and the keys may each be a mapping from address to value.
    """

    def __init__(
        self,
        *addresses: str,
        since: Since | Mapping[str, Since] | None = None,
        scans: bool = False,
        control: str | Mapping[str, str] | None = None,
        key: Key | Mapping[str, Key] | None = None,
        daemon_key: Key | Mapping[str, Key] | None = None,
    ) -> None:
        self._context = Context()
        self._scans = scans
        self._feeds: list[Feed] = []
        self._events: deque[Event] = deque()  # of one result
        try:
            for address in dict.fromkeys(addresses or [DEFAULT_PUBLISH]):
                keys, own_control = client_keys(_for(address, key), _for(address, daemon_key)), _for(address, control)
                where = normalised(address), own_control and normalised(own_control)
                self._feeds.append(Feed(self._context, *where, keys, _cursor(_for(address, since)), scans))
        except BaseException:
            self.close()
            raise

    def receive(self, timeout: float | None = None) -> StreamResult:
        """Return the next result."""
        return self._wait(self._next_result, timeout)

    async def receive_async(self, timeout: float | None = None) -> StreamResult:
        return await self._wait_async(self._next_result, timeout)

    def receive_event(self, timeout: float | None = None) -> Event:
        """Return the next change of an alarm. The results before it are skipped, and their losses logged."""
        return self._wait(self._next_event, timeout)

    async def receive_event_async(self, timeout: float | None = None) -> Event:
        return await self._wait_async(self._next_event, timeout)

    def events(self) -> Iterator[Event]:
        while True:
            yield self.receive_event()

    def latest(self, timeout: float | None = None, instrument: str | None = None) -> StreamResult:
        """Return the newest result of the named instrument or of any, however old. Earlier ones are skipped."""
        return self._wait(self._newest(Feed.newest_result, instrument), timeout)

    async def latest_async(self, timeout: float | None = None, instrument: str | None = None) -> StreamResult:
        return await self._wait_async(self._newest(Feed.newest_result, instrument), timeout)

    def latest_scan(self, timeout: float | None = None, instrument: str | None = None) -> StreamScan:
        """Return the newest scan received, with its fit. This needs `scans=True`, and skips no result."""
        return self._wait(self._newest(self._scan_of, instrument), timeout)

    async def latest_scan_async(self, timeout: float | None = None, instrument: str | None = None) -> StreamScan:
        return await self._wait_async(self._newest(self._scan_of, instrument), timeout)

    def status(self, timeout: float | None = None, instrument: str | None = None) -> Status:
        """Return a status of the last three seconds, so TimeoutError means a lost daemon. This skips no result."""
        return self._wait(self._newest(self._status_of, instrument), timeout)

    async def status_async(self, timeout: float | None = None, instrument: str | None = None) -> Status:
        return await self._wait_async(self._newest(self._status_of, instrument), timeout)

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()
        self._feeds = []
        self._context.term()

    def __iter__(self) -> Iterator[StreamResult]:
        while True:
            yield self.receive()

    async def __aiter__(self) -> AsyncIterator[StreamResult]:
        while True:
            yield await self.receive_async()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _next_result(self) -> StreamResult | None:
        for _ in range(len(self._feeds)):
            # Each daemon in turn, so that a fast one cannot starve the rest.
            self._feeds.append(feed := self._feeds.pop(0))
            if result := feed.next_result():
                return result
        return None

    def _next_event(self) -> Event | None:
        # A long backlog without events must not outlast the caller's timeout.
        until = time.monotonic() + _POLL_SECONDS
        while not self._events and time.monotonic() < until and (result := self._next_result()):
            for gap in result.missed:
                if gap.reason != "dropped":  # scans that were never solved changed no alarm
                    log.warning("%s: events may be missing: %s", result.instrument, gap)
            self._events.extend(result.events)
        return self._events.popleft() if self._events else None

    def _newest(self, of: Callable[[Feed], Message | None], instrument: str | None) -> Callable[[], Message | None]:
        def newest() -> Message | None:
            found = [message for feed in self._feeds if feed.live.is_of(instrument) and (message := of(feed))]
            return max(found, key=lambda message: message.time, default=None)

        return newest

    def _scan_of(self, feed: Feed) -> StreamScan | None:
        if not self._scans:
            raise ValueError("this Subscriber was made without scans=True")
        return feed.live.newest_scan()

    def _status_of(self, feed: Feed) -> Status | None:
        return feed.live.newest_status(_STATUS_MAX_AGE)

    def _wait(self, attempt: Callable[[], Message | None], timeout: float | None) -> Message:
        deadline = _deadline(timeout)
        while (message := attempt()) is None:
            self._register(zmq.Poller()).poll(_milliseconds_until(deadline))
        return message

    async def _wait_async(self, attempt: Callable[[], Message | None], timeout: float | None) -> Message:
        deadline = _deadline(timeout)
        # A backlog must not keep the event loop from its other tasks.
        await asyncio.sleep(0)
        while (message := attempt()) is None:
            await self._register(zmq.asyncio.Poller()).poll(_milliseconds_until(deadline))
        return message

    def _register(self, poller: Poller) -> Poller:
        if not self._feeds:
            raise ValueError("this Subscriber is closed")
        for feed in self._feeds:
            for socket in feed.sockets:
                poller.register(socket, zmq.POLLIN)
        return poller


def _for(address: str, option: object) -> Any:
    return option.get(address) if isinstance(option, Mapping) else option


def _cursor(since: Since | None) -> Cursor | None:
    if since is None:
        return None
    if since == "start":
        return Cursor("", 0)
    match since:
        case (str(run), int(sequence)) if 0 <= sequence < 2**40:
            return Cursor(run, sequence)
    raise ValueError(f'since must be "start" or (run, sequence), not {since!r}')


def _deadline(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def _milliseconds_until(deadline: float) -> int:
    """Return how long the next poll may take, which is never long, since feeds have timers of their own."""
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError("nothing came from the daemon in time")
    return math.ceil(1000 * min(left, _POLL_SECONDS))
