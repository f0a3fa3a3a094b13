"""Polynomials on pieces of unit length. SciPy has them too, but loading that part of it costs a daemon 30 MB.

A curve is (pieces, terms): the coefficients of each piece from its own start, lowest power first.
"""

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.core.numerics.gram import factorise_band, solve_band


def spline_through(values: Array) -> Array:
    """The not-a-knot cubic spline through three or more values, at 0, 1, 2 and so on."""
    # With no knot at the second or the last but one value, the curvature there is the second difference.
    curvature = np.diff(values, 2).astype(float)
    if curvature.size > 2:
        inner, matrix = 6 * curvature[1:-1], np.tile([1.0, 4.0], curvature.size - 2)
        inner[0] -= curvature[0]
        inner[-1] -= curvature[-1]
        factorise_band(matrix, 1)
        solve_band(matrix, 1, inner)
        curvature[1:-1] = inner
    curvature = np.pad(curvature, 1, "reflect", reflect_type="odd")
    slope = np.diff(values) - (2 * curvature[:-1] + curvature[1:]) / 6
    return np.column_stack([values[:-1], slope, curvature[:-1] / 2, np.diff(curvature) / 6])


def integral_of(curve: Array) -> Array:
    """From the start of the first piece."""
    terms = curve / np.arange(1, curve.shape[1] + 1)
    return np.column_stack([np.r_[0, np.cumsum(terms[:-1].sum(axis=1))], terms])


def evaluate(curve: Array, at: Array) -> Array:
    """Beyond each end, the value at that end."""
    inside = np.clip(at, 0, len(curve))
    piece = np.minimum(inside.astype(np.intp), len(curve) - 1)
    return np.asarray(np.polynomial.polynomial.polyval(inside - piece, curve.T[:, piece], tensor=False))
