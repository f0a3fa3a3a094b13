"""The piezo's curve: the order as a polynomial of time, which must rise by 1 from each peak to its repeat.

That is one linear equation for each pair. Time is u, from -1 to 1 over the trace, and the polynomial is a Chebyshev
series of u. Terms that the pairs cannot pin down are held to what a piezo plausibly does.
"""

from typing import NamedTuple

import numpy as np

from linestream.base.arrays import Array

# How large a piezo's terms T₂ to T₁₂ usually are, against T₁. Where no repeats measure one, this is its error.
TERM_SIZES = np.array([0.05, 0.005, 0.002, 0.0005, 0.0003, 2e-4, 1e-4, 1e-4, 5e-5, 5e-5, 5e-5])
# A sine drive, or a ramp that is about to turn, has so many times more of each. The search for repeats allows for that.
LEEWAY = np.array([2.0, *[6.0] * (TERM_SIZES.size - 1)])
_DEGREES = np.arange(1, TERM_SIZES.size + 2)
_HIGHER_TERMS = np.eye(_DEGREES.size)[1:]
_DERIVATIVE = np.polynomial.chebyshev.chebder(np.eye(_DEGREES.size + 1))[:, 1:]


class PiezoCurve(NamedTuple):
    """Holds the coefficients of T₁ upwards, as `series`.

    Attributes:
        spread: (terms, n) the covariance of the coefficients is spread @ spread.T.
        strain: χ² of the coefficients against their plausible sizes.
        misfit: the mean χ² of a pair, or 1 if that is less.
        cost: the negative log probability of the pairs, given their errors and those sizes, but for a constant.
    """

    series: Array
    spread: Array
    strain: float
    misfit: float
    cost: float

    def at(self, u: Array) -> Array:
        return terms(u) @ self.series

    def slope(self, u: Array) -> Array:
        series = _DERIVATIVE @ self.series
        return np.asarray(series[0] + terms(u)[..., :-1] @ series[1:])

    def sigma(self, rows: Array) -> Array:
        """Return the standard error of each combination (..., terms) of the terms."""
        return np.asarray(np.linalg.norm(rows @ self.spread, axis=-1))


def terms(u: Array) -> Array:
    """Return the Chebyshev polynomials."""
    return np.asarray(np.cos(np.arccos(u.clip(-1, 1))[..., None] * _DEGREES))


def fit_curve(early: Array, late: Array, errors: Array, leeway: Array | float = 1.0) -> PiezoCurve:
    """Return the curve that puts the pairs (pairs,) one order apart, to within their `errors` in orders."""
    steps = terms(late) - terms(early)
    restraints = (late - early).mean() / (leeway * TERM_SIZES)
    design = np.concatenate([steps / errors[:, None], restraints[:, None] * _HIGHER_TERMS])
    spread = np.linalg.inv(np.linalg.qr(design, mode="r"))
    series = spread @ (spread.T @ (steps.T @ errors**-2))
    misses, bends = (steps @ series - 1) / errors, restraints * series[1:]
    chi2, strain = float(misses @ misses), float(bends @ bends)
    volume = np.log(errors).sum() - np.log(restraints).sum() - np.log(np.abs(spread.diagonal())).sum()
    # Pairs that disagree by more than their noise, as under vibration, widen the error.
    excess = max(chi2 / misses.size, 1.0)
    return PiezoCurve(series, spread * excess**0.5, strain, excess, (chi2 + strain) / 2 + float(volume))
