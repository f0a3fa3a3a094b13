# Compiled by Cython.
"""Solves a scan of a series from the last one's model, and keeps the evidence for each line from scan to scan.

Only hypotheses are carried over: which lines there are, the noise's law, the priors on shape and the background's
stiffness. Every parameter is fitted to the new scan's samples alone.
"""

from typing import Final

import numpy as np

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.model import Model, is_band
from linestream.solver.core.numerics.primitives import Floats, exp, fill, floor, sqrt
from linestream.solver.core.objective import ROUGH_STEPS, ROUGHLY_CONVERGED, Objective
from linestream.solver.core.records import BROAD, NARROW, Component
from linestream.solver.core.scan.matched_filter import TAPS, MatchedFilter
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.search.penalties import CLEAR_LINE, CREDIT, Penalties
from linestream.solver.core.search.sweep import CONVERGED, MAX_STEPS, significance_of
from linestream.solver.core.shape.kernel import width_of

MIN_LIKENESS: Final = 0.7  # correlation of a scan with the last one's lines, under which its source has changed
MAX_CHANGED_SHARE: Final = 0.3  # of the clear lines, that may have halved or doubled
REWEIGHING_CHANGE: Final = 0.25  # of a clear line's area
CONTRADICTION: Final = 3.5  # sigmas by which a line falls short of its mean significance
MISFIT_SIGMAS: Final = 4.0  # by which the objective departs from its mean before the weights are learnt again
MISFIT_SHARE: Final = 0.1  # and this share of it
MAX_NOISE_CHANGE: Final = 1.6  # in the weights that are then learnt; beyond this or the next, nothing is carried over
MAX_MISFIT: Final = 2.0  # times the mean
HYSTERESIS: Final = 0.5  # penalties, by which a change of the remembered reading must pay
PROBATION: Final = 3  # scans in which a weak line without credit is tried again at once
MIN_RENEWAL_PERIOD: Final = 8  # scans


