"""Holds the axis against drift, by lines whose true positions are known."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import cast

import msgspec

from linestream.solver.line import Line
from linestream.tracking.line_table import LineTable
from linestream.tracking.tables import WatchTable

# A line that has jumped keeps about its intensity. One that is this much fainter is a stray that has taken its track.
_MAX_FADING = 4.0
_DISAGREEING_SIGMAS = 4  # of χ²'s own scatter


class Shift(msgspec.Struct, frozen=True):
    """This distance is to be added to all positions. It has two errors.

    Attributes:
        anchors: the indices of the lines that showed it.
        misfit: the standard deviation by which those ask for different shifts, beyond their errors.
    """

    distance: float = 0.0
    sigma: float = 0.0
    noise: float = 0.0
    anchors: tuple[int, ...] = ()
    misfit: float = 0.0


class AxisHold:
    def __init__(self, watches: Sequence[WatchTable]) -> None:
        self.anchors = [(w.position, w.tolerance or 0.0) for w in watches if w.hold_axis and w.position is not None]
        self._last_seen: dict[int, tuple[int, float]] = {}  # each anchor's track and intensity
        self._last = Shift()

    @property
    def last_distance(self) -> float:
        return self._last.distance

    def shift(self, lines: Sequence[Line], table: LineTable, tracks: list[int]) -> Shift:
        """Return the weighted mean of what the anchors ask for. If none shows, it is the last, with no `anchors`."""
        moves = {}
        for number, (position, _) in enumerate(self.anchors):
            if (index := self._find(number, lines, table, tracks)) is not None:
                self._last_seen[number] = tracks[index], lines[index].intensity
                moves[index] = table.offset(position, lines[index].position + self._last.distance)
        if not moves:
            return msgspec.structs.replace(self._last, anchors=())
        lines = [lines[index] for index in moves]
        unit = min(line.position_sigma for line in lines)
        weights = [(unit / line.position_sigma) ** 2 for line in lines]
        total = sum(weights)
        mean = sum(weight * move for weight, move in zip(weights, moves.values(), strict=True)) / total
        noise = math.hypot(*(weight * line.position_noise for weight, line in zip(weights, lines, strict=True)))
        misfit = unit * _excess_scatter([(move - mean) / unit for move in moves.values()], weights)
        self._last = Shift(self._last.distance + mean, unit / math.sqrt(total), noise / total, tuple(moves), misfit)
        return self._last

    def _find(self, number: int, lines: Sequence[Line], table: LineTable, tracks: list[int]) -> int | None:
        """Find an anchor by its track, which survives a jump of all lines, or else where the last shift expects it."""
        position, tolerance = self.anchors[number]
        track, intensity = self._last_seen.get(number, (0, 0.0))
        if track in tracks and _MAX_FADING * lines[index := tracks.index(track)].intensity > intensity:
            return index
        return cast(int | None, table.line_at(position - self._last.distance, tolerance))


def _excess_scatter(misses: list[float], weights: list[float]) -> float:
    """No shift mends a stretched axis. If the anchors show one, their scatter is an error of all lines."""
    freedom = len(misses) - 1
    chi2 = sum(weight * miss**2 for miss, weight in zip(misses, weights, strict=True))
    if not freedom or chi2 <= freedom + _DISAGREEING_SIGMAS * math.sqrt(2 * freedom):
        return 0.0
    # DerSimonian and Laird's estimate, so that a faint anchor's noise counts for little
    pairs = sum(weight * before for weight, before in zip(weights, accumulate(weights, initial=0.0), strict=False))
    return math.sqrt((chi2 - freedom) * sum(weights) / (2 * pairs))
