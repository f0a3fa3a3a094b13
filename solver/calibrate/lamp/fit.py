"""Fits one family of shapes to all the lines, and predicts each line from a fit that leaves it out."""

from dataclasses import dataclass, replace

import numpy as np

from linestream.base.arrays import Array, Mask
from linestream.signal.noise import student_loss
from linestream.solver.calibrate.lamp.cutouts import Cutouts
from linestream.solver.calibrate.lamp.placement import Placement, Scatter, normal_inverse, robust_weights, settle
from linestream.solver.calibrate.lamp.trends import USUAL, Trends, make_trends, most_evident

MIN_SHAPE_ERROR = 0.002
SHOT_EVIDENCE = 9.0  # fall in χ² that shot noise must bring before it is believed


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """One family of shapes, fitted along the axis.

    Attributes:
        members: (lines,) the cutouts that were fitted.
        placement: every cutout under the fitted shape.
        held_out: every cutout under the shape that the other lines give.
        width_sigma: (lines,) standard deviation of the held-out log width.
        terms: the solution, for `trends`; its widths are in units of `unit_width`.
    """

    members: Mask
    placement: Placement
    held_out: Placement
    width_sigma: Array
    scatter: Scatter
    trends: Trends
    terms: Array
    hyper: Array
    unit_width: float

    def along(self, positions: Array) -> tuple[Array, Array]:
        """Return the width (positions,) and the shape's coefficients (positions, n) anywhere on the axis."""
        quantities = self.trends.quantities(self.trends.at(positions) * self.terms * self.trends.lasting)
        return self.unit_width * np.exp(quantities[:, 0]), quantities[:, 1:]


@dataclass(frozen=True, eq=False)
class _System:
    """The linearised problem, whitened, with each line's own parameters projected out and its samples reduced."""

    design: Array  # (lines, rows, terms)
    target: Array  # (lines, rows)
    rotation: Array  # (lines, samples, rows), back to the samples
    leverage: Array  # (lines, samples), of each line's own parameters


def fit_family(
    start: Placement, members: Mask, scatter: Scatter, hyper: Array = USUAL, *, rounds: int, learn_scatter: bool
) -> FamilyFit:
    """Take Gauss–Newton steps from `start`, each of which also tunes the priors and, if asked, the scatter."""
    cutouts = start.cutouts
    unit_width = float(np.median(cutouts.width))
    own_scale = np.zeros((members.size, 1 + start.coefficients.shape[1]))
    own_scale[:, 0] = np.log(cutouts.width / unit_width)
    sites = np.array([cutouts.centre[cutouts.site == site].mean() for site in range(cutouts.site[-1] + 1)])
    trends = make_trends(sites[np.unique(cutouts.site[members])], start.coefficients.shape[1])
    loadings = trends.at(sites[cutouts.site])
    loadings[~members] *= trends.lasting
    placement = start
    for _ in range(rounds):
        variance = scatter.variance(cutouts)
        system = _linearise(placement, variance, members, own_scale, loadings, trends)
        design = system.design.reshape(-1, loadings.shape[1])
        normal, projection = design.T @ design, design.T @ system.target.ravel()
        hyper, covariance = most_evident(trends, normal, projection, hyper)
        terms = covariance @ projection
        placement = _moved(placement, trends.quantities(loadings * terms) - own_scale, 0.3)
        placement = settle(replace(placement, taper=_taper(cutouts, trends, terms)), variance, 2)
        spread = (design @ covariance).reshape(system.design.shape)
        if learn_scatter:
            shared = spread @ system.design.mT
            freedom = 1 - system.leverage - np.sum(system.rotation @ shared * system.rotation, axis=-1)
            scatter = estimate_scatter(cutouts, placement.residual(), freedom * members[:, None], scatter)
    predicted, sigma = _leave_out(system, cutouts, covariance, spread, terms, loadings * trends.lasting, trends)
    held_out = settle(_moved(placement, predicted - own_scale, 3.0), scatter.variance(cutouts), 4)
    return FamilyFit(members, placement, held_out, sigma, scatter, trends, terms, hyper, unit_width)


