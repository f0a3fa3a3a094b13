# Compiled by Cython.
"""The priors on each line's width, wings and skew: from the calibration's tolerance and the scan's other lines."""

from typing import Any, Final

from linestream.solver.core.components import ComponentList
from linestream.solver.core.numerics.primitives import INFINITY, Floats, clamp, exp, floor, log, sqrt
from linestream.solver.core.records import (
    AREA,
    BROAD,
    LOG_WIDTH,
    MAX_PARAMETERS,
    NARROW,
    POSITION,
    SKEW,
    WINGS,
    Component,
    Normal,
    Normals,
    array_of,
)
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics, kept_shape
from linestream.solver.core.shape.trend import Trend

# The tolerance's variance is shared between the three smooth errors of shape and the rest, which shape_error.py takes.
SMOOTH_SHARE: Final = 0.2
ROUGH_SHARE: Final = 1 - 3 * SMOOTH_SHARE
# The rms change of a Gaussian within one FWHM, over its peak, for a unit of each parameter
LOG_WIDTH_EFFECT: Final = 0.43
WINGS_EFFECT: Final = 0.2
SKEW_EFFECT: Final = 0.53
LOG_WIDTH_SCATTER: Final = 0.7  # of that: a calibration fits the widths best, so single lines differ least in them
# An instrument changes as a whole by more than its lines differ: at the default tolerance, by 15 % in width.
COMMON_OVER_SINGLE: Final = 5.0
MIN_COMMON_TOLERANCE: Final = 0.015  # however good the calibration, the focus can move
MAX_COMMON_TOLERANCE: Final = 0.05

# Further errors of shape, in tolerances
CLIPPED_ERROR: Final = 2.0
MAX_ERROR_BEYOND: Final = 3.0  # of a line far beyond the calibration's lines
EXTRAPOLATION_LENGTH: Final = 0.25  # of the calibrated span: how far beyond it the error takes to grow

OWN_LOG_WIDTH_RANGE: Final = 2.5  # a broad line's width is all but free
OWN_LOG_WIDTH_SCALE: Final = 0.6  # but slight broadening is commonest: in the mean, to twice the instrument's width
OWN_WINGS_MEAN: Final = 0.7  # collisions and lifetimes give Lorentzian widths, and most bands are partly so
OWN_WINGS_SIGMA: Final = 0.3
GAUSSIAN_COST: Final = (OWN_WINGS_MEAN / OWN_WINGS_SIGMA) ** 2
OWN_SKEW_PER_TOLERANCE: Final = 2.0
OUTSIDE: Final = 1.5  # widths by which a line may stand beyond the scan
MIN_LOG_WIDTH: Final = -1.2  # three tenths of the calibrated width
MAX_SKEW: Final = 0.4  # beyond this, the profile would dip below zero by a tenth of its peak
# The furthest that one step of a fit may go: about as far as a profile stays linear in each parameter.
POSITION_STEP: Final = 0.4  # widths
SHAPE_STEP: Final = 0.4
MIN_AREA_KEPT: Final = 0.1
CLEAR_OUTLIER: Final = 0.01  # membership under which a line starts the search as a broad one


