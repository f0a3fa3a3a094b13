"""A rough calibration from one peak that is too weak or too wide to show its shape, for a scan with nothing better."""

import numpy as np
from scipy.optimize import least_squares

from linestream.base.arrays import Array
from linestream.signal.filters import block_means, running_mean, running_median
from linestream.signal.noise import local_noise
from linestream.solver.calibrate.findings import Findings
from linestream.solver.calibrate.rounding import significant
from linestream.solver.calibrate.scans.peaks import Verdict
from linestream.solver.calibration.schema import Axis, BackgroundSettings, Calibration, Response
from linestream.solver.calibration.shapes import unit_profile

MIN_WIDTH = 2.0  # samples; a narrower peak may be a spike
MAX_SHARE = 0.4  # of the axis, for a peak's width
REACH = 2.0  # FWHM on either side that are fitted
MIN_SIGNIFICANCE = 6.0  # sigmas, which noise does not reach at any place and width
MAX_MISFIT = 0.02  # rms, as a share of the peak's height, beyond the noise
WIDE_SHARE = 0.1  # of the axis. Under a wider peak, a background that may bend cannot be told from the peak.
TOLERANCE = 0.1


def rough_calibration(axis: Array, values: Array, unit: str) -> Findings | None:
    """Take the most significant peak for the instrument's shape.

    Return None unless it is the scan's main feature and a Voigt profile describes it, which a continuum's hump fails.
    """
    present = np.isfinite(values)
    axis, values = axis[present], values[present]
    if values.size < 10 * MIN_WIDTH or not np.ptp(values):
        return None
    noise = float(np.median(local_noise(values)))
    values = (values - np.median(values)) / noise
    smooth = running_median(values, 3)
    widths = np.geomspace(MIN_WIDTH, MAX_SHARE * values.size, round(3 * np.log(values.size)))
    _, centre, width = max(_best_peak(smooth, width) for width in widths)
    near = np.flatnonzero(np.abs(np.arange(values.size) - centre) <= REACH * width)
    scale = width * abs(axis[near[-1]] - axis[near[0]]) / (near.size - 1)
    x, y = (axis[near] - axis[round(centre)]) / scale, values[near]

    def fitted(shape: Array) -> tuple[Array, float, float]:
        """Return the residual, the height and its significance, for a position, a width and a Lorentzian fraction."""
        profile = unit_profile("voigt", (x - shape[0]) / shape[1], shape[2])
        design = np.column_stack([profile / profile.max(), np.ones_like(x), x])
        covariance = np.linalg.pinv(design.T @ design)
        terms = covariance @ design.T @ y
        return y - design @ terms, terms[0], terms[0] / np.sqrt(covariance[0, 0])

    shape = least_squares(lambda shape: fitted(shape)[0], [0, 1, 0.3], bounds=([-1, 0.4, 0], [1, 2.5, 1])).x
    residual, height, significance = fitted(shape)
    allowed = 1 + 4 * np.sqrt(2 / y.size) + (MAX_MISFIT * height) ** 2
    is_main = 2 * height > np.ptp(running_mean(smooth, max(round(width / 2), 1)))
    is_peak = significance > MIN_SIGNIFICANCE and shape[1] * width >= MIN_WIDTH and x.min() < shape[0] < x.max()
    if not (is_main and is_peak and np.mean(residual**2) < allowed):
        return None
    position, fwhm = float(axis[round(centre)] + shape[0] * scale), significant(shape[1] * scale, 3)
    response = Response("voigt", fwhm, tolerance=TOLERANCE, lorentz_fraction=round(float(shape[2]), 2))
    background = BackgroundSettings("constant" if fwhm > WIDE_SHARE * np.ptp(axis) else "smooth")
    calibration = Calibration(response, axis=Axis(unit), background=background)
    warning = "no line is both strong and narrow, so the shape is only a rough fit to the clearest one"
    peaks, samples = [(position, Verdict.USED)], float(shape[1] * width)
    return Findings(calibration, [(axis, values)], peaks, [], {}, (position, position), samples, warnings=[warning])


def _best_peak(values: Array, width: float) -> tuple[float, float, float]:
    """Return the significance, centre and width of the best Gaussian of this `width` in samples, over a slope."""
    size = max(int(width / 4), 1)
    means = block_means(values, size)
    half = min(round(REACH * width / size), (means.size - 1) // 2, max(round(means.size / 3), 2))
    kernel = unit_profile("gaussian", np.arange(-half, half + 1) * size / width)
    kernel -= kernel.mean()
    response = np.convolve(means, kernel / np.linalg.norm(kernel), "valid") * np.sqrt(size)
    best = int(response.argmax())
    return float(response[best]), (best + half + 0.5) * size - 0.5, width
