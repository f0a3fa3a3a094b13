"""Answers `history` and `overview` requests in a thread, so that the disk cannot hold up the control socket."""

from collections.abc import Callable, Collection
from concurrent.futures import Future
from pathlib import Path
from queue import Full, Queue

from linestream.daemon.health import Warnings
from linestream.daemon.recording.backlog import Backlog
from linestream.daemon.recording.pages import history_page, overview_page, page_of
from linestream.daemon.replies import Reply, fulfil
from linestream.daemon.worker import Worker
from linestream.journal.model import JournalError
from linestream.journal.reader import JournalReader
from linestream.protocol import requests
from linestream.protocol.messages import History, Overview
from linestream.protocol.requests import ControlError

_MAX_WAITING = 32


class HistoryServer:
    """While `is_converting` is set, the results of earlier runs may still be in a database of format 1."""

    def __init__(self, directory: Path, run: str, backlog: Backlog, warnings: Warnings) -> None:
        self._directory, self._run, self._backlog, self._warnings = directory, run, backlog, warnings
        self._waiting: Queue[tuple[Reply, Callable[[], object]]] = Queue(_MAX_WAITING)
        self.is_converting = False
        self.worker = Worker("history", self._serve)

    def ask(self, request: requests.HistoryRequest, newest: History) -> History | Reply:
        """Answer with `newest` if the journal has nothing for the present run. Raises ControlError."""
        is_present = request.run == self._run
        entries = self._backlog.entries() if is_present else []
        unwritten = [entry for entry in entries if request.after < entry.sequence <= request.until]
        if unwritten:
            newest = History(page_of(entry.body for entry in unwritten), newest.last)
        if unwritten and unwritten[0].previous <= request.after:
            return newest

        def read(reader: JournalReader) -> History:
            history, damage = history_page(reader, request)
            if damage:
                self._warnings.note("journal_damaged", str(damage))
            return history if history.results or not is_present else newest

        if self.is_converting and not is_present:
            raise ControlError("busy", "the journal is being converted from format 1")
        return self._in_turn(read, newest if is_present else History([]))

    def ask_overview(self, request: requests.OverviewRequest, settings: Collection[str]) -> Reply:
        """`settings` are the names of those whose changes count. Raises ControlError."""
        return self._in_turn(lambda reader: overview_page(reader, request, settings), Overview([]))

    def _in_turn(self, read: Callable[[JournalReader], object], if_unreadable: object) -> Reply:
        def work() -> object:
            try:
                with JournalReader(self._directory, convert=False) as reader:
                    return read(reader)
            except JournalError:
                return if_unreadable

        reply: Reply = Future()
        try:
            self._waiting.put_nowait((reply, work))
        except Full:
            raise ControlError("busy", "too many requests are waiting for the journal's disk") from None
        return reply

    def _serve(self) -> None:
        while True:
            fulfil(*self._waiting.get())
