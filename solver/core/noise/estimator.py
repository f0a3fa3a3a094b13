# Compiled by Cython.
"""The detector's noise: a floor, shot noise and a share of the signal, which may be smoothed and change along the axis.

Its law is fitted to what stencils.py shows of the residual, and correlation.py checks its level at a line's scale.
"""

from typing import Final

import numpy as np

from linestream.solver.core.fit.model import Model
from linestream.solver.core.noise.correlation import Correlation
from linestream.solver.core.noise.stencils import BINS_PER_FWHM, STENCILS_PER_BLOCK, Stencils
from linestream.solver.core.numerics.lanes import LANES, at_least, at_most, broadcast, load, store
from linestream.solver.core.numerics.primitives import INFINITY, Floats, clamp, fill, quantile
from linestream.solver.core.numerics.variances import PATTERNS, VarianceFit
from linestream.solver.core.scan.matched_filter import MatchedFilter
from linestream.solver.core.scan.samples import Samples

UNKNOWN: Final = -1.0
IGNORED: Final = 1e100  # the variance of the samples that pad the scan
MIN_VARIANCE: Final = 1e-18  # of a scan that runs from 0 to 2: 90 dB down
TABLE_ERROR: Final = 2e-6  # of the signal: the tabulated shapes are no more exact than this

DARKEST_SHARE: Final = 0.02  # of the samples; a few that are darker still could not tell the floor from nothing
LEVEL_STRIDE: Final = 5
GAP_REACH: Final = 4  # samples on either side, most of which must be higher
GAP_QUARTILE: Final = 0.062  # variances: the lower quartile of such squared differences in normal noise, by simulation
# With fewer degrees of freedom, the lines that the seeds lack could cause any excess over the stated noise.
MIN_PROVING_FREEDOM: Final = 8.0
UNPROVED_EXCESS: Final = 1.1
PLAIN_EXCESS: Final = 25.0  # more than lines leak through the stencils in half of a scan
MIN_GAPS: Final = 16
FAINT_SNR: Final = 7.0  # under this, a line's own shot noise matters to whether it is found
SHOT_AS_GAIN: Final = 0.2
MIN_FLOOR: Final = 0.8  # of the variance in the quietest block
MAX_SHARE: Final = 0.1  # of the signal
MIN_CUT_OFF: Final = 0.15  # of the samples; with fewer at zero, the noise shows all but a tenth of its size
MAX_CUT_OFF: Final = 0.7
CUT_OFF_POWER: Final = 1.5  # normal noise with a share p cut off keeps (1 − p) to this power of its variance, to 4 %
MAX_NEXT_UP: Final = 0.2  # of the other samples; Poisson counts with so many zeros have a third or more at one
STENCILS_PER_SCALE: Final = 24  # in each block for which the local scale is found
ON_LINE: Final = 5.0  # sigmas; a stencil on a higher line counts for a tenth of one in the local scale
FLOOR: Final = 0
SHOT: Final = 1
SHARE: Final = 2
ROUGH_SHAPE: Final = 3


