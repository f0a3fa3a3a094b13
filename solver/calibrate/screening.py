"""Tells single lines from blends that show only one maximum.

A blend is always wider than a single line, so the search starts from the lines that are no wider than their
neighbours. It then tests every line against the shape that the others predict for it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, stats

from linestream.solver.axis import Array
from linestream.solver.calibrate.cutouts import Cutouts, Verdict
from linestream.solver.calibrate.exposures import Mask
from linestream.solver.calibrate.families import Measured
from linestream.solver.calibrate.fit import Fit, estimate_scatter, fit_family
from linestream.solver.calibrate.placement import (
    Placement,
    Scatter,
    as_two_lines,
    leverage,
    normal_inverse,
    settle,
)

FEWEST_LINES = 3
MOST_PASSES = 8
NEGLIGIBLE = 0.01  # lines that differ by less belong in the tolerance, and are no blends


@dataclass(frozen=True, eq=False)
class Trial:
    """(lines,) each cutout against its held-out prediction.

    Attributes:
        single, lenient, double: χ² as one line, as one line of uncertain width, and as two lines.
        freedom: the degrees of freedom of `single`.

    It takes more to put a line out than to keep it out: were a single line put out, the solver would split it.
    """

    single: Array
    lenient: Array
    double: Array
    freedom: Array

    def _better_as_two(self, single: Array) -> Mask:
        return (single - self.double > 14) & (self.double < single / 3)

    @property
    def suspect(self) -> Mask:
        return self._better_as_two(self.single)

    @property
    def blended(self) -> Mask:
        return self._better_as_two(self.lenient)

    @property
    def odd(self) -> Mask:
        return self.lenient > 25 * (self.freedom + 2)

    @property
    def plausible(self) -> Mask:
        return ~self.suspect & (self.single < 4 * (self.freedom + 3))


def count_sites(cutouts: Cutouts, members: Mask) -> int:
    return np.unique(cutouts.site[members]).size


def own_widths(start: Placement) -> tuple[Placement, Array]:
    """Each line fitted with a width of its own, and the standard deviation of that log width."""
    variance = Scatter(0.02).variance(start.cutouts)
    placement = settle(start, variance, 8, free_width=True)
    _, columns, widening = placement.linearised()
    design = np.dstack([columns, widening]) / np.sqrt(variance)[..., None]
    return placement, np.sqrt(normal_inverse(design)[:, -1, -1])


def narrowest(free: Placement, doubt: Array) -> Mask:
    """The lines on the lower envelope of the widths, which may slope, bend or step."""
    cutouts = free.cutouts
    sites = np.arange(cutouts.site[-1] + 1)
    best = np.array([np.flatnonzero(cutouts.site == site)[np.argmin(doubt[cutouts.site == site])] for site in sites])
    position = (cutouts.centre[best] - cutouts.centre[0]) / np.ptp(cutouts.centre)
    width = (free.log_width + np.log(cutouts.width))[best]
    width -= stats.siegelslopes(width, position).slope * position
    doubt = doubt[best]
    usual = ndimage.median_filter(width, min(7, 2 * (sites.size // 2) + 1), mode="mirror")
    spikes = width + doubt < usual - np.log(2)
    upper = np.where(spikes, usual, width + doubt)
    # An opening, which cuts off runs of up to three wide lines. At an end, two wide lines may be a trend.
    lows = np.lib.stride_tricks.sliding_window_view(np.pad(upper, 2, constant_values=np.inf), 4).min(axis=1)
    envelope = np.array([lows[max(site - 1, 0) : site + 3].max() for site in sites])
    excess = np.where(spikes, np.inf, width - doubt - envelope)
    limit = max(0.06, min(np.sort(excess)[FEWEST_LINES - 1], 0.3))
    return np.asarray(excess <= limit)[cutouts.site]


def screen(free: Placement, members: Mask) -> tuple[Fit, list[Verdict]]:
    """The measured shape fitted to the single lines, starting from `members`, and a verdict on each cutout."""
    start = replace(free, family=Measured(), coefficients=np.tile(Measured().start, (members.size, 1)))
    fit = fit_family(start, members, Scatter(), rounds=4, learn_scatter=True)
    removals = np.zeros(members.size)
    for _ in range(MOST_PASSES):
        trial = try_lines(fit)
        worst = _worst(trial, fit)
        removals += worst
        # A blend spoils the predictions for its neighbours, so nothing joins while one is still in.
        members = fit.members & ~worst if worst.any() else fit.members | (trial.plausible & (removals < 2))
        if np.array_equal(members, fit.members):
            break
        fit = fit_family(fit.placement, members, fit.scatter, fit.hyper, rounds=2, learn_scatter=True)
    wide = trial.suspect | (fit.held_out.log_width < -0.1)
    reasons = [Verdict.BLENDED if flag else Verdict.ODD for flag in wide]
    return fit, [Verdict.USED if used else reason for used, reason in zip(fit.members, reasons, strict=True)]


def try_lines(fit: Fit) -> Trial:
    cutouts = fit.placement.cutouts
    residual = fit.held_out.residual()
    freedom = 1 - leverage(fit.held_out, fit.scatter.variance(cutouts))
    scatter = estimate_scatter(cutouts, residual, freedom * fit.members[:, None])
    variance = replace(scatter, shape=max(scatter.shape, NEGLIGIBLE)).variance(cutouts)
    core = (np.abs(cutouts.x) < 1.5) & np.isfinite(variance)
    single, double = (np.sum(core * r**2 / variance, axis=1) for r in (residual, as_two_lines(fit.held_out, variance)))
    return Trial(single, _with_doubt(fit, variance, core), double, np.sum(core * freedom, axis=1))


def _with_doubt(fit: Fit, variance: Array, core: Mask) -> Array:
    """χ² as one line, whose width may stray as far as the prediction is in doubt."""
    free = settle(fit.held_out, variance, 4, free_width=True)
    fixed_cost, free_cost = (
        np.sum(core * fitted.residual() ** 2 / variance, axis=1) for fitted in (fit.held_out, free)
    )
    gain = np.maximum(fixed_cost - free_cost, 1e-9)
    stray = ((free.log_width - fit.held_out.log_width) / (1.5 * fit.width_doubt + 1e-6)) ** 2
    return np.asarray(fixed_cost - gain**2 / (gain + stray))


def _worst(trial: Trial, fit: Fit) -> Mask:
    """The members that fail by more than their failing neighbours, as far as they can be spared."""
    cutouts = fit.placement.cutouts
    failing = fit.members & (trial.blended | trial.odd)
    score = np.where(failing, trial.lenient - np.where(trial.blended, trial.double, trial.lenient / 2), 0)
    rank = np.searchsorted(np.unique(cutouts.site[fit.members]), cutouts.site)
    worst = np.zeros_like(failing)
    for line in np.argsort(-score)[: failing.sum()]:
        removal = worst | (np.arange(worst.size) == line)
        beside = np.abs(rank - rank[line]) == 1
        if not np.any(beside & (score > score[line])) and count_sites(cutouts, fit.members & ~removal) >= FEWEST_LINES:
            worst = removal
    return worst
