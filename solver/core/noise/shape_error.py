# Compiled by Cython.
"""The errors of shape that width, wings and skew cannot take up, as a variance for each sample.

They are in proportion to the lines' heights, with one size each for the cores, the tails and the wings. All are
learnt from the residual; the calibration's tolerance is the prior for the cores.
"""

from typing import Final

import numpy as np

from linestream.solver.core.fit.model import MIN_BAND_WIDTH, Model
from linestream.solver.core.fit.steps import OVERSHOOT, OVERSHOOT_REACH
from linestream.solver.core.numerics.lanes import (
    LANES,
    Lanes,
    at_least,
    at_most,
    broadcast,
    exp2_neg,
    load,
    store,
    times_sign,
)
from linestream.solver.core.numerics.primitives import INFINITY, Floats, exp, fill, sqrt
from linestream.solver.core.numerics.variances import CAPPED_MEAN, PATTERNS, VarianceFit, if_plainly_different
from linestream.solver.core.records import BROAD, NARROW, SPIKE, Component
from linestream.solver.core.scan.matched_filter import CELLS_PER_FWHM, MatchedFilter
from linestream.solver.core.scan.samples import MAX_OVERDRIVE, Samples
from linestream.solver.core.shape.kernel import NARROW_WING_REACH, kept_shape, own_log_width, width_of
from linestream.solver.core.shape.prior import ROUGH_SHARE

CORE: Final = 0
TAIL: Final = 1  # the modelled lines themselves, beyond their cores
WING: Final = 2  # that of a Lorentzian of the same height and width, whatever the shape
CORE_WIDTH: Final = 1.6  # line widths: wide enough that the flanks are no more trusted than the top
WING_REACH: Final = 8.0
PRIOR_FREEDOM: Final = 4.0  # the tolerance counts as much as the residuals of two lines
MAX_WING_ERROR: Final = 0.6  # of that wing
FIRST_TAIL_ERROR: Final = 0.1  # under a spline, until it is learnt
TAIL_PER_TOLERANCE: Final = 4.0
TAIL_CELLS: Final = 9.0  # that err as one, where the background cannot bend to mend them
MAX_TAIL_ERROR: Final = 1.0  # of the tail itself
MAX_CORE_ERROR: Final = 4.0  # times the usual; a core that was trusted less would leave the area to the wings
CROWDED_REACH: Final = 2.5  # widths
CROWDED_CAP: Final = 2.0  # variances
MIN_WING_ERROR: Final = 0.03
# Of the wing that a narrow line's taper cuts off: a spline follows about two thirds of that shoulder, and a
# Lorentzian is two thirds as high as a Gaussian of its area.
CUT_WING_ERROR: Final = 0.22
MIN_SHOWN: Final = 0.01  # of the noise; a cell where such errors would add less says nothing of them
MIN_FREEDOM: Final = 0.1
# A broad line's own profile is no exact pseudo-Voigt. Once the line is a band, the background mends that instead.
OWN_ERROR: Final = 0.04  # of the peak; twice that where no spline mends any of it
VOIGT_ERROR: Final = 0.012  # with no tolerance, only the most by which a pseudo-Voigt departs from a Voigt profile


