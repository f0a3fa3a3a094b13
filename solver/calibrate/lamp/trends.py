"""Models how width and shape change along the axis: linearly, with Gaussian priors whose sizes the data set.

Every term adds `loading(position) · θ` to one quantity: the log of the width (quantity 0) or a coefficient of the
shape. The prior's log variances are linear in a few hyperparameters, which maximise the evidence.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from linestream.base.arrays import Array, Indices

SHAPE_KNOTS = 12
CHANGING_MODES = 24
MAX_STEPS = 3  # of the hyperparameters, for each step of the fit
SETTLED = 0.5  # twice the gain in log evidence that is not worth a step
OVERHANG = 0.08  # share of the lines' span by which the width's trend is carried past the outer lines

# Typical size (log standard deviation) of each hyperparameter, and how far it may stray.
HYPERPRIOR = {
    "width slope": (np.log(0.1), 2.0),
    "width bends": (np.log(0.2), 2.0),
    "width steps": (np.log(0.02), 1.5),
    "width scatter": (np.log(0.005), 1.0),
    "wings": (np.log(0.03), 3.0),  # hard to tell from a line's background, so small unless the data insist
    "shape": (np.log(0.04), 1.5),
    "shape slope": (np.log(0.02), 1.5),
    "shape steps": (np.log(0.01), 1.5),
    "smoothness": (2.0, 0.6),
}
USUAL, LEEWAY = np.array(list(HYPERPRIOR.values())).T
Term = tuple[int, Array, float, dict[str, float]]  # quantity, loading at the knots, size, powers of hyperparameters


@dataclass(frozen=True, eq=False)
class Trends:
    """The terms of the model, for one set of lines.

    Attributes:
        knots: (knots,) positions, between which every loading is linear.
        shape_knots: those of the knots at which the shape's loadings bend.
        quantity: (terms,) what each term adds to.
        loadings: (knots, terms).
        log_size, powers: the prior's log standard deviations are log_size + powers @ hyperparameters.
    """

    knots: Array
    shape_knots: Array
    quantity: Indices
    loadings: Array
    log_size: Array
    powers: Array

    def at(self, positions: Array) -> Array:
        """Return loadings, held constant beyond the knots."""
        place = np.interp(positions, self.knots, np.arange(self.knots.size))
        cell = np.minimum(place.astype(np.intp), self.knots.size - 2)
        share = (place - cell)[:, None]
        return np.asarray(self.loadings[cell] * (1 - share) + self.loadings[cell + 1] * share)

    def quantities(self, terms: Array) -> Array:
        """Sum (positions, terms) into (positions, quantities)."""
        return np.asarray(terms @ np.eye(self.quantity.max() + 1)[self.quantity])

    @property
    def lasting(self) -> Array:
        """Return 0 for each term that is a quirk of a single line, and so the lamp's, and 1 for the others."""
        return np.asarray(self.powers[:, list(HYPERPRIOR).index("width scatter")] == 0, dtype=float)


def make_trends(sites: Array, coefficients: int) -> Trends:
    """Return the terms for lines at these rising positions, and a shape with this many coefficients."""
    overhang = OVERHANG * np.ptp(sites)
    knots = np.concatenate([[sites[0] - overhang], sites, [sites[-1] + overhang]])
    along = (knots - sites[0]) / np.ptp(sites)
    picked = 1 + _spread(along[1:-1], SHAPE_KNOTS)
    terms = [*_width_terms(along), *_shape_terms(along, along[picked], coefficients)]
    quantity, loadings, sizes, powers = zip(*terms, strict=True)
    exponents = np.array([[power.get(name, 0.0) for name in HYPERPRIOR] for power in powers])
    return Trends(knots, knots[picked], np.array(quantity), np.column_stack(loadings), np.log(sizes), exponents)


def _spread(along: Array, max_count: int) -> Indices:
    """Return indices of at most `max_count` positions, thinned where they stand closest."""
    kept = np.arange(along.size)
    while kept.size > max_count:
        gaps = np.diff(along[kept])
        kept = np.delete(kept, 1 + np.argmin(gaps[1:] * gaps[:-1]))
    return kept


def _steps(along: Array, knots: Array) -> Iterator[tuple[Array, float]]:
    """Yield the terms of a random walk: a ramp from each knot to the next, and its size."""
    for start, gap in zip(knots, np.diff(knots), strict=False):
        yield np.clip((along - start) / gap, 0, 1) - (start < 0.5), float(np.sqrt(gap))


def _width_terms(along: Array) -> Iterator[Term]:
    sites = along[1:-1]
    yield 0, np.ones_like(along), 3.0, {}
    yield 0, along - 0.5, 1.0, {"width slope": 1}
    for site, gap in zip(sites[1:-1], (sites[2:] - sites[:-2]) / 2, strict=True):
        yield 0, np.maximum((along - site) * np.sign(site - 0.5), 0), np.sqrt(gap), {"width bends": 1}
    for ramp, size in _steps(along, sites):
        yield 0, ramp, size, {"width steps": 1}
    for site in sites:
        yield 0, (along == site).astype(float), 1.0, {"width scatter": 1}


def _shape_terms(along: Array, knots: Array, coefficients: int) -> Iterator[Term]:
    slope, steps = np.clip(along, 0, 1) - 0.5, list(_steps(along, knots))
    for mode in range(coefficients):
        fineness = {"smoothness": -0.5 * float(np.log1p((mode / 6.5) ** 2))}
        size = 3.0 if mode == 0 else 1.0
        level = {"shape": 1, **fineness} if mode else {"wings": 1.0}
        yield 1 + mode, np.ones_like(along), *((1.0, level) if coefficients > 1 else (0.7, {}))
        if coefficients > 1 and mode < CHANGING_MODES:
            yield 1 + mode, slope, size, {"shape slope": 1, **fineness}
            for ramp, gap in steps:
                yield 1 + mode, ramp, size * gap, {"shape steps": 1, **fineness}


def most_evident(trends: Trends, normal: Array, projection: Array, hyper: Array) -> tuple[Array, Array]:
    """Move the hyperparameters towards those that make the data likeliest, given XᵀX and Xᵀy of the whitened problem.

    Return them, and the posterior covariance of the terms under them.
    """
    for steps_left in reversed(range(MAX_STEPS + 1)):
        size = np.exp(trends.log_size + trends.powers @ hyper)
        scale = np.outer(size, size)
        covariance = _inverse(normal * scale + np.eye(size.size))
        mean, resolution = covariance @ (size * projection), np.eye(size.size) - covariance
        gradient = (np.diag(resolution) - mean**2) @ trends.powers + (hyper - USUAL) / LEEWAY**2
        # The mean of the expected and the average information. Each alone overshoots on one side of the optimum.
        information = trends.powers.T @ (resolution * (resolution + np.outer(mean, mean))) @ trends.powers
        step = np.linalg.solve(information + np.diag(LEEWAY**-2), gradient)
        if not steps_left or step @ gradient < SETTLED:
            break
        hyper = np.clip(hyper - step, USUAL - 3 * LEEWAY, USUAL + 2 * LEEWAY)
    return hyper, covariance * scale


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by its Cholesky factor, which is three times as fast as the general way."""
    lower, _ = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True, check_finite=False), lower=True)
    return np.asarray(lower + np.tril(lower, -1).T)
