"""Reduces a result to what a trend keeps of it."""

import sys
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from linestream.base.arrays import Array
from linestream.client.result import StreamResult
from linestream.protocol.thinning import among

LINE_COLUMNS = ("position", "position_noise", "intensity", "intensity_noise")


class Sample(NamedTuple):
    """A sample is one scan's point in the trends.

    Attributes:
        source: the instrument and the unit. Samples that differ in these are not to be compared.
        settings: those that can be changed.
        judged: the watch of each alarm that this scan raised or cleared.
        tracks: (lines,), where 0 stands for a line in a journal of format 1 that has none.
        lines: (lines, 4) LINE_COLUMNS, by rising position.
        titles: (lines,) each line's name and those of its watches, or "".
        places: where in `watched` (numbers,) a watch's key is. A number that was not measured is NaN.
    """

    time: float
    run: str
    source: tuple[str, str]
    settings: dict[str, object]
    alarms: tuple[str, ...]
    judged: dict[str, str]
    tracks: NDArray[np.int64]
    lines: Array
    titles: tuple[str, ...]
    places: dict[tuple[str, str], int]
    watched: Array

    @classmethod
    def of(cls, result: StreamResult, adjustable: Collection[str]) -> Self:
        lines = [[getattr(line, column) for column in LINE_COLUMNS] for line in result.lines]
        numbers = {
            (name, key): value
            for name, watch in result.watched.items()
            for key, value in watch.items()
            if value is None or isinstance(value, int | float)
        }
        names = {line.track: [line.name] if line.name else [] for line in result.lines}
        for name, watch in result.watched.items():
            names.get(watch.get("track") or -1, []).append(name)
        return cls(
            time=result.time,
            run=result.run,
            source=(result.instrument, result.unit),
            settings=among(result.settings, adjustable),
            alarms=result.alarms,
            judged={event.alarm: event.watch for event in result.events},
            tracks=np.array([line.track or 0 for line in result.lines], np.int64),
            lines=np.array(lines, float).reshape(-1, len(LINE_COLUMNS)),
            titles=tuple(sys.intern(" · ".join(names[line.track])) for line in result.lines),
            places=_places(tuple(numbers)),
            watched=np.array(list(numbers.values()), float),
        )

    @property
    def size(self) -> int:
        """It holds so many numbers."""
        return self.tracks.size + len(self.titles) + self.lines.size + self.watched.size

    def row_of(self, track: int) -> int | None:
        rows = np.flatnonzero(self.tracks == track)
        return int(rows[0]) if track and rows.size else None

    def value(self, watch: str, key: str) -> float:
        place = self.places.get((watch, key))
        return np.nan if place is None else float(self.watched[place])


@lru_cache(maxsize=16)
def _places(keys: tuple[tuple[str, str], ...]) -> dict[tuple[str, str], int]:
    """One map serves all the samples of a config."""
    return {key: place for place, key in enumerate(keys)}
