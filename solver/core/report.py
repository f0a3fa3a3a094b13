# Compiled by Cython.
"""The figures of each line, its two kinds of error, and its flags."""

from typing import Any, Final

import cython
import numpy as np

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.least_squares import AT_BOUND, NO_GOAL
from linestream.solver.core.fit.model import Model, is_band
from linestream.solver.core.fit_state import FitState
from linestream.solver.core.noise.estimator import Noise
from linestream.solver.core.numerics.primitives import Floats, Indices, clamp, copy, exp, floor, isfinite, sqrt
from linestream.solver.core.records import AREA, BROAD, NARROW, POSITION, SPIKE, Component, Reports, array_of
from linestream.solver.core.scan.matched_filter import CELLS_PER_FWHM, MatchedFilter
from linestream.solver.core.scan.samples import FLANK_AT_EDGE, POOR_SCAN, SPIKES, Samples
from linestream.solver.core.search.penalties import Penalties
from linestream.solver.core.search.soft_steps import end_of_blend, is_soft_step
from linestream.solver.core.shape.kernel import NARROW_WING_LOSS, Optics, kept_shape, own_log_width, width_of

# Bit k of a line's flags stands for LINE_FLAGS[k].
LINE_FLAGS = ("saturated", "blended", "edge", "poor_fit", "broad", "unresolved", "masked", "ambiguous")
SATURATED: Final = 1
BLENDED: Final = 2
EDGE: Final = 4
POOR_FIT: Final = 8
IS_BROAD: Final = 16
UNRESOLVED: Final = 32
MASKED: Final = 64
AMBIGUOUS: Final = 128

MAX_RIVAL_CHANGE: Final = 0.3  # of a line's area; a rival reading that changes it by more makes it ambiguous
MIN_SIGNIFICANCE: Final = 2.0  # sigmas, under which a line that only memory holds in the model is not reported
BLENDING_GAP: Final = 1.5  # widths
CORE_REACH: Final = 0.75  # widths
EDGE_REACH: Final = 2.5  # widths within which the samples on either side are sought
MISFIT_REACH: Final = 2.0
MISFIT_SIGMAS: Final = 6.0  # of χ²'s own scatter, whose tail is long: chance gives that about once in 5000 lines
# At an end, whose pixels may differ anyway, a line needs more samples than a line and a level have parameters.
PLACING_REACH: Final = 1.25  # widths
PLACING_SAMPLES: Final = 4
PLACED_SIGMAS: Final = 4.0

# Part of an error of shape looks just like a change of area or position, so no residual shows it. These are the
# changes whose rms within a FWHM is a third of the tolerance's variance each, for a Gaussian.
AREA_PER_TOLERANCE: Final = 0.94
SHIFT_PER_TOLERANCE: Final = 0.4  # widths
SHARED_SHIFT_REACH: Final = 5.0  # FWHM over which the correlation of two lines' shifts falls to 1/e
UNSEEN_WINGS: Final = 0.08  # of a broad line's area: what a Lorentzian has beyond four widths, amid the background
CLIPPED_ERROR: Final = 0.13  # of the area that is cut off, which rests on the width of the flanks
HUMP_REACH: Final = 4.0  # widths
MAX_HIDDEN: Final = 0.35  # of its area: two such sigmas cover the Lorentzian whose wings are all in the background
# d(H + εM)⁻¹/dε = −H⁻¹MH⁻¹. A step of this size errs by under 1 % in a sigma, and leaves digits enough.
NOISE_STEP: Final = 0.02
SUM_CORRELATION: Final = 0.8  # of the fit's noise with that of a plain sum of the samples
# A Voigt profile's FWHM is VOIGT_LINEAR · L + √(VOIGT_SQUARE · L² + G²).
VOIGT_LINEAR: Final = 0.5346
VOIGT_SQUARE: Final = 0.2166
STUDENT: Final = 1.25  # 1 + this / freedom keeps 95 % within two sigmas when the noise is itself an estimate


