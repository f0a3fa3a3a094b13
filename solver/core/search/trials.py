# Compiled by Cython.
"""Tries other readings of one place in the scan, and keeps the one with the lowest objective."""

from typing import Final

import numpy as np

from linestream.solver.core.background.spline import BAND
from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.least_squares import NO_GOAL, Fit
from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, Indices, copy, floor
from linestream.solver.core.records import AREA, BROAD, LOG_WIDTH, STEP, Component, Site
from linestream.solver.core.search.penalties import Penalties
from linestream.solver.core.shape.kernel import width_of

FREE_REACH: Final = 1.3  # summed widths within which two lines are fitted together: their overlap is 1 % there
EXACT_FREE_REACH: Final = 1.8  # lines that cannot change shape pass a missing line's pull on to their neighbours
MAX_FREE: Final = 7
WIDEST_FREE: Final = 4.0  # site widths; a wider line is as good as background to the site
WINDOW_REACH: Final = 4.0  # widths beyond each free line
MISFIT_REACH: Final = 1.5  # widths
MISFIT_OF_NOISE: Final = 6.0  # nine cells, less what a line takes up
# A reading that is worse by less than this is a rival: odds of 55 to 1, and more as far as errors of shape decide.
RIVAL_MARGIN: Final = 8.0
RIVAL_SHAPE_MARGIN: Final = 15.0
MAX_STEPS: Final = 16
CONVERGED: Final = 0.1


