"""Gives each line a number that stays with it from scan to scan."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from linestream.solver.refine.pairing import Pairing
from linestream.solver.refine.track_table import TrackTable
from linestream.solver.result import Line

Array = NDArray[np.float64]
MOST_ABSENT = 1000


class Tracker:
    """Numbers count from 1, and none is used twice. A line that fades and returns gets its old one back."""

    def __init__(self) -> None:
        self._tracks = TrackTable()
        self._pairing = Pairing()
        self._highest = 0

    def forget(self) -> None:
        """The next scan is of something else."""
        self._tracks.clear(0)

    def follow(self, lines: Sequence[Line], widths: Array, period: float | None = None) -> list[int]:
        """The numbers of lines sorted by position.

        `widths` (lines,) is the instrument's FWHM at each; positions repeat after `period`.
        """
        numbers: list[int] = self._pairing.advance(
            self._tracks, lines, widths, period or 0.0, self._highest, MOST_ABSENT
        )
        self._highest = max([self._highest, *numbers])
        return numbers
