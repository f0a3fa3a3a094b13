"""The background: a polynomial, or a cubic spline that is as supple as the data demand, place by place.

The spline's prior is that each third difference of its coefficients is normal, with a variance of its own.
"""

from typing import Any, Final

import numpy as np

from linestream.solver.refine.lanes import LANES, lane, lane_sums, load, round_down, round_up, same, shifted, store
from linestream.solver.refine.primitives import Floats, Indices, fill, sqrt
from linestream.solver.refine.scan import Scan

BAND: Final = 4  # coefficients that overlap at a sample, and that a third difference spans
# A penalty of λ times a coefficient's weight in the data passes half periods over π · λ^(1/6) knots.
LEAST_STIFFNESS: Final = 1e-3  # as good as none
MOST_STIFFNESS: Final = 1e8  # 68 knots; more would leave the normal equations under seven digits
ANCHOR_SIGMAS: Final = 10.0  # a thousandth of the weight of the samples themselves
SIGNIFICANT_BEND: Final = 3.5  # sigmas; noise does that at one place in 2000, where it does no harm
# Third differences over m knots have 0.4 · m⁵ times the variance of single ones. They are allowed twice the size
# seen, since a bend may lie between two stencils, and a spline that is too stiff invents lines.
BEND_ALLOWANCE: Final = 4 / 0.4