class ShapePrior:
    optics: Optics
    scan: Samples
    tolerance: float
    exact: bool  # narrow lines have just the calibrated shape
    calibrated_from: float
    calibrated_to: float
    max_log_width: float
    _min_wings: float
    log_width: Trend
    wings: Trend
    skew: Trend
    _broad: Normals
    _unchanged: Normals

    def __init__(self, optics: Optics, scan: Samples, rules: Any) -> None:
        self.optics = optics
        self.scan = scan
        self.calibrated_from, self.calibrated_to = rules.calibrated_span
        self.max_log_width = log(rules.widest_line)
        self.log_width = Trend(OWN_LOG_WIDTH_SCALE)
        self.wings = Trend(0.0)
        self.skew = Trend(0.0)
        self._unchanged = array_of("Normal", 1)
        self._broad = array_of("Normal", 3)
        self._broad[0].variance = OWN_LOG_WIDTH_RANGE**2
        self._broad[1].mean = OWN_WINGS_MEAN
        self._broad[1].variance = OWN_WINGS_SIGMA**2
        self.set_tolerance(rules.tolerance)

    def set_tolerance(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.exact = not tolerance or len(self.optics.edges) > 0
        # A line may lose the wings that the calibration gives it, but other lines must not fill wings below zero.
        self._min_wings = -self.optics.lorentzian_share() - tolerance
        single = sqrt(SMOOTH_SHARE) * max(tolerance, 1e-6)
        common = COMMON_OVER_SINGLE * sqrt(SMOOTH_SHARE) * clamp(tolerance, MIN_COMMON_TOLERANCE, MAX_COMMON_TOLERANCE)
        self.log_width.set_prior(common / LOG_WIDTH_EFFECT, LOG_WIDTH_SCATTER * single / LOG_WIDTH_EFFECT)
        self.wings.set_prior(common / WINGS_EFFECT, single / WINGS_EFFECT)
        self.skew.set_prior(common / SKEW_EFFECT, single / SKEW_EFFECT)

    def forget(self) -> None:
        self.log_width.forget()
        self.wings.forget()
        self.skew.forget()

    def add(self, components: ComponentList, kind: int, position: float, area: float) -> None:
        """Appends a component. A line gets the shape that is usual at its place."""
        if not components.reserve(components.count + 1):
            return
        j = components.count
        components.count += 1
        components.items[j].position = position
        components.items[j].area = area
        components.items[j].log_width = 0.0
        components.items[j].information = 0.0
        components.items[j].seeded = False
        components.items[j].area_variance = 0.0
        components.items[j].position_variance = 0.0
        self.locate(components, j)
        place = self._place(position)
        self._set_priors(components, j, self.log_width.at(place), self.wings.at(place), self.skew.at(place))
        self.set_kind(components, j, kind)

    def set_kind(self, components: ComponentList, j: int, kind: int) -> None:
        """Also gives the line the shape that its kind starts from. The caller sets a broad line's width."""
        line = components.items[j]
        shaped = kind == BROAD or (kind == NARROW and not self.exact)
        components.items[j].kind = kind
        components.items[j].log_width_variance = 0.0
        components.items[j].wings_variance = 0.0
        components.items[j].skew_variance = 0.0
        components.items[j].parameters = MAX_PARAMETERS if shaped else POSITION + 1 if kind == NARROW else 1
        components.items[j].log_width = line.usual_log_width.mean if shaped else 0.0
        components.items[j].wings = OWN_WINGS_MEAN if kind == BROAD else line.usual_wings.mean if shaped else 0.0
        components.items[j].skew = line.usual_skew.mean if shaped else 0.0
        components.items[j].unresolved = False
        components.items[j].scans = 0
        components.items[j].significance = 0.0
        components.items[j].rival_area = 0.0
        components.items[j].rival_shift = 0.0

    def hold_to_calibration(self, components: ComponentList, j: int) -> None:
        """Makes it a narrow line of the calibrated shape, with no more freedom than single lines have."""
        self._set_priors(components, j, self._unchanged[0], self._unchanged[0], self._unchanged[0])
        self.set_kind(components, j, NARROW)

    def locate(self, components: ComponentList, j: int) -> None:
        """Renews what a component takes from its place, and keeps its width."""
        position = components.items[j].position
        if self.optics.period:
            position -= self.optics.period * floor(position / self.optics.period)
        sample = self.optics.nearest_sample(position)
        fwhm = 1 / self.optics.inverse_fwhm[sample]
        if components.items[j].log_width and components.items[j].kind == BROAD:
            components.items[j].log_width += log(components.items[j].fwhm / fwhm)
        components.items[j].position = position
        components.items[j].sample = sample
        components.items[j].fwhm = fwhm
        components.items[j].extra_error = CLIPPED_ERROR if self.scan.clipped[sample] else self.extra_error_at(position)

    def extra_error_at(self, position: float) -> float:
        """Returns the error of shape, in tolerances, that comes of lying beyond the calibration's lines."""
        beyond = max(self.calibrated_from - position, position - self.calibrated_to, 0.0)
        length = EXTRAPOLATION_LENGTH * max(self.calibrated_to - self.calibrated_from, 1.0)
        return MAX_ERROR_BEYOND * min(beyond / length, 1.0)

    def priors(self, line: Component) -> tuple[Normal, Normal, Normal]:
        """Of its stretch, wings and skew."""
        if line.kind == NARROW:
            return line.usual_log_width, line.usual_wings, line.usual_skew
        self._broad[0].mean = line.usual_log_width.mean
        self._broad[2].mean = line.usual_skew.mean
        self._broad[2].variance = line.usual_skew.variance + (OWN_SKEW_PER_TOLERANCE * self.tolerance) ** 2
        return self._broad[0], self._broad[1], self._broad[2]

    def bound_steps(self, line: Component, lower: Floats, upper: Floats, row: int) -> None:
        """Sets by how much each parameter of a line may change in one step, from `row` on."""
        lower[row + AREA] = (MIN_AREA_KEPT - 1) * line.area
        upper[row + AREA] = INFINITY
        step = POSITION_STEP * line.width
        outside = INFINITY if self.optics.period else OUTSIDE * line.width
        lower[row + POSITION] = clamp(-outside - line.position, -step, step)
        upper[row + POSITION] = clamp(self.optics.x[self.optics.size - 1] + outside - line.position, -step, step)
        if line.parameters <= LOG_WIDTH:
            return
        broad = line.kind == BROAD
        lower[row + LOG_WIDTH] = _within_step((line.usual_log_width.mean if broad else MIN_LOG_WIDTH) - line.log_width)
        upper[row + LOG_WIDTH] = _within_step(self.max_log_width - line.log_width)
        lower[row + WINGS] = _within_step((0.0 if broad else self._min_wings) - line.wings)
        upper[row + WINGS] = _within_step((1 / max(1 - kept_shape(line), 0.8) if broad else 1.0) - line.wings)
        lower[row + SKEW] = _within_step(-MAX_SKEW - line.skew)
        upper[row + SKEW] = _within_step(MAX_SKEW - line.skew)

    def cost(self, line: Component) -> float:
        """−2 ln of the priors on a component's shape, from their peaks."""
        if line.parameters <= LOG_WIDTH:
            return 0.0
        log_width, wings, skew = self.priors(line)
        return _square(line.log_width, log_width) + _square(line.wings, wings) + _square(line.skew, skew)

    def learn(self, components: ComponentList, first_time: bool) -> None:
        """Fits the trends to the lines as last fitted, and gives each line its priors from the others."""
        count = components.count
        if self.exact or not (self.log_width.resize(count) and self.wings.resize(count) and self.skew.resize(count)):
            return
        for j in range(count):
            line = components.items[j]
            self._observe(self.log_width, j, line, line.log_width, line.log_width_variance, line.usual_log_width)
            self._observe(self.wings, j, line, line.wings, line.wings_variance, line.usual_wings)
            self._observe(self.skew, j, line, line.skew, line.skew_variance, line.usual_skew)
            if line.kind == BROAD and line.log_width_variance:
                self.log_width.measured[j] = line.log_width
                self.log_width.variance[j] = (
                    line.log_width_variance + (line.extra_error * self.log_width.usual_scatter) ** 2
                )
                self.log_width.credence[j] = 1.0
        self.log_width.fit()
        for j in range(count):
            self.wings.credence[j] *= self.log_width.membership[j]
            self.skew.credence[j] *= self.log_width.membership[j]
        self.wings.fit()
        self.skew.fit()
        for j in range(count):
            self._set_priors(components, j, self.log_width.without(j), self.wings.without(j), self.skew.without(j))
            line = components.items[j]
            excess = line.log_width - line.usual_log_width.mean
            too_wide = self.log_width.credence[j] > 0 and self.log_width.membership[j] < CLEAR_OUTLIER and excess > 0
            if first_time and line.kind == NARROW and too_wide:
                self.set_kind(components, j, BROAD)
                components.items[j].log_width = line.log_width

    def width_ratio(self, components: ComponentList) -> float:
        """The instrument's width over the calibrated one, averaged over the lines that show it."""
        total = 0.0
        weights = 0.0
        for j in range(self.log_width.count):
            weight = self.log_width.membership[j] / (self.log_width.variance[j] + self.log_width.scatter)
            total += weight * self.log_width.at(self.log_width.place[j]).mean
            weights += weight
        return exp(total / weights) if weights > 0 and components.count else 1.0

    def _observe(self, trend: Trend, j: int, line: Component, value: float, variance: float, prior: Normal) -> None:
        """What the samples alone say of a parameter: its posterior divided by its prior."""
        precision = (
            1 / variance - 1 / prior.variance
            if line.kind == NARROW and variance > 0 and prior.variance > variance
            else 0.0
        )
        informative = precision * trend.level_sigma**2 > 1 and line.area**2 > 9 * line.area_variance
        trend.place[j] = self._place(line.position)
        trend.credence[j] = 1.0 if informative else 0.0
        trend.measured[j] = (value / variance - prior.mean / prior.variance) / precision if informative else 0.0
        trend.variance[j] = 1 / precision + (line.extra_error * trend.usual_scatter) ** 2 if informative else 1.0

    def _set_priors(self, components: ComponentList, j: int, log_width: Normal, wings: Normal, skew: Normal) -> None:
        extra_error = components.items[j].extra_error
        components.items[j].usual_log_width.mean = clamp(log_width.mean, MIN_LOG_WIDTH, self.max_log_width)
        components.items[j].usual_wings.mean = clamp(wings.mean, self._min_wings, 1.0)
        components.items[j].usual_skew.mean = clamp(skew.mean, -MAX_SKEW, MAX_SKEW)
        components.items[j].usual_log_width.variance = self._single_variance(self.log_width, log_width, extra_error)
        components.items[j].usual_wings.variance = self._single_variance(self.wings, wings, extra_error)
        components.items[j].usual_skew.variance = self._single_variance(self.skew, skew, extra_error)

    def _single_variance(self, trend: Trend, common: Normal, extra_error: float) -> float:
        if self.exact:
            return 1e-12
        return common.variance + trend.scatter + (extra_error * trend.usual_scatter) ** 2

    def _place(self, position: float) -> float:
        """An étalon treats all lines of an order alike."""
        if self.optics.period:
            return 0.0
        return clamp(2 * position / self.optics.x[self.optics.size - 1] - 1, -1.0, 1.0)


def _square(value: float, prior: Normal) -> float:
    return (value - prior.mean) ** 2 / prior.variance


def _within_step(change: float) -> float:
    return clamp(change, -SHAPE_STEP, SHAPE_STEP)
