"""Commands and queries in lines of text."""

from abc import ABC, abstractmethod

from linestream.drivers.driver import InstrumentError
from linestream.drivers.links.link import Link
from linestream.drivers.links.number_list import parse_numbers

MAX_REPLY_BYTES = 1024


class Dialogue(ABC):
    """A class that talks to an instrument in lines of text inherits these methods."""

    _line_ending = _reply_ending = b"\n"

    @property
    @abstractmethod
    def link(self) -> Link: ...

    def _send(self, *commands: str) -> None:
        for command in commands:
            self.link.write(command.encode() + self._line_ending)

    def _request(self, query: str, delay: float = 0.0) -> Link:
        """Send a query, and return the link once the reply has begun."""
        self._send(query)
        try:
            self.link.expect(delay)
        except InstrumentError as error:
            raise InstrumentError(f"{error}, after {query}") from None
        return self.link

    def _reply(self, query: str) -> str:
        line = self.link.read_line(MAX_REPLY_BYTES, self._reply_ending)
        reply = line.decode("ascii", "replace").replace("\r", " ").strip()
        if not reply.isprintable():
            raise self.link.damage(f"the reply to {query} is not text")
        return reply

    def _query(self, query: str, delay: float = 0.0) -> str:
        self._request(query, delay)
        return self._reply(query)

    def _numbers(self, query: str, count: int, delay: float = 0.0) -> list[float]:
        numbers = parse_numbers(self._query(query, delay).encode(), f"{self.link.name}, {query}")
        if numbers.size != count:
            raise self.link.damage(f"the reply to {query} has {numbers.size} numbers, not {count}")
        return [float(number) for number in numbers]

    def _number(self, query: str, delay: float = 0.0) -> float:
        return self._numbers(query, 1, delay)[0]


class LinkDialogue(Dialogue):
    """A dialogue on a link that its caller opens and closes."""

    def __init__(self, link: Link) -> None:
        self._link = link

    @property
    def link(self) -> Link:
        return self._link
