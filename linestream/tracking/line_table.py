# Compiled by Cython.
"""Holds one scan's lines as arrays, and the rule by which a line matches a position."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from msgspec.structs import astuple

from linestream.solver.core.numerics.primitives import Floats, clamp, first_at, floor, sqrt
from linestream.solver.line import Line
from linestream.tracking.tracked import TrackedLine

# A line matches a place within this many FWHM, where the two would not be resolved; and within so many of its sigmas.
DEFAULT_TOLERANCE_FWHM: Final = 0.5
MATCHING_SIGMAS: Final = 3.0
NONE: Final = -1  # in place of an index


class LineTable:
    """The lines are sorted by position. Wherever a `tolerance` is taken, 0 stands for the default."""

    count: int
    period: float  # the free spectral range, or 0 if there is none
    position: Floats
    sigma: Floats  # of the position
    intensity: Floats
    width: Floats  # the instrument's FWHM at the line
    _extra_width: Floats
    _added_noise: Floats  # to the position's, by a shift
    _is_shifted: bool
    _rows: list[tuple[Any, ...]]  # each line's fields, which are quicker to take all at once than by name

    def __init__(self) -> None:
        self.count = NONE
        self.read((), 0.0)

    def read(self, lines: Sequence[Line], period: float) -> Any:
        """Take the lines of another scan. The caller then fills `width`."""
        if len(lines) != self.count:
            self.count = len(lines)
            self.position, self.sigma, self.intensity = np.zeros((3, self.count))
            self.width, self._extra_width, self._added_noise = np.zeros((3, self.count))
        self.period, self._is_shifted, self._rows = period, False, [astuple(line) for line in lines]
        for k in range(self.count):
            row: tuple[Any, ...] = self._rows[k]
            self.position[k], self.sigma[k], self.intensity[k], self._extra_width[k] = row[0], row[1], row[2], row[8]

    def shift(self, distance: float, sigma: float, noise: float, misfit: float, anchors: set[int]) -> Any:
        """Move the lines by an `AxisHold`'s shift, which must leave them in order. Anchors get only its misfit."""
        whole = hypot(sigma, misfit)
        for k in range(self.count):
            is_anchor = k in anchors
            self.position[k] = self.folded(self.position[k] + distance)
            self.sigma[k] = hypot(self.sigma[k], misfit if is_anchor else whole)
            self._added_noise[k] = 0.0 if is_anchor else noise
        self._is_shifted = True

    def tracked(self, tracks: list[int], names: list[str | None]) -> tuple[TrackedLine, ...]:
        """Return the lines that were read, where they now are. Passing the fields one by one halves the cost."""
        tracked = []
        for k in range(self.count):
            x, dx, z, dz, flags, height, snr, base, own, nx, nz, d_own, w, dw, lw, dlw, gw, dgw = self._rows[k]
            if self._is_shifted:
                x, dx, nx = self.position[k], self.sigma[k], hypot(nx, self._added_noise[k])
            line = TrackedLine(
                x, dx, z, dz, flags, height, snr, base, own, nx, nz, d_own, w, dw, lw, dlw, gw, dgw, tracks[k], names[k]
            )
            tracked.append(line)
        self._rows.clear()  # while they are still in the cache
        return tuple(tracked)

    def folded(self, position: float) -> float:
        """Return the position from 0 to `period`, if there is one."""
        return position - self.period * floor(clamp(position / self.period, -1e9, 1e9)) if self.period else position

    def offset(self, position: float, origin: float) -> float:
        """Return the shortest way from `origin` to `position`, which may cross the end of a free spectral range."""
        return self.folded(position - origin + 0.5 * self.period) - 0.5 * self.period

    def is_between(self, position: float, low: float, high: float) -> bool:
        if self.period:
            return high - low >= self.period or self.folded(position - low) <= high - low
        return low <= position <= high

    def matches(self, index: int, position: float, tolerance: float) -> bool:
        """Tell whether a line answers a watch at this position."""
        width = self.width[index]
        beyond = abs(self.offset(self.position[index], position)) - (tolerance or DEFAULT_TOLERANCE_FWHM * width)
        return beyond <= 0 or beyond <= min(MATCHING_SIGMAS * self.sigma[index], width + self._extra_width[index])

    def line_at(self, position: float, tolerance: float) -> int:
        """Return the index of the nearest line if that matches, and otherwise NONE."""
        if not self.count:
            return NONE
        right: int = first_at(self.position, self.folded(position), 0, self.count)
        left: int = right - 1 if right else self.count - 1
        right = right if right < self.count else 0
        is_left = abs(self.offset(self.position[left], position)) < abs(self.offset(self.position[right], position))
        nearest: int = left if is_left else right
        return nearest if self.matches(nearest, position, tolerance) else NONE


def hypot(first: float, second: float) -> float:
    """Add two errors in quadrature, without overflow."""
    scale = abs(first) + abs(second)
    return scale * sqrt((first / scale) ** 2 + (second / scale) ** 2) if first and second else scale
