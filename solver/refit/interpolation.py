# Compiled by Cython.
"""Reads a line's profile off the even grid on which it was convolved."""

from typing import Final

from linestream.solver.core.numerics.primitives import Floats, clamp, floor

POINTS: Final = 1024
# Beyond this many points from its centre, a line falls as the square of the offset.
WING_START: Final = 7 * POINTS / 16


def interpolate(grid: Floats, step: float, offsets: Floats, out: Floats) -> None:
    """Fill `out` (4, offsets) from `grid` (4, POINTS), which is centred on the line and counts lengths in `step`s.

    The rows are the profile, and its derivatives by the offset, the Lorentzian FWHM and the squared Gaussian FWHM.
    """
    count = len(offsets)
    for i in range(count):
        place = offsets[i] / step
        inner = clamp(place, -WING_START, WING_START) + POINTS / 2
        at: int = floor(inner)
        t, wing = inner - at, WING_START**2 / max(place * place, WING_START**2)
        rise, slope, bend = grid[at + 1] - grid[at], grid[POINTS + at], grid[POINTS + at + 1] - grid[POINTS + at]
        hermite = t * (t - 1) * (bend / 2 + (t - 0.5) * (2 * slope + bend - 2 * rise))
        out[i] = wing * (grid[at] + t * rise + hermite)
        for row in range(1, 4):
            left = row * POINTS + at
            unit = step * step if row == 3 else step
            out[row * count + i] = wing * (grid[left] + t * (grid[left + 1] - grid[left])) / unit
