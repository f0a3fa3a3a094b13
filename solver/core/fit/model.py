# Compiled by Cython.
"""The present reading of a scan: its components and background, fitted as a whole or changed in one window."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.background.spline import BAND, Background
from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.background_prior import BackgroundPrior
from linestream.solver.core.fit.least_squares import NO_GOAL, Fit
from linestream.solver.core.fit.leverage import Leverage
from linestream.solver.core.numerics.primitives import Floats, add_scaled, copy, fill
from linestream.solver.core.records import AREA, BROAD, LOG_WIDTH, NARROW, POSITION, SKEW, STEP, WINGS, Component
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics, width_of
from linestream.solver.core.shape.prior import ShapePrior

MIN_BAND_WIDTH: Final = 3.0  # FWHM, from which the spline can follow a line's profile in part
LINES_IN_BACKGROUND: Final = 4
FIRST_NEGLIGIBLE: Final = 1e-4  # the seeds are far less exact than this
PLAIN_STEP_SIGMAS: Final = 2.0  # of one sample
KEPT_STEP_SIGMAS: Final = 2.0  # of its fitted height


class Model:
    optics: Optics
    scan: Samples
    background: Background
    shape: ShapePrior
    fit: Fit  # of the whole scan
    local: Fit  # of one window
    components: ComponentList  # sorted by position
    continuum: Floats  # (samples,) the background with its steps, as of `trace_continuum`
    _leverage: Leverage
    _column: Floats
    _shift: Floats

    def __init__(self, tables: Any, basis: Any, rules: Any) -> None:
        self.optics = Optics(tables)
        self.scan = Samples(self.optics.size, self.optics.padded)
        self.background = Background(basis)
        self.shape = ShapePrior(self.optics, self.scan, rules)
        self.fit = Fit(self.optics, self.scan, self.background, self.shape)
        self.local = Fit(self.optics, self.scan, self.background, self.shape)
        self._leverage = Leverage(self.fit.jacobian, self.fit.system)
        self.components = ComponentList(16)
        self.continuum, self._column = np.zeros((2, self.optics.padded))
        self._shift = np.zeros(self.background.size + BAND)

    def refit(self, max_steps: int, converged: float) -> bool:
        """Fits everything at once, until a step would gain under `converged` a line. False if that is too large."""
        for j in range(self.components.count):
            if self.components.items[j].kind <= BROAD:
                self.shape.locate(self.components, j)
        self.components.sort()
        self.fit.window.open_whole()
        self.fit.start_from(self.components)
        if not self.fit.run(max_steps, converged * (self.components.count + LINES_IN_BACKGROUND), NO_GOAL):
            return False
        self.components.assign(self.fit.components)
        add_scaled(
            self.background.coefficients, 0, 1.0, self.fit.change, self.fit.background_prior.at, self.background.size
        )
        copy(self.scan.residual, self.fit.residual, 0, self.scan.size)
        return True

    def fit_and_infer(self, max_steps: int, converged: float) -> bool:
        if not self.refit(max_steps, converged):
            return False
        self.infer()
        return True

    def infer(self) -> None:
        """After `refit`: the variances of the components' parameters, and the samples' leverage."""
        self.fit.invert()
        for j in range(self.components.count):
            component = self.components.items[j]
            row = self.fit.jacobian.columns[j].row
            alone = self.fit.system.diagonal(row)
            self.components.items[j].row = row
            self.components.items[j].information = alone * component.area**2
            self.components.items[j].area_variance = self.fit.system.variance(row + AREA) or NO_GOAL
            if component.parameters > POSITION and not (len(self.optics.edges) and component.kind == NARROW):
                self.components.items[j].position_variance = (
                    self.fit.system.variance(row + POSITION) or width_of(component) ** 2
                )
            if component.parameters > LOG_WIDTH:
                self.components.items[j].log_width_variance = self.fit.system.variance(row + LOG_WIDTH)
                self.components.items[j].wings_variance = self.fit.system.variance(row + WINGS)
                self.components.items[j].skew_variance = self.fit.system.variance(row + SKEW)
        self._leverage.find(self.fit.window.weight, self.scan.leverage)
        self.components.sort()

    def trace_continuum(self) -> None:
        fill(self.continuum, 0.0, 0, self.scan.padded)
        self.background.add_curve(self.background.coefficients, 0, 1.0, self.continuum, 0, self.scan.padded)
        for j in range(self.components.count):
            step = self.components.items[j]
            if step.kind == STEP:
                low, high = self.background.step_span(step.sample)
                self.background.step_column(step.sample, self._column, 0, low, high)
                add_scaled(self.continuum, low, step.area, self._column, 0, high - low)

    def trace_smooth_signal(self, out: Floats) -> None:
        """Writes the scan less all its components, steps included."""
        self.trace_continuum()
        j: int = 0
        steps = 0.0
        for i in range(self.scan.size):
            while j < self.components.count and self.components.items[j].sample <= i:
                steps += self.components.items[j].area if self.components.items[j].kind == STEP else 0.0
                j += 1
            out[i] = self.scan.residual[i] + self.continuum[i] - steps

    def is_plain_step(self, step: Component) -> bool:
        """A flexible spline could follow such a step cheaply, but not its overshoot, which would become a line."""
        if not (step.seeded and self.shape.tolerance):
            return False
        return step.area**2 > max(
            PLAIN_STEP_SIGMAS**2 * self._noise(step.sample),
            KEPT_STEP_SIGMAS**2 * step.area_variance,
        )

    def _noise(self, sample: int) -> float:
        """The detector's variance."""
        return (1 - self.scan.shape_share[sample]) / max(self.scan.weight[sample], 1e-300)

    def start_residual(self) -> None:
        """For the seeds, with no background yet."""
        copy(self.scan.residual, self.scan.values, 0, self.scan.padded)
        self.scan.negligible = FIRST_NEGLIGIBLE
        self.add_to_residual(self.components, -1.0)

    def adopt(self, components: ComponentList) -> None:
        self.add_to_residual(components, -1.0)
        for j in range(components.count):
            self.components.append(components.items[j])
        self.components.sort()

    def add_to_residual(self, components: ComponentList, sign: float) -> None:
        low, high = self.add_curves(components, sign, self.scan.residual)
        if high > low:
            self.background.project(self.scan, low, high)

    def add_curves(self, components: ComponentList, sign: float, out: Floats) -> tuple[int, int]:
        """Returns the range of samples that has changed."""
        low = self.scan.size
        high: int = 0
        if not self.local.jacobian.evaluate(components, 0, self.scan.padded):
            return low, high
        for j in range(components.count):
            self.local.jacobian.add_curve(j, sign * components.items[j].area, out)
            low = min(low, self.local.jacobian.columns[j].low)
            high = max(high, self.local.jacobian.columns[j].high)
        return low, high

    def shift_background(self, change: Floats, free: BackgroundPrior) -> None:
        """Adds a change of the free coefficients, and keeps the residual up to date."""
        low, high = self.background.covered(free.first, free.last)
        add_scaled(self.background.coefficients, free.first, 1.0, change, free.at + free.first, free.last - free.first)
        fill(self._shift, 0.0, self.background.interval[low], self.background.interval[high - 1] + BAND)
        add_scaled(self._shift, free.first, 1.0, change, free.at + free.first, free.last - free.first)
        self.background.add_curve(self._shift, 0, -1.0, self.scan.residual, low, high)
        self.background.project(self.scan, low, high)


def is_band(line: Component) -> bool:
    return line.kind == BROAD and width_of(line) > MIN_BAND_WIDTH * line.fwhm
