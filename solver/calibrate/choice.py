"""Chooses among the shapes by how well each predicts the lines left out of its fit, and sets the tolerance."""

from dataclasses import replace

import numpy as np

from linestream.solver.axis import Array
from linestream.solver.calibrate.families import Family, analytic_families
from linestream.solver.calibrate.fit import Fit, fit_family
from linestream.solver.calibrate.placement import Placement, Scatter, leverage, loss, settle

LEAST_TOLERANCE = 0.005
WORTHWHILE = 6.0  # fall in χ² that a less simple shape must bring


def label(family: Family) -> str:
    return f"{family.name} + pixel" if family.pixel_width else family.name


def fit_every_shape(measured: Fit) -> list[Fit]:
    """Each analytic shape fitted to the lines of the measured one, simplest first, and that one last."""
    cutouts = measured.placement.cutouts
    variance = measured.scatter.variance(cutouts)
    fits = []
    for family in analytic_families(float(np.min(1 / cutouts.spacing[measured.members]))):
        start = settle(Placement.rough(cutouts, family), variance, 2, free_width=True)
        fits.append(
            fit_family(start, measured.members, measured.scatter, measured.hyper, rounds=3, learn_scatter=False)
        )
    return [*fits, measured]


def best_shape(fits: list[Fit]) -> Fit:
    """The simplest fit that no other beats by more than chance would."""
    measured = fits[-1]
    cutouts = measured.placement.cutouts
    variance = replace(measured.scatter, shape=shape_error(measured, measured.scatter.shot)).variance(cutouts)
    costs = [
        np.bincount(cutouts.site, measured.members * loss(fit.held_out.residual(), variance).sum(axis=1))
        for fit in fits
    ]
    best = 0
    for rival, cost in enumerate(costs):
        gains = (costs[best] - cost)[np.unique(cutouts.site[measured.members])]
        if gains.sum() > max(WORTHWHILE, 0.7 * np.std(gains, ddof=1) * np.sqrt(gains.size)):
            best = rival
    return fits[best]


def shape_error(fit: Fit, shot: float) -> float:
    """The rms error, within one FWHM and as a share of the peak, of the lines as the other lines predict them."""
    held_out, cutouts = fit.held_out, fit.held_out.cutouts
    core = (np.abs(held_out.offsets()) <= 1) & np.isfinite(cutouts.variance) & fit.members[:, None]
    peak = np.maximum(held_out.area * held_out.unit_line().max(axis=1, keepdims=True), 0.5)
    freedom = 1 - leverage(held_out, fit.scatter.variance(cutouts))
    noise = Scatter(0, shot).noise_variance(cutouts) / peak**2
    # Shot noise that only the residuals suggest makes a line count for less, but excuses none of its error.
    likely_noise = Scatter(0, max(shot, fit.scatter.shot)).noise_variance(cutouts) / peak**2
    return excess_error((held_out.residual() / peak)[core], noise[core], freedom[core], likely_noise[core])


def excess_error(residual: Array, noise: Array, freedom: Array, weighting_noise: Array) -> float:
    """The rms of residuals beyond their noise variance, plus its standard error, so that a noisy lamp errs high."""
    variance = 0.02**2
    for _ in range(20):
        weights = (variance + weighting_noise) ** -2.0
        variance = max(float(weights @ (residual**2 - freedom * noise) / (weights @ freedom)), 1e-6)
    return float(np.sqrt(variance + np.sqrt(2 / (weights @ freedom))))


def tolerance_for(error: float) -> float:
    return float(f"{np.clip(error, LEAST_TOLERANCE, 0.5):.2g}")
