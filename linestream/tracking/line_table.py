# Compiled by Cython.
"""Holds one scan's lines as arrays, and the rule by which a line matches a position."""

from typing import Any, Final

import numpy as np
from msgspec.structs import astuple, force_setattr

from linestream.solver.core.numerics.primitives import Floats, clamp, first_at, floor, sqrt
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
    widths: Any  # the same as a list, in which Python looks up faster
    _extra_width: Floats
    _noise: Floats  # of the position, once it has been shifted
    _is_shifted: bool
    _lines: Any

    def __init__(self) -> None:
        self.count = NONE
        self.read((), (), 0.0)

    def read(self, lines: Any, widths: Any, period: float) -> Any:
        """Take the `Line`s of another scan."""
        if len(lines) != self.count:
            self.count = len(lines)
            self.position, self.sigma, self.intensity = np.zeros((3, self.count))
            self.width, self._extra_width, self._noise = np.zeros((3, self.count))
        self._lines, self.widths, self.period, self._is_shifted = lines, widths, period, False
        for k in range(self.count):
            line: Any = lines[k]
            self.position[k] = line.position
            self.sigma[k] = line.position_sigma
            self.intensity[k] = line.intensity
            self.width[k] = widths[k]
            self._extra_width[k] = line.extra_width

    def shift(self, shift: Any) -> Any:
        """Move the lines by a `Shift`, which must leave them in order. Only its misfit joins the anchors' errors."""
        distance: float = shift.distance
        misfit: float = shift.misfit
        sigma: float = _hypot(shift.sigma, misfit)
        noise: float = shift.noise
        anchors: Any = shift.anchors
        for k in range(self.count):
            is_anchor = k in anchors
            self.position[k] = self.folded(self.position[k] + distance)
            self.sigma[k] = _hypot(self.sigma[k], misfit if is_anchor else sigma)
            self._noise[k] = _hypot(self._lines[k].position_noise, 0.0 if is_anchor else noise)
        self._is_shifted = True

    def tracked(self, tracks: Any, names: Any) -> Any:
        """Return the lines as `TrackedLine`s. Each is made only once, since that is most of the cost of a line."""
        lines: Any = []
        for k in range(self.count):
            line: Any = TrackedLine(*astuple(self._lines[k]) + (tracks[k], names[k]))  # noqa: RUF005
            if self._is_shifted:
                force_setattr(line, "position", self.position[k])
                force_setattr(line, "position_sigma", self.sigma[k])
                force_setattr(line, "position_noise", self._noise[k])
            lines.append(line)
        return tuple(lines)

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

    def between(self, low: float, high: float) -> Any:
        """List the indices of the lines in a range."""
        indices: Any = []
        for k in range(self.count):
            if self.is_between(self.position[k], low, high):
                indices.append(k)
        return indices

    def matches(self, index: int, position: float, tolerance: float) -> bool:
        """Tell whether a line answers a watch at this position."""
        width = self.width[index]
        beyond = abs(self.offset(self.position[index], position)) - (tolerance or DEFAULT_TOLERANCE_FWHM * width)
        return beyond <= 0 or beyond <= min(MATCHING_SIGMAS * self.sigma[index], width + self._extra_width[index])

    def line_at(self, position: float, tolerance: float) -> Any:
        """Return the index of the nearest line if that matches, and otherwise None."""
        if not self.count:
            return None
        right: int = first_at(self.position, self.folded(position), 0, self.count)
        left: int = right - 1 if right else self.count - 1
        right = right if right < self.count else 0
        is_left = abs(self.offset(self.position[left], position)) < abs(self.offset(self.position[right], position))
        nearest: int = left if is_left else right
        return nearest if self.matches(nearest, position, tolerance) else None


def _hypot(first: float, second: float) -> float:
    larger = max(first, second)
    return larger * sqrt(1 + (min(first, second) / larger) ** 2) if larger else 0.0
