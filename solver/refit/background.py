"""The background under a region is the solver's own polynomial, or a spline as stiff as the samples allow."""

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.setup.layout import Basis

KNOT_SPACING = 3.0  # widths of a typical line
MIN_SAMPLES_PER_KNOT = 6
MAX_KNOTS = 80
# A bend must earn this much χ², so that a line's wings are not given to the background by chance.
BENDING_PENALTY = 6.0


def background_columns(basis: Basis, x: Array, samples: Indices, width: float) -> tuple[Array, Array]:
    """Return the columns (coefficients, samples) and the matrix of their squared curvature."""
    if not basis.is_spline:
        return basis.values[samples, : basis.knots.size].T, np.zeros((basis.knots.size,) * 2)
    columns, bends = np.zeros((0, samples.size)), np.zeros((0, 0))
    for run in np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1):
        length = x[run[-1]] - x[run[0]] or 1.0
        most = min(run.size / MIN_SAMPLES_PER_KNOT, MAX_KNOTS * run.size / samples.size)
        intervals = max(int(min(length / (KNOT_SPACING * width), most)), 1)
        distance = np.abs((x[run] - x[run[0]]) * (intervals / length) + 1 - np.arange(intervals + 3)[:, None])
        splines = np.zeros((intervals + 3, samples.size))
        splines[:, samples.searchsorted(run)] = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
        differences = np.diff(np.eye(len(columns) + intervals + 3)[len(columns) :], 2, axis=0)
        columns = np.vstack([columns, splines])
        bends = np.pad(bends, (0, intervals + 3)) + differences.T @ differences
    return columns, bends


def best_stiffness(information: Array, projection: Array, curvature: Array) -> float:
    """Return the factor of the curvature's penalty that has the highest marginal likelihood.

    `information` and `projection` are the coefficients' normal equations, after the lines have been eliminated.
    """
    scale = float(np.trace(information)) / len(information)
    whitening = np.linalg.inv(np.linalg.cholesky(information + 1e-7 * scale * np.eye(len(information))))
    bends, modes = np.linalg.eigh(whitening @ curvature @ whitening.T)
    is_bent = bends > 1e-10 / scale
    stiffnesses = scale * np.logspace(-3, 7, 31)
    penalised = stiffnesses[:, None] * bends[is_bent]
    amplitudes = whitening @ projection @ modes[:, is_bent]
    deviance = (np.log1p(1 / penalised) - amplitudes**2 / (1 + penalised)).sum(axis=1)
    return float(stiffnesses[deviance.argmin() if deviance.min() < deviance[-1] - BENDING_PENALTY else -1])
