# Compiled by Cython.
"""One sweep of the search: finds the places where a move may lower the objective, and tries them, worst first."""

from typing import Any, Final

import cython
import numpy as np

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.least_squares import HELD
from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import INFINITY, Floats, exp, fill, first_at, floor, sqrt
from linestream.solver.core.records import BROAD, NARROW, SPIKE, STEP, Component, Site, Sites, array_of
from linestream.solver.core.scan.matched_filter import CELLS_PER_FWHM, MatchedFilter
from linestream.solver.core.scan.samples import INCOMPLETE
from linestream.solver.core.search.moves import (
    CLOSE_GAP,
    DOUBTFUL,
    DOUBTFUL_IN_BLEND,
    MAX_PAIR_LOG_WIDTH,
    PROMISING,
    Moves,
)
from linestream.solver.core.search.penalties import MERGING_GAP, Penalties
from linestream.solver.core.search.trials import MAX_FREE, MISFIT_REACH, WIDEST_FREE, Trials
from linestream.solver.core.shape.kernel import own_log_width, width_of

MAX_STEPS: Final = 8  # of a fit of the whole scan
MAX_LOOSE_STEPS: Final = 4  # if the shapes are free; what these leave undone is finished in windows
CONVERGED: Final = 0.005
MAX_ROUNDS: Final = 16
# What a move must bring. It doubles in each round, since a window sees only most of a change.
MIN_GAIN: Final = 1.0
PLAINLY_SUPERFLUOUS: Final = 0.5  # of a penalty
# The background cannot take up more of a line than this factor. A lower Wald ratio shows only that a clipped line, or
# one at an end, has an uncertain area.
MAX_SHARED: Final = 8.0
MAX_MOVES_PER_SITE: Final = 6
CHANGED: Final = 1.5  # a site that yielded nothing is tried again once its evidence has changed by this factor
# Multiplications; a hard scan takes about a twentieth of this.
WORK_PER_SAMPLE: Final = 400_000.0
MIN_WORK: Final = 400_000_000.0


