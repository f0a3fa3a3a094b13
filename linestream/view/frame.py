"""Answers the page's requests: for the daemon's state with the newest scan, or for the trends."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from linestream.tracking.fields import FIELDS, is_error
from linestream.tracking.tracked import TrackedLine
from linestream.view.figures import MAX_WATCHES
from linestream.view.follower import Follower
from linestream.view.history import SPANS
from linestream.view.shown import Shown
from linestream.view.trend import Track, rows_of, trends

# How far a line may move while the daemon restarts, as a share of the axis.
_REACH = 0.02
# Other pages fetch up to five scans a second, while one asks for the rest of the scan that it shows.
_MAX_REMEMBERED_SCANS = 300
_MAX_REMEMBERED_NUMBERS = 4_000_000


class FrameRequest(msgspec.Struct, frozen=True):
    """The page asks for the state and a scan.

    Attributes:
        low, high: the part of the axis that is zoomed into.
        known: the key of a scan that need not be sent again; "all" asks for none.
        whole: the key of a scan that is wanted with all its samples. If that is no longer held, none is sent.
    """

    low: float = 0.0
    high: float = 0.0
    known: str = ""
    whole: str = ""


class TrendRequest(msgspec.Struct, frozen=True):
    """The page asks for `span` seconds of the chosen line's run and track, and of one `key` of each `watch`."""

    span: int = SPANS[0]
    run: str = ""
    track: Annotated[int, Meta(ge=0, lt=2**53)] = 0
    watch: Annotated[list[str], Meta(max_length=MAX_WATCHES)] = []
    key: list[str] = []

    def __post_init__(self) -> None:
        if self.span not in SPANS or len(self.watch) != len(self.key):
            raise ValueError("no such trend")


class Frames:
    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        # A page that is frozen asks for all the samples of the scan that it shows, which may not be the newest.
        self._sent: dict[str, Shown] = {}

    def frame(self, request: FrameRequest) -> dict[str, Any]:
        follower = self._follower
        frame = {name: getattr(follower, name) for name in ("address", "status", "silence", "answers")}
        if newest := follower.history.newest:
            # A list keeps its order in JavaScript, where a map's keys of digits come first.
            frame["watches"] = [
                {"name": name, "unit": newest.unit, "reading": reading, "quantities": _quantities(reading["kind"])}
                for name, reading in newest.watched.items()
            ]
        if request.known == "all":
            return frame
        follower.want_scans()
        shown = self._sent.get(request.whole) if request.whole else follower.shown
        if shown is None or shown.key == request.known:
            return frame
        self._remember(shown)
        samples = shown.samples(None if request.whole else (request.low, request.high))
        frame["spectrum"] = {
            "key": shown.key,
            "is_whole": not (samples and shown.scan) or samples["axis"].size == shown.scan.axis.size,
            "result": shown.result.as_dict(),
            "scan": samples,
            "has_sigmas": shown.sigma is not None,
            "saturation": shown.saturation,
            "line_fields": TrackedLine.__struct_fields__,
            "fsr": shown.scan and shown.scan.fsr,
            "anchor": shown.anchor,
            "offset": shown.offset,
        }
        return frame

    def _remember(self, shown: Shown) -> None:
        sent = self._sent
        sent[shown.key] = shown
        while len(sent) > _MAX_REMEMBERED_SCANS or (
            len(sent) > 2 and sum(each.size for each in sent.values()) > _MAX_REMEMBERED_NUMBERS
        ):
            del sent[next(iter(sent))]

    def trend(self, request: TrendRequest) -> dict[str, Any]:
        follower = self._follower
        follower.want_past(request.span)
        samples = follower.history.of(request.span)
        reach = _REACH * follower.shown.extent if follower.shown else 0.0
        chosen = Track(request.run, request.track)
        watches = list(zip(request.watch, request.key, strict=True))
        answer = trends(samples, chosen, watches, reach, follower.status.raised if follower.status else {})
        answer["is_reading"] = bool(follower.answers and follower.history.spans[request.span].cursor)
        return answer | {"successor": self._successor(chosen, reach)}

    def _successor(self, chosen: Track, reach: float) -> Track | None:
        """Return the latest track that continues the chosen one, or None if nothing is known of that."""
        newest = self._follower.history.newest
        if newest is None or newest.run == chosen.run:
            return chosen
        for seconds in SPANS:
            samples = self._follower.history.of(seconds)
            if rows := rows_of(samples, chosen, reach):
                last = samples[max(rows)]
                return Track(last.run, int(last.tracks[rows[max(rows)]]))
        return None


def _quantities(kind: str) -> list[str]:
    return [field for field in FIELDS.get(kind, ()) if not is_error(field)]
