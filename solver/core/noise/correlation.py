# Compiled by Cython.
"""How much more noise there is at the scale of a line than the finest scale shows, as after smoothing or resampling.

A matched filter's scores must have unit variance where there is no line, and the factor by which they exceed it is the
measure. Lines only add to the scores, so the quietest places of the samples show that factor before any fit.
"""

from typing import Final

import numpy as np

from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, fill, quantile
from linestream.solver.core.numerics.variances import PATTERNS, VarianceFit
from linestream.solver.core.records import BROAD
from linestream.solver.core.scan.matched_filter import CELLS_PER_FWHM, MatchedFilter
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import width_of

SCORE_FREEDOM: Final = 1 / (1.06 * CELLS_PER_FWHM)  # a Gaussian filter's output is independent every 1.06 FWHM
MIN_RETAINED: Final = 0.3  # under this, a score shows the fit more than the noise
STRONG_LINE: Final = 1000.0  # χ²; beside such a line the residual may be a hidden companion's
BLEND_REACH: Final = 1.5  # widths

CELLS_PER_PLACE: Final = 2 * CELLS_PER_FWHM
QUIET_SHARE: Final = 0.1  # of the places
QUIET_ENERGY: Final = 0.2  # of the mean: what that share of places stays under in normal noise, by simulation
QUIET_MARGIN: Final = 1.8  # for the scatter of that estimate, and as it is blind to the slowest noise
MAX_RIPPLE: Final = 0.03  # of the continuum; deeper ripples are lines
# An average over three samples is the narrowest in use, and is part of the line's width. With fewer samples to a FWHM,
# only interpolation and the pixels' pattern can correlate the noise.
MIN_SMOOTHED_DENSITY: Final = 2.75
MAX_UNSMOOTHED: Final = 2.5

# A higher level in the samples may be a crowd of lines that leaves no quiet place. It is one if it has a short gap, if
# its ripples are deeper than noise on light can be, or if the seeds explain nearly all of its power.
MAX_PLAIN_LEVEL: Final = 60.0
GAP_SHARE: Final = 0.02  # of the places
GAP_ENERGY: Final = 2.0  # variances; nine places in ten stay under this in white noise
MIN_LIGHT: Final = 5.0  # sigmas
MAX_LEFT: Final = 0.012  # by simulation, the seeds leave more than this of noise


