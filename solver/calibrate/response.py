"""Turns a fit into the [response] table, with no more rows and digits than its accuracy needs."""

import numpy as np
from scipy.interpolate import CubicSpline

from linestream.solver.axis import Array, corrected
from linestream.solver.calibrate.cutouts import REACH
from linestream.solver.calibrate.exposures import Indices
from linestream.solver.calibrate.families import Measured
from linestream.solver.calibrate.fit import Fit
from linestream.solver.calibration import Correction, Profile, Response, WidthLaw

ROUNDING = 0.002  # share of the width, or of the peak, that a thinner table may be off by
FAINTEST = 3e-4  # share of the peak at which a profile's wings end
FARTHEST = 12.0  # FWHM
MOST_GROWTH = 0.2  # of the width, beyond the outermost line


def rounded(value: float, resolution: float) -> float:
    """To the decimal place that shows `resolution`."""
    return round(float(value), -int(np.floor(np.log10(resolution)))) + 0.0


def make_response(fit: Fit, tolerance: float, correction: Correction | None) -> Response:
    family = fit.placement.family
    scale = fwhm_per_width(fit)
    fwhm = _width_law(fit, scale, correction)
    if isinstance(family, Measured):
        return Response("measured", fwhm, tolerance=tolerance, profiles=_profiles(fit, scale, correction))
    binned = bool(np.median(fit.placement.cutouts.merged) > 1)
    pixel_width = 0.0 if binned else family.pixel_width
    if family.name != "voigt":
        return Response(family.name, fwhm, tolerance=tolerance, pixel_width=pixel_width)
    fraction = round(float(np.median(fit.placement.coefficients)), 3)
    return Response("voigt", fwhm, tolerance=tolerance, lorentz_fraction=fraction, pixel_width=pixel_width)


def fwhm_per_width(fit: Fit) -> float:
    """A measured shape is fitted on the scale of its nearest Gaussian; this is its typical true FWHM on that scale."""
    if not isinstance(fit.placement.family, Measured):
        return 1.0
    u = np.linspace(-2, 2, 2001)
    shapes = _shapes(fit, fit.placement.cutouts.centre[fit.members], u)
    return float(np.median([np.ptp(u[shape >= 0.5]) for shape in shapes]))


def _shapes(fit: Fit, positions: Array, u: Array) -> Array:
    """(positions, u) the measured shape, of peak 1."""
    shapes = Measured().profile(np.tile(u, (positions.size, 1)), fit.along(positions)[1], np.zeros(1))
    return np.asarray(np.maximum(shapes, 0) / shapes.max(axis=1, keepdims=True))


def _width_law(fit: Fit, scale: float, correction: Correction | None) -> float | WidthLaw:
    knots, widths = _carried_on(fit.trends.knots, fit.along(fit.trends.knots)[0] * scale)
    widths = corrected(knots + widths / 2, correction) - corrected(knots - widths / 2, correction)
    knots = corrected(knots, correction)
    kept = _needed(knots, np.log(widths)[:, None])
    if kept.size == 1:
        return rounded(np.median(widths), widths.min() / 1000)
    return WidthLaw(
        table=tuple((rounded(knots[k], widths[k] / 100), rounded(widths[k], widths[k] / 1000)) for k in kept)
    )


def _carried_on(knots: Array, widths: Array) -> tuple[Array, Array]:
    """Widths that grow towards an end grow on: the focus worsens there, and too narrow a shape splits lines."""
    knots, widths = knots.copy(), widths.copy()
    for end, inner in ((0, 1), (-1, -2)):
        if (growth := widths[end] / widths[inner] - 1) > 0:
            stretch = np.clip(MOST_GROWTH / growth, 1, 3)
            knots[end] = knots[inner] + stretch * (knots[end] - knots[inner])
            widths[end] = widths[inner] * (1 + stretch * growth)
    return knots, widths


def _needed(knots: Array, rows: Array) -> Indices:
    """The fewest rows between which straight lines give all the others."""
    if np.ptp(rows, axis=0).max() < 2 * ROUNDING:
        return np.array([knots.size // 2])
    kept = [0, knots.size - 1]
    while True:
        straight = np.array([np.interp(knots, knots[kept], column[kept]) for column in rows.T]).T
        errors = np.abs(straight - rows).max(axis=1)
        if errors.max() < ROUNDING:
            return np.array(kept)
        kept = sorted([*kept, int(np.argmax(errors))])


def _profiles(fit: Fit, scale: float, correction: Correction | None) -> tuple[Profile, ...]:
    knots = fit.trends.shape_knots
    u = np.linspace(-FARTHEST, FARTHEST, 961)
    shapes = _shapes(fit, knots, u * scale)
    reach = np.clip(np.ceil(np.abs(u[shapes.max(axis=0) > FAINTEST]).max() + 0.5), 2, FARTHEST)
    # The solver takes a profile for zero beyond its ends, where a step would pass for a line.
    start = min(max(REACH, reach / 2), reach - 0.5)
    shapes *= np.cos(np.clip((np.abs(u) - start) / (reach - start), 0, 1) * np.pi / 2) ** 2
    u, shapes = u[np.abs(u) < reach + 1e-6], shapes[:, np.abs(u) < reach + 1e-6]
    stride = next(
        stride
        for stride in (5, 4, 2, 1)
        if np.abs(CubicSpline(u[::stride], shapes[:, ::stride], axis=1)(u) - shapes).max() < ROUNDING / 2
    )
    areas = shapes.sum(axis=1, keepdims=True)
    resolution = fit.along(knots)[0] / 100
    return tuple(
        Profile(
            rounded(corrected(knots, correction)[k], resolution[k]),
            -float(reach),
            stride / 40,
            tuple(np.round(shapes[k, ::stride], 4).tolist()),
        )
        for k in _needed(knots, shapes / areas * areas.mean())
    )