class Background:
    # The basis, as in `layout.Basis`
    size: int
    values: Floats
    knots: Floats
    place: Floats
    supple: bool
    interval: Indices  # (samples,)
    start: Indices  # (intervals + 1,) the first sample of each
    intervals: int

    coefficients: Floats  # these are (coefficients,), padded
    stiffness: Floats  # [k]: the inverse variance of the third difference that begins at coefficient k
    anchor: Floats  # a normal prior on single coefficients
    anchor_weight: Floats
    gram: Floats  # [BAND · k + d]: the weighted product of columns k and k + d
    projection: Floats  # [k]: the weighted product of column k and the residual
    _scratch: Floats
    _weight: Floats
    _level: Floats
    _centre: Floats
    _variance: Floats
    _place: Floats

    def __init__(self, basis: Any) -> None:
        samples = len(basis.place)
        padding = round_up(samples) - samples
        self.size = len(basis.knots)
        self.values = np.concatenate([basis.values.ravel(), np.zeros(BAND * padding)])
        self.knots = basis.knots
        self.place = basis.place
        self.supple = basis.supple
        self.intervals = self.size - BAND + 1 if basis.supple else 1
        interval = np.concatenate([basis.place.astype(np.intp), np.full(padding, self.intervals - 1, np.intp)])
        self.interval = interval
        self.start = np.searchsorted(interval, np.arange(self.intervals + 1))
        room = self.size + BAND
        self.coefficients, self.stiffness, self.projection, self.anchor, self.anchor_weight = np.zeros((5, room))
        self._weight, self._level, self._centre, self._variance, self._place = np.zeros((5, room))
        self._scratch = np.zeros(room)
        self.gram = np.zeros(BAND * room)

    def touching(self, low: int, high: int) -> tuple[int, int]:
        """The coefficients whose columns cover any of these samples."""
        if not self.supple or high <= low:
            return 0, self.size
        return self.interval[low], self.interval[high - 1] + BAND

    def covered(self, first: int, last: int) -> tuple[int, int]:
        """The samples that these coefficients' columns cover, in whole lanes."""
        return round_down(self.start[max(first - BAND + 1, 0)]), round_up(self.start[min(last, self.intervals)])

    def add_curve(self, coefficients: Floats, at: int, factor: float, out: Floats, low: int, high: int) -> None:
        """To samples `low` to `high`, in whole lanes. Coefficient k is `coefficients[at + k]`."""
        for i in range(low, high, LANES):
            a = load(self.values, BAND * i) * load(coefficients, at + self.interval[i])
            b = load(self.values, BAND * i + BAND) * load(coefficients, at + self.interval[i + 1])
            c = load(self.values, BAND * i + 2 * BAND) * load(coefficients, at + self.interval[i + 2])
            d = load(self.values, BAND * i + 3 * BAND) * load(coefficients, at + self.interval[i + 3])
            store(out, i, load(out, i) + factor * lane_sums(a, b, c, d))

    def multiply(self, weight: Floats, samples: Floats, low: int, high: int, out: Floats, at: int) -> None:
        """Sets `out[at + k]` to the weighted product of column k and these samples, for each that touches them."""
        carried = same(0.0)
        last = self.interval[high - 1]
        for m in range(self.interval[low], last + 1):
            total = same(0.0)
            for i in range(max(self.start[m], low), min(self.start[m + 1], high)):
                total += load(self.values, BAND * i) * (weight[i] * samples[i])
            carried = shifted(carried) + total
            out[at + m] = lane(carried, 0)
        store(out, at + last, carried)

    def add_gram(self, weight: Floats, low: int, high: int, factor: float, out: Floats, at: int) -> None:
        """That of these samples, laid out like `gram` with coefficient k in the place of `at + k`."""
        for m in range(self.interval[low], self.interval[high - 1] + 1):
            a = same(0.0)
            b = same(0.0)
            c = same(0.0)
            d = same(0.0)
            for i in range(max(self.start[m], low), min(self.start[m + 1], high)):
                weighted = load(self.values, BAND * i) * weight[i]
                a += weighted * self.values[BAND * i]
                b += weighted * self.values[BAND * i + 1]
                c += weighted * self.values[BAND * i + 2]
                d += weighted * self.values[BAND * i + 3]
            entry = BAND * (at + m)
            store(out, entry, load(out, entry) + factor * a)
            store(out, entry + BAND, load(out, entry + BAND) + factor * shifted(b))
            store(out, entry + 2 * BAND, load(out, entry + 2 * BAND) + factor * shifted(shifted(c)))
            out[entry + 3 * BAND] += factor * lane(d, 3)

    def weigh(self, scan: Scan) -> None:
        """Renews `gram` after the weights have changed."""
        fill(self.gram, 0.0, 0, len(self.gram))
        self.add_gram(scan.sound_weight, 0, scan.size, 1.0, self.gram, 0)

    def project(self, scan: Scan, low: int, high: int) -> None:
        """Renews `projection` after the residual has changed at these samples."""
        first, last = self.touching(low, high)
        begin, end = self.covered(first, last)
        self.multiply(scan.sound_weight, scan.residual, begin, end, self._scratch, 0)
        for k in range(first, last):
            touched = self.interval[begin] <= k < self.interval[end - 1] + BAND  # not so in a gap of the axis
            self.projection[k] = self._scratch[k] if touched else 0.0

    def step_span(self, sample: int) -> tuple[int, int]:
        rising = self.rising(sample)
        return self.covered(rising, rising)

    def step_column(self, sample: int, out: Floats, start: int, low: int, high: int) -> None:
        """A unit jump before `sample`, less the spline's own rise across it, so that only a few knots are touched.

        Writes samples `low` to `high` of the column at `start`.
        """
        rising = self.rising(sample)
        for i in range(low, high):
            value = 1.0 if i >= sample else 0.0
            for k in range(max(rising - self.interval[i], 0), BAND):
                value -= self.values[BAND * i + k]
            out[start + i - low] = value

    def rising(self, sample: int) -> int:
        """The coefficients from this one on hold the spline's rise across a step before `sample`."""
        return self.interval[sample] + BAND // 2

    def measure_bends(self, signal: Floats, weight: Floats, out: Floats) -> None:
        """The variance that each third difference needs to follow `signal`, the scan less its lines.

        The signal's own third differences are taken at every scale. Each that stands above the noise counts as far as
        its stencil reaches. `weight` is low under the lines, where `signal` only repeats the last fit.
        """
        intervals = self.size - BAND + 1
        fill(out, 0.0, 0, self.size)
        self._sum_intervals(weight, signal)
        length: int = 1
        while BAND * length <= intervals:
            last = intervals - BAND * length
            stride = max(length // 2, 1)
            for k in range(intervals - length + 1):
                self._variance[k] = 1 / self._weight[k]
                self._place[k] = self._centre[k] * self._variance[k] / length
            for stencil in range((last + stride - 1) // stride + 1):
                self._measure_bend(min(stencil * stride, last), length, out)
            for k in range(intervals - 2 * length + 1):
                self._weight[k] += self._weight[k + length]
                self._level[k] += self._level[k + length]
                self._centre[k] += self._centre[k + length]
            length *= 2

    def allow(self, bends: Floats, scan: Scan) -> None:
        self._sum_intervals(scan.sound_weight, scan.values)
        for k in range(self.size - BAND + 1):
            stiffness = 1 / (bends[k] + 1 / (MOST_STIFFNESS * self._weight[k]))
            self.stiffness[k] = max(stiffness, LEAST_STIFFNESS * self._weight[k])

    def anchor_to_floor(self, scan: Scan) -> None:
        """Keeps the spline from sinking far under the whole scan, where an even comb of lines could make up for it.

        Each coefficient is tied to the lowest sample near it, as loosely as the highest stands above the scan's floor.
        """
        for k in range(self.size):
            lowest = 2.0
            highest = 0.0
            weight = 0.0
            for i in range(self.start[max(k - BAND + 1, 0)], min(self.start[min(k + 1, self.intervals)], scan.size)):
                lowest = min(lowest, scan.values[i] if scan.sound[i] else 2.0)
                highest = max(highest, scan.values[i])
                weight = max(weight, scan.sound_weight[i])
            self.anchor[k] = lowest
            self.anchor_weight[k] = weight / (ANCHOR_SIGMAS + highest * sqrt(weight)) ** 2

    def _sum_intervals(self, weight: Floats, signal: Floats) -> None:
        """An interval with no usable sample gets a small weight, so that the spline stays tied across it."""
        intervals = self.size - BAND + 1
        for k in range(intervals):
            self._weight[k] = 1.0
            self._level[k] = 0.0
            self._centre[k] = k + 0.5
        for i in range(len(self.place)):
            k = self.interval[i]
            self._weight[k] += weight[i]
            self._level[k] += weight[i] * signal[i]
            self._centre[k] += weight[i] * self.place[i]

    def _measure_bend(self, begin: int, length: int, out: Floats) -> None:
        """For the divided difference of the means of four blocks, each of `length` intervals."""
        difference = 0.0
        variance = 0.0
        for block in range(BAND):
            a = begin + block * length
            spacings = 1.0
            for other in range(BAND):
                b = begin + other * length
                if b != a:
                    spacings *= self._place[a] - self._place[b]
            factor = 6 / spacings
            difference += factor * self._level[a] * self._variance[a]
            variance += factor * factor * self._variance[a]
        if difference**2 > SIGNIFICANT_BEND**2 * variance:
            scale = 1.0 * length
            allowed = BEND_ALLOWANCE * (difference**2 - SIGNIFICANT_BEND**2 * variance) / (scale * (scale**2) ** 2)
            for k in range(begin, begin + BAND * length):
                out[k] = max(out[k], allowed)
