"""The grammar of SCPI: short and long keywords in any case, optional nodes, and commands joined by semicolons."""

import re
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import ClassVar

from linestream.sim_instrument.instruments.device import Device
from linestream.sim_instrument.links.faults import LINK_FAULTS

COMMAND_ERROR, EXECUTION_ERROR = 0x20, 0x10


class ScanReply(bytes):
    """A reply that holds a scan, and so is open to faults."""


Handler = Callable[[str], str | bytes | None]


@cache
def _grammar(pattern: str) -> re.Pattern[str]:
    """A pattern is written as in the manuals: ":TRACe[:DATA]:X?"."""
    escaped = re.escape(pattern).replace(r"\[", "(?:").replace(r"\]", ")?")
    return re.compile(re.sub("[a-z]+", r"(?:\g<0>)?", escaped), re.IGNORECASE)


def choose(argument: str, *choices: str) -> int:
    """Return the index of the keyword that was sent. Raises ValueError."""
    return [bool(_grammar(choice).fullmatch(argument)) for choice in choices].index(True)


def block(payload: bytes, digits: int = 0) -> bytes:
    length = str(len(payload)).zfill(digits)
    return f"#{len(length)}{length}".encode() + payload


class ScpiDevice(Device):
    """A handler gets the argument text, and raises ValueError or LookupError to refuse it."""

    link = "tcp"
    faults: ClassVar[tuple[str, ...]] = (*LINK_FAULTS, "missed-trigger", "stale")
    product: ClassVar[str]
    terminator = command_ending = b"\n"
    event_status = 0

    @abstractmethod
    def commands(self) -> dict[str, Handler]: ...

    def converse(self) -> None:
        while True:
            reply = self.answer(self.wire.read_line(self.command_ending))
            if reply is not None:
                send = self.wire.send_scan if isinstance(reply, ScanReply) else self.wire.send
                send(reply + self.terminator)

    def answer(self, line: str) -> bytes | None:
        replies = [reply for command in line.split(";") if (reply := self._execute(command.strip())) is not None]
        return replies[0] if len(replies) == 1 else b";".join(replies) or None

    def _execute(self, command: str) -> bytes | None:
        if not command:
            return None
        self.heard.append(command)
        header, _, argument = command.partition(" ")
        header = header if header.startswith((":", "*")) else ":" + header
        common: dict[str, Handler] = {
            "*IDN?": lambda _: self.product.format(self.serial_number),
            "*CLS": lambda _: self.clear_status(),
            "*RST": lambda _: self.power_up(),
            "*OPC?": lambda _: "1",
            "*ESR?": lambda _: str(self._take_status()),
            ":SYSTem:ERRor?": lambda _: '-200,"Execution error"' if self._take_status() else '+0,"No error"',
        }
        for pattern, handler in (common | self.commands()).items():
            if _grammar(pattern).fullmatch(header):
                try:
                    reply = handler(argument.strip())
                except (ValueError, LookupError, OverflowError):
                    self.event_status |= EXECUTION_ERROR
                    return None
                return reply.encode() if isinstance(reply, str) else reply
        self.event_status |= COMMAND_ERROR
        return None

    def clear_status(self) -> None:
        self.event_status = 0

    def _take_status(self) -> int:
        status, self.event_status = self.event_status, 0
        return status

    def setting(
        self, pattern: str, name: str, parse: Callable[[str], object], show: Callable[..., str] = str
    ) -> dict[str, Handler]:
        """Return the command that sets an attribute, and the query that reads it."""
        return {
            pattern: lambda text: setattr(self, name, parse(text)),
            pattern + "?": lambda _: show(getattr(self, name)),
        }

    def option(self, pattern: str, name: str, *choices: str) -> dict[str, Handler]:
        """Return the commands of a setting that is one of some keywords, which is shown in its short form."""
        return self.setting(pattern, name, lambda text: re.sub("[a-z]", "", choices[choose(text, *choices)]))


def within(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= (value := float(text)) <= high:
            raise ValueError(text)
        return value

    return parse
