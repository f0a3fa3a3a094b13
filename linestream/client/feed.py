"""Follows one daemon: puts its results in order, once each, and fills gaps from its journal. Nothing here blocks."""

from collections import deque
from functools import partial
from typing import Literal, NamedTuple

import msgspec
import zmq

from linestream.client.backfill import Backfill
from linestream.client.live import QUEUE_MESSAGES, LiveStream, Mark
from linestream.client.result import StreamResult, decode_result
from linestream.protocol import addresses
from linestream.protocol.keys import ClientKeys
from linestream.protocol.messages import Gap, History
from linestream.protocol.sockets import Context, Socket, connect


class Cursor(NamedTuple):
    """All up to this sequence number of this run has been delivered or reported gone."""

    run: str
    sequence: int


class Feed:
    """The cursor never passes the live stream, so whatever arrives live is either next in turn or after a gap."""

    def __init__(
        self,
        context: Context,
        address: str,
        control: str | None,
        keys: ClientKeys | None,
        since: Cursor | None,
        scans: bool,
    ) -> None:
        self._context, self._address, self._control, self._keys = context, address, control, keys
        self._cursor = since
        self._delivered_run = since.run if since else ""
        self._marks: deque[Mark] = deque(maxlen=QUEUE_MESSAGES)
        self._fetched: deque[StreamResult] = deque()
        self._missed: list[Gap] = []
        self._backfill: tuple[Backfill, Mark] | None = None
        self._delivered: StreamResult | None = None
        self.live = LiveStream(address, partial(connect, context, zmq.SUB, address, keys), scans, self._reach)

    @property
    def sockets(self) -> list[Socket]:
        """Something is awaited on these sockets."""
        asking = self._backfill[0].socket if self._backfill else None
        return [self.live.socket] if asking is None else [self.live.socket, asking]

    def next_result(self) -> StreamResult | None:
        """Return the next result in order, if it is at hand."""
        if not self._fetched and (self._backfill or not self._marks):
            self.live.read()
        while not self._fetched:
            if self._backfill:
                if not self._follow_backfill(*self._backfill):
                    return None
            elif self._marks:
                self._approach(self._marks[0])
            else:
                return None
        return self._deliver(self._fetched.popleft())

    def newest_result(self) -> StreamResult | None:
        """Return the newest result that the daemon has published, if it is at hand. All before it are skipped."""
        self.live.read_to_present()
        if (mark := self.live.newest) is None or mark.sequence == 0:
            return None
        if not self._has_delivered(mark):
            if self._cursor != (just_before := Cursor(mark.run, mark.sequence - 1)) or not self._backfill:
                self._end_backfill()
                self._fetched.clear()
                self._missed.clear()
                self._marks.clear()
                self._marks.append(mark)
                self._cursor = just_before
            return self.next_result()
        return self._delivered

    def close(self) -> None:
        self._end_backfill()
        self.live.socket.close()

    def _reach(self, mark: Mark) -> None:
        self._cursor = self._cursor or Cursor(mark.run, mark.sequence - bool(mark.result))
        self._marks.append(mark)

    def _approach(self, mark: Mark) -> None:
        """Pass the mark, or ask for what lies before it."""
        cursor = self._cursor or Cursor(mark.run, mark.preceded_by)
        if cursor.run == mark.run and cursor.sequence >= mark.preceded_by:
            self._marks.popleft()
            if mark.result and mark.sequence > cursor.sequence:
                self._fetched.append(mark.result)
            return
        request: dict[str, object] = {"run": cursor.run, "after": cursor.sequence, "towards": mark.run}
        if cursor.run == mark.run:
            request["until"] = mark.preceded_by
        self._backfill = Backfill(self._connect_control, request), mark

    def _control_address(self) -> str | None:
        if self._control or not (self.live.status and self.live.status.control):
            return self._control
        return addresses.beside(self._address, self.live.status.control)

    def _connect_control(self) -> Socket | None:
        address = self._control_address()
        return connect(self._context, zmq.DEALER, address, self._keys) if address else None

    def _follow_backfill(self, backfill: Backfill, mark: Mark) -> bool:
        """Tell whether the backfill has come to an end."""
        try:
            history = History([]) if self.live.status and not self._control_address() else backfill.answer()
            if history is None:
                return False
            self._fetched.extend([decode_result(body) for body in history.results])
            if not history.results:
                self._give_up(mark, history, "unavailable")
        except TimeoutError:
            self._give_up(mark, History([]), "unreachable")
        except ValueError as error:
            self.live.complain(error)
            self._give_up(mark, History([]), "unavailable")
        self._end_backfill()
        return True

    def _end_backfill(self) -> None:
        if self._backfill:
            self._backfill[0].close()
            self._backfill = None

    def _give_up(self, mark: Mark, history: History, reason: Literal["unavailable", "unreachable"]) -> None:
        """Report the rest of the cursor's run as gone, as far as the mark."""
        run, sequence = self._cursor or mark[:2]
        last = mark.preceded_by if run == mark.run else history.last
        if run and (last is None or last > sequence):
            self._missed.append(Gap(run, sequence + 1, last, reason))
        self._cursor = Cursor(run, mark.preceded_by) if run == mark.run else Cursor(history.next_run or mark.run, 0)

    def _has_delivered(self, mark: Mark) -> bool:
        return self._delivered is not None and (self._delivered.run, self._delivered.sequence) == mark[:2]

    def _deliver(self, result: StreamResult) -> StreamResult:
        reached = self._cursor.sequence if self._cursor else 0
        if result.previous > reached:
            self._missed.append(Gap(result.run, reached + 1, result.previous, "unavailable"))
        if (first := max(reached, result.previous) + 1) < result.sequence:
            self._missed.append(Gap(result.run, first, result.sequence - 1, "dropped"))
        restarted = self._delivered_run not in ("", result.run)
        self._delivered = msgspec.structs.replace(
            result, missed=tuple(self._missed), restarted=restarted, scan=self.live.scan_of(result)
        )
        self._missed.clear()
        self._cursor, self._delivered_run = Cursor(result.run, result.sequence), result.run
        return self._delivered
