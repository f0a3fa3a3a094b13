# Compiled by Cython.
"""First guesses at steps in the background: where detectors join, masked pixels end, or a shutter opens."""

from typing import Final

import numpy as np

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, ceil, clamp, copy, floor, sqrt
from linestream.solver.core.records import STEP

SIDE: Final = 2.0  # FWHM on either side that must be straight, which rules out the flank of a line
MIN_SIDE: Final = 6.0  # samples, but for an end of the scan
MAX_SIDE: Final = 64.0
LONGER_SIDE: Final = 2  # times that, for a step too low to be told from a slope
DARK_SAMPLES: Final = 2  # that must be level at a dark end, where the readout is still settling
CANDIDATE_SIGMAS: Final = 3.0  # of the difference between two samples and the next two
MIN_EVIDENCE: Final = 12.0  # χ²; the fit has longer sides to go by, and a step that it does not show is dropped
MISFIT_SIGMAS: Final = 4.0
UNEVENNESS: Final = 0.05  # of the step's height, by which its sides may depart from straight lines
# A shutter or an amplifier overshoots, and light blurs an edge: by about this share of the step, within so many FWHM.
OVERSHOOT: Final = 0.25
OVERSHOOT_REACH: Final = 1.0
# The lasting rise over the first one: less is a line's peak, and more the flank of a band or a crowd.
MIN_LASTING: Final = 0.5
MAX_LASTING: Final = 1.4


class Steps:
    _model: Model
    _signal: Floats
    _weight: Floats

    def __init__(self, model: Model) -> None:
        self._model = model
        self._signal, self._weight = np.zeros((2, model.scan.size))

    def seed(self, variance: Floats) -> None:
        """Adds them to the model, and leaves the scan without them in its residual."""
        copy(self._signal, self._model.scan.values, 0, self._model.scan.size)
        self._find(variance, 1, self._model.components)
        copy(self._model.scan.residual, self._signal, 0, self._model.scan.size)

    def seed_again(self, variance: Floats, found: ComponentList) -> None:
        """Appends those that show once the noise is known."""
        size = self._model.scan.size
        copy(self._signal, self._model.scan.values, 0, size)
        for j in range(self._model.components.count):
            step = self._model.components.items[j]
            for i in range(step.sample, size if step.kind == STEP else 0):
                self._signal[i] -= step.area
        self._find(variance, LONGER_SIDE, found)

    def _find(self, variance: Floats, sides: int, found: ComponentList) -> None:
        size = self._model.scan.size
        if not self._model.background.is_spline or len(self._model.optics.edges):
            return
        sharpest = 0.0
        sample: int = 0
        height = 0.0
        for after in range(2, size):
            if sample and (after == size - 1 or after > sample + self._side(sample)):
                self._add(sample, height, found)
                sharpest = 0.0
                sample = 0
            if after < size - 1 and self._is_candidate(after, 0.5 * (variance[after - 1] + variance[after])):
                evidence, jump = self._fit(after, sides * self._side(after), variance, False)
                if evidence <= MIN_EVIDENCE and self._may_be_dark_end(after):
                    evidence, jump = self._fit(after, sides * self._side(after), variance, True)
                change = abs(self._signal[after] - self._signal[after - 1])
                if evidence > MIN_EVIDENCE and change > sharpest:
                    sharpest = change
                    sample = after
                    height = jump

    def _add(self, sample: int, height: float, found: ComponentList) -> None:
        self._model.shape.add(found, STEP, self._model.optics.x[sample], height)
        found.items[found.count - 1].sample = sample
        found.items[found.count - 1].seeded = True
        for i in range(sample, self._model.scan.size):
            self._signal[i] -= height

    def _side(self, sample: int) -> int:
        return floor(clamp(SIDE * self._model.optics.density[sample], MIN_SIDE, MAX_SIDE))

    def _rise(self, after: int) -> float:
        return 0.5 * (self._signal[after] + self._signal[after + 1] - self._signal[after - 1] - self._signal[after - 2])

    def _is_candidate(self, after: int, variance: float) -> bool:
        plain = self._rise(after) ** 2 > CANDIDATE_SIGMAS**2 * variance
        return plain and self._model.scan.valid[after] and self._model.scan.valid[after - 1]

    def _may_be_dark_end(self, after: int) -> bool:
        lower_side = after if self._rise(after) > 0 else self._model.scan.size - after
        return self._model.shape.tolerance > 0 and lower_side <= self._side(after)

    def _fit(self, after: int, straight: int, variance: Floats, dark_end: bool) -> tuple[float, float]:
        """Two parallel straight lines. Returns the χ² that the jump explains, or 0 if they do not fit; and the jump.

        With a tolerance the samples next to the jump may overshoot, if the higher side is too long for a line.
        """
        size = self._model.scan.size
        rise = self._rise(after)
        near = ceil(clamp(OVERSHOOT_REACH * self._model.optics.density[after], 1.0, MAX_SIDE))
        room = size - after if rise > 0 else after
        if not self._model.shape.tolerance or room < self._side(after) + near:
            near = 0
        low = max(after - straight - near, 0)
        high = min(after + straight + near, size)
        if dark_end:
            low = after - DARK_SAMPLES if rise > 0 else low
            high = after + DARK_SAMPLES if rise < 0 else high
        for i in range(low, high):
            is_dark = dark_end and (i < after) == (rise > 0)
            overshoot = OVERSHOOT * rise if after - near <= i < after + near and not is_dark else 0.0
            self._weight[i] = self._model.scan.valid_mask[i] / (variance[i] + overshoot * overshoot)
        left, left_place, left_level = self._means(low, after)
        right, right_place, right_level = self._means(after, high)
        if near and not MIN_LASTING < (right_level - left_level) / rise < MAX_LASTING:
            return 0.0, 0.0
        spread = 0.0
        product = 0.0
        misfit = 0.0
        freedom = -3.0
        for i in range(low, high):
            place = i - (left_place if i < after else right_place)
            level = self._signal[i] - (left_level if i < after else right_level)
            spread += self._weight[i] * place * place
            product += self._weight[i] * place * level
            misfit += self._weight[i] * level * level
            freedom += self._model.scan.valid_mask[i]
        if freedom < 1:
            return 0.0, 0.0
        distance = right_place - left_place
        jump = right_level - left_level - product / spread * distance
        misfit -= product * product / spread
        if misfit > freedom + MISFIT_SIGMAS * sqrt(2 * freedom) + (left + right) * (UNEVENNESS * jump) ** 2:
            return 0.0, 0.0
        # The flank of a faint line, with a slope that leads up to it, makes a jump but no change of level.
        lasting = min(abs(jump), abs(right_level - left_level)) if near else jump
        return lasting * lasting / (max(misfit / freedom, 1.0) * (1 / left + 1 / right + distance**2 / spread)), jump

    def _means(self, low: int, high: int) -> tuple[float, float, float]:
        """The samples' whole weight, their mean index and their mean value."""
        total = 0.0
        place = 0.0
        level = 0.0
        for i in range(low, high):
            total += self._weight[i]
            place += self._weight[i] * i
            level += self._weight[i] * self._signal[i]
        return total, place / total, level / total
