"""The response from one line or two, which are too few to predict each other's shape along the axis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs
from scipy.interpolate import CubicSpline

from linestream.base.arrays import Array
from linestream.solver.calibrate.findings import CURVE_OFFSETS, LineFit, MeasuredResponse
from linestream.solver.calibrate.lamp.clipped_line import restored
from linestream.solver.calibrate.lamp.lone_line import (
    LineSamples,
    LineShape,
    analytic_shape,
    cut_with_wings,
    place,
    tabulated_shape,
)
from linestream.solver.calibrate.lamp.multiplet import has_neighbours, measure_multiplet
from linestream.solver.calibrate.lamp.selection import stands_alone
from linestream.solver.calibrate.rounding import ROUNDING, significant, width_table
from linestream.solver.calibrate.scans.bands import SAME_WIDTH
from linestream.solver.calibrate.scans.features import Features
from linestream.solver.calibrate.scans.peaks import LampPeak, Verdict, Verdicts, by_site, marked
from linestream.solver.calibrate.tolerance import USUAL_ERROR, excess_error, tolerance_for
from linestream.solver.calibration.schema import Profile, Response

STEPS = (0.1, 0.05, 0.025)  # FWHM between a profile's values; the last fits the longest reach into 4096 of them
MAX_REACH = 50.0  # FWHM
MAX_RESTORED = 3  # clipped lines that are tried
WING = 0.25  # share of the peak below which a neighbour may pass for a part of the line


def measure_few_lines(
    features: Sequence[Features], verdicts: Verdicts, saturation: float | None, shot: float
) -> MeasuredResponse | None:
    """Measure the response on the peaks marked USED or, failing those, on overlapping or clipped ones.

    The verdicts are brought up to date. Returns None if no peak can show the response.
    """
    used = marked(verdicts, Verdict.USED)
    whole = used or marked(verdicts, Verdict.BLENDED, Verdict.BROAD)
    # The narrowest is the least likely to be a blend.
    best = min(used, key=lambda peak: peak.width) if used else max(whole, key=lambda peak: peak.snr, default=None)
    is_single = best and used and not has_neighbours(features[best.exposure], best)
    if best and not is_single and (measured := measure_multiplet(features[best.exposure], best, saturation)):
        low, high = measured.lines[0].position, measured.lines[-1].position
        for peak in whole:
            verdicts[peak] = Verdict.USED if low - peak.width < peak.centre < high + peak.width else Verdict.SPARE
        return measured
    if not used:
        return None if saturation is None else _from_clipped_line(features, verdicts, saturation, shot)
    sites = by_site(used)
    measured = _from_single_lines(features, [copies[0] for copies in sites], shot)
    for (first, *others), line in zip(sites, measured.lines, strict=True):
        verdicts.update({first: Verdict.USED if line.used else Verdict.BROAD} | dict.fromkeys(others, Verdict.SPARE))
    return measured


def _from_clipped_line(
    features: Sequence[Features], verdicts: Verdicts, level: float, shot: float
) -> MeasuredResponse | None:
    """Give one of the narrowest clipped lines, which clip least, its top back."""
    clipped = [peak for peak in verdicts if verdicts[peak] is Verdict.CLIPPED and stands_alone(features, peak)]
    for peak in sorted(clipped, key=lambda each: each.width)[:MAX_RESTORED]:
        if top := restored(features[peak.exposure], peak, level):
            verdicts[peak] = Verdict.USED
            whole = replace(peak, exposure=0, width=peak.width * top.narrowing, height=peak.height * top.overload)
            measured = _from_single_lines([replace(features[peak.exposure], values=top.values)], [whole], shot)
            tolerance = significant(np.hypot(measured.response.tolerance, top.sigma / 2), 2)
            warning = (
                f"no line is whole, so a clipped one's top was inferred from its flanks, at {top.overload:.1f} times "
                "the clipping level. A shorter exposure would measure it"
            )
            return replace(
                measured, response=structs.replace(measured.response, tolerance=tolerance), warnings=(warning,)
            )
    return None


def _from_single_lines(features: Sequence[Features], peaks: Sequence[LampPeak], shot: float) -> MeasuredResponse:
    """The better line gives the shape. The other, unless it is much wider, gives a second width and tests the shape."""
    cuts = {peak: cut_with_wings(features[peak.exposure], peak, shot) for peak in peaks}
    own = {peak: analytic_shape(cut) or tabulated_shape(cut) for peak, cut in cuts.items()}
    narrowest = min(own[peak].fwhm * peak.width for peak in peaks)
    used = [peak for peak in peaks if own[peak].fwhm * peak.width < SAME_WIDTH * narrowest]
    best = max(used, key=lambda peak: peak.snr)
    shape = own[best]
    for other in used:
        if other is not best and shape.name == "measured":
            shape = _with_lower_wings(shape, own[other], float(np.median(cuts[other].sigma)))
    placed = {peak: shape if peak is best else place(cuts[peak], shape.name, shape.curve) for peak in peaks}
    lines = [_line_fit(peak, cuts[peak], placed[peak], peak in used) for peak in peaks]
    # A line cannot show the error of a shape that was drawn through it, so the usual error stands in.
    noise = float(np.median(cuts[best].sigma)) * (shape.name == "measured")
    error = max(float(np.hypot(USUAL_ERROR, noise)), *(_error(cuts[peak], placed[peak]) for peak in used))
    positions, widths = np.array([[line.position, line.fwhm] for line in lines if line.used]).T
    spacings = np.array([peak.spacing for peak in used])
    profiles = (_profile(shape, cuts[best], float(positions[used.index(best)])),) if shape.name == "measured" else ()
    response = Response(
        shape.name,
        width_table(positions, widths, spacings),
        tolerance=tolerance_for(error),
        lorentz_fraction=round(shape.lorentz_fraction, 3),
        profiles=profiles,
    )
    return MeasuredResponse(response, lines, {}, float(np.min(widths / spacings)))


def _with_lower_wings(shape: LineShape, other: LineShape, margin: float) -> LineShape:
    """A hidden neighbour only adds light, so of two lines the lower wing is the instrument's."""

    def curve(u: Array) -> Array:
        values = shape.curve(u)
        excess = np.maximum(values - other.curve(u) - margin, 0)
        return np.asarray(values - excess * np.clip(2 - 2 * values / WING, 0, 1))

    return replace(shape, curve=curve)


