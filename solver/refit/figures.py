"""Turns the fit of a region into lines in true units, with their covariances."""

import math

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.core.report import AREA_PER_TOLERANCE, BLENDING_GAP, MISFIT_SIGMAS, SHIFT_PER_TOLERANCE
from linestream.solver.fitted import FittedModel
from linestream.solver.line import Line
from linestream.solver.refit.least_squares import POSITION, RegionFit
from linestream.solver.refit.profiles import voigt_slopes, voigt_width

# The Lorentzian FWHM, in the instrument's, that changes its shape by as much as the tolerance
WINGS_PER_TOLERANCE = 1.0
BROAD_SIGMAS = 3.0
_INHERITED_FLAGS = ("saturated", "edge", "masked")
_ACROSS = np.linspace(-1.5, 1.5, 301)  # widths


def describe(
    fit: RegionFit, variance: Array, model: FittedModel, tolerance: float, is_fixed_focus: bool
) -> tuple[list[Line], Array]:
    """Return every line of the fit, and (2, 5 · lines, 5 · lines): their whole covariance, and that of the noise."""
    count, units, profiles = len(fit.lines), model.units, fit.region.profiles
    covariances = np.array([fit.covariance(), fit.covariance(variance)])
    fwhm = np.array([profiles.fwhm_at(position) for position in fit.table[:, POSITION]])
    # The calibration's wings are as uncertain as its width, and no line can tell them from its own.
    wings = np.zeros(4 * count + 1)
    wings[2:-1:4] = [WINGS_PER_TOLERANCE * tolerance * is_fixed_focus * each for each in fwhm]
    values, heights = np.zeros((count, 5)), np.zeros(count)
    derivatives, unseen = np.zeros((count, 5, 4 * count + 1)), np.zeros((count, 5))
    misfits = [fit.misfit(j, MISFIT_SIGMAS) for j in range(count)]
    for j, (area, position, lorentz, gauss_square) in enumerate(fit.table):
        heights[j], width, by_widths = _peak(fit, j)
        share = 1 / math.hypot(1, math.pi * width / (2 * profiles.tables.period or math.inf))  # within one order
        gauss, spread = math.sqrt(gauss_square), 2 * math.sqrt(covariances[0, 4 * j + 3, 4 * j + 3])
        # Near zero the root is steep, so its slope is taken over two sigmas, on the side where it is steeper.
        reach = max(gauss - math.sqrt(max(gauss_square - spread, 0)), math.sqrt(gauss_square + spread) - gauss)
        values[j] = share * area, position, lorentz, gauss, width
        derivatives[j, :4, 4 * j : 4 * j + 4] = np.diag([share, 1, 1, reach / spread if spread else 0.0])
        derivatives[j, 4, [4 * j + 2, 4 * j + 3, -1]] = by_widths
        derivatives[j] *= math.sqrt(misfits[j])
        unseen[j, :2] = AREA_PER_TOLERANCE * tolerance * share * area, SHIFT_PER_TOLERANCE * tolerance * width
    flat = derivatives.reshape(5 * count, -1)
    covariances = flat @ covariances @ flat.T
    of_wings = (derivatives @ wings * [0, 0, 1, 0, 0]).ravel()
    covariances[0] += np.diag(unseen.ravel() ** 2) + np.outer(of_wings, of_wings)
    scales = np.array([units.area, *[units.unit] * 4])
    sigmas, noises = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0)).reshape(2, count, 5) * scales
    background, lines = fit.region.values - fit.residual - fit.signal, []
    for j, candidate in enumerate(fit.lines):
        (intensity, position, lorentz, gauss, width), sigma = (values[j] * scales).tolist(), sigmas[j].tolist()
        sample = np.abs(profiles.offsets(fit.region.x, values[j, 1])).argmin()
        own, own_sigma = _own_width(lorentz, gauss, units.unit**2 * covariances[0, 5 * j + 2 :, 5 * j + 2 :][:2, :2])
        gaps = np.abs(profiles.offsets(values[:, 1], values[j, 1])) / np.maximum(values[:, 4], values[j, 4])
        inherited = () if candidate.source is None else model.lines[candidate.source].flags
        flags = {flag: flag in inherited for flag in _INHERITED_FLAGS} | {"poor_fit": misfits[j] > 1}
        flags |= {"blended": np.sum(gaps < BLENDING_GAP) > 1, "broad": own > BROAD_SIGMAS * own_sigma}
        # The user has settled what a known line is. Any other is as open to another reading as the search found it.
        flags["ambiguous"] = "ambiguous" in inherited and candidate.known is None
        height = heights[j] * fit.table[j, 0]
        widths = {"lorentz_width": lorentz, "lorentz_width_sigma": sigma[2]}
        widths |= {"gauss_width": gauss, "gauss_width_sigma": sigma[3]}
        lines.append(
            Line(
                *(units.origin + position, sigma[1], intensity, sigma[0]),
                flags=tuple(flag for flag, holds in flags.items() if holds),
                height=float(units.scale * height),
                snr=float(height / math.sqrt(variance[sample] * (model.bins.size if model.bins else 1))),
                background=float(units.offset + units.polarity * units.scale * background[sample]),
                extra_width=own if flags["broad"] else 0.0,
                extra_width_sigma=own_sigma if flags["broad"] else 0.0,
                position_noise=float(noises[j, 1]),
                intensity_noise=float(noises[j, 0]),
                width=_on_axis(width, units.unit * profiles.tables.period),
                width_sigma=sigma[4],
                **(widths if is_fixed_focus and candidate.widens_with is not None else {}),
            )
        )
    return lines, covariances


def _own_width(lorentz: float, gauss: float, covariance: Array) -> tuple[float, float]:
    slopes = np.array(voigt_slopes(lorentz, gauss))
    return voigt_width(lorentz, gauss**2), math.sqrt(max(slopes @ covariance @ slopes, 0.0))


def _on_axis(chord: float, period: float) -> float:
    return 2 * period / math.pi * math.asin(min(math.pi * chord / (2 * period), 1)) if period else chord


def _peak(fit: RegionFit, index: int) -> tuple[float, float, Array]:
    """Return the height at unit area, the FWHM, and the FWHM's derivatives by both widths and the focus."""
    period, offsets = fit.region.profiles.tables.period, fit.width(index) * _ACROSS
    offsets = offsets[np.abs(offsets) < (period / 2 or math.inf)]
    columns = fit.columns_of(np.array([index]), fit.table[index, POSITION] + offsets, fit.parameters)[0]
    chords = period / math.pi * np.sin(math.pi * offsets / period) if period else offsets
    top = int(columns[0].argmax())
    excess = columns[0] - columns[0, top] / 2
    inside, width, derivatives = np.flatnonzero(excess > 0), 0.0, np.zeros(3)
    for side, last in ((-1, inside[0]), (1, inside[-1])):
        width += side * chords[last]
        if 0 <= last + side < chords.size:
            slope = (excess[last] - excess[last + side]) / abs(chords[last + side] - chords[last])
            width += excess[last] / slope
            derivatives += (columns[2:, last] - columns[2:, top] / 2) / slope
    return float(columns[0, top]), width, derivatives