class ShapeError:
    model: Model
    scan: Samples
    matched: MatchedFilter
    variance: Floats  # (samples,)
    core_share: float  # the variance in a core, over its height squared
    _core: Floats
    _tail_share: float
    _wing_share: float
    _wing: Floats
    _tail: Floats
    _extra: Floats
    _samples_per_cell: (
        Floats  # the errors are independent from cell to cell, so finer sampling does not average them away
    )
    _neighbours: Floats  # lines within CROWDED_REACH
    _law: VarianceFit

    def __init__(self, model: Model, matched: MatchedFilter) -> None:
        self.model = model
        self.scan = model.scan
        self.matched = matched
        self.variance, self._core, self._wing, self._tail, self._extra = np.zeros((5, model.scan.padded))
        self._neighbours = np.zeros(model.scan.padded)
        self._samples_per_cell = np.maximum(np.asarray(model.optics.density) / CELLS_PER_FWHM, 1.0)
        self._law = VarianceFit(matched.cells + 1)

    def usual_share(self) -> float:
        return ROUGH_SHARE * self.model.shape.tolerance**2

    def forget(self) -> None:
        tolerance = self.model.shape.tolerance
        error = FIRST_TAIL_ERROR if self.model.background.is_spline and tolerance else TAIL_PER_TOLERANCE * tolerance
        self.core_share = self.usual_share()
        self._wing_share = 0.0
        self._tail_share = min(error, MAX_TAIL_ERROR) ** 2

    def follow_lines(self) -> None:
        """Renews the envelopes and `variance`. The cores add linearly, so that splitting a line changes nothing."""
        size = self.scan.size
        if not (self.model.shape.tolerance or self.model.components.count_of(BROAD)):
            fill(self.variance, 0.0, 0, size)
            return
        fill(self._core, 0.0, 0, self.scan.padded)
        fill(self._wing, 0.0, 0, self.scan.padded)
        fill(self._extra, 0.0, 0, self.scan.padded)
        fill(self._neighbours, 0.0, 0, self.scan.padded)
        self.model.trace_continuum()
        for i in range(self.scan.padded):
            self._tail[i] = min(self.scan.values[i] - self.scan.residual[i] - self.model.continuum[i], 2.0)
        for j in range(self.model.components.count):
            component = self.model.components.items[j]
            if component.kind <= BROAD:
                self._add_envelopes(component)
            elif component.kind == SPIKE:
                self._tail[component.sample] = 0.0
            elif self.model.shape.tolerance:
                self._allow_overshoot(component)
        # A spline takes up so much of both that one scan cannot tell wings from tails, and they err as one.
        wings_in_tail = 1.0 if self.model.background.is_spline else 0.0
        for i in range(size):
            samples_per_cell = self._samples_per_cell[i]
            self._core[i] *= self._core[i] * samples_per_cell
            self._wing[i] *= self._wing[i] * samples_per_cell
            self._tail[i] = max(self._tail[i], 0.0) ** 2 * samples_per_cell + wings_in_tail * self._wing[i]
            self._extra[i] *= self._extra[i] * samples_per_cell
        self._combine()

    def _add_envelopes(self, line: Component) -> None:
        """A line's own width smooths the instrument's errors away."""
        width = width_of(line)
        height = min(self.model.optics.height(line), MAX_OVERDRIVE * 2)
        smoothing = exp(-own_log_width(line))
        has_spline = self.model.background.is_spline
        own = (1 - kept_shape(line)) ** 2 * OWN_ERROR * min(MIN_BAND_WIDTH * line.fwhm / width, 1.0) ** 2
        own *= 1 + 0.5 * line.extra_error if has_spline else 2.0
        if not self.model.shape.tolerance:
            own = (1 - kept_shape(line)) * min(2 * line.wings, 1.0) * VOIGT_ERROR
        extra_error = sqrt((smoothing * line.extra_error) ** 2 * self.usual_share() + own * own)
        cut_off = max(line.wings, 0.0) * height * CUT_WING_ERROR if line.kind == NARROW else 0.0
        if cut_off and not has_spline:  # nothing then mends it, so all of it counts as far as the wings are proved
            cut_off = max(line.wings - 2 * sqrt(line.wings_variance), 0.0) * height * (3 * CUT_WING_ERROR)
        period = self.model.optics.period or INFINITY
        low, high = self.model.optics.lanes_within(line.position, WING_REACH * width)
        for i in range(low, high, LANES):
            offset = load(self.model.optics.x, i) - line.position
            distance = times_sign(offset, offset)
            distance = at_most(distance, period - distance) * (1 / width)
            square = distance * distance
            core = height * exp2_neg(4 / CORE_WIDTH**2 * square)
            store(self._wing, i, load(self._wing, i) + smoothing * height * _wing_envelope(square))
            store(self._core, i, load(self._core, i) + smoothing * core)
            store(self._tail, i, load(self._tail, i) - core)
            extra = extra_error * core + cut_off * _tapered_away(square)
            store(self._extra, i, load(self._extra, i) + extra)
            store(
                self._neighbours,
                i,
                load(self._neighbours, i) + 0.5 + times_sign(broadcast(0.5), CROWDED_REACH - distance),
            )

    def _allow_overshoot(self, step: Component) -> None:
        """As much as the samples on either side depart from the continuum, whatever has been fitted there."""
        low, high = self.model.optics.span(step.position, OVERSHOOT_REACH * step.fwhm)
        departure = max(self._departure(low, step.sample), self._departure(step.sample, high))
        error = 2 * min(departure, OVERSHOOT * abs(step.area))
        low, high = self.model.optics.span(step.position, 3 * OVERSHOOT_REACH * step.fwhm)
        for i in range(low, high):
            offset = (i + 0.5 - step.sample) / (self.model.optics.density[i] * OVERSHOOT_REACH)
            self._extra[i] += error * exp(-0.5 * offset * offset)

    def _departure(self, low: int, high: int) -> float:
        total = 0.0
        for i in range(low, high):
            total += self.scan.valid_mask[i] * (self.scan.values[i] - self.model.continuum[i])
        return abs(total) / max(high - low, 1)

    def _combine(self) -> None:
        for i in range(self.scan.size):
            self.variance[i] = self.core_share * self._core[i] + self._wing_share * self._wing[i] + self._extra[i]
            self.variance[i] += (
                self._tail_share * (1.0 if self.model.background.is_spline else TAIL_CELLS) * self._tail[i]
            )

    def learn(self, noise: Floats) -> None:
        """From the mean residual of each cell, beside the detector's variance `noise`."""
        if not self.model.shape.tolerance:
            return
        self._law.count = 0
        self._observe(CAPPED_MEAN * self.usual_share(), PRIOR_FREEDOM, 0.0, 1.0, 0.0, 0.0)
        for k in range(self.matched.cells):
            low = self.matched.start[k]
            high = self.matched.start[k + 1]
            if low < high and self._is_shown((low + high) // 2, noise):
                self._observe_cell(low, high, noise)
        fill(self._law.size, 0.0, 0, PATTERNS)
        fill(self._law.lower, 0.0, 0, PATTERNS)
        fill(self._law.upper, 1.0, 0, PATTERNS)
        self._law.lower[CORE] = 1e-6 * self.usual_share()
        self._law.size[CORE] = self.core_share
        self._law.size[TAIL] = self._tail_share
        self._law.size[WING] = self._wing_share
        self._law.upper[WING] = 0.0 if self.model.background.is_spline else MAX_WING_ERROR**2
        self._law.upper[CORE] = MAX_CORE_ERROR**2 * self.usual_share()
        self._law.upper[TAIL] = MAX_TAIL_ERROR**2
        self._law.maximise_likelihood()
        self.core_share = if_plainly_different(self._law.size[CORE], self.usual_share())
        self._tail_share = self._law.size[TAIL]
        self._wing_share = self._law.size[WING]
        self._combine()

    def _is_shown(self, i: int, noise: Floats) -> bool:
        error = self._core[i] * self.usual_share() + (self._wing[i] + self._tail[i]) * MIN_WING_ERROR**2
        return error > MIN_SHOWN * (noise[i] + self._extra[i])

    def _observe_cell(self, low: int, high: int, noise: Floats) -> None:
        count = 0.0
        total = 0.0
        freedom = 1.0
        known = 0.0
        core = 0.0
        tail = wing = 0.0
        for i in range(low, high):
            if self.scan.valid[i]:
                count += 1
                total += self.scan.residual[i]
                freedom -= self.scan.leverage[i]
                known += noise[i] + self._extra[i]
                core += self._core[i]
                tail += self._tail[i]
                wing += self._wing[i]
        if count and freedom > MIN_FREEDOM:
            square = total * total / freedom
            if self._neighbours[low] > 1.5:  # in a crowd, more than the usual error is likelier a line that is missing
                square = min(square, CROWDED_CAP * (known + self.usual_share() * core))
            self._observe(square, freedom, known, core, tail, wing)

    def _observe(self, square: float, freedom: float, known: float, core: float, tail: float, wing: float) -> None:
        k = self._law.count
        self._law.squares[k] = square
        self._law.freedom[k] = freedom
        self._law.known[k] = known
        self._law.pattern[self._law.room * CORE + k] = core
        self._law.pattern[self._law.room * TAIL + k] = tail
        self._law.pattern[self._law.room * WING + k] = wing
        self._law.count += 1


def _tapered_away(square: Lanes) -> Lanes:
    """What the taper takes from a narrow line's Lorentzian, of unit height, at an offset whose square is given."""
    taper = at_least(1 - square * square * NARROW_WING_REACH**-4, broadcast(0.0))
    return (1 - taper * taper) / (1 + 4 * square)


def _wing_envelope(square: Lanes) -> Lanes:
    """At an offset whose square is given in widths: a Lorentzian, without its core and tapered to WING_REACH."""
    taper = at_least(1 - square * WING_REACH**-2, broadcast(0.0))
    return square * square * taper / ((1 + square * square) * (1 + 4 * square))
