# Compiled by Cython.
"""Follows a laser's frequency from scan to scan, and tells a mode hop from drift."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.primitives import INFINITY, Floats, copy, quantile
from linestream.solver.line import Line
from linestream.tracking.line_table import LineTable, hypot

# A step is a hop if it is beyond so many of the mode's widths, and beyond so many times the median of recent steps.
# For steps of normal jitter, the second is over five sigmas.
HOP_WIDTHS: Final = 1.0
HOP_STEPS: Final = 8.0
REMEMBERED_STEPS: Final = 32
# Another mode takes over once it is this many times as high, so that two equal modes do not hop with the noise.
TAKEOVER: Final = 1.2
TAKEOVER_SIGMAS: Final = 4.0
# A line that is this much fainter than the laser was, and barely detected, is a stray seen while the laser is off.
STRAY_SHARE: Final = 0.1
STRAY_SIGMAS: Final = 10.0


class DriftFollower:
    """Positions are taken modulo the period, so the laser must move by under half of that between scans."""

    drift: float  # how far the lasing mode is from where it was at first, hops included
    sigma: float  # its error, from those of the first and the latest position
    hops: int
    height: float  # of the lasing mode in the last scan; 0 if the next position cannot be compared with that one
    _position: float
    _first_sigma: float | None
    _last_step: float
    _step_count: int
    _steps: Floats  # the recent ones that were no hops, latest first
    _shuffled: Floats

    def __init__(self) -> None:
        self.drift, self.sigma, self.hops, self.height = 0.0, 0.0, 0, 0.0
        self._first_sigma, self._last_step, self._step_count = None, 0.0, 0
        self._steps, self._shuffled = np.zeros((2, REMEMBERED_STEPS))

    def follow(self, mode: Line, modes: list[Line], zero: float, table: LineTable, width: float) -> bool | None:
        """Take the highest mode and all of them, whose positions count from `zero`.

        Return whether the laser has hopped, or None if this is not the laser.
        """
        if abs(mode.height) < STRAY_SHARE * self.height and mode.intensity < STRAY_SIGMAS * mode.intensity_noise:
            return None
        has_hopped = False
        if self.height:
            limit = self._limit(width)
            nearest, least = mode, INFINITY
            for line in modes:
                if (distance := abs(table.offset(line.position + zero, self._position))) < least:
                    nearest, least = line, distance
            if nearest is not mode and least <= limit and not _is_outshone(nearest, mode):
                mode = nearest
            has_hopped = self._take(table.offset(mode.position + zero, self._position), limit)
        self._position, self.height = mode.position + zero, abs(mode.height)
        if self._first_sigma is None:
            self._first_sigma = mode.position_sigma
        else:
            self.sigma = hypot(self._first_sigma, mode.position_sigma)
        return has_hopped

    def _limit(self, width: float) -> float:
        """Return the largest step that is no hop. The first shows how fast the laser moves, and cannot be judged."""
        count = self._step_count
        copy(self._shuffled, self._steps, 0, count)
        return max(HOP_WIDTHS * width, HOP_STEPS * quantile(self._shuffled, count, 0.499)) if count else INFINITY

    def _take(self, step: float, limit: float) -> bool:
        """Return whether the step is a hop. A laser that is being tuned repeats its step."""
        is_tuning = abs(step - self._last_step) <= max(limit, abs(step) / 4) and abs(self._last_step) > limit
        has_hopped = abs(step) > limit and not is_tuning
        if not has_hopped:
            self._step_count = min(self._step_count + 1, REMEMBERED_STEPS)
            for k in range(self._step_count - 1, -1, -1):
                self._steps[k] = self._steps[k - 1] if k else abs(step)
        self._last_step = step
        self.drift += step
        self.hops += has_hopped
        return has_hopped


def _is_outshone(mode: Line, highest: Line) -> Any:
    noise = hypot(mode.intensity_noise / mode.intensity, highest.intensity_noise / highest.intensity)
    return abs(highest.height) > max(TAKEOVER, 1 + TAKEOVER_SIGMAS * noise) * abs(mode.height)
