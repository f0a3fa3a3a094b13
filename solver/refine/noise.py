"""The detector's noise: a floor, shot noise and a share of the signal, which may be smoothed and change along the axis.

Its law is fitted to the residual at frequencies that the instrument does not pass, where a missing line hardly shows.
smoothing.py then checks its level at the scale of a line.
"""

from typing import Final

import numpy as np

from linestream.solver.refine.model import Model
from linestream.solver.refine.primitives import Floats, Indices, copy, erfc, fill, quantile
from linestream.solver.refine.probes import CELLS_PER_FWHM, Probes
from linestream.solver.refine.scan import Scan
from linestream.solver.refine.smoothing import Smoothing
from linestream.solver.refine.variances import PATTERNS, VarianceFit

UNKNOWN: Final = -1.0
LEAST_VARIANCE: Final = 1e-18  # of a scan that runs from 0 to 2: 90 dB down
TABLE_ERROR: Final = 2e-6  # of the signal: the tabulated shapes are no more exact than this

# The stencil is a sixth difference, which passes a thousandth of a line that has five samples to its FWHM.
STENCIL: Final = 7
STENCIL_GAIN: Final = 924.0  # the sum of its squared factors
STENCIL_FREEDOM: Final = 0.32  # of each, since neighbours share samples
STENCIL_SHARPNESS: Final = 3.9  # π √6 / 2
MEDIAN_FREEDOM: Final = 3.0  # stencils' worth that is lost with the difference between odd and even samples
BLOCKS_PER_FWHM: Final = 4  # finer samples are averaged first, which keeps the stencil just past the instrument's band
STENCILS_A_BLOCK: Final = 32
STENCIL_RETAINED: Final = 0.3  # under this, a stencil shows the fit more than the noise
GAP_REACH: Final = 4  # samples on either side, most of which must be higher
GAP_QUARTILE: Final = 0.062  # variances: the lower quartile of such squared differences in normal noise, by simulation
GAP_MARGIN: Final = 3.0  # for the scatter of that estimate
NO_GAPS: Final = 1e300
LEAST_GAPS: Final = 16
MOST_SHARE: Final = 0.1  # of the signal
FLOOR: Final = 0
SHOT: Final = 1
SHARE: Final = 2
ROUGH_SHAPE: Final = 3


