# Compiled by Cython.
"""Holds the axis against drift, by lines whose true positions are known."""

from collections.abc import Sequence
from typing import Any, Final

from linestream.solver.core.numerics.primitives import INFINITY, sqrt
from linestream.solver.line import Line
from linestream.tracking.line_table import NONE, LineTable, hypot
from linestream.tracking.tables import WatchTable

# A line that has jumped keeps about its intensity. One that is this much fainter is a stray that has taken its track.
MAX_FADING: Final = 4.0
DISAGREEING_SIGMAS: Final = 4.0  # of χ²'s own scatter


class AxisHold:
    """The shift is the weighted mean of what the anchors ask for. If none shows in a scan, it stays as it was."""

    anchors: list[tuple[float, float]]  # position and tolerance
    distance: float  # to be added to all positions
    sigma: float
    noise: float
    misfit: float  # the standard deviation by which the anchors ask for different shifts, beyond their errors
    _last_seen: dict[int, tuple[int, float]]  # each anchor's track and intensity

    def __init__(self, watches: Sequence[WatchTable]) -> None:
        self.anchors = [(w.position, w.tolerance or 0.0) for w in watches if w.hold_axis and w.position is not None]
        self.distance = self.sigma = self.noise = self.misfit = 0.0
        self._last_seen = {}

    def follow(self, lines: Sequence[Line], table: LineTable, tracks: list[int]) -> list[int]:
        """Take the next scan, and return the indices of the lines that show the shift."""
        moves = {}
        unit = INFINITY
        for number, (position, tolerance) in enumerate(self.anchors):
            # An anchor is found by its track, which survives a jump of all lines, or else where it is expected.
            track, intensity = self._last_seen.get(number, (0, 0.0))
            index: int = tracks.index(track) if track in tracks else NONE
            if index == NONE or not MAX_FADING * table.intensity[index] > intensity:
                index = table.line_at(position - self.distance, tolerance)
            if index != NONE:
                self._last_seen[number] = tracks[index], table.intensity[index]
                moves[index] = table.offset(position, table.position[index] + self.distance)
                unit = min(unit, table.sigma[index])
        if moves:
            self._average(moves, lines, unit)
        return list(moves)

    def _average(self, moves: dict[int, float], lines: Sequence[Line], unit: float) -> Any:
        """A line whose sigma is `unit` has a weight of 1."""
        total, pairs, moment, noise, chi2 = 0.0, 0.0, 0.0, 0.0, 0.0
        move: float
        for index, move in moves.items():
            weight: float = (unit / lines[index].position_sigma) ** 2
            pairs += weight * total
            total += weight
            moment += weight * move
            noise = hypot(noise, weight * lines[index].position_noise)
        self.distance += moment / total
        self.sigma, self.noise, self.misfit = unit / sqrt(total), noise / total, 0.0
        # No shift mends a stretched axis. If the anchors show one, their scatter is an error of all lines.
        for index, move in moves.items():
            chi2 += ((move - moment / total) / lines[index].position_sigma) ** 2
        freedom = len(moves) - 1
        if freedom and chi2 > freedom + DISAGREEING_SIGMAS * sqrt(2 * freedom):
            # DerSimonian and Laird's estimate, so that a faint anchor's noise counts for little
            self.misfit = unit * sqrt((chi2 - freedom) * total / (2 * pairs))
