"""A client gets a result as the `lines` message, with what the client knows around it."""

import math
from typing import Any

import msgspec

from linestream.protocol.messages import Event, Gap, ResultMessage, StreamScan
from linestream.solver.result import Result
from linestream.tracking.tracked import TrackedLine


class StreamLine(TrackedLine, frozen=True, gc=False):
    """The width of a `StreamResult`'s line is NaN if the release that recorded it measured none."""

    width: float = math.nan
    width_sigma: float = math.nan


class StreamResult(ResultMessage, frozen=True, kw_only=True):
    """Its attributes are the keys of a `lines` message, and three more.

    Attributes:
        missed: what is gone between the result that this client gave before, and this one.
        restarted: whether that earlier result came from another run.
        scan: its own scan, for a Subscriber with scans=True. None if it was fetched from the journal.
    """

    lines: tuple[StreamLine, ...]
    events: tuple[Event, ...] = ()
    missed: tuple[Gap, ...] = ()
    restarted: bool = False
    scan: StreamScan | None = None
    _body: bytes = b""

    def as_dict(self) -> dict[str, Any]:
        """Return the map exactly as the daemon published it."""
        return msgspec.msgpack.decode(self._body, type=dict[str, Any])

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each line, as `Result.to_pandas` does."""
        return Result(self.lines).to_pandas()

    def plot(self, ax: Any = None) -> Any:
        """Draw the scan, the fit and the lines on matplotlib axes, or on new ones, and return those."""
        if (scan := self.scan) is None:
            raise ValueError("this result has no scan to plot; only the live ones of a Subscriber with scans=True have")
        # The axis is drawn as the lines' positions count, which for a Fabry–Pérot is within the first whole order.
        axis = scan.axis - scan.origin
        if scan.fsr:
            axis -= scan.fsr * math.ceil(axis.min() / scan.fsr)
        curves = {name: getattr(scan, name) for name in ("values", "fit", "continuum")}
        return Result(self.lines, flags=self.flags, noise=self.noise, axis=axis, unit=self.unit, **curves).plot(ax)

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in self.__struct_fields__ if name not in ("scan", "_body"))
        return f"StreamResult({', '.join(shown)})"


def decode_result(body: bytes) -> StreamResult:
    """Decode a `lines` message. Raises ValueError."""
    result = msgspec.msgpack.decode(body, type=StreamResult)
    return msgspec.structs.replace(result, events=result.event_messages(), _body=body)
