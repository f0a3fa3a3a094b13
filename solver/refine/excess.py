"""Measures how far the noise that can imitate a line exceeds the variance assumed for it.

Stated noise may be too low; and smoothing, or a slow amplifier, hides noise from the differences between samples.
"""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import Optics
from linestream.solver.refine.smoothing import is_smoothed

RUNS_PER_FWHM = 3.5  # at which fourth differences still suppress the lines
CORRELATED = 1.35  # see `_redness`
LINES_ALONE = 8.0  # smoothing that is too slight to be proven cannot raise the noise by more
FEWEST_RUNS = 16  # FWHM that it takes to measure smoothed noise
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
def _by_chance(count: int, sigmas: float) -> float:
    """The factor by which a robust mean of `count` squares can be too high."""
    return math.exp(sigmas * math.sqrt(5 / max(count, 1)))


@compiled
def _clear_excess(squares: Floats, expected: float, share: float, sigmas: float) -> float:
    """A robust mean of the squares if it is clearly above `expected`, else that."""
    total = 0.0
    for i in range(squares.size):
        total += min(squares[i], 6 * expected)
    bar = expected * _by_chance(squares.size, sigmas)
    if total <= min(bar, 3 * expected) * squares.size:
        return expected
    excess = typical_square(squares, share)
    for _ in range(1 if squares.size > 200 else 2):  # the quantile of a few squares is a rough place to cut
        total = 0.0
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
def slow_excess(
    optics: Optics, values: Floats, variance: Floats, usable: Mask, between: Mask, fast: float, exact: bool
) -> float:
    """The same on the scale of a line, from the samples between lines; at least `fast`.

    Faint lines that are not yet found look much the same as slow noise. So unless the scan proves to be smoothed,
    the factor is too small to hide them; and for an `exact` model it is 1 unless neighbouring samples are correlated.
    """
    density = optics.density[optics.x.size // 2]
    line_length = max(int(density + 0.5), 1)
    squares = _differences(values, variance, between, line_length, 1)
    crowded = squares.size < LEAST_GAPS
    if crowded and 3 * between.sum() > usable.sum():  # the gaps are short, but the lines are well apart
        squares = _differences(values, variance, usable, line_length, 1)
    slow = _clear_excess(squares, fast, 0.25, 0.5 if fast == 1 else 0.0) if squares.size >= FEWEST_RUNS else fast
    if slow == fast:
        return fast
    if is_smoothed(optics, values, usable, 3.0 if crowded else 2.5):
        if crowded:  # noise also fills the gaps, as the misfit of a blend does not
            in_gaps = _differences(values, variance, between, int(density / 2 + 0.5), 1)
            slow = min(slow, 2.5 * typical_square(in_gaps, 0.5))
        most = fast * (density / _run_length(optics)) ** 2  # more smoothing would widen the lines
        # Neighbouring runs share some smoothed noise, and a crowd of lines takes up more. A short scan may be calm.
        return max(min(slow, most) * (1.9 if crowded else 1.2) * (1 + 8 / squares.size), fast)
    clear = not crowded and (fast > 1 or slow > _by_chance(squares.size, 3.0))
    if not clear or slow > LINES_ALONE * fast:
        return fast
    if exact and fast == 1 and _redness(optics, values, variance, between) < CORRELATED:
        return fast
    return min(slow, 2.5 * fast)


@compiled
def may_hide_crowd(optics: Optics, residual: Floats, usable: Mask) -> bool:
    """Whether a measured noise may really be a crowd of undersampled lines. They are as rough, but one-sided."""
    if optics.density[residual.size // 2] >= 3:
        return False
    count = mean = spread = second = third = 0.0
    for i in range(residual.size):
        count, mean = count + usable[i], mean + usable[i] * residual[i]
    for i in range(residual.size):
        spread += usable[i] * abs(residual[i] - mean / count) / count
    for i in range(residual.size):
        deviation = usable[i] * min(max(residual[i] - mean / count, -3 * spread), 3 * spread)
        second, third = second + deviation**2 / count, third + deviation**3 / count
    return bool(third > max(4 / math.sqrt(count), 0.25) * second**1.5)


@compiled
def _redness(optics: Optics, values: Floats, variance: Floats, usable: Mask) -> float:
    """The ratio of first to fourth differences: 1 for white noise, 1.67 after a mean of three, more among lines."""
    first = typical_square(_differences(values, variance, usable, _run_length(optics), 1), 0.5)
    return first / typical_square(_differences(values, variance, usable, _run_length(optics), 4), 0.5)


@compiled
def _run_length(optics: Optics) -> int:
    return max(int(optics.density[optics.x.size // 2] / RUNS_PER_FWHM), 1)
