# Compiled by Cython.
"""The objective, but for the penalties, as a function of some components and the background on a window of samples.

The whole scan is just the widest window.
"""

from typing import Final

import numpy as np

from linestream.solver.core.background.spline import BAND, Background
from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.background_prior import BackgroundPrior
from linestream.solver.core.fit.jacobian import Jacobian
from linestream.solver.core.numerics.lanes import LANES, at_least, broadcast, lane_sum, load, round_down, round_up
from linestream.solver.core.numerics.primitives import Floats, copy
from linestream.solver.core.numerics.skyline import Skyline
from linestream.solver.core.records import LOG_WIDTH, POSITION, SKEW, STEP, WINGS, Normal
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics, width_of
from linestream.solver.core.shape.prior import ShapePrior

TOO_LARGE: Final = 1e300


class Window:
    scan: Samples
    background: Background
    shape: ShapePrior
    jacobian: Jacobian
    background_prior: BackgroundPrior
    system: Skyline

    low: int  # in whole lanes
    high: int
    whole: bool  # all components are free
    weight: Floats  # (samples,) a clipped sample has none while the model is above it
    _target: Floats  # what the free components and the background's change have to explain

    def __init__(self, optics: Optics, scan: Samples, background: Background, shape: ShapePrior) -> None:
        self.scan = scan
        self.background = background
        self.shape = shape
        self.jacobian = Jacobian(optics, scan, background)
        self.background_prior = BackgroundPrior(background, scan)
        self.system = Skyline()
        self.weight, self._target = np.zeros((2, scan.padded))

    def open(self, free: ComponentList, low: int, high: int) -> None:
        """`free` are the components of the scan's present model that are fitted anew, or replaced."""
        self._cover(round_down(low), round_up(high))
        self.whole = False
        copy(self._target, self.scan.residual, self.low, self.high)
        if self.jacobian.evaluate(free, self.low, self.high):
            for j in range(free.count):
                self.jacobian.add_curve(j, free.items[j].area, self._target)

    def open_whole(self) -> None:
        self._cover(0, self.scan.padded)
        self.whole = True
        copy(self._target, self.scan.values, 0, self.high)
        self.background.add_curve(self.background.coefficients, 0, -1.0, self._target, 0, self.high)

    def _cover(self, low: int, high: int) -> None:
        self.low = low
        self.high = high
        self.background_prior.open(low, high)
        copy(self.weight, self.scan.valid_weight, low, high)

    def evaluate(self, components: ComponentList, change: Floats, residual: Floats) -> float:
        """Up to a constant of the window, or TOO_LARGE. Fills `residual` within the window."""
        if not self.jacobian.evaluate(components, self.low, self.high):
            return TOO_LARGE
        copy(residual, self._target, self.low, self.high)
        self.background.add_curve(change, self.background_prior.at, -1.0, residual, self.low, self.high)
        cost = self.background_prior.cost(change, components)
        for j in range(components.count):
            self.jacobian.add_curve(j, -components.items[j].area, residual)
            shaped = components.items[j].parameters > LOG_WIDTH
            components.items[j].width = width_of(components.items[j])
            components.items[j].shape_cost = self.shape.cost(components.items[j]) if shaped else 0.0
            cost += components.items[j].shape_cost
        self.jacobian.work += 16.0 * (self.high - self.low)
        return cost + self.misfit(residual, self.low, self.high)

    def misfit(self, residual: Floats, low: int, high: int) -> float:
        """χ², of whole lanes."""
        total = broadcast(0.0)
        for i in range(low, high, LANES):
            counted = at_least(load(residual, i), load(self.scan.min_residual, i))
            total += load(self.scan.weight, i) * counted * counted
        return lane_sum(total)

    def assemble(self, components: ComponentList, residual: Floats) -> bool:
        """The normal equations at the state that was evaluated last. False if they are too large."""
        if not self.jacobian.arrange(self.system, self.background_prior.first, self.background_prior.last):
            return False
        for k in range(self.scan.clipped_count):
            i = self.scan.clipped_samples[k]
            self.weight[i] = self.scan.weight[i] if residual[i] > 0 else 0.0
        self.jacobian.accumulate(self.system, self.weight, residual)
        self.background_prior.assemble(self.system, self.jacobian, self.weight, residual, self.low, self.high)
        for j in range(components.count):
            if components.items[j].kind == STEP:
                self.background_prior.assemble_step(self.system, self.jacobian, components, j)
            elif components.items[j].parameters > POSITION:
                self._add_priors(components, j)
        for k in range(self.scan.clipped_count):
            i = self.scan.clipped_samples[k]
            if self.low <= i < self.high and self.weight[i]:
                self._add_clipped_sample(i)
        return True

    def _add_priors(self, components: ComponentList, j: int) -> None:
        row = self.jacobian.columns[j].row
        self._add_to_diagonal(row + POSITION, 1 / components.items[j].width ** 2)  # keeps a vanishing line in place
        if components.items[j].parameters > LOG_WIDTH:
            log_width, wings, skew = self.shape.priors(components.items[j])
            self._add_prior(row + LOG_WIDTH, components.items[j].log_width, log_width)
            self._add_prior(row + WINGS, components.items[j].wings, wings)
            self._add_prior(row + SKEW, components.items[j].skew, skew)

    def _add_prior(self, row: int, value: float, prior: Normal) -> None:
        self.system.vector[row] -= (value - prior.mean) * (1 / prior.variance)
        self._add_to_diagonal(row, 1 / prior.variance)

    def _add_to_diagonal(self, row: int, value: float) -> None:
        self.system.matrix[self.system.origin[row] + LANES * row] += value

    def _add_clipped_sample(self, i: int) -> None:
        first, last = self.background.touching(i, i + 1)
        for a in range(first, last):
            weighted = self.weight[i] * self.background.values[BAND * i + a - first]
            for b in range(first, a + 1):
                value = weighted * self.background.values[BAND * i + b - first]
                self.system.add(self.jacobian.coefficient_row[a], self.jacobian.coefficient_row[b], value)
