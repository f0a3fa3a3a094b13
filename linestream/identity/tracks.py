"""Gives each line a number that stays with it from scan to scan."""

from collections.abc import Sequence

from linestream.solver.refine.pairing import Pairing
from linestream.solver.refine.track_table import TrackTable
from linestream.solver.result import Line

MOST_ABSENT = 1000


class Tracker:
    """Numbers count from 1, and none is used twice. A line that fades and returns gets its old one back."""

    def __init__(self) -> None:
        self._tracks = TrackTable()
        self._pairing = Pairing()

    def forget(self) -> None:
        """The next scan is of something else."""
        self._tracks.clear(0)

    def follow(self, lines: Sequence[Line], widths: Sequence[float], period: float | None = None) -> list[int]:
        """The numbers of lines sorted by position.

        `widths` (lines,) is the instrument's FWHM at each; positions repeat after `period`.
        """
        numbers: list[int] = self._pairing.advance(self._tracks, lines, widths, period or 0.0, MOST_ABSENT)
        return numbers
