# Compiled by Cython.
"""All that the objective takes from the scan itself: weights, priors on shape, the background's prior, and penalties.

The background's prior follows from the samples alone, and the rest from a fit of the seeds. It is held still while the
search lowers it.
"""

from typing import Any, Final

from linestream.solver.core.background.envelope import Envelope
from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.model import Model
from linestream.solver.core.fit.steps import Steps
from linestream.solver.core.noise.estimator import Noise
from linestream.solver.core.noise.shape_error import ShapeError
from linestream.solver.core.numerics.lanes import LANES, at_least, at_most, broadcast, lane, load, store
from linestream.solver.core.numerics.primitives import copy, fill, sqrt
from linestream.solver.core.scan.matched_filter import MatchedFilter
from linestream.solver.core.scan.samples import POOR_SCAN, Samples
from linestream.solver.core.search.peak_seeds import PeakSeeds
from linestream.solver.core.search.penalties import Penalties
from linestream.solver.core.search.seeds import Seeds
from linestream.solver.core.search.sharpness import is_too_sharp
from linestream.solver.core.search.sweep import Search
from linestream.solver.core.shape.peaks import PeakFinder

NEGLIGIBLE: Final = 0.03  # sigmas; even a hundred samples cut off at this level change χ² by only 0.1
ROUGH_STEPS: Final = 4
ROUGHLY_CONVERGED: Final = 0.2
MISMATCH_TOLERANCE: Final = 0.05  # for a scan whose lines disprove a calibration that allows no error
RESEEDING_EXCESS: Final = 4.0  # of the variance over what the seeds were chosen by; many of them are then noise


class Objective:
    noise: Noise
    envelope: Envelope
    shape_error: ShapeError
    penalties: Penalties
    search: Search
    model: Model
    scan: Samples
    _peaks: PeakFinder
    _steps: Steps
    seeds: Seeds
    _peak_seeds: PeakSeeds
    tolerance: float  # as calibrated
    _new_steps: ComponentList

    def __init__(self, model: Model, matched: MatchedFilter, seeder: Any, rules: Any) -> None:
        self.model = model
        self.scan = model.scan
        self.envelope = Envelope(model.background, model.scan, model.shape)
        self.noise = Noise(model, matched)
        self.shape_error = ShapeError(model, matched)
        self._peaks = PeakFinder(model.optics, model.scan, matched, rules.widest_line)
        self.penalties = Penalties(model.scan, self._peaks, rules)
        self.search = Search(model, matched, self.penalties, rules)
        self._steps = Steps(model)
        self.seeds = Seeds(model, seeder)
        self._peak_seeds = PeakSeeds(model, self._peaks)
        self.tolerance = rules.tolerance
        self._new_steps = ComponentList(4)

    def measure(self) -> bool:
        """Seeds the model and sets the objective, after `Noise.begin`. Returns False if a fit is too large."""
        self.model.shape.set_tolerance(self.tolerance)
        if not self._fit_seeds():
            return False
        if not (self.tolerance or len(self.model.optics.edges)) and is_too_sharp(self.model, self.noise.variance):
            self.scan.flags |= POOR_SCAN
            self.model.shape.set_tolerance(MISMATCH_TOLERANCE)
            if not self._fit_seeds():
                return False
        if self.noise.confirm_correlation() and not self._fit_seeds():
            return False
        guess = self.noise.excess * self.noise.correlation
        self._learn_noise(True)
        if self.noise.excess * self.noise.correlation > RESEEDING_EXCESS * guess:
            if not self._fit_seeds():
                return False
            self._learn_noise(True)
        self._learn_shape(True)
        self.search.prune()
        if not self.model.shape.exact:
            self._seed_again()
        return True

    def _seed_again(self) -> None:
        """Adds the steps and peaks that only the measured noise shows."""
        self._new_steps.count = 0
        self._steps.seed_again(self.noise.variance, self._new_steps)
        self.model.adopt(self._new_steps)
        if self._new_steps.count:
            self.envelope.find(self.model.components)
        self.seed_peaks(True)
        self.shape_error.follow_lines()
        self.weigh()

    def seed_peaks(self, anew: bool) -> bool:
        """Gives a line to each peak that a fitted model lacks, and returns whether there was any.

        The peaks must be found `anew` if the samples or their noise have changed.
        """
        if anew:
            self._peaks.find(self.noise.of_detector)
        return self._peak_seeds.seed(self.search.max_lines, True)

    def renew(self) -> None:
        """Learns the noise, the errors of shape and the penalties from the present fit."""
        self._learn_noise(False)
        self._learn_shape(False)
        self._peaks.find(self.noise.of_detector)

    def follow_lines(self) -> None:
        """Renews the weights for lines whose intensities have changed. Nothing is learnt."""
        self.noise.follow_signal()
        self.shape_error.follow_lines()
        self.weigh()

    def _fit_seeds(self) -> bool:
        self.model.components.count = 0
        self.model.shape.forget()
        self.search.forget()
        self.shape_error.forget()
        copy(self.scan.weight, self.scan.fit_mask, 0, self.scan.size)
        self._steps.seed(self.noise.variance)
        self.seeds.seed(self.noise.variance)
        self.search.limit_lines()
        fill(self.model.background.coefficients, 0.0, 0, self.model.background.size)
        self.model.start_residual()
        self._peaks.find(self.noise.variance)
        self._peak_seeds.seed(self.search.max_lines, False)
        self.shape_error.follow_lines()
        self.envelope.find(self.model.components)
        self.weigh()
        return self.model.fit_and_infer(ROUGH_STEPS, ROUGHLY_CONVERGED)

    def _learn_noise(self, of_seeds: bool) -> None:
        self.shape_error.follow_lines()
        self.noise.learn(self.shape_error.variance, of_seeds)

    def _learn_shape(self, of_seeds: bool) -> None:
        self.shape_error.learn(self.noise.variance)
        self.model.shape.learn(self.model.components, of_seeds)
        self.weigh()
        self.penalties.set(self.model.components, self.noise.freedom, True)

    def weigh(self) -> None:
        """Sets the weights. On a line, the noise that grows with its square and the error of its shape count once."""
        smallest = broadcast(1e300)
        for i in range(0, self.scan.padded, LANES):
            noise = load(self.noise.variance, i)
            of_detector = load(self.noise.of_detector, i)
            of_shape = at_least(load(self.shape_error.variance, i), noise - of_detector)
            precision = 1 / (of_detector + of_shape)
            store(self.scan.weight, i, precision * load(self.scan.fit_mask, i))
            store(self.scan.valid_weight, i, precision * load(self.scan.valid_mask, i))
            store(self.scan.shape_share, i, precision * of_shape)
            store(self.scan.gain_share, i, precision * load(self.noise.pattern, i))
            smallest = at_most(smallest, noise)
        self.scan.negligible = NEGLIGIBLE * sqrt(
            min(lane(smallest, 0), lane(smallest, 1), lane(smallest, 2), lane(smallest, 3))
        )
        self.model.background.weigh(self.scan)
        self.envelope.set_prior(self.noise.of_detector)