class Reporter:
    model: Model
    optics: Optics
    scan: Samples
    noise: Noise
    matched: MatchedFilter
    lines: Reports  # in the core's units
    component: Indices  # the model's component for each
    count: int
    corners: (
        ComponentList  # fitted as lines, but part of the background: the corners of soft steps, and the widest bands
    )
    _samples_per_bin: int
    _under: Floats  # the variance of the background under each line
    _penalties: Penalties
    _reported: ComponentList
    factor: Floats  # of the final normal equations, as in `Skyline`
    fit_state: FitState

    def __init__(
        self, model: Model, noise: Noise, matched: MatchedFilter, penalties: Penalties, samples_per_bin: int
    ) -> None:
        self._samples_per_bin = samples_per_bin
        self._penalties = penalties
        self.model = model
        self.optics = model.optics
        self.scan = model.scan
        self.noise = noise
        self.matched = matched
        self.lines = array_of("Report", 1)
        self.component = np.zeros(1, np.intp)
        self.factor, self._under = np.zeros((2, 1))
        self.fit_state = FitState(model, noise)
        self.corners = ComponentList(4)
        self._reported = ComponentList(16)
        self.count = 0

    def describe(self) -> None:
        """After `Model.infer`. Spoils the weights."""
        if self.model.components.count > len(self.lines) or self.model.fit.system.entries > len(self.factor):
            with cython.gil:
                self.component = np.zeros(2 * self.model.components.count + 1, np.intp)
                self.factor = np.zeros(2 * self.model.fit.system.entries)
                self._under = np.zeros(len(self.component))
                self.lines = array_of("Report", len(self.component))
        copy(self.factor, self.model.fit.system.factor, 0, self.model.fit.system.entries)
        self.fit_state.keep()
        self.model.trace_continuum()
        self.matched.gather(self.scan, self.model.fit.window.weight, self.scan.residual)
        self.count = 0
        self.corners.count = 0
        end: int = 0
        on_step = False
        for j in range(self.model.components.count):
            if j == end:
                end = end_of_blend(self.model, j)
                on_step = is_soft_step(self.model, j, end, self.noise.variance)
            line = self.model.components.items[j]
            if line.kind == SPIKE:
                self.scan.flags |= SPIKES
            elif line.kind <= BROAD and (self._is_widest(line) or (on_step and not self._penalties.is_on_peak(line))):
                self.corners.append(line)
            elif line.kind <= BROAD:
                self._describe_line(j)
        if self.model.shape.tolerance and self.count:
            self._separate_noise()

    def _is_widest(self, line: Component) -> bool:
        """A band that the limit on widths holds back is wider still, and so belongs to a smooth background."""
        return self.model.background.is_spline and line.log_width > self.model.shape.max_log_width - AT_BOUND

    def export(
        self,
        origin: float,
        unit: float,
        offset: float,
        scale: float,
        polarity: float,
        gain: float,
        min_snr: float,
        min_relative_height: float,
    ) -> Any:
        """The lines that are to be reported, in true units; their components; and the factor. None if any overflows."""
        highest = 0.0
        for row in range(self.count):
            highest = max(highest, self.lines[row].height)
        area = scale * unit / gain
        reports = []
        self._reported.count = 0
        for row in range(self.count):
            line = self.lines[row]
            if line.snr < min_snr or line.height < min_relative_height * highest:
                continue
            if not isfinite(area * (line.intensity + line.intensity_sigma) + scale * (line.height + line.background)):
                return None, None, None
            if not (area * line.intensity > 0 and area * line.intensity_sigma > 0 and unit * line.position_sigma > 0):
                continue  # lost to rounding, so it was never measured
            self._reported.append(self.model.components.items[self.component[row]])
            reports.append(
                (
                    origin + unit * line.position,
                    unit * line.position_sigma,
                    area * line.intensity,
                    area * line.intensity_sigma,
                    line.flags,
                    scale * line.height,
                    line.snr,
                    offset + polarity * scale * line.background,
                    unit * line.extra_width,
                    unit * line.position_noise,
                    area * line.intensity_noise,
                    unit * line.extra_width_sigma,
                    unit * line.width,
                    unit * line.width_sigma,
                )
            )
        first = bytes(self.model.fit.system.first[: self.model.fit.system.size])
        factor = bytes(self.factor[: self.model.fit.system.entries])
        return reports, self._reported.packed(), (first, factor)

    def _describe_line(self, j: int) -> None:
        line = self.model.components.items[j]
        width = width_of(line)
        beyond = max(-line.position, line.position - self.optics.x[self.scan.size - 1]) / line.fwhm
        low, high = self.optics.span(line.position, PLACING_REACH * width)
        placed = high - low >= PLACING_SAMPLES and (beyond < 0 or line.area**2 > PLACED_SIGMAS**2 * line.area_variance)
        if beyond > -0.5 and not (self.optics.period or placed):
            self.scan.flags |= FLANK_AT_EDGE
            return
        if line.scans > 1 and line.significance_now < MIN_SIGNIFICANCE:
            return
        misfit = self._misfit(line)
        widening = sqrt(misfit) * (1 + STUDENT / max(self.noise.freedom, 4.0) if self.noise.freedom else 1.0)
        tolerance = self.model.shape.tolerance * sqrt(1 + line.extra_error**2)
        area = self.optics.area_in_one_order(line) * (1 - NARROW_WING_LOSS * line.wings if line.kind == NARROW else 1.0)
        too_sharp = self.scan.flags & POOR_SCAN and line.log_width < -MISFIT_SIGMAS * sqrt(line.log_width_variance)
        row = self.count
        self.component[row] = j
        self.lines[row].position = line.position
        self.lines[row].position_noise = widening * sqrt(line.position_variance)
        self.lines[row].position_sigma = _hypot(self.lines[row].position_noise, SHIFT_PER_TOLERANCE * tolerance * width)
        self.lines[row].intensity = area * line.area
        self.lines[row].intensity_noise = widening * area * sqrt(line.area_variance)
        unseen = _hypot(AREA_PER_TOLERANCE * tolerance, self._extrapolated_share(line)) * area * line.area
        self.lines[row].intensity_sigma = _hypot(self.lines[row].intensity_noise, unseen)
        self.lines[row].flags = self._flags(j) | (POOR_FIT if misfit > 1 or too_sharp else 0)
        if line.rival_area > MAX_RIVAL_CHANGE * line.area:
            self.lines[row].flags |= AMBIGUOUS
        else:  # two sigmas span the other reading
            self.lines[row].intensity_sigma = _hypot(self.lines[row].intensity_sigma, 0.5 * area * line.rival_area)
            self.lines[row].position_sigma = _hypot(self.lines[row].position_sigma, 0.5 * line.rival_shift)
        if self._sums_residual(row):
            self.lines[row].intensity += clamp(self._area_in_residual(line), -0.5 * area * line.area, area * line.area)
        self.lines[row].height = self.optics.height(line)
        self.lines[row].snr = self.lines[row].height / sqrt(self._samples_per_bin * self.noise.of_detector[line.sample])
        self.lines[row].background = self.model.continuum[line.sample]
        log_width = own_log_width(line)
        sigma = widening * sqrt(line.log_width_variance + line.usual_log_width.variance) if line.kind == BROAD else 0.0
        sigma = min(sigma, self.model.shape.max_log_width)  # the bounds of the fit allow no more
        self.lines[row].extra_width = self._own_width(line, log_width)
        self.lines[row].extra_width_sigma = 0.5 * (
            self._own_width(line, log_width + sigma) - self._own_width(line, log_width - sigma)
        )
        self.lines[row].width = self.optics.width_on_axis(line)
        self.lines[row].width_sigma = widening * sqrt(line.log_width_variance) * self.lines[row].width
        sigmas = self.lines[row].position_sigma + self.lines[row].intensity_sigma + self.lines[row].width_sigma
        if line.area_variance < NO_GOAL and isfinite(sigmas):
            self.count += 1
        else:  # the samples do not determine it
            self.scan.flags |= POOR_SCAN

    def _extrapolated_share(self, line: Component) -> float:
        """Returns the relative error of the area that no sample shows: in the far wings, and over a clipped top."""
        if not self.model.shape.tolerance:
            return 0.0
        top = self.scan.values[line.sample] - self.model.continuum[line.sample]
        share = (
            CLIPPED_ERROR * clamp(1 - top / self.optics.height(line), 0.0, 1.0)
            if self.scan.clipped[line.sample]
            else 0.0
        )
        if not self.model.background.is_spline:
            return share
        hump = self._hump_under(line)
        noise = sqrt(line.area_variance)  # so much of a hump is in the fit's own error already
        hump = (hump - clamp(hump, -noise, noise)) / line.area
        if line.kind == NARROW:
            return _hypot(share, _hypot(UNSEEN_WINGS * line.wings, min(0.5 * abs(hump), MAX_HIDDEN)))
        return _hypot(share, (1 - kept_shape(line)) * _hypot(UNSEEN_WINGS, clamp(hump, 0.0, MAX_HIDDEN)))

    def _hump_under(self, line: Component) -> float:
        """Returns the area of the background over its chord, which may be the line's own."""
        low, high = self.optics.span(
            line.position, (HUMP_REACH if line.kind == BROAD else 0.5 * HUMP_REACH) * width_of(line)
        )
        if high - low < 3:
            return 0.0
        area = 0.0
        for i in range(low + 1, high):
            step = self.optics.x[i] - self.optics.x[i - 1]
            area += 0.5 * step * (self.model.continuum[i - 1] + self.model.continuum[i])
        length = self.optics.x[high - 1] - self.optics.x[low]
        return area - 0.5 * length * (self.model.continuum[low] + self.model.continuum[high - 1])

    def _sums_residual(self, row: int) -> bool:
        return self.model.shape.tolerance > 0 and not self.lines[row].flags & (BLENDED | SATURATED | EDGE)

    def _share_in_area(self, line: Component, i: int) -> float:
        """What a sample's residual counts toward a lone line's area, which no error of shape may bias."""
        if abs(self.optics.offset(self.optics.x[i], line.position)) > BLENDING_GAP * width_of(line):
            return 0.0
        spacing = 1 / (self.optics.density[i] * self.optics.inverse_fwhm[i])
        return self.scan.valid_mask[i] * (self.scan.shape_share[i] + self.scan.gain_share[i]) * spacing

    def _area_in_residual(self, line: Component) -> float:
        low, high = self.optics.span(line.position, BLENDING_GAP * width_of(line))
        total = 0.0
        for i in range(low, high):
            total += self._share_in_area(line, i) * self.scan.residual[i]
        return total

    def _noise_with_residual(self, line: Component, of_fit: float, of_background: float) -> float:
        """With that, the area is in part a plain sum of the samples, and the fit's own noise counts for less."""
        low, high = self.optics.span(line.position, BLENDING_GAP * width_of(line))
        summed = 0.0
        length = 0.0
        variance = 0.0
        for i in range(low, high):
            share = self._share_in_area(line, i)
            length += share
            summed += share * (self.scan.values[i] - self.scan.residual[i] - self.model.continuum[i])
            variance += share * share * self.noise.variance[i]
        left = max(1 - summed / line.area, 0.0) * of_fit
        of_samples = sqrt(left * left + variance + 2 * SUM_CORRELATION * left * sqrt(variance))
        return _hypot(of_samples, length * of_background)

    def _own_width(self, line: Component, log_width: float) -> float:
        """Between the Gaussian and the Lorentzian that would widen the instrument's shape so much, by `wings`.

        That shape is taken to be the Voigt profile with the same peak, for Olivero and Longbothum's formula.
        """
        if not log_width > 0:
            return 0.0
        share = self.optics.lorentzian_share()
        lorentzian = share * (0.729 + share * (0.193 + 0.078 * share))
        gaussian_square = max(_gaussian_square(1.0, lorentzian), 0.0)
        whole = exp(min(log_width, 50.0))
        as_gaussian = sqrt(max(_gaussian_square(whole, lorentzian) - gaussian_square, 0.0))
        leading = VOIGT_LINEAR**2 - VOIGT_SQUARE
        as_lorentzian = (VOIGT_LINEAR * whole - sqrt(VOIGT_SQUARE * whole**2 + leading * gaussian_square)) / leading
        own = as_gaussian + clamp(line.wings, 0.0, 1.0) * (max(as_lorentzian - lorentzian, 0.0) - as_gaussian)
        return own * line.fwhm * exp(line.usual_log_width.mean)

    def _misfit(self, line: Component) -> float:
        """The reduced χ² around a line if that is too high for chance, and otherwise 1."""
        cell = self.matched.first_from(line.position, line.sample)
        reach = floor(clamp(MISFIT_REACH * CELLS_PER_FWHM * width_of(line) / line.fwhm, 1.0, 1e6))
        misfit, freedom = self.matched.smooth_misfit(cell - reach, cell + reach)
        freedom = max(freedom, 2.0)
        return misfit / freedom if misfit > freedom + MISFIT_SIGMAS * sqrt(2 * freedom) else 1.0

    def _flags(self, j: int) -> int:
        line = self.model.components.items[j]
        width = width_of(line)
        flags: int = (
            (IS_BROAD if line.kind == BROAD else 0) | self._neighbour_flags(j, -1) | self._neighbour_flags(j, 1)
        )
        if flags & BLENDED and line.unresolved:
            flags |= UNRESOLVED
        leftmost = 0.0
        rightmost = 0.0
        low, high = self.optics.span(line.position, EDGE_REACH * width)
        for i in range(low, high):
            offset = self.optics.offset(self.optics.x[i], line.position) / width
            if abs(offset) < EDGE_REACH:
                leftmost = min(leftmost, offset)
                rightmost = max(rightmost, offset)
            if abs(offset) < CORE_REACH and not self.scan.valid[i]:
                flags |= SATURATED if self.scan.clipped[i] else MASKED
        return flags | (EDGE if min(-leftmost, rightmost) < 1 else 0)

    def _neighbour_flags(self, j: int, direction: int) -> int:
        """From the components on one side, up to the next line."""
        line = self.model.components.items[j]
        count = self.model.components.count
        flags: int = 0
        for step in range(1, count):
            if not (self.optics.period or 0 <= j + direction * step < count):
                break
            other = self.model.components.items[(j + direction * step + count) % count]
            gap = abs(self.optics.offset(other.position, line.position))
            if other.kind <= BROAD:
                return flags | (BLENDED if gap < BLENDING_GAP * max(width_of(line), width_of(other)) else 0)
            flags |= MASKED if other.kind == SPIKE and gap < CORE_REACH * width_of(line) else 0
        return flags

    def _separate_noise(self) -> None:
        """The covariance that the detector's noise N alone causes is H⁻¹ JᵀWNWJ H⁻¹, where H is the normal matrix."""
        for row in range(self.count):
            line = self.model.components.items[self.component[row]]
            self._under[row] = self.model.fit.system.variance(self._row_under(line))
        for i in range(self.scan.size):
            raised = 1 + NOISE_STEP * self.scan.weight[i] * self.noise.variance[i]
            self.scan.weight[i] *= raised
            self.scan.valid_weight[i] *= raised
            self.model.fit.window.weight[i] *= raised
        self.model.background.weigh(self.scan)
        self.model.fit.background_prior.reweigh()
        if not self.model.fit.assemble():
            return
        self.model.fit.invert()
        for row in range(self.count):
            line = self.model.components.items[self.component[row]]
            if not is_band(line):  # under a band, the noise also decides how flexible the background is
                self.lines[row].intensity_noise *= self._noise_over_sigma(line.area_variance, line.row + AREA)
                if self._sums_residual(row):
                    under = sqrt(self._under[row]) * self._noise_over_sigma(self._under[row], self._row_under(line))
                    noise = self._noise_with_residual(line, self.lines[row].intensity_noise, under)
                    self.lines[row].intensity_noise = min(noise, self.lines[row].intensity_sigma)
            if not len(self.optics.edges):
                self.lines[row].position_noise *= self._noise_over_sigma(line.position_variance, line.row + POSITION)

    def _row_under(self, line: Component) -> int:
        """Returns the row of the background's coefficient that counts most at a line."""
        spline = self.model.background.is_spline
        return self.model.fit.jacobian.coefficient_row[floor(self.model.background.place[line.sample] + 1.5) * spline]

    def _noise_over_sigma(self, variance: float, row: int) -> float:
        return sqrt(clamp((variance / self.model.fit.system.variance(row) - 1) / NOISE_STEP, 1e-12, 1.0))


def _hypot(a: float, b: float) -> float:
    return sqrt(a * a + b * b)


def _gaussian_square(whole: float, lorentzian: float) -> float:
    return (whole - VOIGT_LINEAR * lorentzian) ** 2 - VOIGT_SQUARE * lorentzian**2
