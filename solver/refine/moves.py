"""Decides the number of lines in one window: drop, merge, add and split, each by a likelihood-ratio test.

Every line has a price in χ², set by the false-alarm rate, and a move stands if it lowers χ² plus prices.
"""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, compiled
from linestream.solver.refine.fit import Fit, Problem, active_weight, fit, parameters_of
from linestream.solver.refine.kernel import AREA, POSITION, WIDTH, Optics, fwhm_at, new_line, wrapped
from linestream.solver.refine.lines import joined, nearest, omitting
from linestream.solver.refine.probe import best_addition, best_relocation
from linestream.solver.refine.skyline import order_by, variances

STEPS = 60
# A broad line costs a little more than two lines, so a close pair is not taken for one, but a comb of three is.
BROAD_SURCHARGE = 8.0
# A spike costs more than a line, so that a line which covers few samples is not taken for one.
SPIKE_SURCHARGE = 8.0
STANDS_OUT = 10.0  # times the mean χ² of the other samples
MARGIN = 0.5  # χ²; a move must gain this much, so that two moves cannot undo each other for ever


@compiled
def cost_of(problem: Problem, current: Fit, price: float) -> float:
    cost = current.chi2
    for j in range(current.lines.shape[0]):
        cost += 2 * price + BROAD_SURCHARGE if current.lines[j, WIDTH] else price
    weight, whole = current.weight, problem.weight
    for i in range(weight.size):
        cost += price + SPIKE_SURCHARGE if whole[i] and not weight[i] else 0.0
    return cost


@compiled
def settle(optics: Optics, problem: Problem, weight: Floats, lines: Floats, background: Floats, goal: float) -> Fit:
    """Fit; and where the shape has no slope, search for the positions too."""
    moves = 4 * lines.shape[0] if optics.cells.size else 0
    while True:
        current = fit(optics, problem, weight, lines, background, STEPS, goal)
        if not moves:
            return current
        gain, lines = best_relocation(optics, problem, current)
        if gain < 0.01:
            return current
        background, moves = current.background, moves - 1


@compiled
def _without(optics: Optics, lines: Floats, row: int) -> Floats:
    """The lines less one. A close neighbour takes over its area, at their common centre."""
    lines = lines.copy()
    heir, offset = nearest(lines, lines[row, POSITION], optics.period, row)
    if abs(offset) < 0.8 * fwhm_at(optics, lines[row, POSITION]) and not lines[row, WIDTH]:
        lines[heir, AREA] += lines[row, AREA]
        lines[heir, POSITION] -= offset * lines[row, AREA] / lines[heir, AREA]
    return omitting(lines, np.full(1, row))


@compiled
def _drop(optics: Optics, problem: Problem, current: Fit, price: float) -> Fit:
    """Remove lines, least significant first, for as long as that pays."""
    while problem.work[0] > 0:
        lines, variance = current.lines, variances(current.layout, current.factor)
        significance, column = np.empty(lines.shape[0]), current.background.size
        for j in range(lines.shape[0]):
            significance[j] = lines[j, AREA] ** 2 / variance[column + AREA]
            column += parameters_of(lines[j])
        cost, dropped = cost_of(problem, current, price), False
        for j in order_by(significance)[:4]:
            if significance[j] > 3 * price:  # the linear estimate is rough, but not so rough
                break
            goal = current.chi2 + (3 if lines[j, WIDTH] else 1) * price
            trial = settle(optics, problem, current.weight, _without(optics, lines, j), current.background, goal)
            if cost_of(problem, trial, price) < cost:
                current, dropped = trial, True
                break
        if not dropped:
            break
    return current


