"""Linear predictions of what one more line, or a line moved elsewhere, would do for a fit."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, compiled
from linestream.solver.refine.fit import JACOBIAN_REACH, Fit, Problem, active_weight, advance, descent
from linestream.solver.refine.kernel import (
    AREA,
    POSITION,
    WIDTH,
    Optics,
    first_at,
    fwhm_at,
    new_line,
    reach,
    respond,
    span,
)
from linestream.solver.refine.lines import joined, nearest
from linestream.solver.refine.skyline import add_scaled, backward, dot, forward, forward_into

CANDIDATES_PER_FWHM = 3


@compiled
def _respond_within(
    optics: Optics, problem: Problem, position: float, half: float, value: Floats, slope: Floats
) -> tuple[int, int]:
    low, high = span(optics, position - half, position + half)
    low, high = max(low - problem.start, 0), min(high - problem.start, problem.target.size)
    high = max(low, high)
    respond(optics, position, problem.start + low, problem.start + high, value, slope)
    problem.work[0] -= high - low + 20
    return low, high


@compiled
def best_addition(
    optics: Optics, problem: Problem, current: Fit, left: float, right: float, worthwhile: float
) -> tuple[float, Floats, Floats]:
    """The drop in χ² that a new line between two positions promises, and the lines and background to start from.

    The candidate is first freed of all that the present parameters could imitate. Without that, a line hidden in a
    blend would hardly correlate with the residual.
    """
    (low, high, origin, columns), layout, factor = current.jacobian, current.layout, current.factor
    weight, residual = active_weight(problem, current.weight, current.residual), current.residual
    pending = forward(layout, factor, descent(problem, current.jacobian, weight, residual, current.background))
    value, slope, weighted = np.empty((3, weight.size))
    overlap, shadow, best_shadow = np.empty((3, low.size))
    best_gain, best_position, best_area = 0.0, left, 0.0
    fwhm, cut = fwhm_at(optics, 0.5 * (left + right)), min(reach(optics, 1e5), JACOBIAN_REACH)
    count = int((right - left) / fwhm * CANDIDATES_PER_FWHM) + 2
    for k in range(count):
        position = left + (right - left) * k / (count - 1)
        begin, end = _respond_within(optics, problem, position, cut * fwhm, value, slope)
        for i in range(end - begin):
            weighted[i] = weight[np.uint64(begin + i)] * value[i]
        for j in range(low.size):
            shared = max(begin, low[j])
            overlap[j] = dot(weighted, shared - begin, columns, origin[j] + shared, min(end, high[j]) - shared)
        forward_into(layout, factor, overlap, shadow)
        whole = dot(weighted, 0, value, 0, end - begin)
        novel = whole - dot(shadow, 0, shadow, 0, shadow.size)
        pull = dot(weighted, 0, residual, begin, end - begin) - dot(shadow, 0, pending, 0, shadow.size)
        if pull > 0 and novel > 1e-10 * whole and pull * pull > best_gain * novel:
            best_gain, best_position, best_area = pull * pull / novel, position, pull / novel
            best_shadow, shadow = shadow, best_shadow
    if best_gain < worthwhile:
        return best_gain, current.lines, current.background
    neighbour, offset = nearest(current.lines, best_position, optics.period, -1)
    if abs(offset) < 0.5 * fwhm:  # the prediction would take more than the neighbour has
        best_area = min(best_area, 0.5 * current.lines[neighbour, AREA])
    step = backward(layout, factor, best_shadow)
    for j in range(step.size):
        step[j] *= -best_area
    lines, background = advance(optics, current.lines, current.background, step)
    return best_gain, joined(lines, new_line(best_position, best_area)), background


@compiled
def weigh_cells(
    optics: Optics, problem: Problem, weight: Floats, residual: Floats, position: float, area: float
) -> tuple[float, float, float, float]:
    """Try a line without slope in every cell nearby, χ² being constant within a cell.

    Returns the best position and area, the drop in χ² from the present ones, and the position's standard deviation.
    """
    fwhm, cells = fwhm_at(optics, position), optics.cells
    value, slope, weighted = np.empty((3, weight.size))
    without = residual.copy()
    low, high = _respond_within(optics, problem, position, fwhm, value, slope)
    add_scaled(without, low, area, value, 0, high - low)
    present = 0.0
    for i in range(low, high):
        present += weight[i] * (without[i] ** 2 - residual[i] ** 2)
    begin, end = first_at(cells, position - fwhm, 1, cells.size), first_at(cells, position + fwhm, 1, cells.size)
    gains = np.zeros(max(end - begin, 0))
    best_gain, best_position, best_area = 0.0, position, area
    for k in range(begin, end):
        centre = 0.5 * (cells[k - 1] + cells[k])
        low, high = _respond_within(optics, problem, centre, fwhm, value, slope)
        for i in range(high - low):
            weighted[i] = weight[low + i] * value[i]
        pull, whole = dot(weighted, 0, without, low, high - low), dot(weighted, 0, value, 0, high - low)
        gains[k - begin] = pull * pull / whole if pull > 0 else 0.0
        if gains[k - begin] > best_gain:
            best_gain, best_position, best_area = gains[k - begin], centre, pull / whole
    total = spread = 1e-300
    for k in range(begin, end):
        size, offset = cells[k] - cells[k - 1], 0.5 * (cells[k - 1] + cells[k]) - position
        likelihood = size * math.exp(0.5 * (gains[k - begin] - best_gain))
        total, spread = total + likelihood, spread + likelihood * (offset**2 + size**2 / 12)
    return best_position, best_area, best_gain - present, math.sqrt(spread / total)


@compiled
def best_relocation(optics: Optics, problem: Problem, current: Fit) -> tuple[float, Floats]:
    """For a shape without slope: the drop in χ² from the best move of one line to another cell, and the lines."""
    weight = active_weight(problem, current.weight, current.residual)
    best_gain, best, lines = 0.0, current.lines, current.lines
    for j in range(lines.shape[0]):
        position, area, gain, _ = weigh_cells(
            optics, problem, weight, current.residual, lines[j, POSITION], lines[j, AREA]
        )
        if gain > best_gain and position != lines[j, POSITION] and not lines[j, WIDTH]:
            best_gain, best = gain, current.lines.copy()
            best[j, POSITION], best[j, AREA] = position, area
    return best_gain, best
