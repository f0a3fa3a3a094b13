"""The response from lines that overlap too much for any one to show it, but that each have a maximum of their own."""

import numpy as np
from scipy import optimize

from linestream.base.arrays import Array
from linestream.signal.filters import block_means
from linestream.solver.calibrate.findings import CURVE_OFFSETS, LineFit, MeasuredResponse
from linestream.solver.calibrate.lamp.selection import MIN_SPAN
from linestream.solver.calibrate.rounding import width_table
from linestream.solver.calibrate.scans.features import Features
from linestream.solver.calibrate.scans.peaks import LampPeak
from linestream.solver.calibrate.tolerance import USUAL_ERROR, excess_error, tolerance_for
from linestream.solver.calibration.schema import Response
from linestream.solver.calibration.shapes import peak_profile

MIN_DIP = 0.04  # of the tallest peak, between two maxima; the ripples on a slit's flat top are shallower
MAX_LINES = 12
MAX_GAP = 3.5  # times the gap beside the tallest maximum, beyond which another group begins
MARGIN = 2.5  # such gaps are fitted beyond the outermost lines
BINS_PER_GAP = 16
MAX_ERROR = 0.06  # of the tallest line; a group that fits worse holds hidden lines, or bands of unlike widths


def has_neighbours(features: Features, peak: LampPeak) -> bool:
    """Return whether another maximum lies so near a peak that its flank never comes down."""
    maxima = features.maxima[features.prominences > MIN_DIP * peak.height]
    return bool(np.sum(np.abs(maxima - peak.centre) < 2 * peak.width) > 1)


def measure_multiplet(features: Features, peak: LampPeak, saturation: float | None) -> MeasuredResponse | None:
    """Fit Voigt lines of one width to the maxima around a peak. Return None if there is one, or the fit is poor."""
    maxima = features.maxima[features.prominences > MIN_DIP * peak.height]
    if maxima.size < 2:
        return None
    nearest = int(np.argmin(np.abs(maxima - peak.centre)))
    gaps = np.diff(maxima, prepend=-np.inf, append=np.inf)
    gap = float(gaps[nearest : nearest + 2].min())
    groups = np.cumsum(gaps[:-1] > MAX_GAP * gap)
    own = np.flatnonzero((groups == groups[nearest]) & (np.abs(np.arange(maxima.size) - nearest) <= MAX_LINES // 2))
    if gap > 2 * peak.width:
        return None
    low, high = maxima[own[[0, -1]]] + [-1, 1] * np.minimum(MARGIN * gap, gaps[[own[0], own[-1] + 1]] / 2)
    window, size = slice(*np.searchsorted(features.axis, [low, high])), int(gap / peak.spacing / BINS_PER_GAP) + 1
    x, y, noise = (block_means(part[window], size) for part in (features.axis, features.values, features.noise))
    valid = y < (np.inf if saturation is None else saturation)
    x, y, variance = (x[valid] - peak.centre) / gap, y[valid] / peak.height, (noise[valid] / peak.height) ** 2 / size
    if x.size < 4 * own.size + 8:
        return None
    fwhm, fraction, places, heights, residual = _fit(x, y, (maxima[own] - peak.centre) / gap)
    offsets = (x[:, None] - places) / fwhm
    core = np.abs(offsets).min(axis=1) < 1
    error = excess_error(residual[core] / heights.max(), variance[core] / heights.max() ** 2)
    if error > MAX_ERROR or heights.min() <= 0 or not peak.spacing < fwhm * gap < np.ptp(features.axis) / MIN_SPAN:
        return None
    positions, widths = peak.centre + places * gap, np.full(own.size, fwhm * gap)
    curve, models = peak_profile("voigt", CURVE_OFFSETS, fraction), peak_profile("voigt", offsets.T, fraction)
    lines = [
        LineFit(position, fwhm * gap, True, own_offsets, model + residual / height, model, curve)
        for position, own_offsets, model, height in zip(positions.tolist(), offsets.T, models, heights, strict=True)
    ]
    table = width_table(positions, widths, np.full(own.size, peak.spacing))
    # Overlap hides a part of the error, so the usual one is added.
    tolerance = tolerance_for(float(np.hypot(error, USUAL_ERROR)))
    response = Response("voigt", table, tolerance=tolerance, lorentz_fraction=round(fraction, 3))
    warning = f"no line stands alone, so {own.size} overlapping ones were fitted with one Voigt shape"
    return MeasuredResponse(response, lines, {}, fwhm * gap / peak.spacing, (warning,))


def _fit(x: Array, y: Array, places: Array) -> tuple[float, float, Array, Array, Array]:
    """Return the FWHM, the Lorentzian fraction, the lines' places and heights, and the residual."""

    def linear_fit(parameters: Array) -> tuple[Array, Array]:
        lines = peak_profile("voigt", (x[:, None] - parameters[2:]) / parameters[0], parameters[1])
        design = np.column_stack([lines, np.ones(x.size), x])
        sizes = np.asarray(np.linalg.lstsq(design, y)[0], float)
        return sizes[:-2], y - design @ sizes

    bounds = [0.1, 0, *(places - 0.4)], [1.5, 1, *(places + 0.4)]
    found = optimize.least_squares(lambda each: linear_fit(each)[1], [0.7, 0.3, *places], bounds=bounds, max_nfev=40).x
    return float(found[0]), float(found[1]), found[2:], *linear_fit(found)
