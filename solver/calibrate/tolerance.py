"""Turns the residuals of a fitted shape into the calibration's `tolerance`."""

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.calibrate.rounding import significant

MIN_TOLERANCE = 0.005
USUAL_ERROR = 0.02
LARGE_TOLERANCE = 0.06
MAX_MARGIN = 0.015
OUTLIER = 2.5  # a line that is so much worse than the rest has a neighbour, or a fault of its own


def excess_error(
    residual: Array,
    noise: Array,
    freedom: Array | None = None,
    weighting_noise: Array | None = None,
    line: Indices | None = None,
) -> float:
    """Return the rms of the residuals beyond their `noise` variance. It errs high if they are few or noisy.

    If each residual's `line` is given, no line counts with more than OUTLIER times the error of the rest.
    """
    freedom = np.ones(residual.size) if freedom is None else freedom
    weighting_noise = noise if weighting_noise is None else weighting_noise
    if freedom.sum() < 0.01:  # a shape so narrow that it fits any samples says nothing
        return 1.0
    line = np.zeros(residual.size, int) if line is None else line
    variance = USUAL_ERROR**2
    for _ in range(20):
        expected = max(variance, 0.01**2)
        weights = (expected + weighting_noise) ** -2.0  # no one bright line may speak for all
        limits = np.bincount(line, weights * freedom * OUTLIER**2 * (expected + weighting_noise))
        squares = np.minimum(np.bincount(line, weights * residual**2), limits).sum()
        variance = max(float((squares - weights @ (freedom * noise)) / (weights @ freedom)), 0)
    sigma = np.sqrt(2 * (weights * (variance + noise)) ** 2 @ freedom) / (weights @ freedom)
    count = weights @ freedom / weights.max()
    return float(np.sqrt(variance + sigma + USUAL_ERROR**2 / (count + 1)))


def tolerance_for(error: float) -> float:
    """Another source fills the slit otherwise, so an imperfect instrument gets a margin over what its lamp shows."""
    return significant(np.clip(np.hypot(error, min(error, MAX_MARGIN)), MIN_TOLERANCE, 0.5), 2)