def _error(samples: LineSamples, line: LineShape) -> float:
    core = np.abs(samples.x - line.centre) <= line.fwhm
    return excess_error((samples.y - line.at(samples.x))[core] / line.height, (samples.sigma[core] / line.height) ** 2)


def _line_fit(peak: LampPeak, samples: LineSamples, line: LineShape, used: bool) -> LineFit:
    offsets = (samples.x - line.centre) / line.fwhm
    position, fwhm = peak.centre + line.centre * peak.width, line.fwhm * peak.width
    return LineFit(
        position, fwhm, used, offsets, samples.y / line.height, line.curve(offsets), line.curve(CURVE_OFFSETS)
    )


def _profile(shape: LineShape, samples: LineSamples, position: float) -> Profile:
    """Tabulate the shape on the coarsest grid that keeps it to ROUNDING of the peak, and the wings to a tenth."""
    reach = min(float(np.ceil(samples.reach / shape.fwhm)), MAX_REACH)
    fine = np.linspace(-reach, reach, round(4 * reach / STEPS[-1]) + 1)
    wanted = shape.curve(fine)
    allowed = np.minimum(wanted / 10, ROUNDING) + samples.sigma.min()
    for step in STEPS:
        u = np.linspace(-reach, reach, round(2 * reach / step) + 1)
        if np.all(np.abs(CubicSpline(u, shape.curve(u))(fine) - wanted) < allowed):
            break
    return Profile(position, -reach, step, tuple(significant(value, 4) for value in shape.curve(u)))
