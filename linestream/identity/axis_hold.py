"""Holds the axis against drift, by lines whose true positions are known."""

import math
from collections.abc import Sequence

import msgspec

from linestream.identity.survey import Shift, Survey
from linestream.identity.tables import WatchTable
from linestream.solver.refine.line_table import NO_LINE

# A line that has jumped keeps about its intensity. One that is this much fainter is a stray that has taken its track.
_MOST_FADING = 4.0


class _Sighting(msgspec.Struct, frozen=True):
    track: int
    intensity: float


class AxisHold:
    def __init__(self, watches: Sequence[WatchTable]) -> None:
        self.anchors = [(w.position, w.tolerance or 0.0) for w in watches if w.hold_axis and w.position is not None]
        self._sightings: dict[int, _Sighting] = {}
        self._last = Shift(0.0, 0.0, 0.0, ())

    def shift(self, survey: Survey, tracks: list[int]) -> Shift:
        """The weighted mean of what the anchors ask for. If none shows, the last shift with no `anchors`."""
        moves = {}
        for number, (position, _) in enumerate(self.anchors):
            if (index := self._find(number, survey, tracks)) != NO_LINE:
                line = survey.lines[index]
                self._sightings[number] = _Sighting(tracks[index], line["intensity"])
                moves[index] = survey.table.offset(position, line["position"] + self._last.distance)
        if not moves:
            return msgspec.structs.replace(self._last, anchors=())
        total = weighted = noise = 0.0
        unit = survey.lines[next(iter(moves))]["position_sigma"]
        for index, move in moves.items():
            line = survey.lines[index]
            weight = (unit / line["position_sigma"]) ** 2
            total += weight
            weighted += weight * move
            noise = math.hypot(noise, weight * line["position_noise"])
        self._last = Shift(self._last.distance + weighted / total, unit / math.sqrt(total), noise / total, tuple(moves))
        return self._last

    def _find(self, number: int, survey: Survey, tracks: list[int]) -> int:
        """By its track, which survives a jump of all lines; or else where the last shift expects it."""
        position, tolerance = self.anchors[number]
        if (last := self._sightings.get(number)) and last.track in tracks:
            tracked = tracks.index(last.track)
            if _MOST_FADING * survey.lines[tracked]["intensity"] > last.intensity:
                return tracked
        return survey.table.line_at(position - self._last.distance, tolerance)