def _linearise(
    placement: Placement, variance: Array, members: Mask, own_scale: Array, loadings: Array, trends: Trends
) -> _System:
    residual, own, widening = placement.linearised()
    modes = placement.family.modes(placement.offsets(), placement.coefficients, placement.box)
    shared = np.dstack([widening, modes * (placement.area / placement.widths)[..., None]])
    present = np.column_stack([placement.log_width, placement.coefficients]) + own_scale
    weights = robust_weights(residual, variance, placement.cutouts.x)[..., None]
    columns = np.dstack([shared, residual + (shared @ present[..., None])[..., 0]]) * weights * members[:, None, None]
    own = own * weights
    absorber = own @ normal_inverse(own)
    rotation, reduced = np.linalg.qr(columns - absorber @ (own.transpose(0, 2, 1) @ columns))
    design = reduced.take(trends.quantity, axis=-1) * loadings[:, None, :]
    return _System(design, reduced[..., -1], rotation, np.sum(absorber * own, axis=-1))


def _moved(placement: Placement, quantities: Array, longest: float) -> Placement:
    """Return the placement with new widths and coefficients, or on the way to them if they are far."""
    change = np.clip(quantities[:, 0] - placement.log_width, -longest, longest)
    coefficients = quantities[:, 1:]
    if placement.family.name == "voigt":
        coefficients = np.clip(coefficients, 0, 1)
    return replace(placement, log_width=placement.log_width + change, coefficients=coefficients)


def _taper(cutouts: Cutouts, trends: Trends, terms: Array) -> Array:
    widths = np.exp(trends.loadings @ (terms * trends.lasting * (trends.quantity == 0)))
    samples = cutouts.centre[:, None] + cutouts.x * cutouts.width[:, None]
    return np.asarray(
        np.interp(samples, trends.knots, widths) / np.interp(cutouts.centre, trends.knots, widths)[:, None]
    )


def _leave_out(
    system: _System, cutouts: Cutouts, covariance: Array, spread: Array, terms: Array, loadings: Array, trends: Trends
) -> tuple[Array, Array]:
    """Return each line's quantities, and the error of its width, with all its exposures left out of the fit.

    `spread` is the design times the covariance.
    """
    predicted, sigma = np.empty_like(loadings), np.empty(len(loadings))
    for site in range(cutouts.site[-1] + 1):
        lines = cutouts.site == site
        design, own = (part[lines].reshape(-1, terms.size) for part in (system.design, spread))
        width = loadings[lines][0] * (trends.quantity == 0)
        sides = np.column_stack([system.target[lines].ravel() - design @ terms, own @ width])
        solved = np.linalg.solve(np.eye(len(design)) * (1 + 1e-12) - design @ own.T, sides)
        predicted[lines] = loadings[lines] * (terms - solved[:, 0] @ own)
        sigma[lines] = np.sqrt(max(width @ covariance @ width + solved[:, 1] @ sides[:, 1], 0))
    return trends.quantities(predicted), sigma


def estimate_scatter(cutouts: Cutouts, residual: Array, freedom: Array, before: Scatter) -> Scatter:
    """Return the likeliest shape error and shot noise.

    `freedom` is the share of each sample's error left in its residual.
    """
    core = (np.abs(cutouts.x) < 1.5) & (freedom > 0.03) & np.isfinite(cutouts.variance)
    if not core.any():
        return before
    errors, share = residual[core] / np.sqrt(freedom[core]), freedom[core]
    shapes = np.geomspace(MIN_SHAPE_ERROR, 0.3, 50)
    by_shape = shapes[:, None] ** 2 * cutouts.shape_variance[core]
    typical = float(np.median(cutouts.height * cutouts.averaged))
    shots = [before.shot] if before.shot_is_known else [0.0, *(typical * np.geomspace(0.002, 0.1, 20) ** 2)]
    costs = np.empty((len(shots), shapes.size))
    for row, shot in enumerate(shots):
        variance = 0.75 * (Scatter(0, shot).noise_variance(cutouts)[core] + by_shape)  # Student's scale for this σ
        costs[row] = (student_loss(errors**2 / variance) + np.log(variance)) @ share
    costs[1:] += SHOT_EVIDENCE
    # A fit follows the lines that it trusts most, so shot noise that it only infers must not make it trust a few alone.
    costs[1:][shapes < np.sqrt(np.array(shots[1:])[:, None] / typical) / 2] = np.inf
    best_shot, best_shape = np.unravel_index(np.argmin(costs), costs.shape)
    return Scatter(float(shapes[best_shape]), float(shots[best_shot]), before.shot_is_known)
