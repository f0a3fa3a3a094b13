"""Keeps a place that the model cannot explain from spoiling the rest.

A bright line that is narrower than its calibration, say, would drag the background down, and a comb of false lines
would then fill the space above it.
"""

import math

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.fit import Problem, parameters_of
from linestream.solver.refine.kernel import POSITION, WIDTH, Optics, fwhm_at, sample_at, span, wrapped
from linestream.solver.refine.skyline import add_columns

PLAIN = 4.5  # sigmas
MISFIT_REACH = 1.75  # FWHM on either side of a line
WING_REACH = 6.0  # times that


@compiled
def improbable(chi2: float, freedom: float, sigmas: float) -> bool:
    """Whether χ² lies this many sigmas too high, by the Wilson–Hilferty approximation."""
    spread = 2 / (9 * freedom)
    return chi2 > freedom * (1 - spread + sigmas * math.sqrt(spread)) ** 3


@compiled
def misfit_around(
    optics: Optics, problem: Problem, used: Floats, residual: Floats, centre: float, half: float, parameters: int
) -> float:
    """The reduced χ² of the samples near `centre` whose entry in `used` is not 0, if that is too high to be chance;
    else 1."""
    low, high = span(optics, centre - half, centre + half)
    x, period, weight, clipped, start = optics.x, optics.period, problem.weight, problem.clipped, problem.start
    chi2, count = 0.0, 0
    for i in range(max(low - start, 0), min(high - start, weight.size)):
        if used[i] and not clipped[i] and abs(wrapped(x[start + i] - centre, period)) <= half:
            chi2, count = chi2 + weight[i] * residual[i] ** 2, count + 1
    freedom = max(count - parameters, 0.5 * count, 1.0)
    return chi2 / freedom if improbable(chi2, freedom, 3.7) else 1.0


@compiled
def robust_weight(
    optics: Optics, scan: Problem, spikes: Mask, lines: Floats, background: Floats, residual: Floats
) -> Floats:
    """The scan's weights, 0 at spikes and lowered by the misfit around each line and wherever else the model
    falls plainly short.

    A sample under the background keeps its weight: whatever the lines are, it shows that the background is too high.
    """
    weight, x, whole, above = scan.weight.copy(), optics.x, scan.weight, scan.target.copy()
    add_columns(above, scan.basis, background, -1.0)
    for i in range(spikes.size):
        surplus = whole[i] * max(residual[i], 0.0) ** 2 / PLAIN**2  # may be a line that is not yet found
        weight[i] *= (not spikes[i]) / max(surplus, 1.0)
    for j in range(lines.shape[0]):
        position = lines[j, POSITION]
        half = MISFIT_REACH * (lines[j, WIDTH] or fwhm_at(optics, position))
        misfit = misfit_around(optics, scan, weight, residual, position, half, parameters_of(lines[j]))
        if not misfit > 1:
            continue
        low, high = span(optics, position - WING_REACH * half, position + WING_REACH * half)
        core = whole[sample_at(optics, position)]
        for i in range(low, high):
            offset = abs(wrapped(x[i] - position, optics.period)) / half
            if whole[i] and above[i] * math.sqrt(whole[i]) > -PLAIN:
                # At their full weight, the wings would shrink the line, and so raise the misfit again.
                wing = whole[i] / (core or whole[i]) * (0.8 / MISFIT_REACH / max(offset, 1.0)) ** 4
                weight[i] = min(weight[i], whole[i] / (1 + (misfit - 1) * (1.0 if offset <= 1 else min(wing, 1.0))))
    return weight
