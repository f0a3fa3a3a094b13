"""Holds the axis against drift, by lines whose true positions are known."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from linestream.identity.survey import Survey
from linestream.identity.tables import WatchTable
from linestream.solver.axis import Shift

# A line that has jumped keeps about its intensity. One that is this much fainter is a stray that has taken its track.
_MOST_FADING = 4.0


class _Sighting(NamedTuple):
    track: int
    intensity: float


class AxisHold:
    def __init__(self, watches: Sequence[WatchTable]) -> None:
        self.anchors = [(w.position, w.tolerance) for w in watches if w.hold_axis and w.position is not None]
        self._sightings: dict[int, _Sighting] = {}
        self._last = Shift(0.0, 0.0, 0.0, ())

    def shift(self, survey: Survey) -> Shift:
        """The weighted mean of what the anchors ask for. If none shows, the last shift with no `anchors`."""
        moves = {}
        for number, (position, _) in enumerate(self.anchors):
            if (index := self._find(number, survey)) is not None:
                self._sightings[number] = _Sighting(survey.tracks[index], survey.lines[index].intensity)
                moves[index] = survey.offset(position, survey.positions[index] + self._last.distance)
        if not moves:
            return self._last._replace(anchors=())
        lines = [survey.lines[index] for index in moves]
        least = min(line.position_sigma for line in lines)
        weights = [(least / line.position_sigma) ** 2 for line in lines]
        total = sum(weights)
        move = sum(weight * move for weight, move in zip(weights, moves.values(), strict=True)) / total
        noise = math.hypot(*(weight * line.position_noise for weight, line in zip(weights, lines, strict=True))) / total
        self._last = Shift(self._last.distance + move, least / math.sqrt(total), noise, tuple(moves))
        return self._last

    def _find(self, number: int, survey: Survey) -> int | None:
        """By its track, which survives a jump of all lines; or else where the last shift expects it."""
        position, tolerance = self.anchors[number]
        if (last := self._sightings.get(number)) and last.track in survey.tracks:
            tracked = survey.tracks.index(last.track)
            if _MOST_FADING * survey.lines[tracked].intensity > last.intensity:
                return tracked
        return survey.line_at(position - self._last.distance, tolerance)
