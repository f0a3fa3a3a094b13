"""Defines the requests and errors of the control socket. docs/reference/stream.md describes them."""

from typing import Annotated, ClassVar

import msgspec
from msgspec import Meta

from linestream.drivers.scan import Setting

MAX_REQUEST_BYTES = 4096
SequenceNumber = Annotated[int, Meta(ge=0, lt=2**40)]
Seconds = Annotated[float, Meta(gt=0, le=86_400)]


class ControlError(Exception):
    """A request failed. `code` says how, in a word that programs can rely on."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def _command(class_name: str) -> str:
    """A class has the ending Request where its bare name is that of the answer."""
    return class_name.removesuffix("Request").lower()


class _Request(msgspec.Struct, tag_field="command", tag=_command, forbid_unknown_fields=True):
    """Any client may make a request, unless it is an Order."""


class Order(_Request):
    """An order changes something, so read-only clients may not give it."""


class Describe(_Request):
    """Asks what the daemon and its instrument are."""


class StatusRequest(_Request):
    """Asks for the `Status`."""


class Health(_Request):
    """Asks only for the state and the warnings."""


class Get(_Request):
    """Asks for the instrument's settings."""


class HistoryRequest(_Request):
    run: str
    after: SequenceNumber = 0
    until: SequenceNumber = 2**40 - 1
    towards: str | None = None
    wait: ClassVar[float] = 30.0


class OverviewRequest(_Request):
    since: Annotated[float, Meta(ge=-1e12, le=1e12)]
    step: Annotated[float, Meta(ge=1e-3, le=1e9)]
    run: str = ""
    after: SequenceNumber = 0
    wait: ClassVar[float] = 30.0


class Newest(_Request):
    """Asks for the newest result, with all that it takes to draw its fit."""


class Pause(Order):
    """Stops the scans, and frees the instrument's port."""


class Resume(Order):
    """Ends a pause."""


class Set(Order):
    settings: Annotated[dict[str, Setting], Meta(min_length=1)]
    wait: Seconds = 10.0


class Dark(Order):
    scans: Annotated[int, Meta(ge=0, le=10_000)] = 16
    wait: Seconds = 120.0


class Reference(Order):
    scans: Annotated[int, Meta(ge=0, le=10_000)] = 16
    wait: Seconds = 120.0


class Reload(Order):
    wait: Seconds = 60.0


class ScanRequest(Order):
    wait: Seconds = 120.0


Request = (
    Describe
    | StatusRequest
    | Health
    | Get
    | HistoryRequest
    | Pause
    | Resume
    | Set
    | Dark
    | Reference
    | Reload
    | ScanRequest
    | OverviewRequest
    | Newest
)
COMMANDS = tuple(_command(kind.__name__) for kind in Request.__args__)


def decode_request(body: bytes) -> Request:
    """Decode and check a request. Raises ControlError."""
    if len(body) > MAX_REQUEST_BYTES:
        raise ControlError("too_large", f"a request may have {MAX_REQUEST_BYTES} bytes at most")
    try:
        request: Request = msgspec.msgpack.decode(body, type=Request)
    except (ValueError, RecursionError) as error:
        if str(error).startswith("Invalid value") and str(error).endswith("`$.command`"):
            raise ControlError("unknown_command", f"the commands are {', '.join(COMMANDS)}") from None
        raise ControlError("bad_request", f"not a valid request: {error}") from None
    return request
