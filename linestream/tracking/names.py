# Compiled by Cython.
"""Names the lines of a scan after the known lines near them."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from linestream.base.units import nm_per_unit
from linestream.catalogue.lamps import STRENGTHS
from linestream.catalogue.line_lists import KnownLine
from linestream.solver.core.numerics.primitives import INFINITY, Floats, Indices, first_at
from linestream.tracking.line_table import DEFAULT_TOLERANCE_FWHM, MATCHING_SIGMAS, LineTable
from linestream.tracking.name_offset import ANCHORS, SCATTER_FWHM, OffsetSearch

MAX_CANDIDATES: Final = 3
MAX_FAINT_SHARE: Final = 0.05  # of the brightest named line, for a line that is named after a faint one


class Namer:
    """Names the scans of one series. Where the list fits far better on a shifted or tilted axis, it is used there."""

    warning: str | None  # that the axis is off
    _search: OffsetSearch
    _searched: Floats  # where the bright lines were at the last search
    _tolerance: float
    _known: list[KnownLine]
    _positions: Floats
    # A steady line meets the same run of known ones in every scan. These are of the last run that began at each.
    _run_end: Indices
    _run_is_faint: Indices
    _run_name: list[str | None]
    _faint: Floats  # (lines,) the intensity of each line that has a faint one's name, and otherwise 0

    def __init__(self, known: Sequence[KnownLine], unit: str, tolerance: float | None) -> None:
        """`tolerance` is in `unit`, that of the axis. Raises ValueError if wavelengths do not suit that."""
        nm = nm_per_unit(unit or "nm")  # An axis without a unit is taken to be in nm, as most are.
        has_wavelengths = any(line.is_wavelength for line in known)
        if nm is None and has_wavelengths:
            raise ValueError(f"the known lines are wavelengths, but the axis is in {unit}")
        # Two tables may both hold a wavelength, with other last digits. A plain list may well repeat a name.
        wavelengths = {
            line.name: line._replace(position=line.position / (nm or 1)) for line in known if line.is_wavelength
        }
        self._known = lines = sorted({*wavelengths.values(), *(line for line in known if not line.is_wavelength)})
        self._positions = positions = np.array([line.position for line in lines], float)
        self._search = OffsetSearch(positions, [line.strength for line in lines], unit, nm if has_wavelengths else None)
        self.warning, self._tolerance = None, tolerance or 0.0
        self._run_end, self._run_is_faint = np.zeros((2, len(lines)), np.intp)
        self._run_name = [None] * len(lines)
        self._searched, self._faint = np.zeros((2, 0))

    def name(self, lines: LineTable) -> list[str | None]:
        """Return a name or None for each line. A known line names only the line nearest to it."""
        count: int = lines.count
        can_search = count > 2 and len(self._known) > 2 and not lines.period
        if can_search and not self._were_searched(lines, ANCHORS, SCATTER_FWHM):
            self._searched = self._search.improve(lines)
            self.warning = self._search.warning()
        if count > len(self._faint):
            self._faint = np.zeros(2 * count)
        names: list[str | None] = [None] * count
        offset: float = self._search.correction[0]
        stretch: float = 1 + self._search.correction[1]
        border, brightest = -INFINITY, 0.0
        high: int = 0
        for line in range(count):
            at, width = lines.position[line] * stretch + offset, lines.width[line]
            tolerance = self._tolerance or DEFAULT_TOLERANCE_FWHM * width
            reach = min(MATCHING_SIGMAS * lines.sigma[line], width) + tolerance
            low = self._first_from(max(at - reach, border), high)
            border = 0.5 * (at + lines.position[line + 1] * stretch + offset) if line + 1 < count else INFINITY
            high = self._first_from(min(at + reach, border), low)
            self._faint[line] = 0.0
            if high > low:
                if self._run_end[low] != high:
                    self._join(low, high)
                names[line] = self._run_name[low]
                if self._run_is_faint[low]:
                    self._faint[line] = abs(lines.intensity[line])
                else:
                    brightest = max(brightest, abs(lines.intensity[line]))
        # Faint known lines are many, so a bright line of another element often lies near one.
        for line in range(count if brightest > 0 else 0):
            if self._faint[line] > MAX_FAINT_SHARE * brightest:
                names[line] = None
        return names

    def _join(self, low: int, high: int) -> Any:
        """Name a run of known lines after its strongest, in rising order."""
        strength = max([line.strength for line in self._known[low:high]])
        names = [line.name for line in self._known[low:high] if line.strength == strength]
        if len(names) > MAX_CANDIDATES:
            names[MAX_CANDIDATES - 1 :] = [f"{len(names) - MAX_CANDIDATES + 1} others"]
        self._run_end[low], self._run_name[low] = high, " or ".join(names) or None
        self._run_is_faint[low] = strength <= min(STRENGTHS)

    def _first_from(self, position: float, low: int) -> int:
        """Return the first known line at or after a position. It is mostly just after `low`."""
        step: int = 2
        while low + step < len(self._positions) and self._positions[low + step] < position:
            step *= 8
        return first_at(self._positions, position, low, min(low + step, len(self._positions)))

    def _were_searched(self, lines: LineTable, count: int, share: float) -> bool:
        """Return whether each of the `count` brightest lines is within this share of its width of a searched place."""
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
            for place in range(len(self._searched)):
                distance = min(distance, abs(self._searched[place] - lines.position[next_brightest]))
            if not distance < share * lines.width[next_brightest]:
                return False
        return True