class Noise:
    model: Model
    scan: Samples
    variance: Floats  # (samples,) that of the white noise which would do as much harm to a line
    # (samples,) the part that the pixels' uneven gains may cause, which has a long tail. One scan tells that only
    # poorly from shot noise, so SHOT_AS_GAIN of the latter counts too.
    pattern: Floats
    stated: Floats  # (samples,) the variance that the scan itself states, or 0
    excess: float  # over what was stated
    correlation: float  # the variance at the scale of a line, over what the finest scale shows
    of_detector: Floats  # (samples,) `variance` without the part that one scan cannot tell from errors of shape
    freedom: float  # of the estimate; 0 if the noise was stated

    _floor: float  # as stated for this scan, or UNKNOWN
    _shot: float
    _polarity: float
    _zero: float  # the signal where the scaled scan reads 0, as stated
    _min_variance: float
    _step: float  # the least between two neighbouring samples
    _cut_off: float  # the variance of the floor that is hidden, over that which shows
    _stencils: Stencils
    _law: VarianceFit
    _correlation: Correlation
    ripple: float  # the variance of ripples as wide as a line, over the square of the continuum
    _dark: float  # the signal where the scaled scan reads 0, as stated or as the scan shows it
    _signal: Floats  # (samples,) the light
    _continuum: Floats  # the light without the lines
    _local: Floats  # the variance over the law's
    _scratch: Floats
    _factor: Floats

    def __init__(self, model: Model, matched: MatchedFilter) -> None:
        size = model.scan.size
        self.model = model
        self.scan = model.scan
        self._stencils = Stencils(model.optics, model.scan)
        self._law = VarianceFit(size)
        self._correlation = Correlation(model, matched)
        self.of_detector, self._continuum, self.stated, self._local = np.zeros((4, model.scan.padded))
        self.variance, self.pattern, self._signal, self._scratch, self._factor = np.zeros((5, model.scan.padded))

    def begin(self, stated_floor: float, stated_shot: float, polarity: float, zero: float) -> None:
        """Sets the noise before any line is known, from the median roughness of the samples, place by place."""
        self._floor = stated_floor
        self._shot = stated_shot
        self._polarity = polarity
        self._zero = self._dark = zero
        self._min_variance = self._rounding()
        self.excess = self.correlation = 1.0
        self.freedom = self.ripple = self._cut_off = 0.0
        fill(self.scan.leverage, 0.0, 0, self.scan.size)
        fill(self.scan.residual, 0.0, 0, self.scan.size)
        fill(self.model.continuum, 0.0, 0, self.scan.size)
        fill(self._local, 1.0, 0, self.scan.size)
        fill(self._law.size, 0.0, 0, PATTERNS)
        self._stencils.find_usable()
        if self._floor == UNKNOWN:
            self._estimate_from_samples()
        else:
            self._law.size[FLOOR] = self._floor
            self._law.size[SHOT] = self._shot
        self._find_signal()
        self._evaluate(1.0)
        if self._floor != UNKNOWN:
            self._check_stated_roughly()

    def _check_stated_roughly(self) -> None:
        """Raises a stated noise that the samples plainly exceed, so that it makes no seeds or spikes."""
        self._stencils.measure(self.scan.values, self._law)
        self._stencils.average(self.variance, self._factor, 0)
        for k in range(self._law.count):
            self._law.squares[k] /= self._factor[k]
        excess = self._law.typical(0, self._law.count)
        if excess > PLAIN_EXCESS:
            self.excess = excess
            fill(self._local, excess, 0, self.scan.size)
            self._evaluate(1.0)

    def _estimate_from_samples(self) -> None:
        self._stencils.measure(self.scan.values, self._law)
        rough = max(self._law.typical(0, self._law.count), self._min_variance)
        self._law.size[FLOOR] = clamp(self._variance_in_gaps(), self._min_variance, rough)
        blocks = max(self._law.count // (2 * STENCILS_PER_BLOCK), 1)
        for b in range(blocks):
            low = b * self._law.count // blocks
            high = (b + 1) * self._law.count // blocks
            fill(self._factor, max(self._law.typical(low, high) / rough, 1.0), low, high)
        self._spread_local_scale()

    def guess_correlation(self) -> None:
        """Raises the noise by what the quietest places show at the scale of a line, once the bad samples are known."""
        self.correlation = self._correlation.in_samples(self.variance, self._polarity * self._zero)
        self._evaluate(self.correlation)

    def confirm_correlation(self) -> bool:
        """Returns whether the fitted seeds have proved a doubtful correlation. If so, it raises the noise by it."""
        factor = self._correlation.confirmed()
        if factor:
            self.correlation = factor
            self._evaluate(factor)
        return factor > 0

    def learn(self, shape_variance: Floats, of_seeds: bool) -> None:
        """Fits the law to the last fit's residual. `shape_variance` is what errors of shape may add to each sample."""
        self.model.trace_continuum()
        self._find_dark()
        self._find_signal()
        self._stencils.measure(self.scan.residual, self._law)
        self.ripple = 0.0
        if self._floor == UNKNOWN:
            self._estimate(shape_variance)
        else:
            self._check_stated(shape_variance, of_seeds)
        self._evaluate(1.0)
        self.correlation = self._correlation.in_residual(self.variance, shape_variance, self._floor != UNKNOWN)
        if self.model.shape.tolerance and self.model.background.is_spline:
            self.ripple = self._correlation.ripple(self.variance, self._continuum, self.correlation)
        if self.correlation > 1:
            self.freedom = self._correlation.freedom
        if self.correlation > 1 or self.ripple:
            self._evaluate(self.correlation)

    def follow_signal(self) -> None:
        """Renews `variance` for the present fit, with the law as it stands."""
        self.model.trace_continuum()
        self._find_signal()
        self._evaluate(self.correlation)

    def _evaluate(self, correlation: float) -> None:
        """The part that grows with the square of a line's own signal is set apart, and correlation does not raise it.

        Where there is hardly a photon, the next still counts. But none is larger than the samples' least step.
        """
        dark_noise = self._law.size[FLOOR]
        shot = self._law.size[SHOT]
        share = self._law.size[SHARE]
        photon = max(self._shot, min(shot, self._step))
        lowest = broadcast(max(self._min_variance, min(photon**2, 4.0)))
        shot_as_gain = SHOT_AS_GAIN * shot if self._floor == UNKNOWN else 0.0
        for i in range(0, self.scan.padded, LANES):
            signal = load(self._signal, i)
            under = at_most(load(self._continuum, i), signal)
            local = load(self._local, i)
            ripples = self.ripple * under * under * load(self.model.optics.density, i)
            on_lines = local * share * (signal * signal - under * under)
            white = local * (load(self.stated, i) + dark_noise + shot * signal + share * under * under)
            rounding = TABLE_ERROR * load(self.scan.values, i)
            white = at_least(white + self._cut_off * (dark_noise + shot * under), at_least(lowest, rounding * rounding))
            own = correlation * local * shot * (signal - under)
            faintness = 1 / (1 + (signal - under) * (signal - under) / (FAINT_SNR**2 * correlation * white))
            store(self.scan.own_share, i, faintness * own / (correlation * white + on_lines + ripples))
            store(self.of_detector, i, correlation * white + ripples)
            store(self.variance, i, correlation * white + on_lines + ripples)
            store(self.pattern, i, correlation * local * (share * under * under + shot_as_gain * signal) + ripples)
        fill(self.variance, IGNORED, self.scan.size, self.scan.padded)
        fill(self.of_detector, IGNORED, self.scan.size, self.scan.padded)

    def _rounding(self) -> float:
        """A signal that mostly rests on one step of the converter shows no noise, yet is uncertain by that step."""
        step = 2.0
        ties: int = 0
        single_steps: int = 0
        for i in range(1, self.scan.size):
            if self.scan.valid[i] and self.scan.valid[i - 1]:
                change = abs(self.scan.values[i] - self.scan.values[i - 1])
                ties += change == 0
                if 0 < change < 0.99 * step:
                    step = change
                    single_steps = 0
                single_steps += 0 < change < 1.01 * step
        self._step = step
        coarse = 4 * ties > self.scan.size and single_steps > 3
        return max(step**2 / 3, MIN_VARIANCE) if coarse else MIN_VARIANCE

    def _hidden_by_cut_off(self) -> float:
        """Some software raises negative samples to zero, which hides variance but leaves the upper tail as it was.

        Counts of a few photons also rest on zero, but then most of the others are the next value up.
        """
        zeros: int = 0
        lower = 2.0
        next_up: int = 0
        for i in range(self.scan.size):
            value = self.scan.values[i] if self.scan.valid[i] else 2.0
            zeros += value == 0
            if 0 < value < 0.99 * lower:
                lower = value
                next_up = 0
            next_up += 0 < value < 1.01 * lower
        share = zeros / self.scan.size
        if share < MIN_CUT_OFF or next_up > MAX_NEXT_UP * (self.scan.size - zeros):
            return 0.0
        hidden: float = (1 - min(share, MAX_CUT_OFF)) ** -CUT_OFF_POWER - 1
        return hidden

    def _variance_in_gaps(self) -> float:
        """Where coarsely sampled lines fill the scan, only neighbours that both lie low show the noise."""
        if self.model.optics.density[self.scan.size // 2] >= BINS_PER_FWHM:
            return INFINITY
        count: int = 0
        for i in range(GAP_REACH, self.scan.size - GAP_REACH - 1):
            top = max(self.scan.values[i], self.scan.values[i + 1])
            higher: int = 0
            for k in range(i - GAP_REACH, i + GAP_REACH + 2):
                higher += self.scan.values[k] > top
            change = self.scan.values[i + 1] - self.scan.values[i]
            if higher > GAP_REACH and change and self.scan.valid[i] and self.scan.valid[i + 1]:
                self._factor[count] = change * change
                count += 1
        return quantile(self._factor, count, 0.25) / GAP_QUARTILE if count >= MIN_GAPS else INFINITY

    def _find_dark(self) -> None:
        """Unless the noise is stated, the dark level is the model's lowest part, or zero if much of it lies lower."""
        if self._floor != UNKNOWN:
            return
        count: int = 0
        for i in range(0, self.scan.size, LEVEL_STRIDE):
            self._scratch[count] = self._polarity * (self.scan.values[i] - self.scan.residual[i])
            count += self.scan.valid[i]
        darkest = quantile(self._scratch, count, DARKEST_SHARE)
        self._dark = -clamp(-self._zero, darkest, quantile(self._scratch, count, 0.5))

    def _find_signal(self) -> None:
        for i in range(self.scan.size):
            self._signal[i] = max(self._polarity * (self.scan.values[i] - self.scan.residual[i]) + self._dark, 0.0)
            self._continuum[i] = max(self._polarity * self.model.continuum[i] + self._dark, 0.0)

    def _estimate(self, shape_variance: Floats) -> None:
        for i in range(self.scan.size):
            self._scratch[i] = self._signal[i] * self._signal[i]
        room = self._law.room
        fill(self._law.known, 0.0, 0, self._law.count)
        fill(self._law.pattern, 1.0, room * FLOOR, room * FLOOR + self._law.count)
        self._stencils.average(self._signal, self._law.pattern, room * SHOT)
        self._stencils.average(self._scratch, self._law.pattern, room * SHARE)
        self._stencils.average(shape_variance, self._law.pattern, room * ROUGH_SHAPE)
        for k in range(self._law.count):
            self._law.pattern[room * ROUGH_SHAPE + k] *= self._stencils.leak[k]
        fill(self._law.lower, 0.0, 0, PATTERNS)
        fill(self._law.upper, 1e300, 0, PATTERNS)
        self._law.lower[FLOOR] = max(MIN_FLOOR * self._quietest_block(), self._min_variance)
        self._law.size[FLOOR] = max(self._law.size[FLOOR], self._law.lower[FLOOR])
        self._law.upper[SHARE] = MAX_SHARE**2
        self._law.upper[ROUGH_SHAPE] = 1.0
        if self._shot != UNKNOWN:
            self._law.size[SHOT] = self._law.lower[SHOT] = self._law.upper[SHOT] = self._shot
        self._law.maximise_likelihood()
        self.freedom = max(self._law.total_freedom(), 1.0)
        self._law.normalise()
        fill(self._local, 1.0, 0, self.scan.size)
        self._cut_off = 0.0
        self._evaluate(1.0)
        for k in range(self._law.count):
            i = self._stencils.middle(k)
            on_line = (self._signal[i] - self._continuum[i]) ** 2 > ON_LINE**2 * self.variance[i]
            self._law.freedom[k] *= 0.1 if on_line else 1.0
        self._law.local_scale(STENCILS_PER_SCALE, self._factor)
        self._spread_local_scale()
        self._cut_off = self._hidden_by_cut_off()

    def _quietest_block(self) -> float:
        """Returns its variance, under which no floor can lie, however steeply the noise grows on the lines."""
        blocks = max(self._law.count // (2 * STENCILS_PER_BLOCK), 1)
        least = INFINITY
        for b in range(blocks):
            typical = self._law.typical(b * self._law.count // blocks, (b + 1) * self._law.count // blocks)
            least = min(least, typical or least)
        return least if least < INFINITY else 0.0

    def _spread_local_scale(self) -> None:
        """Gives each sample the factor of the next stencil whose middle is not before it."""
        begin: int = 0
        for k in range(self._law.count):
            end = self._stencils.middle(k) + 1 if k < self._law.count - 1 else self.scan.size
            fill(self._local, self._factor[k], begin, end)
            begin = end

    def _check_stated(self, shape_variance: Floats, of_seeds: bool) -> None:
        self.freedom = 0.0
        fill(self._local, 1.0, 0, self.scan.size)
        self._evaluate(1.0)
        self._stencils.average(self.variance, self._factor, 0)
        self._stencils.average(shape_variance, self._scratch, 0)
        for k in range(self._law.count):
            self._law.squares[k] /= self._factor[k] + self._scratch[k] * self._stencils.leak[k]
        self.excess = self._law.excess()
        if of_seeds and self._law.total_freedom() < MIN_PROVING_FREEDOM:
            self.excess = min(self.excess, UNPROVED_EXCESS)
        fill(self._local, self.excess, 0, self.scan.size)
