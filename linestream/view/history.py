"""The past of every line, in bounded memory."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from linestream.solver.result import Line

SPANS = (60, 600, 3600, 86_400, 604_800)
POINTS = 600
MOST_LINES = 400_000
COLUMNS = ("position", "position_sigma", "intensity", "intensity_sigma")


class _Sample(NamedTuple):
    """One scan: (lines,) rising numbers, and their (lines, 4) COLUMNS."""

    time: float
    numbers: NDArray[np.int64]
    values: NDArray[np.float64]


class _Span:
    """The first scan from each of the last POINTS equal intervals. Nothing is averaged, so each sigma stays true."""

    def __init__(self, seconds: float) -> None:
        self.samples: deque[_Sample] = deque()
        self._seconds = seconds
        self._lines = 0

    def add(self, sample: _Sample) -> None:
        step = self._seconds / POINTS
        while self.samples and self.samples[-1].time > sample.time:  # the daemon's clock was set back
            self._lines -= self.samples.pop().numbers.size
        if not self.samples or self.samples[-1].time // step != sample.time // step:
            self.samples.append(sample)
            self._lines += sample.numbers.size
        while self.samples and (self._lines > MOST_LINES or self.samples[0].time < sample.time - self._seconds):
            self._lines -= self.samples.popleft().numbers.size


class History:
    def __init__(self) -> None:
        self._spans = {seconds: _Span(seconds) for seconds in SPANS}

    def add(self, time: float, numbers: Sequence[int], lines: Sequence[Line]) -> None:
        order = np.argsort(numbers)
        values = np.array([[getattr(line, column) for column in COLUMNS] for line in lines]).reshape(-1, len(COLUMNS))
        sample = _Sample(time, np.array(numbers, dtype=np.int64)[order], values[order])
        for span in self._spans.values():
            span.add(sample)

    def of(self, number: int, seconds: int) -> dict[str, NDArray[np.float64]]:
        """`time` and COLUMNS over one of SPANS, with NaN for the scans that lack the line."""
        samples = self._spans[seconds].samples
        values = np.full((len(samples), len(COLUMNS)), np.nan)
        for row, sample in enumerate(samples):
            place = sample.numbers.searchsorted(number)
            if place < sample.numbers.size and sample.numbers[place] == number:
                values[row] = sample.values[place]
        return {"time": np.array([sample.time for sample in samples]), **dict(zip(COLUMNS, values.T, strict=True))}