class Series:
    length: int  # the number of scans that the running means span; 0 until a scan has been remembered
    _objective: Objective
    _model: Model
    _scan: Samples
    _matched: MatchedFilter
    _penalties: Penalties
    _new: ComponentList
    _since_renewal: int
    _usual_misfit: float  # the objective without the penalties, for each degree of freedom
    _lines: Floats  # (samples,) the last fit less its background
    _mean_score: Floats  # of the residual in sigmas: at each cell, then at each of the wider scales' cells
    _averaged: Floats  # the number of scans in each of those means

    def __init__(self, objective: Objective, matched: MatchedFilter) -> None:
        self._objective = objective
        self._model = objective.model
        self._scan = objective.scan
        self._matched = matched
        self._penalties = objective.penalties
        self._new = ComponentList(1)
        self._lines = np.zeros(self._scan.padded)
        self._mean_score, self._averaged = np.zeros((2, 2 * matched.cells + 1))

    def restart(self) -> None:
        """Begins the running means, after a scan that was solved from nothing."""
        self._since_renewal = 0
        fill(self._averaged, 0.0, 0, len(self._averaged))
        self._usual_misfit = self._misfit()
        self._note_weights()
        self._scan_residual(False)

    def remember(self) -> None:
        """Adds the final fit of a scan to the running means of its lines."""
        self._model.trace_continuum()
        for i in range(self._scan.size):
            modelled = self._scan.values[i] - self._scan.residual[i] - self._model.continuum[i]
            self._lines[i] = self._scan.fit_mask[i] * modelled
        for j in range(self._model.components.count):
            line = self._model.components.items[j]
            now = line.area / sqrt(line.area_variance)
            scans = min(line.scans + 1, self.length)
            self._model.components.items[j].scans = scans
            self._model.components.items[j].significance_now = significance_of(line)
            self._model.components.items[j].significance += (now - line.significance) / scans
            if line.rival_area >= line.weighed_area and self._penalties.is_established(line):
                self._model.components.items[j].rival_area = 0.0  # the reading without it is ruled out

    def resembles_last(self) -> bool:
        """Returns whether the new samples rise above the last background where the last lines stood."""
        self._model.trace_continuum()
        product = 0.0
        old = 0.0
        new = 0.0
        for i in range(self._scan.size):
            signal = self._scan.fit_mask[i] * (self._scan.values[i] - self._model.continuum[i])
            product += signal * self._lines[i]
            old += self._lines[i] ** 2
            new += signal * signal - self._scan.fit_mask[i] * self._objective.noise.variance[i]
        return product >= MIN_LIKENESS * sqrt(old * max(new, 0.0))

    def follow(self) -> bool:
        """Fits the remembered model to the new scan and mends it. Returns False if the scan must be solved afresh."""
        self._objective.search.drop_spikes()
        self._objective.envelope.find(self._model.components)
        self._objective.weigh()
        if not self._model.refit(ROUGH_STEPS, CONVERGED) or self._has_changed_widely():
            return False
        if self._weights_are_outdated() or not self._model.fit.converged:
            self._objective.follow_lines()
            self._note_weights()
            if not self._model.refit(MAX_STEPS, CONVERGED):
                return False
        self._model.infer()
        self._since_renewal += 1
        misfit = self._misfit()
        if misfit > MAX_MISFIT * max(self._usual_misfit, 1.0):
            return False
        _, freedom = self._scan.chi2()
        allowed = MISFIT_SHARE + MISFIT_SIGMAS * sqrt(2 / freedom)
        departs = abs(misfit - self._usual_misfit) > allowed * self._usual_misfit
        changed = self._withdraw_credit()
        count = self._model.components.count
        changed |= self._scan_residual(True)
        renewing = departs or self._since_renewal >= max(self.length // 2, MIN_RENEWAL_PERIOD)
        if changed or renewing:
            return self._search(renewing)
        self._usual_misfit += (misfit - self._usual_misfit) / (self._since_renewal + 1)
        return self._model.components.count == count or self._model.fit_and_infer(MAX_STEPS, CONVERGED)

    def _search(self, renewing: bool) -> bool:
        if self._objective.seed_peaks(True):
            self._objective.follow_lines()
            if not self._model.refit(ROUGH_STEPS, ROUGHLY_CONVERGED):
                return False
        self._objective.follow_lines()
        if not self._objective.search.run(HYSTERESIS * self._penalties.line):
            return False
        self._note_weights()
        if renewing and not self._renew():
            return False
        self._scan_residual(False)
        return True

    def _renew(self) -> bool:
        """Learns the objective again. Returns False if the noise has changed too much for the lines to be trusted."""
        before = self._mean_weight()
        self._objective.renew()
        self._penalties.set(self._model.components, self._objective.noise.freedom, False)
        if not (
            1 / MAX_NOISE_CHANGE < self._mean_weight() / before < MAX_NOISE_CHANGE
            and self._model.fit_and_infer(MAX_STEPS, CONVERGED)
        ):
            return False
        self._note_weights()
        self._since_renewal = 0
        self._usual_misfit = self._misfit()
        return True

    def _mean_weight(self) -> float:
        total = 1e-300
        for i in range(self._scan.size):
            total += self._scan.weight[i]
        return total

    def _misfit(self) -> float:
        _, freedom = self._scan.chi2()
        return self._model.fit.cost / freedom

    def _note_weights(self) -> None:
        for j in range(self._model.components.count):
            self._model.components.items[j].weighed_area = self._model.components.items[j].area

    def _is_clear(self, line: Component) -> bool:
        return line.kind <= BROAD and line.significance**2 > CLEAR_LINE * self._penalties.line

    def _has_changed_widely(self) -> bool:
        clear: int = 0
        changed: int = 0
        for j in range(self._model.components.count):
            line = self._model.components.items[j]
            clear += self._is_clear(line)
            changed += self._is_clear(line) and not 0.5 < line.area / line.weighed_area < 2
        return changed > MAX_CHANGED_SHARE * clear

    def _weights_are_outdated(self) -> bool:
        for j in range(self._model.components.count):
            line = self._model.components.items[j]
            if self._is_clear(line) and abs(line.area - line.weighed_area) > REWEIGHING_CHANGE * line.weighed_area:
                return True
        return False

    def _withdraw_credit(self) -> bool:
        """Takes the credit from the lines that this scan contradicts. Returns whether any line is now in doubt."""
        doubtful = False
        for j in range(self._model.components.count):
            line = self._model.components.items[j]
            now = line.area / sqrt(line.area_variance)
            if now * now >= self._penalties.line:
                continue
            if now < line.significance - CONTRADICTION:
                self._model.components.items[j].scans = 0
                self._model.components.items[j].significance = 0.0
                doubtful = True
            weak = significance_of(line) ** 2 < self._penalties.line
            doubtful |= weak and line.scans < PROBATION and not self._penalties.is_needed(line)
        return doubtful

    def _scan_residual(self, testing: bool) -> bool:
        """Adds the residual's scores at every scale to their running means. Returns whether they show anything new.

        A misfit that was there before is not new. If not `testing`, the means start again wherever the model changed.
        """
        self._matched.gather(self._scan, self._model.fit.window.weight, self._scan.residual)
        new = False
        at: int = 0
        while self._matched.count > 2 and self._matched.stride <= exp(self._model.shape.max_log_width):
            self._matched.correlate()
            penalty = self._penalties.of_kind(NARROW if self._matched.stride == 1 else BROAD)
            for k in range(self._matched.count):
                score = self._matched.score[k]
                sigmas = sqrt(score) if score > 0 else -sqrt(-score)
                change = sigmas - self._mean_score[at + k]
                new |= score > (1 + HYSTERESIS) * penalty and change * change > penalty
                if testing:
                    self._averaged[at + k] = min(self._averaged[at + k] + 1, self.length)
                    self._mean_score[at + k] += change / self._averaged[at + k]
                elif not self._averaged[at + k] or abs(change) > CONTRADICTION:
                    self._averaged[at + k] = 1.0
                    self._mean_score[at + k] = sigmas
            if testing and at == 0 and not new:  # a sudden misfit is for the search to explain
                self._add_faint_lines()
            at += self._matched.count
            self._matched.widen()
        return new

    def _add_faint_lines(self) -> None:
        """Adds a line wherever the mean residual proves one."""
        for k in range(1, self._matched.cells - 1):
            mean = self._mean_score[k]
            scans = floor(self._averaged[k])
            if scans * mean * mean < CREDIT * self._penalties.line or mean < max(
                self._mean_score[k - 1], self._mean_score[k + 1], 0.0
            ):
                continue
            sample = min(self._matched.start[k], self._scan.size - 1)
            if (
                mean * mean > self._penalties.of_mean(sample)
                and self._model.components.count < self._objective.search.max_lines
                and not self._is_on_broad_line(self._matched.centre[k])
            ):
                self._add_line(self._matched.centre[k], sample, mean, scans)
                fill(self._mean_score, 0.0, max(k - TAPS, 0), min(k + TAPS + 1, self._matched.cells))

    def _is_on_broad_line(self, position: float) -> bool:
        """A lasting misfit in the core of a broad line is that line's own profile."""
        after = self._model.components.first_from(position)
        for j in range(max(after - 1, 0), min(after + 1, self._model.components.count)):
            line = self._model.components.items[j]
            if line.kind == BROAD and not is_band(line) and abs(line.position - position) < width_of(line):
                return True
        return False

    def _add_line(self, position: float, sample: int, significance: float, scans: int) -> None:
        height = significance / sqrt(self._scan.weight[sample] * self._model.optics.density[sample] + 1e-300)
        self._new.count = 0
        self._model.shape.add(self._new, NARROW, position, height / self._model.optics.inverse_fwhm[sample])
        self._new.items[0].scans = scans
        self._new.items[0].significance = significance
        self._model.adopt(self._new)
