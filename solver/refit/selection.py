"""Decides which lines a region holds, now that they have their true shapes."""

from dataclasses import replace

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.refit.least_squares import AREA, GAUSS_SQUARE, POSITION, Candidate, RegionFit

# In χ². A line that the search has found must earn less to stay than a new one must to come.
KEEPING_PENALTY = 16.0
ADDING_PENALTY = 25.0
SHAPE_PENALTY = 2.0  # times the χ² that an error of shape as large as the tolerance could save there
SURE_RATIO = 10.0  # A line whose squared area over its variance is this many times its penalty is not tested.
MAX_TRIALS = 24
ROUGHLY_SETTLED = 1.0  # χ²
# A further line is sought beside known ones, and where χ² is high by this many of its sigmas. It is fitted if a
# linear estimate gives it this share of its penalty.
SUSPECT_SIGMAS = 2.0
HOPEFUL_SHARE = 0.5
_SEARCHED = np.arange(-2, 2.1, 0.25)  # widths from a line


def select(fit: RegionFit, tolerance: float, is_fixed_focus: bool) -> RegionFit:
    """Add the lines that the search has missed, and merge the pieces into which it has split others."""
    for j, line in enumerate(fit.lines):
        if line.known is not None or (line.is_wanted and fit.misfit(j, SUSPECT_SIGMAS) > 1):
            fit = _with_stranger(fit, j, tolerance, is_fixed_focus) or fit
    if not is_fixed_focus:
        for key in dict.fromkeys(line.widens_with for line in fit.lines if line.known is not None):
            fit = fit if key is None else _narrow_if_as_good(fit, key, tolerance)
    kept: list[Candidate] = []
    for _ in range(MAX_TRIALS):
        variances = np.diag(fit.covariance())[AREA:-1:4]
        ratios = {
            j: fit.table[j, AREA] ** 2 / variances[j] / (KEEPING_PENALTY + _shape_penalty(fit, j, tolerance))
            for j, line in enumerate(fit.lines)
            if line.known is None and line not in kept
        }
        if not ratios or ratios[weakest := min(ratios, key=ratios.__getitem__)] > SURE_RATIO:
            break
        trial = _without(fit, weakest).converge(ROUGHLY_SETTLED)
        if trial.cost < fit.cost + KEEPING_PENALTY + _shape_penalty(fit, weakest, tolerance):
            fit = trial
        else:
            kept.append(fit.lines[weakest])
    return fit


def _shape_penalty(fit: RegionFit, index: int, tolerance: float, light: Array | None = None) -> float:
    """Return what an error in the shape of `light` could save around a line. By default that is the other lines'."""
    is_near = np.abs(fit.region.profiles.offsets(fit.region.x, fit.table[index, POSITION])) < 1.5 * fit.width(index)
    light = fit.signal - fit.table[index, AREA] * fit.curves[index] if light is None else light
    return SHAPE_PENALTY * float(fit.region.weights[is_near] @ (tolerance * light[is_near]) ** 2)


def _without(fit: RegionFit, index: int) -> RegionFit:
    """A line that overlaps it takes over its light."""
    lines, parameters = list(fit.lines), fit.parameters.copy()
    table = parameters[: 4 * len(lines)].reshape(-1, 4)
    offsets = fit.region.profiles.offsets(table[index, POSITION], table[:, POSITION])
    gaps = np.abs(offsets) / [fit.width(j) + fit.width(index) for j in range(len(lines))]
    gaps[index] = np.inf
    if gaps[heir := int(gaps.argmin())] < 1 and lines[heir].known is None and table[[heir, index], AREA].all():
        share = table[index, AREA] / table[[heir, index], AREA].sum()
        table[heir, AREA] += table[index, AREA]
        table[heir, POSITION] += share * offsets[heir]
        if lines[heir].widens_with is not None:
            table[heir, GAUSS_SQUARE] += 8 * np.log(2) * share * (1 - share) * offsets[heir] ** 2
        lines[heir] = replace(lines[heir], start=tuple(table[heir].tolist()))
    del lines[index]
    return RegionFit(fit.region, lines, np.delete(parameters, range(4 * index, 4 * index + 4)))


def _narrow_if_as_good(fit: RegionFit, key: object, tolerance: float) -> RegionFit:
    """What the search took for one broad line may be several known ones of the instrument's shape."""
    lines, parameters = list(fit.lines), fit.parameters.copy()
    members = [j for j, line in enumerate(lines) if line.widens_with == key]
    for j in members:
        lines[j] = replace(lines[j], widens_with=None, start=(*lines[j].start[:2], 0.0, 0.0))
        parameters[4 * j + 2 : 4 * j + 4] = 0
    trial = RegionFit(fit.region, lines, parameters).converge(ROUGHLY_SETTLED)
    return trial if trial.cost < fit.cost + KEEPING_PENALTY + _shape_penalty(fit, members[0], tolerance) else fit


def _with_stranger(fit: RegionFit, index: int, tolerance: float, is_fixed_focus: bool) -> RegionFit | None:
    """Return the fit with one more line near this one, if that gains more than its penalty."""
    profiles, (_, position, _, _) = fit.region.profiles, fit.table[index]
    places = position + fit.width(index) * _SEARCHED
    narrow = np.outer(places, [1, 0, 0])
    areas, gains = fit.gains(profiles.columns(fit.region.x, narrow, np.zeros(places.size, bool), fit.log_focus)[:, 0])
    penalty, best = ADDING_PENALTY + _shape_penalty(fit, index, tolerance, fit.signal), gains.argmax()
    if gains[best] < HOPEFUL_SHARE * penalty:
        return None
    key, place = object(), places[best]
    # A larger start would throw the line's neighbours off.
    start = min(areas[best], max(fit.table[index, AREA] / 3, areas[best] / 10)), place, 0.0, 0.0
    stranger = Candidate(start, profiles.fwhm_at(place), key, key if is_fixed_focus else None)
    trial = RegionFit(fit.region, [*fit.lines, stranger], np.insert(fit.parameters, 4 * len(fit.lines), start))
    return trial if trial.converge(ROUGHLY_SETTLED).cost < fit.cost - penalty else None
