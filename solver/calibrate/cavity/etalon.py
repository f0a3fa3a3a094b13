"""Measures a scanning Fabry-Pérot from a trace in which the lines repeat: the piezo's curve and the Airy width."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.polynomial import Polynomial

from linestream.base.arrays import Array
from linestream.signal.filters import block_means
from linestream.signal.periodic import wrapped
from linestream.solver.calibrate.cavity.airy import (
    WELL_MEASURED,
    AiryFit,
    distinct_lines,
    fit_airy,
    lorentzian,
)
from linestream.solver.calibrate.cavity.distortion import BORNE_OUT, as_profile, best_alternative, rings
from linestream.solver.calibrate.cavity.traces import Trace, find_traces
from linestream.solver.calibrate.findings import CURVE_OFFSETS, AxisFit, Findings, LineFit
from linestream.solver.calibrate.lamp.cutouts import MAX_PER_FWHM
from linestream.solver.calibrate.rounding import rounded, significant
from linestream.solver.calibrate.scans.bands import SAME_WIDTH
from linestream.solver.calibrate.scans.detector import measure_detector
from linestream.solver.calibrate.scans.exposures import DarkLevel, LampError, RawScan, gather
from linestream.solver.calibrate.scans.features import find_features
from linestream.solver.calibrate.scans.peaks import Verdict
from linestream.solver.calibrate.tolerance import LARGE_TOLERANCE, excess_error, tolerance_for
from linestream.solver.calibrate.validation import require_solvable
from linestream.solver.calibration.axis import corrected
from linestream.solver.calibration.schema import (
    Axis,
    BackgroundSettings,
    Calibration,
    Correction,
    Detector,
    Response,
    Settings,
    SweepSearch,
)
from linestream.sweep.baseline import levelled
from linestream.sweep.linearise import Scale

REACH = 10.0  # FWHM around each peak that are fitted
NO_AIRY_PEAK = 0.15
SAME_UNIT = 0.2  # an axis whose period is this close to the FSR is in its unit already
STRAIGHT = 0.01  # FWHM; an axis that needs less correction than this needs none
MAX_DEGREE = 11
MARGINS = (1.25, 1.1, 1.0)  # past its range a correction stops changing the unit, so it allows for a longer sweep


@dataclass(frozen=True, eq=False)
class _Measured:
    """One trace with its fit, and the rms error of that as a share of the peak.

    `ripple` is that of the crests behind a peak that rings; 0 if it does not.
    """

    trace: Trace
    fit: AiryFit
    error: float
    lines: list[LineFit]
    peaks: list[tuple[float, Verdict]]
    ripple: float


def calibrate_etalon(
    scans: Sequence[RawScan],
    fsr: float,
    unit: str = "",
    *,
    axis_unit: str = "",
    saturation: float | None = None,
    dark: DarkLevel | None = None,
    one_slope: bool = False,
) -> Findings:
    """Return an Airy calibration that turns the scans' axis into the `unit` of `fsr`. Raises LampError.

    `one_slope` says that the user has cut the scans to one slope of the ramp.
    """
    exposures = gather(scans, dark)
    traces = find_traces(exposures, Scale(fsr), one_slope)
    exposures = [trace.exposure for trace in traces]
    detector = measure_detector(exposures, [find_features(exposure) for exposure in exposures], dark, saturation)
    measured = sorted((_measure(trace, detector, fsr) for trace in traces), key=lambda each: each.error)
    typical = measured[(len(measured) - 1) // 2]
    trace, sweep, fwhm = typical.trace, typical.trace.sweep, typical.fit.cavity_width * fsr
    if len(sweep.pairs) < 2 and typical.error > NO_AIRY_PEAK:
        raise LampError(
            "two humps look alike, but neither is an Airy peak, so they may be groups of lines within one order. Let "
            "the ramp span more than one FSR, or calibrate on a single line"
        )
    is_frequency = abs(trace.period / fsr - 1) < SAME_UNIT
    correction = _correction(trace, fsr, fwhm, is_frequency)
    error = ((0.0, significant(sweep.sigma * fsr, 2)),) if correction else ()
    tolerance = tolerance_for(typical.error)
    response = Response("airy", min(rounded(fwhm, fwhm / 1000), fsr / 2), tolerance=tolerance, fsr=fsr)
    if typical.fit.curve is not lorentzian:
        response = replace(response, shape="measured", profiles=(as_profile(typical.fit.curve, fwhm / fsr),))
    calibration = Calibration(
        response,
        axis=Axis(unit or axis_unit * is_frequency, None, correction, error=error),
        background=BackgroundSettings("constant"),
        detector=detector,
        solver=Settings(min_relative_height=typical.ripple) if typical.ripple else Settings(),
        sweep=SweepSearch(significant(trace.period, 4)) if correction else None,
    )
    require_solvable(calibration, [(trace.axis[sweep.trusted], trace.values[sweep.trusted])])
    low, high = corrected(trace.axis[sweep.trusted][[0, -1]], correction)
    seen = trace.on_axis(sweep.pairs)
    return Findings(
        calibration,
        [(trace.axis, trace.values)],
        typical.peaks,
        typical.lines,
        {response.shape: typical.error},
        (rounded(low, fwhm / 100), rounded(high, fwhm / 100)),
        typical.fit.cavity_width / float(np.diff(sweep.orders[sweep.trusted]).max()),
        AxisFit(seen.ravel(), (corrected(seen, correction).mean(axis=1)[:, None] + [-fsr / 2, fsr / 2]).ravel()),
        list(_warnings(typical, is_frequency)),
    )


def _warnings(measured: _Measured, is_frequency: bool) -> Iterator[str]:
    sweep = measured.trace.sweep
    if len(sweep.pairs) < 2:
        yield (
            "one repeat cannot show the piezo's curve, nor prove that the two peaks are one line and the ramp does not "
            "turn between them; sweep over three orders or more"
        )
    if not sweep.whole:
        low, high = measured.trace.axis[sweep.trusted][[0, -1]]
        yield (
            f"the peaks repeat only from {low:.4g} to {high:.4g}, as if the ramp turns. The trace cannot tell whether "
            "that is the rising slope; give --ramp or --range to be sure"
        )
    elif sweep.warning and not is_frequency:  # such an axis bears the period out
        yield sweep.warning
    if measured.ripple:
        yield (
            f"the amplifier rings, so lines under {measured.ripple:.1%} of the highest may be its crests and are left "
            "out (min_relative_height); slow the ramp"
        )
    if measured.error > LARGE_TOLERANCE:
        yield "the peaks are far from Airy peaks of one width; check the alignment and the source's own width"


def _measure(trace: Trace, detector: Detector, fsr: float) -> _Measured:
    sweep, peaks = trace.sweep, trace.sweep.peaks
    inside = (peaks.centres > sweep.trusted.start) & (peaks.centres < sweep.trusted.stop)
    left, right = (sweep.orders_at(peaks.centres + side * peaks.widths)[inside] for side in (-0.5, 0.5))
    centres, widths, heights = (left + right) / 2, right - left, peaks.heights[inside] / peaks.heights.max()
    orders, y, variance = _samples_near(trace, detector, centres, float(np.median(widths[heights > WELL_MEASURED])))
    fits = _fits(orders, y, variance, np.array([centres, widths, heights]))
    fit, lines, verdicts = fits[-1], [], []
    curve, cores, tops = fit.curve(CURVE_OFFSETS), np.zeros(0, np.intp), np.zeros(0)
    for position, centre, height in zip(trace.on_axis(peaks.centres[inside]).tolist(), centres, heights, strict=True):
        mode = int(np.argmin(np.abs(wrapped(fit.phase - centre))))
        is_measured = min(height, fit.height[mode]) > WELL_MEASURED
        used = bool(is_measured and fit.narrow[mode])
        verdicts.append((position, Verdict.USED if used else Verdict.BROAD if is_measured else Verdict.WEAK))
        if not is_measured:
            continue
        offsets, top = (orders - centre) / fit.cavity_width, fit.height[mode]
        near, core = np.abs(offsets) < min(5, 0.5 / fit.cavity_width), np.abs(orders - centre) < fit.width[mode]
        data, model = (y[near] - fit.floor) / top, (fit.at(orders[near]) - fit.floor) / top
        lines.append(LineFit(position, float(fit.width[mode] * fsr), used, offsets[near], data, model, curve))
        cores, tops = np.append(cores, np.flatnonzero(core)), np.append(tops, np.full(core.sum(), top))
    if not any(line.used for line in lines):
        raise LampError("the peaks repeat, but no Airy peak fits them; check the column, the alignment and the source")
    noise = variance[cores] / tops**2
    freedom = np.full(cores.size, max(1 - 3 * np.sum(fit.height > WELL_MEASURED) / max(cores.size, 1), 0.2))
    errors = [excess_error((y - each.at(orders))[cores] / tops, noise, freedom) for each in fits]
    # A distortion changes with the ramp's speed, so half of it counts as error.
    return _Measured(trace, fit, max(errors[-1], errors[0] / 2), lines, verdicts, _ripple(fit, orders, y, variance))


def _ripple(fit: AiryFit, orders: Array, y: Array, variance: Array) -> float:
    """Ringing keeps its period in time, so on a bent sweep no one shape fits the crests of every order.

    Returns about the largest misfit there, over the highest line.
    """
    if not rings(fit.curve):
        return 0.0
    beside = np.abs(wrapped(orders - fit.phase[np.argmax(fit.height)])) / fit.cavity_width
    excess = ((y - fit.at(orders)) ** 2 - variance)[(beside > 1) & (beside < REACH)]
    return significant(np.sqrt(max(np.percentile(excess, 99), 0)) / fit.height.max(), 2)


def _fits(orders: Array, y: Array, variance: Array, peaks: Array) -> list[AiryFit]:
    """Fit Airy peaks, and then the alternative that the tallest line suggests, if all the lines bear it out."""
    plain = fit_airy(orders, y, variance, distinct_lines(peaks))
    if (alternative := best_alternative(plain, orders, y, variance)) is None:
        return [plain]
    other = fit_airy(orders, y, variance, alternative.peaks, alternative.curve)
    before, after = ((y - fit.at(orders)) ** 2 - variance for fit in (plain, other))
    if after.sum() > BORNE_OUT * before.sum():
        return [plain]
    if other.curve is lorentzian:
        return [other]
    # The bench distorts all lines alike. A shape that one source has by itself would split the others.
    widths = other.width[other.height > WELL_MEASURED * other.height.max()]
    return [plain, other] if widths.max() < SAME_WIDTH * widths.min() else [plain]


def _samples_near(trace: Trace, detector: Detector, centres: Array, width: float) -> tuple[Array, Array, Array]:
    """Return binned orders, values and variances for a tallest peak of 1, without the clipped samples."""
    sweep, tallest = trace.sweep, trace.sweep.peaks.heights.max()
    size = max(int(width * sweep.period / (2 * MAX_PER_FWHM)), 1)
    values = np.where(trace.values >= (detector.saturation or np.inf), np.nan, levelled(trace.values, sweep))
    values -= np.nanpercentile(values, 10)
    variance = ((detector.noise or 0) ** 2 + (detector.shot or 0) * np.maximum(values, 0)) / len(trace.exposure.scans)
    orders, y, variance = (block_means(part[sweep.trusted], size) for part in (sweep.orders, values, variance))
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, orders)
    near = np.isfinite(y) & (np.abs(orders - centres[nearest]) < REACH * width)
    return orders[near], y[near] / tallest, variance[near] / size / tallest**2


def _correction(trace: Trace, fsr: float, fwhm: float, is_frequency: bool) -> Correction | None:
    """The trace's axis becomes frequency. One that is nearly frequency already keeps its middle, or is left alone."""
    axis, orders, trusted = trace.axis, trace.sweep.orders, trace.sweep.trusted
    if not trace.sweep.whole:  # The other slopes have other curves.
        axis, orders, trusted = axis[trusted], orders[trusted], slice(None)
    centre, half = (axis[0] + axis[-1]) / 2, np.ptp(axis) / 2
    zero = np.interp(centre, axis, orders) - centre / fsr if is_frequency else orders[0]
    change = (orders - zero) * fsr - axis
    if np.abs(change[trusted]).max() < STRAIGHT * fwhm + trace.sweep.sigma * fsr * is_frequency:
        return None
    # Beyond the repeats the orders are a guess, which only keeps the polynomial from running wild there.
    weights = np.full(axis.size, 0.03)
    weights[trusted] = 1
    picked = np.linspace(0, axis.size - 1, 400).astype(int)
    best = Polynomial.fit(axis[picked], change[picked], 1)
    for degree in range(2, MAX_DEGREE + 1):
        if np.abs(best(axis[trusted]) - change[trusted]).max() < STRAIGHT * fwhm:
            break
        curve = Polynomial.fit(axis[picked], change[picked], degree, w=weights[picked])
        best = curve if _rises(curve, centre, half) else best
    reach = half * next(margin for margin in MARGINS if margin == 1 or _rises(best, centre, half * margin))
    coefficients = best.convert(domain=[centre - reach, centre + reach]).coef
    return Correction(float(centre), float(reach), tuple(float(value) for value in coefficients))


def _rises(change: Polynomial, centre: float, reach: float) -> bool:
    """Return whether the corrected axis rises all along this range, nowhere ten times as fast as elsewhere."""
    slope = 1 + change.deriv()(np.linspace(centre - reach, centre + reach, 200))
    return bool(slope.max() < 10 * slope.min())
