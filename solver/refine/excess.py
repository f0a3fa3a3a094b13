"""Measures how far the noise that can imitate a line exceeds the variance assumed for it.

Stated noise may be too low; and smoothing, or a slow amplifier, hides noise from the differences between samples.
"""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import Optics

RUNS_PER_FWHM = 3.5  # at which fourth differences still suppress the lines
SMOOTHED = 1.35  # ratio of first to fourth differences; 1 for white noise, 1.67 after a mean of three
LEAST_GAPS = 40  # FWHM free of lines that it takes to tell noise from lines that are not yet found


@compiled
def typical_square(squares: Floats, share: float) -> float:
    """The variance that squared normal deviates imply, from their median (`share` 0.5) or lower quartile (0.25)."""
    low, high = 1e-20, 1e20
    for _ in range(12):  # bisection on a log scale, to a few per cent
        middle, below = math.sqrt(low * high), 0
        for i in range(squares.size):
            below += squares[i] < middle
        low, high = (middle, high) if below < share * squares.size else (low, middle)
    return high / (0.455 if share == 0.5 else 0.102)


@compiled
def _differences(values: Floats, variance: Floats, usable: Mask, length: int, order: int) -> Floats:
    """Squared and standardised differences, of order 1 or 4, between the sums of runs of `length` samples."""
    squares, count = np.empty(values.size // length), 0
    a = b = c = d = total = spread = 0.0
    filled = runs = 0
    for i in range(values.size):
        if not usable[i]:
            total, spread, filled, runs = 0.0, 0.0, 0, 0
            continue
        total, spread, filled = total + values[i], spread + variance[i], filled + 1
        if filled == length:
            if runs >= order:
                square = (total - d) ** 2 / 2 if order == 1 else (a - 4 * (b + d) + 6 * c + total) ** 2 / 70
                squares[count], count = square / spread, count + 1
            a, b, c, d = b, c, d, total
            total, spread, filled, runs = 0.0, 0.0, 0, runs + 1
    return squares[:count]


@compiled
def _clear_excess(squares: Floats, expected: float, share: float, sigmas: float) -> float:
    """A robust mean of the squares if it is clearly above `expected`, else that."""
    total = 0.0
    for i in range(squares.size):
        total += min(squares[i], 6 * expected)
    bar = expected * math.exp(sigmas * math.sqrt(5 / max(squares.size, 1)))
    if total <= min(bar, 3 * expected) * squares.size:
        return expected
    excess, total = typical_square(squares, share), 0.0
    for i in range(squares.size):
        total += min(squares[i], 6 * excess)
    excess = total / squares.size / 0.975
    return excess if excess > bar else expected


@compiled
def fast_excess(optics: Optics, values: Floats, variance: Floats, usable: Mask, fitted: bool) -> float:
    """The factor by which `variance` falls short of the noise that varies faster than any line; at least 1."""
    length = _run_length(optics) if fitted else (_run_length(optics) + 1) // 2  # whole lines need more suppressing
    return _clear_excess(_differences(values, variance, usable, length, 4), 1.0, 0.5, 3.0)


@compiled
def slow_excess(optics: Optics, values: Floats, variance: Floats, between: Mask, fast: float, exact: bool) -> float:
    """The same on the scale of a line, from the samples between lines; at least `fast`.

    Faint lines look much the same as slow noise. So the factor is small, or 1 for an `exact` model, unless
    neighbouring samples show that the scan was smoothed.
    """
    density, length = optics.density[optics.x.size // 2], _run_length(optics)
    squares = _differences(values, variance, between, max(int(density + 0.5), 1), 1)
    slow = _clear_excess(squares, fast, 0.25, 3.0 if fast == 1 else 0.0) if squares.size >= LEAST_GAPS else fast
    if slow == fast:
        return fast
    first = typical_square(_differences(values, variance, between, length, 1), 0.5)
    if first > SMOOTHED * typical_square(_differences(values, variance, between, length, 4), 0.5):
        return min(slow, fast * max(density / length, 2.0) ** 2)  # more smoothing would widen the lines
    return fast if exact and fast == 1 else min(slow, 2.5 * fast)


@compiled
def _run_length(optics: Optics) -> int:
    return max(int(optics.density[optics.x.size // 2] / RUNS_PER_FWHM), 1)
