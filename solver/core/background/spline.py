# Compiled by Cython.
"""The background: a polynomial, or a cubic spline that is as flexible as the data demand, place by place.

The spline's prior is that each third difference of its coefficients is normal, with a variance of its own.
"""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.lanes import (
    LANES,
    broadcast,
    lane,
    lane_sums,
    load,
    round_down,
    round_up,
    shifted,
    store,
)
from linestream.solver.core.numerics.primitives import Floats, Indices, fill
from linestream.solver.core.scan.samples import Samples

BAND: Final = 4  # coefficients that overlap at a sample, and that a third difference spans
# A penalty of λ times a coefficient's weight in the data passes half periods over π · λ^(1/6) knots.
MIN_STIFFNESS: Final = 1e-3  # as good as none
MAX_STIFFNESS: Final = 1e8  # 68 knots; more would leave the normal equations under seven digits
EMPTY_WEIGHT: Final = 1.0  # of an interval with no usable sample, so that the spline stays tied across it


class Background:
    # The basis, as in `layout.Basis`
    size: int
    values: Floats
    knots: Floats
    place: Floats
    is_spline: bool
    interval: Indices  # (samples,)
    start: Indices  # (intervals + 1,) the first sample of each
    intervals: int

    coefficients: Floats  # these are (coefficients,), padded
    stiffness: Floats  # [k]: the inverse variance of the third difference that begins at coefficient k
    anchor: Floats  # a normal prior on single coefficients
    anchor_weight: Floats
    gram: Floats  # [BAND · k + d]: the weighted product of columns k and k + d
    projection: Floats  # [k]: the weighted product of column k and the residual
    weight: Floats  # (intervals,) of the samples in each
    _scratch: Floats

    def __init__(self, basis: Any) -> None:
        samples = len(basis.place)
        padding = round_up(samples) - samples
        self.size = len(basis.knots)
        self.values = np.concatenate([basis.values.ravel(), np.zeros(BAND * padding)])
        self.knots = basis.knots
        self.place = basis.place
        self.is_spline = basis.is_spline
        self.intervals = self.size - BAND + 1 if basis.is_spline else 1
        interval = np.concatenate([basis.place.astype(np.intp), np.full(padding, self.intervals - 1, np.intp)])
        self.interval = interval
        self.start = np.searchsorted(interval, np.arange(self.intervals + 1))
        room = self.size + BAND
        self.coefficients, self.stiffness, self.projection, self.anchor, self.anchor_weight = np.zeros((5, room))
        self._scratch, self.weight = np.zeros((2, room))
        self.gram = np.zeros(BAND * room)

    def touching(self, low: int, high: int) -> tuple[int, int]:
        """The coefficients whose columns cover any of these samples."""
        if not self.is_spline or high <= low:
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
        carried = broadcast(0.0)
        last = self.interval[high - 1]
        for m in range(self.interval[low], last + 1):
            total = broadcast(0.0)
            for i in range(max(self.start[m], low), min(self.start[m + 1], high)):
                total += load(self.values, BAND * i) * (weight[i] * samples[i])
            carried = shifted(carried) + total
            out[at + m] = lane(carried, 0)
        store(out, at + last, carried)

    def add_gram(self, weight: Floats, low: int, high: int, factor: float, out: Floats, at: int) -> None:
        """That of these samples, laid out like `gram` with coefficient k in the place of `at + k`."""
        for m in range(self.interval[low], self.interval[high - 1] + 1):
            a = broadcast(0.0)
            b = broadcast(0.0)
            c = broadcast(0.0)
            d = broadcast(0.0)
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

    def weigh(self, scan: Samples) -> None:
        """Renews `gram` after the weights have changed."""
        fill(self.gram, 0.0, 0, len(self.gram))
        self.add_gram(scan.valid_weight, 0, scan.size, 1.0, self.gram, 0)
        for m in range(self.intervals if self.is_spline else 0):
            total = EMPTY_WEIGHT
            for i in range(self.start[m], self.start[m + 1]):
                total += scan.valid_weight[i]
            self.weight[m] = total

    def project(self, scan: Samples, low: int, high: int) -> None:
        """Renews `projection` after the residual has changed at these samples."""
        first, last = self.touching(low, high)
        begin, end = self.covered(first, last)
        self.multiply(scan.valid_weight, scan.residual, begin, end, self._scratch, 0)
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

    def allow(self, bends: Floats) -> None:
        """Sets `stiffness` from the variance that each third difference needs."""
        for m in range(self.intervals):
            stiffness = 1 / (bends[m] + 1 / (MAX_STIFFNESS * self.weight[m]))
            self.stiffness[m] = max(stiffness, MIN_STIFFNESS * self.weight[m])