class Noise:
    model: Model
    scan: Scan
    variance: Floats  # (samples,) that of the white noise which would do as much harm to a line
    excess: float  # over what was stated, or over what the finest scale shows
    freedom: float  # of the estimate; 0 if the noise was stated

    _floor: float  # as stated for this scan, or UNKNOWN
    _shot: float
    _polarity: float
    _zero: float  # the signal where the scaled scan reads 0
    _least: float
    _in_gaps: float
    _block: int
    _law: VarianceFit
    _smoothing: Smoothing
    _signal: Floats
    _precision: Floats
    _factor: Floats
    _middle: Indices

    def __init__(self, model: Model, probes: Probes) -> None:
        size = model.scan.size
        self.model = model
        self.scan = model.scan
        self._block = max(int(np.median(np.asarray(model.optics.density))) // BLOCKS_PER_FWHM, 1)
        self._law = VarianceFit(size)
        self._smoothing = Smoothing(model, probes)
        self.variance, self._signal, self._precision = np.zeros((3, model.scan.padded))
        self._factor = np.zeros(size)
        self._middle = np.zeros(size, np.intp)

    def begin(self, stated_floor: float, stated_shot: float, polarity: float, zero: float) -> None:
        """The noise before any line is known, from the median roughness of the samples, place by place."""
        self._floor = stated_floor
        self._shot = stated_shot
        self._polarity = polarity
        self._zero = zero
        self._least = self._rounding()
        self.excess = 1.0
        self.freedom = 0.0
        self._smoothing.excess = 1.0
        fill(self.scan.leverage, 0.0, 0, self.scan.size)
        fill(self.scan.residual, 0.0, 0, self.scan.size)
        self._find_signal()
        self._roughness(self.scan.values)
        fill(self._law.size, 0.0, 0, PATTERNS)
        rough = max(self._law.typical(0, self._law.count), self._least)
        self._in_gaps = max(self._variance_in_gaps(), self._least)
        self._law.size[FLOOR] = min(rough, self._in_gaps)
        if self._floor != UNKNOWN:
            self._apply_stated()
            return
        blocks = max(self._law.count // (2 * STENCILS_A_BLOCK), 1)
        for b in range(blocks):
            low = b * self._law.count // blocks
            high = (b + 1) * self._law.count // blocks
            fill(self._factor, max(self._law.typical(low, high) / rough, 1.0) * self._law.size[FLOOR], low, high)
        fill(self.variance, 1.0 if self._law.count else self._least, 0, self.scan.size)
        self._apply_local_scale()
        self._bound()

    def learn(self, rough_shape: Floats) -> None:
        """From the last fit. `rough_shape` is the variance that errors of shape may add to each sample."""
        self._find_signal()
        self._roughness(self.scan.residual)
        if self._floor == UNKNOWN:
            self._estimate(rough_shape)
        else:
            self._apply_stated()
            self._check_stated(rough_shape)
        self._bound()
        self._smoothing.measure(self.variance, rough_shape)
        for i in range(self.scan.size):
            self.variance[i] *= self._smoothing.excess
        for i in range(self.scan.size if self._floor == UNKNOWN and self._smoothing.excess > 1 else 0):
            self.variance[i] -= max(self._variance_from(i, 0.0) - (MOST_SHARE * self._signal[i]) ** 2, 0.0)
        self.excess *= self._smoothing.excess
        if self._smoothing.excess > 1:
            self.freedom = self._smoothing.freedom

    def is_overrated(self, rough_shape: Floats, factor: float) -> bool:
        return self._smoothing.typical_score(self.variance, rough_shape) * factor**2 < 1

    def pattern_variance(self, sample: int) -> float:
        """The part that the pixels' uneven gains may cause, which has a long tail.

        One scan tells that only poorly from shot noise, so half of the latter counts too.
        """
        return self._variance_from(sample, 0.5) if self._floor == UNKNOWN else 0.0

    def _variance_from(self, sample: int, of_shot: float) -> float:
        """The part that is a share of the signal, and so much of the shot noise."""
        share = self._law.size[SHARE] * self._signal[sample] ** 2
        shot = self._law.size[SHOT] * self._signal[sample]
        return self.variance[sample] * (share + of_shot * shot) / (self._law.size[FLOOR] + shot + share)

    def _rounding(self) -> float:
        """A signal that mostly rests on one step of the converter shows no noise, yet is uncertain by that step."""
        step = 2.0
        ties: int = 0
        single_steps: int = 0
        for i in range(1, self.scan.size):
            if self.scan.sound[i] and self.scan.sound[i - 1]:
                change = abs(self.scan.values[i] - self.scan.values[i - 1])
                ties += change == 0
                if 0 < change < 0.99 * step:
                    step = change
                    single_steps = 0
                single_steps += 0 < change < 1.01 * step
        coarse = 4 * ties > self.scan.size and single_steps > 3
        return max(step**2 / 3, LEAST_VARIANCE) if coarse else LEAST_VARIANCE

    def _variance_in_gaps(self) -> float:
        """Where coarsely sampled lines fill the scan, only neighbours that both lie low show the noise."""
        if self.model.optics.density[self.scan.size // 2] >= BLOCKS_PER_FWHM:
            return NO_GAPS
        count: int = 0
        for i in range(GAP_REACH, self.scan.size - GAP_REACH - 1):
            top = max(self.scan.values[i], self.scan.values[i + 1])
            higher: int = 0
            for k in range(i - GAP_REACH, i + GAP_REACH + 2):
                higher += self.scan.values[k] > top
            change = self.scan.values[i + 1] - self.scan.values[i]
            if higher > GAP_REACH and change and self.scan.sound[i] and self.scan.sound[i + 1]:
                self._factor[count] = change * change
                count += 1
        return quantile(self._factor, count, 0.25) / GAP_QUARTILE if count >= LEAST_GAPS else NO_GAPS

    def _find_signal(self) -> None:
        """The light on each sample: over the stated dark level, or else over the model's lowest point."""
        lowest = 1e300
        for i in range(self.scan.size):
            self._signal[i] = self._polarity * (self.scan.values[i] - self.scan.residual[i])
            if self.scan.sound[i]:
                lowest = min(lowest, self._signal[i])
        zero = self._zero if self._floor != UNKNOWN else -lowest
        for i in range(self.scan.size):
            self._signal[i] = max(self._signal[i] + zero, 0.0)

    def _roughness(self, samples: Floats) -> None:
        """The stencil's squares, each an estimate of one sample's variance. A dead run is left out."""
        block = self._block
        blocks = self.scan.size // block
        count: int = 0
        usable: int = 0
        still: int = 0
        for b in range(blocks):
            total = 0.0
            leverage = 0.0
            usable += 1
            still += 1
            for i in range(b * block, (b + 1) * block):
                total += samples[i]
                leverage += self.scan.leverage[i]
                usable = usable if self.scan.sound[i] else 0
                still = still if i and self.scan.values[i] == self.scan.values[i - 1] else 0
            self._factor[b] = total
            self._precision[b] = leverage
            if usable < STENCIL or still >= STENCIL - 1:
                continue
            middle = b - STENCIL // 2
            retained = _retained_by_stencil(_under_stencil(self._precision, middle, 1))
            if retained > STENCIL_RETAINED:
                # Demodulated, so that a difference between odd and even samples is a constant.
                self._law.squares[count] = _sixth_difference(self._factor, middle) * (1.0 if middle & 1 else -1.0)
                self._law.freedom[count] = STENCIL_FREEDOM * retained
                self._middle[count] = middle * block + block // 2
                count += 1
        self._law.count = count
        runs = max(count // STENCILS_A_BLOCK, 1)
        for run in range(runs if count else 0):
            self._square_about_median(run * count // runs, (run + 1) * count // runs, count >= 2 * STENCILS_A_BLOCK)

    def _square_about_median(self, low: int, high: int, centred: bool) -> None:
        for k in range(low, high):
            self._factor[k - low] = self._law.squares[k]
        median = quantile(self._factor, high - low, 0.5) if centred else 0.0
        gain = STENCIL_GAIN * self._block * (1 - MEDIAN_FREEDOM / (high - low) if centred else 1.0) / STENCIL_FREEDOM
        for k in range(low, high):
            self._law.squares[k] = (self._law.squares[k] - median) ** 2 / (gain * self._law.freedom[k])

    def _at_stencil(self, samples: Floats, k: int) -> float:
        return _under_stencil(samples, self._middle[k], self._block)

    def _leak(self, k: int) -> float:
        """The share of an error of shape that reaches the stencil: all, until the samples resolve the cells."""
        return min(CELLS_PER_FWHM / self.model.optics.density[self._middle[k]], 1.0) ** 8

    def _estimate(self, rough_shape: Floats) -> None:
        for i in range(self.scan.size):
            self._precision[i] = self._signal[i] * self._signal[i]
        for k in range(self._law.count):
            self._law.known[k] = 0.0
            self._law.pattern[PATTERNS * k + FLOOR] = 1.0
            self._law.pattern[PATTERNS * k + SHOT] = self._at_stencil(self._signal, k)
            self._law.pattern[PATTERNS * k + SHARE] = self._at_stencil(self._precision, k)
            self._law.pattern[PATTERNS * k + ROUGH_SHAPE] = self._at_stencil(rough_shape, k) * self._leak(k)
        fill(self._law.least, 0.0, 0, PATTERNS)
        fill(self._law.most, 1e300, 0, PATTERNS)
        self._law.least[FLOOR] = self._least
        self._law.most[SHARE] = MOST_SHARE**2
        self._law.most[ROUGH_SHAPE] = 1.0
        if self._shot != UNKNOWN:
            self._law.size[SHOT] = self._law.least[SHOT] = self._law.most[SHOT] = self._shot
        self._law.maximise_likelihood()
        self.freedom = max(self._law.total_freedom(), 1.0)
        shot = self._law.size[SHOT]
        for i in range(self.scan.size):
            self.variance[i] = self._law.size[FLOOR] + self._signal[i] * (
                shot + self._law.size[SHARE] * self._signal[i]
            )
        self._law.normalise()
        self._law.local_scale(STENCILS_A_BLOCK, self._factor)
        self._apply_local_scale()
        self.excess = 1.0
        if self._in_gaps < NO_GAPS:  # so coarse a sampling lets missing lines through the stencil
            copy(self._factor, self.variance, 0, self.scan.size)
            overrated = quantile(self._factor, self.scan.size, 0.25) / (GAP_MARGIN * self._in_gaps)
            for i in range(self.scan.size if overrated > 1 else 0):
                self.variance[i] /= overrated

    def _apply_local_scale(self) -> None:
        begin: int = 0
        for k in range(self._law.count):
            end = self._middle[k] + 1 if k < self._law.count - 1 else self.scan.size
            for i in range(begin, end):
                self.variance[i] *= self._factor[k]
            begin = end

    def _apply_stated(self) -> None:
        for i in range(self.scan.size):
            self.variance[i] = self._floor + self._shot * self._signal[i]
        self._bound()

    def _check_stated(self, rough_shape: Floats) -> None:
        for k in range(self._law.count):
            leaked = self._at_stencil(rough_shape, k) * self._leak(k)
            self._law.squares[k] /= self._at_stencil(self.variance, k) + leaked
        self.excess = self._law.excess()
        for i in range(self.scan.size):
            self.variance[i] *= self.excess

    def _bound(self) -> None:
        """Where there is hardly a photon, the next one still counts."""
        photon = max(self._shot, self._law.size[SHOT] if self._floor == UNKNOWN else 0.0)
        least = max(self._least, min(photon**2, 4.0))
        for i in range(self.scan.size):
            self.variance[i] = max(self.variance[i], least, (TABLE_ERROR * self.scan.values[i]) ** 2)


def _sixth_difference(values: Floats, at: int) -> float:
    outer = values[at - 3] + values[at + 3] - 6 * (values[at - 2] + values[at + 2])
    return outer + 15 * (values[at - 1] + values[at + 1]) - 20 * values[at]


def _under_stencil(values: Floats, at: int, step: int) -> float:
    """The mean, weighted by the squares of the stencil's factors."""
    outer = 37 * (values[at - 2 * step] + values[at + 2 * step])
    return (outer + 225 * (values[at - step] + values[at + step]) + 400 * values[at]) / STENCIL_GAIN


def _retained_by_stencil(leverage: float) -> float:
    """The stencil's power above the frequencies that a fit with this leverage on each block takes up.

    That power is sin¹²(ω/2), which is nearly a Gaussian about the Nyquist frequency.
    """
    return 1 - erfc(STENCIL_SHARPNESS * max(1 - leverage, 0.0))
