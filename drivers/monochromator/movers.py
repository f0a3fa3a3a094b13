"""The controllers that turn a monochromator's grating. Either may echo what it is sent."""

import re
from abc import abstractmethod

from linestream.drivers.links.dialogue import MAX_REPLY_BYTES, LinkDialogue
from linestream.drivers.links.link import QUIET_SECONDS


class Mover(LinkDialogue):
    """A move only begins in `begin_move`. Once `has_ended` has said so, the next command may be sent."""

    _pending: tuple[str, ...] = ()

    @abstractmethod
    def identify(self) -> str: ...

    @abstractmethod
    def begin_move(self, nanometres: float) -> None: ...

    @abstractmethod
    def begin_grating_change(self, number: int) -> None: ...

    @abstractmethod
    def position(self) -> float: ...

    @abstractmethod
    def grating(self) -> int: ...

    def has_ended(self, seconds: float) -> bool:
        """Wait up to `seconds` for the end of the move."""
        while self._pending and self.link.wait_for_line(seconds, MAX_REPLY_BYTES):
            if (line := super()._reply(self._pending[-1])) not in self._pending:
                self._answer(self._pending[-1], line)
                self._pending = ()
        return not self._pending

    def _begin(self, *commands: str) -> None:
        self._pending = commands
        self._send(*commands)

    def _reply(self, query: str) -> str:
        while (line := super()._reply(query)) in (query, *self._pending):
            self.link.expect()
        self._pending = ()
        return self._answer(query, line)

    def _answer(self, command: str, line: str) -> str:
        """Return what a line that is no mere echo says in answer to a command."""
        return line

    def _matching(self, query: str, pattern: str) -> str:
        if not (match := re.fullmatch(pattern, reply := self._query(query))):
            raise self.link.failure(f"the reply to {query} is {reply[:40]!r}; check `mover` and `baud`")
        return match[1]


class Acton(Mover):
    """A SpectraPro answers each command with one line, which ends in "ok" once the command has been carried out."""

    _line_ending = b"\r"

    def identify(self) -> str:
        self.link.drain(QUIET_SECONDS)
        return f"Acton {self._matching('MODEL', '(.+)')} {self._query('SERIAL')}"

    def begin_move(self, nanometres: float) -> None:
        self._begin(f"{nanometres:.3f} GOTO")

    def begin_grating_change(self, number: int) -> None:
        self._begin(f"{number} GRATING")

    def position(self) -> float:
        return float(self._matching("?NM", r"(-?\d+\.\d+) ?nm"))

    def grating(self) -> int:
        return int(self._matching("?GRATING", r"(\d)"))

    def _answer(self, command: str, line: str) -> str:
        if not line.endswith("ok"):
            raise self.link.failure(f"the monochromator did not accept {command}: {line[:40]!r}")
        return line.removeprefix(command).removesuffix("ok").strip()


class Cornerstone(Mover):
    """A Cornerstone answers only queries, so a query after a move shows that the controller is listening again."""

    _line_ending = b"\r\n"

    def identify(self) -> str:
        self._begin("HANDSHAKE 0", "UNITS NM")
        self.link.drain(4 * QUIET_SECONDS)
        return self._matching("INFO?", r"([^?]*[A-Za-z][^?]*)")

    def begin_move(self, nanometres: float) -> None:
        self._begin(f"GOWAVE {nanometres:.3f}", "WAVE?")

    def begin_grating_change(self, number: int) -> None:
        self._begin(f"GRAT {number}", "WAVE?")

    def position(self) -> float:
        return float(self._matching("WAVE?", r"(-?\d+\.?\d*)"))

    def grating(self) -> int:
        return int(self._matching("GRAT?", r"(\d),.*"))


MOVERS: dict[str, type[Mover]] = {"acton": Acton, "cornerstone": Cornerstone}
