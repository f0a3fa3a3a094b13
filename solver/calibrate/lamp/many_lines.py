"""The response from three lines or more, each of which is tested against the shape that the others predict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linestream.base.arrays import Mask
from linestream.solver.calibrate.findings import CURVE_OFFSETS, LineFit, MeasuredResponse
from linestream.solver.calibrate.lamp import choice, screening
from linestream.solver.calibrate.lamp.cutouts import cut_out
from linestream.solver.calibrate.lamp.families import Analytic
from linestream.solver.calibrate.lamp.fit import FamilyFit, fit_family
from linestream.solver.calibrate.lamp.placement import Placement, Scatter, settle
from linestream.solver.calibrate.lamp.response import fwhm_per_width, make_response, with_better_ends
from linestream.solver.calibrate.scans.bands import bands_and_spikes
from linestream.solver.calibrate.scans.features import Features
from linestream.solver.calibrate.scans.peaks import LampPeak, Verdict, Verdicts, by_site, marked
from linestream.solver.calibrate.tolerance import tolerance_for

USUAL_WINGS = 0.25  # the Lorentzian fraction assumed for the neighbours, until the lines have shown theirs
WINGS_STEP = 0.05  # a smaller rise of that fraction is not worth another cut
MAX_CUTS = 5


def measure_many_lines(features: Sequence[Features], verdicts: Verdicts, shot: float | None) -> MeasuredResponse | None:
    """Fit the peaks marked USED, and mark those that prove to be no single lines. Return None if too few remain."""
    measured = _fit_single_lines(features, verdicts, shot)
    if measured is None:
        return None
    fits = choice.fit_every_shape(measured)
    fit = choice.best_shape(fits)
    errors = {choice.label(each.placement.family): choice.shape_error(each, shot or 0) for each in fits}
    lines = _line_fits(fit, measured)
    response = make_response(fit, tolerance_for(errors[choice.label(fit.placement.family)]))
    faint = [peak for peak in marked(verdicts, Verdict.ODD) if not peak.is_abrupt]
    response = with_better_ends(response, faint + marked(verdicts, Verdict.WEAK, Verdict.BLENDED))
    cutouts = fit.placement.cutouts
    densities = fit.along(cutouts.centre)[0] * fwhm_per_width(fit) / cutouts.scan_spacing
    return MeasuredResponse(response, lines, errors, float(densities[fit.members].min()))


def _candidates(verdicts: Verdicts) -> list[LampPeak]:
    """Return the peaks marked USED in rising order, or none if they are too few."""
    peaks = marked(verdicts, Verdict.USED)
    return peaks if len(by_site(peaks)) >= screening.MIN_LINES else []


def _fit_single_lines(features: Sequence[Features], verdicts: Verdicts, shot: float | None) -> FamilyFit | None:
    if peaks := _candidates(verdicts):
        verdicts.update(_bands_by_fitted_width(features, peaks))
    if not (peaks := _candidates(verdicts)):
        return None
    free, members = _narrowest(features, peaks, USUAL_WINGS)
    wings = USUAL_WINGS
    for _ in range(MAX_CUTS):
        if screening.count_sites(free.cutouts, members) < screening.MIN_LINES:
            break
        # A cut has to guess the neighbours' wings. In a row of lines, such as a laser's modes, each fit shows more.
        fitted = fit_family(free, members, Scatter(0.02), rounds=2, learn_scatter=False).placement
        guessed, wings = wings, float(np.median(fitted.coefficients))
        has_risen = wings > guessed + WINGS_STEP
        features = _above_true_floor(features, fitted) if has_risen else features
        free, members = _narrowest(features, peaks, wings)
        if not has_risen:
            break
    verdicts.update({peak: Verdict.BLENDED for peak, member in zip(peaks, members, strict=True) if not member})
    if screening.count_sites(free.cutouts, members) < screening.MIN_LINES:
        return None
    fit, reasons = screening.screen(free, members, shot)
    verdicts.update(zip(peaks, reasons, strict=True))
    return fit


def _above_true_floor(features: Sequence[Features], fitted: Placement) -> list[Features]:
    """Where wings fill the troughs, each peak is taller and wider than it looks."""
    taller = max(float(np.median(np.max(fitted.area * fitted.unit_line(), axis=1))), 1)
    wider = max(float(np.exp(np.median(fitted.log_width))), 1)
    return [replace(found, height=found.height * taller, width=found.width * wider) for found in features]


def _bands_by_fitted_width(features: Sequence[Features], peaks: Sequence[LampPeak]) -> Verdicts:
    """The crest of a band looks narrow between the troughs beside it, but not to a fit over a straight background."""
    free, _ = screening.own_widths(Placement.rough(cut_out(features, peaks, USUAL_WINGS), Analytic("voigt")))
    ratios = np.exp(free.log_width).tolist()
    fitted = {replace(peak, width=peak.width * ratio): peak for peak, ratio in zip(peaks, ratios, strict=True)}
    return {fitted[peak]: verdict for peak, verdict in bands_and_spikes(dict.fromkeys(fitted, Verdict.USED)).items()}


def _narrowest(
    features: Sequence[Features], peaks: Sequence[LampPeak], lorentz_fraction: float
) -> tuple[Placement, Mask]:
    free, sigma = screening.own_widths(Placement.rough(cut_out(features, peaks, lorentz_fraction), Analytic("voigt")))
    return free, screening.narrowest(free, sigma)


def _line_fits(fit: FamilyFit, measured: FamilyFit) -> list[LineFit]:
    placement, cutouts = fit.placement, fit.placement.cutouts
    scale = fwhm_per_width(fit)
    alone = settle(placement, measured.scatter.variance(cutouts), 5, free_width=True)
    positions = cutouts.centre + placement.position[:, 0] * cutouts.width
    widths = np.exp(alone.log_width) * cutouts.width * scale
    u = np.tile(CURVE_OFFSETS * scale, (widths.size, 1))
    shapes = placement.family.profile(u, placement.coefficients, placement.box)
    top = shapes.max(axis=1, keepdims=True)
    peak = placement.area * top / np.exp(placement.log_width)[:, None]
    model = placement.area * placement.unit_line()
    samples = np.stack([placement.offsets() / scale, (cutouts.y - placement.floor) / peak, model / peak], axis=1)
    lines = []
    for line, used in enumerate(fit.members.tolist()):
        offsets, data, fitted = samples[line][:, np.isfinite(cutouts.variance[line])]
        curve = shapes[line] / top[line]
        lines.append(LineFit(float(positions[line]), float(widths[line]), used, offsets, data, fitted, curve))
    return lines
