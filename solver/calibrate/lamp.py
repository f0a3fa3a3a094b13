"""Measures a spectrometer from scans of a line lamp."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from linestream.solver.axis import Array, corrected
from linestream.solver.calibrate import choice, screening
from linestream.solver.calibrate.cutouts import Peak, Verdict, choose_peaks, cut_out
from linestream.solver.calibrate.detector import measure_detector
from linestream.solver.calibrate.exposures import Dark, LampError, RawScan, gather
from linestream.solver.calibrate.families import Analytic
from linestream.solver.calibrate.features import Features, find_features
from linestream.solver.calibrate.findings import Findings, LineFit
from linestream.solver.calibrate.fit import Fit, fit_family
from linestream.solver.calibrate.matching import match_axis
from linestream.solver.calibrate.placement import Placement, Scatter, settle
from linestream.solver.calibrate.response import fwhm_per_width, make_response
from linestream.solver.calibrate.wavelengths import lamp_lines
from linestream.solver.calibration import Axis, Calibration

REMEDIES = {
    Verdict.CLIPPED: "Shorten the exposure, so that the lines do not clip.",
    Verdict.WEAK: "Lengthen the exposure, or give several scans to be averaged.",
    Verdict.BLENDED: "Use a lamp whose lines lie further apart, or add scans of a second lamp.",
}


def calibrate_lamp(
    scans: Sequence[RawScan],
    *,
    unit: str = "",
    saturation: float | None = None,
    dark: Dark | None = None,
    lamps: Sequence[str] = (),
    vacuum: bool = False,
) -> Findings:
    """Line shape, tolerance and noise from (axis, values) pairs; with `lamps`, the axis too. Raises LampError."""
    exposures = gather(scans, dark)
    features = [find_features(exposure) for exposure in exposures]
    detector = measure_detector(exposures, features, dark, saturation)
    verdicts = choose_peaks(features, detector.saturation)
    fits = choice.fit_every_shape(_fit_single_lines(features, verdicts, detector.shot))
    fit = choice.best_shape(fits)
    errors = {choice.label(each.placement.family): choice.shape_error(each, detector.shot or 0) for each in fits}
    lines = _line_fits(fit, fits[-1])
    seen, fwhm = np.array([[line.position, line.fwhm] for line in lines if line.used]).T
    axis, axis_fit = Axis(unit), None
    if lamps:
        correction, axis_fit, unit = match_axis(seen, fwhm, lamp_lines(lamps, vacuum=vacuum), unit)
        axis = Axis(unit, "vacuum" if vacuum else "air", correction)
    tolerance = choice.tolerance_for(errors[choice.label(fit.placement.family)])
    response = make_response(fit, tolerance, axis.correction)
    low, high = corrected(seen[[0, -1]], axis.correction)
    cutouts = fit.placement.cutouts
    return Findings(
        Calibration(response, axis=axis, detector=detector),
        [(found.axis, found.values) for found in features],
        [(peak.centre, verdict) for peak, verdict in verdicts.items()],
        lines,
        errors,
        (float(low), float(high)),
        float(np.min(fwhm / (cutouts.spacing * cutouts.width / cutouts.merged)[fit.members])),
        axis_fit,
        _warnings(features, seen, screening.count_sites(cutouts, fit.members), tolerance),
    )


def _fit_single_lines(features: Sequence[Features], verdicts: dict[Peak, Verdict], shot: float | None) -> Fit:
    """The measured shape from the peaks marked USED. Those that prove to be no single lines are marked so."""
    peaks = sorted((peak for peak in verdicts if verdicts[peak] is Verdict.USED), key=lambda peak: peak.centre)
    _require_enough(verdicts, len(peaks))
    cutouts = cut_out(features, peaks, 0.25)
    _require_enough(verdicts, cutouts.site[-1] + 1)
    free, doubt = screening.own_widths(Placement.rough(cutouts, Analytic("voigt")))
    members = screening.narrowest(free, doubt)
    if screening.count_sites(cutouts, members) >= screening.FEWEST_LINES:
        # The first cut had to guess how far the neighbours' wings reach.
        wings = fit_family(free, members, Scatter(0.02), rounds=2, learn_scatter=False).placement.coefficients
        cutouts = cut_out(features, peaks, float(np.median(wings)))
        free, doubt = screening.own_widths(Placement.rough(cutouts, Analytic("voigt")))
        members = screening.narrowest(free, doubt)
    verdicts.update({peak: Verdict.BLENDED for peak, member in zip(peaks, members, strict=True) if not member})
    _require_enough(verdicts, screening.count_sites(cutouts, members))
    fit, reasons = screening.screen(free, members, shot)
    verdicts.update(zip(peaks, reasons, strict=True))
    return fit


def _require_enough(verdicts: dict[Peak, Verdict], count: int) -> None:
    if count >= screening.FEWEST_LINES:
        return
    if not verdicts:
        raise LampError(
            "no lines stand out of the noise. Check that the lamp is lit and that the right columns were read "
            "(linestream convert shows them), or lengthen the exposure"
        )
    reasons = Counter(verdict for verdict in verdicts.values() if verdict is not Verdict.USED)
    left_out = ", ".join(f"{number} {reason}" for reason, number in reasons.most_common())
    remedies = [REMEDIES[reason] for reason, _ in reasons.most_common() if reason in REMEDIES]
    remedy = " ".join(remedies) or "Scan a wider range, or add scans of a second lamp."
    raise LampError(
        f"only {count} usable line{'s' * (count != 1)}{f' (left out: {left_out})' * bool(left_out)}, and "
        f"{screening.FEWEST_LINES} are needed. {remedy} For a Fabry-Pérot trace, give --fsr"
    )


def _line_fits(fit: Fit, measured: Fit) -> list[LineFit]:
    placement, cutouts = fit.placement, fit.placement.cutouts
    scale = fwhm_per_width(fit)
    alone = settle(placement, measured.scatter.variance(cutouts), 5, free_width=True)
    positions = cutouts.centre + placement.position[:, 0] * cutouts.width
    widths = np.exp(alone.log_width) * cutouts.width * scale
    u = np.linspace(-3, 3, 241)
    shapes = placement.family.profile(np.tile(u * scale, (widths.size, 1)), placement.coefficients, placement.box)
    top = shapes.max(axis=1, keepdims=True)
    peak = placement.area * top / np.exp(placement.log_width)[:, None]
    model = placement.area * placement.unit_line()
    samples = np.stack([placement.offsets() / scale, (cutouts.y - placement.floor) / peak, model / peak], axis=1)
    lines = []
    for line, used in enumerate(fit.members.tolist()):
        offsets, data, fitted = samples[line][:, np.isfinite(cutouts.variance[line])]
        curve = np.array([u, shapes[line] / top[line]])
        lines.append(LineFit(float(positions[line]), float(widths[line]), used, offsets, data, fitted, curve))
    return lines


def _warnings(features: Sequence[Features], seen: Array, count: int, tolerance: float) -> list[str]:
    low, high = min(found.axis[0] for found in features), max(found.axis[-1] for found in features)
    warnings = []
    if np.ptp(seen) < 0.6 * (high - low):
        warnings.append(
            f"the lines cover {np.ptp(seen) / (high - low):.0%} of the axis; beyond them the nearest shape is assumed. "
            "Add scans of a second lamp to cover the rest"
        )
    if count < 5:
        warnings.append(f"with {count} lines, a blend among them can pass for a single line")
    if tolerance > 0.06:
        warnings.append("the lines differ much from each other, so close pairs and weak neighbours will be missed")
    return warnings