class Search:
    model: Model
    matched: MatchedFilter
    penalties: Penalties
    moves: Moves
    max_lines: int
    sites: Sites
    count: int
    _first_sweep: bool
    _array: Any
    _dropped: ComponentList
    _misfit_tried: Floats  # (cells,) the evidence at which a site last yielded nothing
    _weakness_tried: Floats
    _changed: Floats  # (cells,) 1 where this sweep has

    def __init__(self, model: Model, matched: MatchedFilter, penalties: Penalties, rules: Any) -> None:
        self.model = model
        self.matched = matched
        self.penalties = penalties
        self.moves = Moves(model, penalties, Trials(model, penalties))
        self._dropped = ComponentList(16)
        self.max_lines = rules.max_lines
        self.sites = self._array = array_of("Site", 16)
        self.count = 0
        self._misfit_tried, self._weakness_tried, self._changed = np.zeros((3, matched.cells))

    def forget(self) -> None:
        fill(self._misfit_tried, 0.0, 0, self.matched.cells)
        fill(self._weakness_tried, 0.0, 0, self.matched.cells)

    def prune(self) -> int:
        """Drops the components that plainly do not pay, with no trial."""
        self._dropped.count = 0
        for j in range(self.model.components.count):
            component = self.model.components.items[j]
            evidence = component.information
            _, gap = self._nearest(j)
            alone = component.kind == NARROW and gap > MERGING_GAP
            if alone or component.kind == STEP or (component.kind == BROAD and self.model.shape.exact):
                evidence = min(evidence, max(_wald(component), evidence / MAX_SHARED))
            if component.kind == BROAD and self._lies_under_crowd(component):
                evidence = min(evidence, PLAINLY_SUPERFLUOUS * _wald(component))
            bar = PLAINLY_SUPERFLUOUS * self.penalties.of_kind(component.kind)
            if evidence < bar and not (self.penalties.is_needed(component) or self.model.is_plain_step(component)):
                self._mark_dropped(j)
        return self._remove_dropped()

    def drop_spikes(self) -> int:
        """Returns how many there were."""
        self._dropped.count = 0
        for j in range(self.model.components.count):
            if self.model.components.items[j].kind == SPIKE:
                self._mark_dropped(j)
        return self._remove_dropped()

    def _mark_dropped(self, j: int) -> None:
        self._dropped.append(self.model.components.items[j])
        self.model.components.items[j].parameters = 0

    def _remove_dropped(self) -> int:
        kept: int = 0
        for j in range(self.model.components.count):
            self.model.components.items[kept] = self.model.components.items[j]
            kept += self.model.components.items[j].parameters > 0
        self.model.components.count = kept
        self.model.add_to_residual(self._dropped, 1.0)
        return self._dropped.count

    def _lies_under_crowd(self, band: Component) -> bool:
        """No window can free all the lines on such a band, so only the whole fit can tell whether it is needed."""
        first = self.model.components.first_from(band.position - width_of(band))
        lines = self.model.components.first_from(band.position + width_of(band)) - first
        return lines > MAX_FREE

    def limit_lines(self) -> None:
        """Drops the faintest seeds while there are too many."""
        while self.model.components.count > self.max_lines:
            faintest: int = 0
            for j in range(self.model.components.count):
                if self.model.components.items[j].area < self.model.components.items[faintest].area:
                    faintest = j
            self.model.components.remove(faintest)
            self.model.scan.flags |= INCOMPLETE

    def exhausted(self) -> bool:
        return (
            self.model.fit.jacobian.work + self.model.local.jacobian.work
            > MIN_WORK + WORK_PER_SAMPLE * self.model.scan.size
        )

    def run(self, min_gain: float) -> bool:
        """Fits and sweeps until nothing changes. A move must bring `min_gain`. Returns False if a fit is too large."""
        most: int = 0
        for turn in range(MAX_ROUNDS):
            if not self.model.fit_and_infer(MAX_STEPS if self.model.shape.exact else MAX_LOOSE_STEPS, CONVERGED):
                return False
            if self.exhausted() or turn == MAX_ROUNDS - 1:
                self.model.scan.flags |= INCOMPLETE
                break
            most = max(most, self.model.components.count)
            if not self._sweep(min_gain, turn == 0):
                break
            # A search that finds no further line may be going in circles, so the bar then rises without limit.
            min_gain = min(2 * min_gain, self.penalties.line if self.model.components.count > most else INFINITY)
        return True

    def _sweep(self, min_gain: float, first: bool) -> int:
        """After `Model.infer`. Returns at how many places the model changed."""
        self.moves.trials.min_gain = min_gain
        self._first_sweep = first
        self.count = 0
        fill(self._changed, 0.0, 0, self.matched.cells)
        bands = self.model.components.count_of(BROAD)
        changed = self.prune() if first else 0
        if self.model.components.count_of(BROAD) < bands and self.model.shape.exact:
            return changed  # the lines on it must first take up its area
        self.matched.gather(self.model.scan, self.model.fit.window.weight, self.model.scan.residual)
        for j in range(self.model.components.count):
            self._consider_component(j)
        self._consider_residual()
        self._sort()
        self.model.background.project(self.model.scan, 0, self.model.scan.size)
        for s in range(self.count):
            if self.exhausted():
                self.model.scan.flags |= INCOMPLETE
                break
            # With no tolerance nothing is learnt from valid pairs, so they can wait for the sweep that changes nothing.
            valid = not self.sites[s].misfit and self.sites[s].weakness > DOUBTFUL * self.penalties.line
            if not (changed and valid and self.model.shape.exact and not self.model.components.count_of(BROAD)):
                changed += self._visit(self.sites[s])
        return changed

    def _visit(self, site: Site) -> bool:
        room = self.model.components.count < self.max_lines
        if site.misfit and not room:
            self.model.scan.flags |= INCOMPLETE
        # A misfit that a move nearby has since changed must show again.
        outdated = not site.weakness and self._changed[self._cell(site.position)] > 0
        # With no tolerance, a wide misfit is mostly the background's answer to the lines that were missing there.
        if outdated and self.model.shape.exact and site.width > WIDEST_FREE * self._fwhm(site.position):
            return False
        moves: int = 0
        changed = False
        while moves < MAX_MOVES_PER_SITE and self.moves.explore(site, room, not (moves or outdated)):
            changed = True
            self._note_change()
            if not self.moves.trials.improved:  # only refitted, so the same trials would fail again
                break
            moves += 1
            # What has just been found not to pay is not put back.
            room = self.moves.trials.present.count <= self.moves.trials.best.count
            room &= self.model.components.count < self.max_lines
        if site.misfit and not outdated:
            self._misfit_tried[self._cell(site.position)] = 0.0 if moves else site.misfit
        if site.weakness:
            self._weakness_tried[self._cell(site.position)] = 0.0 if moves else site.weakness
        return changed

    def _note_change(self) -> None:
        low = self.model.optics.x[self.model.local.window.low]
        high = self.model.optics.x[self.model.local.window.high - 1]
        fill(self._changed, 1.0, self._cell(low), self._cell(high) + 1)
        fill(self._weakness_tried, 0.0, self._cell(low), self._cell(high) + 1)

    def _fwhm(self, position: float) -> float:
        return 1 / self.model.optics.inverse_fwhm[self.model.optics.nearest_sample(position)]

    def _cell(self, position: float) -> int:
        return min(first_at(self.matched.centre, position, 0, self.matched.cells), self.matched.cells - 1)

    def _nearest(self, j: int) -> tuple[int, float]:
        """The nearer neighbour, and the gap to it in the wider one's widths."""
        line = self.model.components.items[j]
        count = self.model.components.count
        nearest = j
        lower = 1e300
        for other in range(j - 1, j + 2, 2):
            if count > 1 and (self.model.optics.period or 0 <= other < count):
                neighbour = self.model.components.items[(other + count) % count]
                distance = abs(self.model.optics.offset(neighbour.position, line.position))
                gap = distance / max(width_of(line), width_of(neighbour))
                if gap < lower:
                    nearest = (other + count) % count
                    lower = gap
        return nearest, lower

    def _may_merge(self, j: int) -> bool:
        """Of two lines that are each other's nearest, only the weaker one's site tries the merger."""
        line = self.model.components.items[j]
        other, gap = self._nearest(j)
        if gap >= (MERGING_GAP if _wald(line) < DOUBTFUL_IN_BLEND * self.penalties.of_one(line) else CLOSE_GAP):
            return False
        neighbour = self.model.components.items[other]
        if neighbour.kind != line.kind or _wald(neighbour) >= _wald(line):
            return True
        back, _ = self._nearest(other)
        return back != j

    def _consider_component(self, j: int) -> None:
        component = self.model.components.items[j]
        width = width_of(component)
        wald = _wald(component)
        weak = wald < DOUBTFUL * self.penalties.of_one(component) or component.damping > HELD or self._may_merge(j)
        weak |= component.kind == BROAD and own_log_width(component) < MAX_PAIR_LOG_WIDTH
        misfit = 0.0
        if component.kind <= BROAD:
            cell = min(self.matched.first_from(component.position, component.sample), self.matched.cells - 1)
            reach = floor(min(MISFIT_REACH * CELLS_PER_FWHM * width / component.fwhm, 1e6)) + 1
            misfit, freedom = self.matched.smooth_misfit(cell - reach, cell + reach)
            # A wide line has more cells than any one move could mend.
            misfit += self.model.shape.cost(component) - freedom * (1 - exp(-own_log_width(component)))
            penalty = min(self.penalties.line, self.penalties.own_width) + self.penalties.surcharge(component.sample)
            if misfit < PROMISING * penalty + PROMISING * min(freedom, 2 * MISFIT_REACH * CELLS_PER_FWHM):
                misfit = 0.0
        self._add(component.position, width, misfit, 1 + wald if weak else 0.0)

    def _consider_residual(self) -> None:
        """Lines that the model lacks, at each width; and single samples that it misses."""
        for i in range(self.model.scan.size):
            square = self.model.scan.valid_weight[i] * self.model.scan.residual[i] ** 2
            if square > PROMISING * self.penalties.defect * (1 - self.model.scan.leverage[i]) + 4 and self._is_worst(i):
                self._add(self.model.optics.x[i], 1 / self.model.optics.inverse_fwhm[i], square, 0.0)
        while self.matched.count > 2 and self.matched.stride <= exp(self.model.shape.max_log_width):
            self.matched.correlate()
            penalty = self.penalties.of_kind(NARROW if self.matched.stride == 1 else BROAD)
            for k in range(self.matched.count):
                score = self.matched.score[k]
                if score < PROMISING * penalty:
                    continue
                rivals = max(self.matched.score[max(k - 1, 0)], self.matched.score[min(k + 1, self.matched.count - 1)])
                sample = min(self.matched.start[k * self.matched.stride], self.model.scan.size - 1)
                if score >= rivals and score > PROMISING * (penalty + self.penalties.surcharge(sample)):
                    position = self.matched.position(k)
                    self._add(position, self.matched.stride * self._fwhm(position), score, 0.0)
            self.matched.widen()

    def _is_worst(self, i: int) -> bool:
        size = abs(self.model.scan.residual[i])
        left = abs(self.model.scan.residual[max(i - 1, 0)])
        return size >= max(left, abs(self.model.scan.residual[min(i + 1, self.model.scan.size - 1)]))

    def _add(self, position: float, width: float, misfit: float, weakness: float) -> None:
        """Unless it was tried before to no avail. The first sweep tries each line that does not pay its penalty."""
        if not (misfit or weakness):
            return
        cell = self._cell(position)
        must_try = self._first_sweep and weakness <= self.penalties.line
        for other in range(max(cell - 1, 0), min(cell + 2, self.matched.cells)):
            misfit = 0.0 if _alike(misfit, self._misfit_tried[other]) else misfit
            if not must_try and _alike(weakness, self._weakness_tried[other]):
                weakness = 0.0
        if not (misfit or weakness):
            return
        if self.count == len(self.sites):
            with cython.gil:
                self.sites = self._array = np.concatenate([self._array, self._array])
        self.sites[self.count].position = position
        self.sites[self.count].width = width
        self.sites[self.count].misfit = misfit
        self.sites[self.count].weakness = weakness
        self.count += 1

    def _sort(self) -> None:
        """Worst misfit first, then the weakest line. A site within one with more misfit waits for the next sweep."""
        step = self.count // 2
        while step:  # Shell's sort
            for s in range(step, self.count):
                moved = self.sites[s]
                place = s
                while place >= step and _urgency(self.sites[place - step]) < _urgency(moved):
                    self.sites[place] = self.sites[place - step]
                    place -= step
                self.sites[place] = moved
            step //= 2
        fill(self.matched.score, 0.0, 0, self.matched.cells)  # now the width of the site that covers each cell
        kept: int = 0
        for s in range(self.count):
            site = self.sites[s]
            cover = self.matched.score[self._cell(site.position)]
            if site.weakness or not 0.4 * cover < site.width < 8.1 * cover:
                self.sites[kept] = site
                kept += 1
                if site.misfit and not cover:
                    last = self._cell(site.position + site.width) + 1
                    fill(self.matched.score, site.width, self._cell(site.position - site.width), last)
        self.count = kept


def significance_of(component: Component) -> float:
    """Returns by how many sigmas a component is there, after `Model.infer`."""
    return sqrt(min(component.information, max(_wald(component), component.information / MAX_SHARED)))


def _wald(component: Component) -> float:
    return component.area**2 / component.area_variance


def _alike(evidence: float, before: float) -> bool:
    return before / CHANGED < evidence < before * CHANGED


def _urgency(site: Site) -> float:
    return site.misfit if site.misfit else -site.weakness
