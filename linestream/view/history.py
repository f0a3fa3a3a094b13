"""Keeps the past of every line and watch, in bounded memory."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection
from operator import attrgetter

from linestream.client.result import StreamResult
from linestream.protocol.thinning import Thinning, among
from linestream.view.sample import Sample

SPANS = (60, 600, 3600, 86_400, 604_800)
POINTS = 600
MAX_NUMBERS = 2_000_000
_TIME = attrgetter("time")


class Span:
    """Holds single scans from the last `seconds`, by time. Nothing is averaged, so each error bar stays true.

    Attributes:
        cursor: the `run` and `after` of the next page to ask of the journal; None once it has been read.
    """

    def __init__(self, seconds: int) -> None:
        self.seconds, self.step = seconds, seconds / POINTS
        self.thinning = Thinning(self.step)
        self.samples: list[Sample] = []
        self.cursor: tuple[str, int] | None = ("", 0)
        self._size = 0

    def append(self, sample: Sample) -> None:
        """Any that are not earlier are from before the daemon's clock was set back."""
        self._replace(bisect_left(self.samples, sample.time, key=_TIME), len(self.samples), [sample])
        self._replace(0, bisect_left(self.samples, sample.time - self.seconds, key=_TIME), [])

    def insert(self, page: list[Sample]) -> None:
        """A page of the journal takes the place of what is known of its time."""
        if page := sorted(page, key=_TIME):
            start = bisect_left(self.samples, page[0].time, key=_TIME)
            self._replace(start, bisect_right(self.samples, page[-1].time, key=_TIME), page)

    def _replace(self, start: int, end: int, samples: list[Sample]) -> None:
        self._size += sum(sample.size for sample in samples) - sum(sample.size for sample in self.samples[start:end])
        self.samples[start:end] = samples
        while self._size > MAX_NUMBERS:
            self._size -= self.samples.pop(0).size


class TrendHistory:
    def __init__(self) -> None:
        self.spans = {seconds: Span(seconds) for seconds in SPANS}
        self._newest: tuple[StreamResult, Collection[str]] | None = None

    @property
    def newest(self) -> StreamResult | None:
        return self._newest and self._newest[0]

    def add(self, result: StreamResult, adjustable: Collection[str]) -> None:
        """Take the next result of the live stream. `adjustable` names the settings whose changes count."""
        self._newest = result, adjustable
        state = result.time, result.run, result.alarms, among(result.settings, adjustable)
        if keeping := [span for span in self.spans.values() if span.thinning.keeps(*state)]:
            sample = Sample.of(result, adjustable)
            for span in keeping:
                span.append(sample)

    def read_journal_again(self) -> None:
        for span in self.spans.values():
            span.cursor = "", 0

    def of(self, seconds: int) -> list[Sample]:
        """Return the samples of one of SPANS, which end with the newest result."""
        if self._newest is None:
            return []
        last = Sample.of(*self._newest)
        earlier = (sample for sample in self.spans[seconds].samples if last.time - seconds <= sample.time < last.time)
        return [*(sample for sample in earlier if sample.source == last.source), last]