class Correlation:
    freedom: float  # of the last estimate
    _model: Model
    _scan: Samples
    _matched: MatchedFilter
    _scores: VarianceFit
    _precision: Floats  # (samples,)
    _curvature: Floats  # (cells,) the scores for a line less its mean
    _energy: Floats
    _places: int
    _doubtful: float  # a level in the samples that only the next fit can prove, or 0

    def __init__(self, model: Model, matched: MatchedFilter) -> None:
        self._model = model
        self._scan = model.scan
        self._matched = matched
        self._scores = VarianceFit(matched.cells)
        self._scores.count = matched.cells
        self._precision = np.zeros(model.scan.size)
        self._curvature, self._energy = np.zeros((2, len(matched.score)))

    def in_samples(self, variance: Floats, zero: float) -> float:
        """Returns the factor before any line is known. The light is `zero` more than the scaled samples."""
        self._weigh_by(variance)
        level = self._limited(self._quiet_level(self._scan.values, True))
        self._doubtful = 0.0
        if level < MAX_PLAIN_LEVEL:
            return level
        deep: int = 0
        for i in range(self._scan.size if zero >= 0 else 0):
            deep += (self._scan.values[i] + zero) ** 2 < MIN_LIGHT**2 * level * variance[i]
        if 2 * deep < self._scan.size and quantile(self._energy, self._places, GAP_SHARE) > GAP_ENERGY:
            self._doubtful = level
        return 1.0

    def confirmed(self) -> float:
        """After `in_samples` and a fit of the seeds: returns a level that was in doubt if it is noise, and else 0."""
        level = self._doubtful
        self._doubtful = left = 0.0
        for i in range(self._scan.size if level else 0):
            left += min(self._precision[i] * self._scan.residual[i] ** 2, level) - self._scan.valid_mask[i]
        return level if left * CELLS_PER_FWHM > MAX_LEFT * level * self._matched.cells else 0.0

    def in_residual(self, variance: Floats, shape_variance: Floats, stated: bool) -> float:
        """Returns the factor after a fit, given also the variance that errors of shape add."""
        self._weigh_by(variance)
        level = self._level_in_residual(shape_variance)
        if level == 1:
            return 1.0
        margin = 1.0 if stated else QUIET_MARGIN
        return self._limited(min(level, margin * self._quiet_level(self._scan.residual, False)))

    def ripple(self, variance: Floats, continuum: Floats, factor: float) -> float:
        """After `in_residual`: returns the variance of ripples as wide as a line, over the continuum's square."""
        fill(self._scores.pattern, 0.0, 0, len(self._scores.pattern))
        fill(self._scores.known, factor, 0, self._matched.cells)
        for k in range(self._matched.cells):
            i = min(self._matched.start[k], self._scan.size - 1)
            self._scores.pattern[k] = continuum[i] ** 2 * self._model.optics.density[i] / variance[i]
        fill(self._scores.size, 0.0, 0, PATTERNS)
        fill(self._scores.upper, MAX_RIPPLE**2, 0, PATTERNS)
        self._scores.maximise_likelihood()
        return self._scores.proved_size(0)

    def _weigh_by(self, variance: Floats) -> None:
        for i in range(self._scan.size):
            self._precision[i] = self._scan.valid_mask[i] / variance[i]

    def _limited(self, level: float) -> float:
        coarse = self._model.optics.density[self._scan.size // 2] < MIN_SMOOTHED_DENSITY
        return max(min(level, MAX_UNSMOOTHED) if coarse else level, 1.0)

    def _quiet_level(self, signal: Floats, everywhere: bool) -> float:
        """Returns the variance of a signal's scores in the quietest places, for a line less its mean."""
        self._matched.gather(self._scan, self._precision, signal)
        self._matched.curvature_scores(self._curvature)
        places: int = 0
        for k in range(self._matched.cells - CELLS_PER_PLACE + 1):
            energy = 0.0
            for offset in range(CELLS_PER_PLACE):
                energy += abs(self._curvature[k + offset]) * (1 / CELLS_PER_PLACE)
            self._energy[places] = energy
            places += energy > 0 and (everywhere or self._scores.freedom[k + CELLS_PER_PLACE // 2] > 0)
        self._places = places
        return quantile(self._energy, places, QUIET_SHARE) / QUIET_ENERGY

    def _level_in_residual(self, shape_variance: Floats) -> float:
        """Returns the variance of the residual's scores, where they show the detector's noise and little else."""
        self._matched.gather(self._scan, self._precision, self._scan.residual)
        self._matched.correlate()
        for k in range(self._matched.cells):
            i = min(self._matched.start[k], self._scan.size - 1)
            telling = self._matched.retained[k] > MIN_RETAINED and 2 * shape_variance[i] * self._scan.weight[i] < 1
            self._scores.squares[k] = abs(self._matched.score[k])
            self._scores.freedom[k] = SCORE_FREEDOM if telling else 0.0
        for j in range(self._model.components.count):
            line = self._model.components.items[j]
            if line.kind <= BROAD and line.information > STRONG_LINE:
                low = self._matched.first_from(line.position - BLEND_REACH * width_of(line), line.sample)
                high = self._matched.first_from(line.position + BLEND_REACH * width_of(line), line.sample)
                fill(self._scores.freedom, 0.0, low, high)
        self.freedom = self._scores.total_freedom()
        # A large excess takes many scores to prove, or the few gaps in a crowd of lines would decide.
        return min(self._scores.excess(), max(self.freedom**2, 1.0))