@compiled
def _spike(
    optics: Optics, problem: Problem, current: Fit, left: float, right: float, price: float
) -> tuple[float, Floats]:
    """The χ² of the worst sample that stands out from its neighbours, and the weights without it."""
    weight, residual = active_weight(problem, current.weight, current.residual), current.residual
    # The fit leans toward a spike, so some of its χ² is hidden; but it must stand out from any general misfit.
    worst, worst_sample = max(0.4 * price, STANDS_OUT * current.chi2 / (weight.size + STANDS_OUT)), -1
    for i in range(weight.size):
        if weight[i] * residual[i] ** 2 > worst:
            # Spikes are rare and alone. Masking more would let any misfit be cut away.
            alike = masked = 0
            near = max(int(1.5 * optics.density[problem.start + i]), 3)
            for k in range(max(i - near, 0), min(i + near + 1, weight.size)):
                masked += current.weight[k] < problem.weight[k]
                alike += abs(k - i) <= 2 and problem.weight[k] > 0 and residual[k] / residual[i] > 0.3
            offset = wrapped(optics.x[problem.start + i] - 0.5 * (left + right), optics.period)
            if alike <= 2 and masked < 2 + near // 12 and abs(offset) <= 0.5 * (right - left):
                worst, worst_sample = weight[i] * residual[i] ** 2, i
    if worst_sample < 0:
        return 0.0, current.weight
    weight = current.weight.copy()
    weight[worst_sample] = 0.0
    return worst, weight


@compiled
def _pardon(problem: Problem, current: Fit, price: float) -> tuple[bool, Floats]:
    """Take back the spikes that the model has come to explain."""
    weight, whole, residual, pardoned = current.weight, problem.weight, current.residual, False
    for i in range(weight.size):
        if weight[i] < whole[i] and whole[i] * residual[i] ** 2 < price + SPIKE_SURCHARGE:
            weight, pardoned = weight if pardoned else weight.copy(), True
            weight[i] = whole[i]
    return pardoned, weight


@compiled
def _split(optics: Optics, lines: Floats, near: float) -> Floats:
    """The lines with the one nearest a position divided in two; the same lines if none is near."""
    row, offset = nearest(lines, near, optics.period, -1)
    fwhm = fwhm_at(optics, near)
    if abs(offset) > fwhm or lines[row, WIDTH]:
        return lines
    lines = joined(lines, new_line(lines[row, POSITION] + 0.15 * fwhm, 0.5 * lines[row, AREA]))
    lines[row, POSITION] -= 0.15 * fwhm
    lines[row, AREA] *= 0.5
    return lines


@compiled
def improve(
    optics: Optics, problem: Problem, current: Fit, left: float, right: float, price: float, most_lines: int
) -> Fit:
    """Make the best move until none pays. New lines are sought between `left` and `right`."""
    for _ in range(24):
        pardoned, weight = _pardon(problem, current, price)
        if pardoned:
            current = settle(optics, problem, weight, current.lines, current.background, math.inf)
        current = _drop(optics, problem, current, price)
        if problem.work[0] <= 0:
            break
        promise, added, shifted = 0.0, current.lines, current.background
        if current.lines.shape[0] < most_lines:
            promise, added, shifted = best_addition(optics, problem, current, left, right, 0.4 * price)
        spike, masked = _spike(optics, problem, current, left, right, price)
        best, bar = current, cost_of(problem, current, price) - MARGIN
        for move in range(3):
            if move == 0 and spike:
                weight, lines, background = masked, current.lines, current.background
            elif move == 1 and promise >= 0.4 * price:
                weight, lines, background = current.weight, added, shifted
            elif move == 2 and promise >= 0.6 * price and best.chi2 > current.chi2 - 0.9 * promise:
                lines = _split(optics, current.lines, added[-1, POSITION])
                weight, background = current.weight, current.background
            else:
                continue
            trial = settle(optics, problem, weight, lines, background, current.chi2)
            if bar < cost_of(problem, trial, price) < bar + price:  # it may still pay in place of another line
                trial = _drop(optics, problem, trial, price)
            if cost_of(problem, trial, price) < bar:
                best, bar = trial, cost_of(problem, trial, price)
        if best.chi2 == current.chi2:
            break
        current = best
    return current
