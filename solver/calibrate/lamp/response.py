"""Turns a fit into the [response] table, with no more rows and digits than its accuracy needs."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from linestream.base.arrays import Array
from linestream.solver.calibrate.lamp.cutouts import MAX_REACH
from linestream.solver.calibrate.lamp.families import Measured
from linestream.solver.calibrate.lamp.fit import FamilyFit
from linestream.solver.calibrate.rounding import ROUNDING, needed_rows, rounded, width_table
from linestream.solver.calibrate.scans.bands import better_focus
from linestream.solver.calibrate.scans.features import REACH
from linestream.solver.calibrate.scans.peaks import LampPeak
from linestream.solver.calibration.axis import corrected
from linestream.solver.calibration.piecewise import evaluate, spline_through
from linestream.solver.calibration.schema import Correction, Profile, Response, WidthLaw
from linestream.solver.calibration.shapes import peak_profile

MIN_WING = 3e-4  # share of the peak at which a profile's wings end
GAUSSIAN = tuple(np.round(peak_profile("gaussian", np.linspace(-2, 2, 21)), 4).tolist())


def make_response(fit: FamilyFit, tolerance: float) -> Response:
    """Return the response on the scan's own axis. The table of widths ends at the outermost lines."""
    family = fit.placement.family
    scale = fwhm_per_width(fit)
    sites, cutouts = fit.trends.knots[1:-1], fit.placement.cutouts
    fwhm = width_table(sites, fit.along(sites)[0] * scale, np.interp(sites, cutouts.centre, cutouts.scan_spacing))
    if isinstance(family, Measured):
        return Response("measured", fwhm, tolerance=tolerance, profiles=_profiles(fit, scale))
    binned = bool(np.median(fit.placement.cutouts.merged) > 1)
    pixel_width = 0.0 if binned else family.pixel_width
    if family.name != "voigt":
        return Response(family.name, fwhm, tolerance=tolerance, pixel_width=pixel_width)
    fraction = round(float(np.median(fit.placement.coefficients)), 3)
    return Response("voigt", fwhm, tolerance=tolerance, lorentz_fraction=fraction, pixel_width=pixel_width)


def with_better_ends(response: Response, peaks: Sequence[LampPeak]) -> Response:
    """Let the faint peaks beyond the outermost lines narrow the response there, if they show a better focus.

    A shape that a poor focus made, such as one with two horns, does not hold there either, so a Gaussian stands in.
    """
    assert isinstance(response.fwhm, WidthLaw) and response.fwhm.table
    rows, profiles = list(response.fwhm.table), list(response.profiles)
    for side, (end, fwhm) in (-1, rows[0]), (1, rows[-1]):
        if row := better_focus([peak for peak in peaks if side * (peak.centre - end) > fwhm], fwhm):
            rows.append(row)
            profiles += [Profile(row[0], -2.0, 0.2, GAUSSIAN)] * bool(profiles)
    profiles.sort(key=lambda profile: profile.at)
    return replace(response, fwhm=WidthLaw(table=tuple(sorted(rows))), profiles=tuple(profiles))


def fwhm_per_width(fit: FamilyFit) -> float:
    """Return a measured shape's typical FWHM, on the scale of its nearest Gaussian, on which it is fitted."""
    if not isinstance(fit.placement.family, Measured):
        return 1.0
    u = np.linspace(-2, 2, 2001)
    shapes = _shapes(fit, fit.placement.cutouts.centre[fit.members], u)
    return float(np.median([np.ptp(u[shape >= 0.5]) for shape in shapes]))


def _shapes(fit: FamilyFit, positions: Array, u: Array) -> Array:
    """Return the measured shape, of peak 1."""
    shapes = fit.placement.family.profile(np.tile(u, (positions.size, 1)), fit.along(positions)[1], np.zeros(1))
    return np.asarray(np.maximum(shapes, 0) / shapes.max(axis=1, keepdims=True))


def on_corrected_axis(response: Response, correction: Correction | None) -> Response:
    """Return the response with its positions and widths corrected, and rounded. A correction may reverse the axis."""
    assert isinstance(response.fwhm, WidthLaw) and response.fwhm.table
    seen, widths = np.transpose(response.fwhm.table)
    widths = corrected(seen + widths / 2, correction) - corrected(seen - widths / 2, correction)
    direction, widths = int(np.sign(widths[0])), np.abs(widths)
    rows = zip(corrected(seen, correction), widths, strict=True)
    table = sorted((rounded(at, width / 100), rounded(width, width / 1000)) for at, width in rows)
    # Profiles reach equally far on both sides, so reversing the values mirrors them.
    profiles = [
        replace(
            profile,
            at=rounded(corrected(np.array([profile.at]), correction)[0], widths.min() / 100),
            values=profile.values[::direction],
        )
        for profile in response.profiles[::direction]
    ]
    return replace(response, fwhm=WidthLaw(table=tuple(table)), profiles=tuple(profiles))


def _profiles(fit: FamilyFit, scale: float) -> tuple[Profile, ...]:
    knots = fit.trends.shape_knots
    u = np.linspace(-MAX_REACH, MAX_REACH, 961)
    shapes = _shapes(fit, knots, u * scale)
    reach = np.clip(np.ceil(np.abs(u[shapes.max(axis=0) > MIN_WING]).max() + 0.5), 2, MAX_REACH)
    # The solver takes a profile for zero beyond its ends, where a step would pass for a line.
    start = min(max(REACH, reach / 2), reach - 0.5)
    shapes *= np.cos(np.clip((np.abs(u) - start) / (reach - start), 0, 1) * np.pi / 2) ** 2
    u, shapes = u[np.abs(u) < reach + 1e-6], shapes[:, np.abs(u) < reach + 1e-6]
    stride = next(
        stride
        for stride in (5, 4, 2, 1)
        if all(
            np.abs(evaluate(spline_through(row[::stride]), np.arange(u.size) / stride) - row).max() < ROUNDING / 2
            for row in shapes
        )
    )
    areas = shapes.sum(axis=1, keepdims=True)
    return tuple(
        Profile(float(knots[k]), -float(reach), stride / 40, tuple(np.round(shapes[k, ::stride], 4).tolist()))
        for k in needed_rows(knots, shapes / areas * areas.mean())
    )