class Trials:
    model: Model
    fit: Fit
    penalties: Penalties

    present: ComponentList  # the free components, refitted
    present_objective: float
    residual: Floats  # (samples,) of `present`, valid within the window
    best_objective: float
    best_residual: Floats
    best_penalty: float
    best: ComponentList
    improved: bool  # some trial has beaten the present reading
    min_gain: float  # keeps two readings that fit alike from replacing each other for ever

    _free: ComponentList  # as they stand in the model
    _slots: Indices  # their places there
    _refit_gain: float
    _rival_margin: float
    _present_change: Floats
    _best_change: Floats

    def __init__(self, model: Model, penalties: Penalties) -> None:
        self.model = model
        self.fit = model.local
        self.penalties = penalties
        self._free = ComponentList(MAX_FREE + 1)
        self._slots = np.zeros(MAX_FREE + 1, np.intp)
        self.present = ComponentList(MAX_FREE + 1)
        self.best = ComponentList(MAX_FREE + 4)
        self.residual, self.best_residual = np.zeros((2, model.scan.padded))
        self._present_change = self.fit.background_prior.new_change()
        self._best_change = self.fit.background_prior.new_change()

    def open(self, site: Site) -> bool:
        """Frees the components around a site, and refits them. False if that fails."""
        self._choose_free(site)
        low, high = self.model.optics.span(site.position, WINDOW_REACH * site.width)
        if self.model.background.is_spline and high > low:  # room for a step
            interval = self.model.background.interval[self.model.optics.nearest_sample(site.position)]
            begin, end = self.model.background.covered(interval + 1, interval + 3)
            low = min(low, begin)
            high = max(high, end)
        for j in range(self._free.count):
            begin, end = self._window_for(self._free.items[j])
            low = min(low, begin)
            high = max(high, end)
        if high <= low:
            return False
        self.fit.window.open(self._free, low, high)
        self._note_fixed_steps()
        self.fit.start_from(self._free)
        if not self.fit.run(MAX_STEPS, CONVERGED, NO_GOAL):
            return False
        self.present.assign(self.fit.components)
        self.present_objective = self.fit.cost + self.penalties.of(self.present)
        self.best_objective = self.present_objective - self.min_gain
        self.improved = False
        sample = self.model.optics.nearest_sample(site.position)
        self._rival_margin = RIVAL_MARGIN + RIVAL_SHAPE_MARGIN * self.model.scan.shape_share[sample]
        self._refit_gain = self.fit.first_cost - self.fit.cost
        self.best.assign(self.present)
        copy(self._best_change, self.fit.change, 0, self.fit.background_prior.length)
        self._infer()
        copy(self.residual, self.fit.residual, self.fit.window.low, self.fit.window.high)
        copy(self._present_change, self.fit.change, 0, self.fit.background_prior.length)
        return True

    def _infer(self) -> None:
        if not self.present.count:
            return
        self.fit.invert()
        for j in range(self.present.count):
            row = self.fit.jacobian.columns[j].row
            self.present.items[j].area_variance = self.fit.system.variance(row + AREA) or NO_GOAL
            if self.present.items[j].parameters > LOG_WIDTH:
                self.present.items[j].log_width_variance = self.fit.system.variance(row + LOG_WIDTH)

    def wald(self, j: int) -> float:
        """About what the objective would rise by without a free component."""
        return self.present.items[j].area ** 2 / self.present.items[j].area_variance

    def misfit(self, site: Site, residual: Floats) -> float:
        """The χ² of the residual's means over thirds of a site's width."""
        total = 0.0
        low = self.model.optics.first_sample(site.position - MISFIT_REACH * site.width)
        for part in range(1, floor(6 * MISFIT_REACH) + 1):
            high = self.model.optics.first_sample(site.position + (part / 3 - MISFIT_REACH) * site.width)
            pull = 0.0
            weight = 0.0
            for i in range(low, high):
                pull += self.model.scan.valid_weight[i] * residual[i]
                weight += self.model.scan.valid_weight[i]
            total += pull * pull / weight if weight else 0.0
            low = high
        return total

    def _note_fixed_steps(self) -> None:
        if not self.model.background.is_spline:
            return
        first = self.model.components.first_from(
            self.model.background.knots[max(self.fit.background_prior.first - 2 * BAND, 0)]
        )
        end = self.model.background.knots[
            min(self.fit.background_prior.last + 2 * BAND, self.model.background.size - 1)
        ]
        for j in range(first, self.model.components.first_from(end)):
            fixed = self.model.components.items[j].kind == STEP
            for free in range(self._free.count if fixed else 0):
                fixed &= self.index_in_model(free) != j
            if fixed:
                self.fit.background_prior.hold_step(self.model.components.items[j])

    def _window_for(self, component: Component) -> tuple[int, int]:
        if component.kind == STEP:
            return self.model.background.step_span(component.sample)
        return self.model.optics.span(component.position, WINDOW_REACH * width_of(component))

    def _choose_free(self, site: Site) -> None:
        """The nearest components that overlap the site, walking outward from it."""
        self._free.count = 0
        reach = EXACT_FREE_REACH if self.model.shape.exact else FREE_REACH
        count = self.model.components.count
        right: int = self.model.components.first_from(site.position)
        left: int = right - 1
        for _ in range(count):
            to_left = self._distance(left, site)
            to_right = self._distance(right, site)
            if min(to_left, to_right) > reach * (1 + WIDEST_FREE) * site.width or self._free.count == MAX_FREE:
                break
            component = self.model.components.items[((left if to_left < to_right else right) + count) % count]
            width = width_of(component)
            if width < WIDEST_FREE * site.width and min(to_left, to_right) < reach * (width + site.width):
                self._free.append(component)
            left -= to_left < to_right
            right += to_left >= to_right

    def _distance(self, j: int, site: Site) -> float:
        count = self.model.components.count
        if not (self.model.optics.period or 0 <= j < count):
            return NO_GOAL
        return abs(self.model.optics.offset(self.model.components.items[(j + count) % count].position, site.position))

    def begin(self) -> None:
        """Starts a trial from the present reading; edit `fit.components`, then call `finish`."""
        self.fit.components.assign(self.present)
        copy(self.fit.change, self._present_change, 0, self.fit.background_prior.length)

    def finish(self) -> None:
        self.offer(self.run(0.0))

    def run(self, slack: float) -> float:
        """Fits the trial, and returns its objective. It is given up if it cannot come within `slack` of the best."""
        penalty = self.penalties.of(self.fit.components)
        self.fit.run(MAX_STEPS, CONVERGED, self.best_objective + slack - penalty)
        if self._drop_collapsed():
            penalty = self.penalties.of(self.fit.components)
            self.fit.run(MAX_STEPS, CONVERGED, self.best_objective + slack - penalty)
        if self.fit.cost - self.fit.expected_gain + penalty < self.present_objective + self._rival_margin:
            self._note_rival()
        return self.fit.cost + penalty

    def _note_rival(self) -> None:
        """Notes on each free line how the trial that was run last, which fits nearly as well, reads it."""
        for j in range(self.present.count):
            line = self.present.items[j]
            width = width_of(line)
            area = 0.0
            shift = 0.0
            for k in range(self.fit.components.count):
                other = self.fit.components.items[k]
                distance = abs(self.model.optics.offset(other.position, line.position))
                if (
                    other.kind <= BROAD
                    and distance < 0.5 * width
                    and abs(other.area - line.area) < abs(area - line.area)
                ):
                    area = other.area
                    shift = distance
            own = self.index_in_model(j)
            self.model.components.items[own].rival_area = max(
                self.model.components.items[own].rival_area, abs(area - line.area)
            )
            self.model.components.items[own].rival_shift = max(self.model.components.items[own].rival_shift, shift)

    def run_to_the_end(self) -> None:
        self.fit.run(MAX_STEPS, CONVERGED, NO_GOAL)

    def impose(self) -> bool:
        """Puts the trial that was run last into the model, whatever its objective."""
        self._keep()
        return self.close()

    def _keep(self) -> None:
        self.improved = True
        self.best.assign(self.fit.components)
        copy(self.best_residual, self.fit.residual, self.fit.window.low, self.fit.window.high)
        copy(self._best_change, self.fit.change, 0, self.fit.background_prior.length)

    def offer(self, objective: float) -> None:
        """Keeps the trial that was run last if it is the best so far."""
        if objective < self.best_objective:
            self.best_objective = objective
            self.best_penalty = objective - self.fit.cost
            self._keep()

    def _drop_collapsed(self) -> bool:
        """A move may leave a neighbour with nothing to explain, and should not be charged for it."""
        count = self.fit.components.count
        for j in range(count - 1 if self.fit.cost < self.best_objective else -1, -1, -1):
            line = self.fit.components.items[j]
            information = line.area**2 * self.fit.system.diagonal(self.fit.jacobian.columns[j].row)
            if (
                line.kind <= BROAD
                and information < self.penalties.of_kind(line.kind)
                and not self.penalties.is_needed(line)
            ):
                self.fit.components.remove(j)
        return self.fit.components.count < count

    def close(self) -> bool:
        """Puts the best trial into the model if it beats the present reading, and returns whether it did."""
        if not (self.improved or self._refit_gain > 2 * self.min_gain):
            return False
        for j in range(self.best.count):
            self.best.items[j].rival_area = 0.0
            self.best.items[j].rival_shift = 0.0
            if self.best.items[j].kind <= BROAD:
                self.model.shape.locate(self.best, j)
        self.model.add_to_residual(self._free, 1.0)
        self.model.add_to_residual(self.best, -1.0)
        self._replace_free()
        self.model.shift_background(self._best_change, self.fit.background_prior)
        return True

    def _replace_free(self) -> None:
        """Overwrites as many components as it can, since each removal or insertion moves all the later ones."""
        for j in range(self.best.count, self._free.count):
            self.model.components.remove(self.index_in_model(j))
        kept = min(self.best.count, self._free.count)
        for j in range(kept):
            self._slots[j] = self.index_in_model(j)
        for j in range(kept):
            self.model.components.items[self._slots[j]] = self.best.items[j]
        for j in range(kept, self.best.count):
            self.model.components.append(self.best.items[j])
        self.model.components.sort()

    def was(self, free: int) -> Component:
        """A free component as it stands in the model."""
        return self._free.items[free]

    def index_in_model(self, free: int) -> int:
        j = self.model.components.first_from(self._free.items[free].position)
        while (
            j < self.model.components.count - 1 and self.model.components.items[j].area != self._free.items[free].area
        ):
            j += 1
        return j
