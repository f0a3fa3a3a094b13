# Compiled by Cython.
"""Looks a scan's lines up among the known ones. `names.py` chooses the list and the offset."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.primitives import INFINITY, Floats, first_at
from linestream.tracking.line_table import DEFAULT_TOLERANCE_FWHM, MATCHING_SIGMAS, LineTable

MAX_FAINT_SHARE: Final = 0.05  # of the brightest named line, for a line that is named after a faint one


class NameTable:
    _positions: Floats
    _join: Any
    _faint: Floats  # (lines,) the intensity of each line that has a faint one's name, and otherwise 0

    def __init__(self, positions: Floats, join: Any) -> None:
        """`positions` rise. `join(low, high)` gives the name of a run of them, and whether it is more than faint."""
        self._positions = positions
        self._join = join
        self._faint = np.zeros(1)

    def names(self, lines: LineTable, tolerance: float, offset: float, tilt: float) -> Any:
        """Return a name or None for each line. A known line names only the line nearest to it."""
        count: int = lines.count
        if count > len(self._faint):
            self._faint = np.zeros(2 * count)
        names: Any = [None] * count
        border = -INFINITY
        brightest = 0.0
        high: int = 0
        for line in range(count):
            at, width = lines.position[line] * (1 + tilt) + offset, lines.width[line]
            reach = min(MATCHING_SIGMAS * lines.sigma[line], width) + (tolerance or DEFAULT_TOLERANCE_FWHM * width)
            low = first_at(self._positions, max(at - reach, border), high, len(self._positions))
            border = 0.5 * (at + lines.position[line + 1] * (1 + tilt) + offset) if line + 1 < count else INFINITY
            high = first_at(self._positions, min(at + reach, border), low, len(self._positions))
            self._faint[line] = 0.0
            if high > low:
                joined: Any = self._join(low, high)
                names[line] = joined[0]
                if joined[1]:
                    brightest = max(brightest, abs(lines.intensity[line]))
                else:
                    self._faint[line] = abs(lines.intensity[line])
        # Faint known lines are many, so a bright line of another element often lies near one.
        for line in range(count if brightest > 0 else 0):
            if self._faint[line] > MAX_FAINT_SHARE * brightest:
                names[line] = None
        return names

    def are_among(self, lines: LineTable, count: int, places: Floats, share: float) -> bool:
        """Return whether each of the `count` brightest lines is within this share of its width of one of the places."""
        ceiling = INFINITY
        for _ in range(count):
            next_brightest: int = -1
            level = 0.0
            for line in range(lines.count):
                if level < abs(lines.intensity[line]) < ceiling:
                    next_brightest = line
                    level = abs(lines.intensity[line])
            if next_brightest < 0:
                break
            ceiling = level
            distance = INFINITY
            for place in range(len(places)):
                distance = min(distance, abs(places[place] - lines.position[next_brightest]))
            if not distance < share * lines.width[next_brightest]:
                return False
        return True
