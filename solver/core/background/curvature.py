# Compiled by Cython.
"""How much the background has to bend, place by place: the third differences of its lower envelope."""

from typing import Final

import numpy as np

from linestream.solver.core.background.spline import BAND
from linestream.solver.core.numerics.lanes import LANES, Lanes, at_least, broadcast, lanes_of, load, store
from linestream.solver.core.numerics.primitives import Floats, fill

SIGNIFICANT_BEND: Final = 3.5  # sigmas; noise does that at one place in 2000, where it does no harm
# Third differences over m knots have 0.4 · m⁵ times the variance of single ones. They are allowed twice the size
# seen, since a bend may lie between two stencils, and a spline that is too stiff invents lines.
BEND_ALLOWANCE: Final = 4 / 0.4


class Curvature:
    _intervals: int
    _weight: Floats  # (intervals,) of the block of intervals that begins at each
    _level: Floats  # the level, and the place, summed with the weights
    _centre: Floats
    _excess: Floats  # (stencils,) of each third difference's square over what noise explains

    def __init__(self, intervals: int) -> None:
        self._intervals = intervals
        self._weight, self._level, self._centre, self._excess = np.ones((4, intervals + BAND + LANES))

    def measure(self, level: Floats, centre: Floats, weight: Floats, out: Floats) -> None:
        """Writes the variance that each third difference of the coefficients needs to follow the intervals' levels.

        The levels' own third differences are taken at every scale. Each that stands above the noise counts as far as
        its stencil reaches.
        """
        intervals = self._intervals
        fill(out, 0.0, 0, len(out))
        for m in range(intervals):
            self._weight[m] = weight[m]
            self._level[m] = weight[m] * level[m]
            self._centre[m] = weight[m] * centre[m]
        length: int = 1
        while BAND * length <= intervals:
            self._measure_scale(length, out)
            for m in range(0, intervals - 2 * length + 1, LANES):
                store(self._weight, m, load(self._weight, m) + load(self._weight, m + length))
                store(self._level, m, load(self._level, m) + load(self._level, m + length))
                store(self._centre, m, load(self._centre, m) + load(self._centre, m + length))
            length *= 2

    def _measure_scale(self, length: int, out: Floats) -> None:
        """By the divided differences of the means of four blocks, each of `length` intervals."""
        last = self._intervals - BAND * length
        stride = max(length // 2, 1)
        stencils = (last + stride - 1) // stride + 1
        for s in range(0, stencils, LANES):
            variance_a, level_a, a = self._blocks(s * stride, stride, last, 0)
            variance_b, level_b, b = self._blocks(s * stride, stride, last, length)
            variance_c, level_c, c = self._blocks(s * stride, stride, last, 2 * length)
            variance_d, level_d, d = self._blocks(s * stride, stride, last, 3 * length)
            of_a = (b - c) * (b - d) * (c - d)
            of_b = (c - a) * (a - d) * (c - d)
            of_c = (a - b) * (a - d) * (b - d)
            of_d = (b - a) * (a - c) * (b - c)
            denominator = of_a * (a - b) * (a - c) * (a - d)
            difference = of_a * level_a + of_b * level_b + of_c * level_c + of_d * level_d
            variance = of_a * of_a * variance_a + of_b * of_b * variance_b
            variance += of_c * of_c * variance_c + of_d * of_d * variance_d
            excess = (difference * difference - SIGNIFICANT_BEND**2 * variance) / (denominator * denominator)
            store(self._excess, s, excess * (36 * BEND_ALLOWANCE * length))
        for s in range(stencils):
            if self._excess[s] > 0:
                begin = min(s * stride, last)
                for k in range(begin, begin + BAND * length, LANES):
                    store(out, k, at_least(load(out, k), broadcast(self._excess[s])))

    def _blocks(self, begin: int, stride: int, last: int, offset: int) -> tuple[Lanes, Lanes, Lanes]:
        """The variance, mean level and mean place of one block in each of four stencils."""
        p = min(begin, last) + offset
        q = min(begin + stride, last) + offset
        r = min(begin + 2 * stride, last) + offset
        s = min(begin + 3 * stride, last) + offset
        variance = 1 / lanes_of(self._weight[p], self._weight[q], self._weight[r], self._weight[s])
        level = lanes_of(self._level[p], self._level[q], self._level[r], self._level[s])
        centre = lanes_of(self._centre[p], self._centre[q], self._centre[r], self._centre[s])
        return variance, level * variance, centre * variance
