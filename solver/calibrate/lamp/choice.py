"""Chooses among the shapes by how well each predicts the lines left out of its fit, and sets the tolerance."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from linestream.signal.noise import student_loss
from linestream.solver.calibrate.lamp.cutouts import GRID
from linestream.solver.calibrate.lamp.families import Family, analytic_families
from linestream.solver.calibrate.lamp.fit import FamilyFit, fit_family
from linestream.solver.calibrate.lamp.placement import Placement, Scatter, leverage, settle
from linestream.solver.calibrate.tolerance import excess_error

MAX_WING = 0.1  # of the peak; a Lorentzian is this high at 1.5 FWHM
MAX_COST_RATIO = 2.0  # times the best shape's χ², with each line at its own width: such a shape is not fitted further
ALWAYS_TRIED = ("gaussian", "voigt")  # The report gives their errors.
MIN_GAIN = 6.0  # fall in χ² that a less simple shape must bring


def label(family: Family) -> str:
    return f"{family.name} + pixel" if family.pixel_width else family.name


def fit_every_shape(measured: FamilyFit) -> list[FamilyFit]:
    """Fit each analytic shape to the lines of the measured one. Return them simplest first, and that one last."""
    cutouts = measured.placement.cutouts
    variance = measured.scatter.variance(cutouts)
    families = analytic_families(float(np.min(1 / cutouts.spacing[measured.members])))
    starts = [settle(Placement.rough(cutouts, family), variance, 3, free_width=True) for family in families]
    judged = cutouts.shows_shape & measured.members[:, None]
    rivals = starts if _mimics_neighbours(measured) else [*starts, _held_out(measured)]
    costs = [np.sum(judged * student_loss(each.residual() ** 2 / variance)) for each in rivals]
    fits = [
        fit_family(start, measured.members, measured.scatter, measured.hyper, rounds=3, learn_scatter=False)
        for start, cost in zip(starts, costs, strict=False)
        if cost < MAX_COST_RATIO * min(costs) + MIN_GAIN or start.family.name in ALWAYS_TRIED
    ]
    # The solver needs a sample in each FWHM, which a shape that leaves most of the width to the pixel lacks.
    resolved = [fit for fit in fits if not fit.placement.family.pixel_width or _samples_per_fwhm(fit) >= 1]
    return [*resolved, measured]


def _samples_per_fwhm(fit: FamilyFit) -> float:
    return float(np.min((np.exp(fit.placement.log_width) / fit.placement.cutouts.spacing)[fit.members]))


def best_shape(fits: list[FamilyFit]) -> FamilyFit:
    """Return the simplest fit that no other beats by more than chance would."""
    measured = fits[-1]
    cutouts = measured.placement.cutouts
    variance = Scatter(shape_error(measured, 0)).variance(cutouts)
    judged = cutouts.shows_shape & measured.members[:, None]
    costs = [
        np.bincount(cutouts.site, np.sum(judged * student_loss(_held_out(fit).residual() ** 2 / variance), axis=1))
        for fit in fits
    ]
    errors = [shape_error(fit, 0) for fit in fits]
    best = 0
    for rival, cost in enumerate(costs[:-1] if _mimics_neighbours(measured) else costs):
        gains = (costs[best] - cost)[np.unique(cutouts.site[measured.members])]
        chance = 0.7 * np.std(gains, ddof=1) * np.sqrt(gains.size)
        if gains.sum() > MIN_GAIN and (gains.sum() > chance or errors[rival] < 0.7 * errors[best]):
            best = rival
    return fits[best]


def _mimics_neighbours(measured: FamilyFit) -> bool:
    """In an even row of lines, the error of taking off the neighbours is the same for all, and passes for a shape."""
    placement = measured.placement
    coefficients = np.median(placement.coefficients, axis=0, keepdims=True)
    shape = placement.family.profile(GRID[None], coefficients, placement.box)[0]
    return bool(np.any(shape[placement.cutouts.crowd > 0.5] > MAX_WING * shape.max()))


@lru_cache(maxsize=16)  # one for each shape that is tried
def _held_out(fit: FamilyFit) -> Placement:
    """The outermost lines keep their own widths: a calibration answers for the span of its lines, not beyond."""
    cutouts = fit.placement.cutouts
    sites = cutouts.site[fit.members]
    outermost = (cutouts.site == sites[0]) | (cutouts.site == sites[-1])
    widths = np.where(outermost, fit.placement.log_width, fit.held_out.log_width)
    return settle(replace(fit.held_out, log_width=widths), fit.scatter.variance(cutouts), 2)


def shape_error(fit: FamilyFit, shot: float) -> float:
    """Return the rms error, within one FWHM and as a share of the peak, of the lines as the others predict them."""
    held_out, cutouts = _held_out(fit), fit.placement.cutouts
    core = (np.abs(held_out.offsets()) <= 1) & np.isfinite(cutouts.variance) & fit.members[:, None]
    peak = np.maximum(held_out.area * held_out.unit_line().max(axis=1, keepdims=True), 0.5)
    freedom = 1 - leverage(held_out, fit.scatter.variance(cutouts))
    noise = Scatter(0, shot).noise_variance(cutouts) / peak**2
    # Shot noise that only the residuals suggest makes a line count for less, but excuses none of its error.
    likely_noise = Scatter(0, max(shot, fit.scatter.shot)).noise_variance(cutouts) / peak**2
    # So does clutter beside it, such as faint lines, which is likely to lie under it too.
    residual, beside = held_out.residual() / peak, (np.abs(cutouts.x) < 3) & np.isfinite(cutouts.variance) & ~core
    clutter = np.sum(beside * residual**2, axis=1) / np.maximum(beside.sum(axis=1), 1)
    likely_noise = np.maximum(likely_noise, clutter[:, None])
    residual, line = residual[core], np.nonzero(core)[0]
    return excess_error(residual, noise[core], freedom[core], likely_noise[core], line)
