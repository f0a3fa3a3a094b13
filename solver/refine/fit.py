"""Weighted least squares for a given number of lines and a background, off the grid.

The same fit serves the whole scan and the small windows in which the number of lines is tested.
"""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, Mask, compiled, leaf
from linestream.solver.refine.kernel import (
    AREA,
    FIELDS,
    POSITION,
    WIDTH,
    WINGS,
    Optics,
    fwhm_at,
    reach,
    respond,
    respond_broad,
    span,
)
from linestream.solver.refine.records import by_reference
from linestream.solver.refine.skyline import (
    Columns,
    Skyline,
    add_columns,
    add_scaled,
    backward,
    cholesky,
    dot,
    forward,
    normal_matrix,
    penalty_on,
    subtract_pull,
)

JACOBIAN_REACH = 16.0  # FWHM; farther tails enter the model but not its derivatives, which keeps the cost linear
OUTSIDE = 2.0  # FWHM; how far past the ends of the scan a line may stand
WIDEST = 40.0  # FWHM; limit on a broad line
CONVERGED = 0.01  # χ²; leaves the parameters about a tenth of a sigma from the optimum
DECIDED = 0.1  # χ²; near enough for a fit that is only compared with another


class Problem(NamedTuple):
    start: int  # the scan's sample at which the arrays here begin
    target: Floats
    weight: Floats  # inverse variances; 0 for a missing sample
    clipped: Mask  # where the target is only a lower bound
    basis: Columns  # of the background
    penalty: Floats  # on the background's coefficients, see `penalty_on`
    negligible: float  # level under which a line's tail is cut
    work: Floats  # (1,) the work that this scan may still use, in samples evaluated
    is_window: bool


class Fit(NamedTuple):
    lines: Floats
    background: Floats  # coefficients of the basis
    weight: Floats  # the problem's, less the spikes
    residual: Floats
    chi2: float  # includes the background's penalty
    jacobian: Columns  # the background's columns, then two for each line or four for a broad one
    layout: Skyline
    factor: Floats
    converged: bool


@leaf
def parameters_of(line: Floats) -> int:
    return 4 if line[WIDTH] else 2


@compiled
def _extents(optics: Optics, problem: Problem, lines: Floats) -> Indices:
    """For each line, the samples of the window that its model covers, and those that its derivatives cover."""
    extents = np.empty((lines.shape[0], 4), np.int64)
    for j in range(lines.shape[0]):
        position, width = lines[j, POSITION], lines[j, WIDTH] or fwhm_at(optics, lines[j, POSITION])
        contrast = max(abs(lines[j, AREA]) / width / problem.negligible, 1e3)
        far = min(0.5 * math.sqrt(contrast), 512.0) if lines[j, WIDTH] else reach(optics, contrast)
        for k in range(2):
            if k == 0 or far > JACOBIAN_REACH:
                half = width * (JACOBIAN_REACH if k else far)
                low, high = span(optics, position - half, position + half)
            extents[j, 2 * k] = min(max(low - problem.start, 0), problem.target.size)
            extents[j, 2 * k + 1] = min(max(high - problem.start, 0), problem.target.size)
    return extents


@compiled
def subtract_lines(optics: Optics, problem: Problem, lines: Floats, residual: Floats) -> Columns:
    """Take the lines off `residual`, and return the Jacobian."""
    extents, basis = _extents(optics, problem, lines), problem.basis
    count, size, longest = basis.low.size, basis.values.size, 0
    for j in range(lines.shape[0]):
        count += parameters_of(lines[j])
        size += parameters_of(lines[j]) * (extents[j, 3] - extents[j, 2])
        longest = max(longest, extents[j, 1] - extents[j, 0])
    low, high, origin = np.empty((3, count), np.int64)
    values, scratch = np.empty(size), np.empty((4, longest))
    count, size = basis.low.size, basis.values.size
    for j in range(count):
        low[j], high[j], origin[j] = basis.low[j], basis.high[j], basis.origin[j]
    for i in range(size):
        values[i] = basis.values[i]
    value, slope = scratch[AREA], scratch[POSITION]
    for j in range(lines.shape[0]):
        begin, end, near, far = extents[j, 0], extents[j, 1], extents[j, 2], extents[j, 3]
        if lines[j, WIDTH]:
            respond_broad(optics, lines[j], problem.start + begin, problem.start + end, scratch)
        else:
            respond(optics, lines[j, POSITION], problem.start + begin, problem.start + end, value, slope)
        add_scaled(residual, begin, -lines[j, AREA], value, 0, end - begin)
        problem.work[0] -= end - begin + 20
        for field in range(parameters_of(lines[j])):
            low[count], high[count], origin[count] = near, far, size - near
            scale = 1.0 if field == AREA else lines[j, AREA]
            for i in range(far - near):
                values[np.uint64(size + i)] = scale * scratch[field, np.uint64(near - begin + i)]
            count, size = count + 1, size + far - near
    return Columns(low, high, origin, values)


@compiled
def _evaluate(
    optics: Optics, problem: Problem, weight: Floats, lines: Floats, background: Floats
) -> tuple[Floats, float, Columns]:
    residual, clipped = problem.target.copy(), problem.clipped
    add_columns(residual, problem.basis, background, -1.0)
    jacobian = subtract_lines(optics, problem, lines, residual)
    chi2 = 0.0
    for i in range(residual.size):
        counted = max(residual[i], 0.0) if clipped[i] else residual[i]
        chi2 += weight[i] * counted * counted
    chi2 += penalty_on(problem.penalty, background)
    problem.work[0] -= residual.size
    return residual, chi2, jacobian


@compiled
def active_weight(problem: Problem, weight: Floats, residual: Floats) -> Floats:
    """A clipped sample counts only while the model lies below it."""
    count, clipped = 0, problem.clipped
    for i in range(clipped.size):
        count += clipped[i]
    if not count:
        return weight
    active = np.empty(weight.size)
    for i in range(weight.size):
        active[i] = 0.0 if clipped[i] and residual[i] < 0 else weight[i]
    return active


@compiled
def descent(problem: Problem, jacobian: Columns, weight: Floats, residual: Floats, background: Floats) -> Floats:
    """Half the negative gradient of χ²."""
    low, high, origin, values = jacobian
    gradient = np.empty(low.size)
    for j in range(low.size):
        total, start = 0.0, origin[j]
        for i in range(low[j], high[j]):
            total += weight[np.uint64(i)] * residual[np.uint64(i)] * values[np.uint64(start + i)]
        gradient[j] = total
    subtract_pull(gradient, problem.penalty, background)
    return gradient


@leaf
def _limits(optics: Optics, position: float, field: int) -> tuple[float, float]:
    if field == POSITION and not optics.period:
        return optics.x[0] - OUTSIDE / optics.inverse_fwhm[0], optics.x[-1] + OUTSIDE / optics.inverse_fwhm[-1]
    if field == WIDTH:
        fwhm = fwhm_at(optics, position)
        return 1.05 * fwhm, min(WIDEST * fwhm, max(optics.period / 3, 1.1 * fwhm) if optics.period else math.inf)
    return (0.0, 1.0) if field == WINGS else (-math.inf, math.inf)


@leaf
def _pin(optics: Optics, lines: Floats, layout: Skyline, matrix: Floats, gradient: Floats, push: Floats) -> bool:
    """Hold the parameters that `push` presses against a limit, and the positions of lines that have no slope.

    Returns whether any other parameter stands at a limit.
    """
    column, loose = gradient.size, False
    for j in range(lines.shape[0]):
        column -= parameters_of(lines[j])
    for j in range(lines.shape[0]):
        for field in range(parameters_of(lines[j])):
            least, most = _limits(optics, lines[j, POSITION], field)
            pressing = lines[j, field] <= least if push[column] < 0 else lines[j, field] >= most
            if pressing or (field == POSITION and optics.cells.size and not lines[j, WIDTH]):
                diagonal = layout.origin[layout.rank[column]] + layout.rank[column]
                matrix[diagonal] = 1e12 * (matrix[diagonal] + 1)
                gradient[column] = 0.0
            else:
                loose |= not least < lines[j, field] < most
            column += 1
    return loose


@compiled
def advance(optics: Optics, lines: Floats, background: Floats, step: Floats) -> tuple[Floats, Floats]:
    """Take a step, within the limits and the reach of the linearisation. A line whose area runs out is removed."""
    moved, count, column = np.empty_like(lines), 0, background.size
    for j in range(lines.shape[0]):
        for field in range(FIELDS):
            moved[count, field] = lines[j, field]
        stride = 0.4 * (lines[j, WIDTH] or fwhm_at(optics, lines[j, POSITION]))
        for field in range(parameters_of(lines[j])):
            change = min(max(step[column], -stride), stride) if field in (POSITION, WIDTH) else step[column]
            least, most = _limits(optics, lines[j, POSITION], field)
            moved[count, field] = min(max(lines[j, field] + change, least), most)
            column += 1
        count += moved[count, AREA] > 0 and math.isfinite(moved[count, AREA] + moved[count, POSITION])
    raised = background.copy()
    add_scaled(raised, 0, 1.0, step, 0, raised.size)
    return moved[:count], raised


@compiled
def fit(
    optics: Optics, problem: Problem, weight: Floats, lines: Floats, background: Floats, steps: int, goal: float
) -> Fit:
    """Levenberg–Marquardt, for at most `steps` steps. Gives up early once χ² is plainly not going to reach `goal`."""
    enough = DECIDED if problem.is_window else CONVERGED
    residual, chi2, jacobian = _evaluate(optics, problem, weight, lines, background)
    damping, taken, crawling = 0.0, 0, 0
    while True:
        active = active_weight(problem, weight, residual)
        layout, matrix = normal_matrix(jacobian, active, problem.penalty)
        gradient = descent(problem, jacobian, active, residual, background)
        if _pin(optics, lines, layout, matrix, gradient, gradient):  # the step may press where the gradient does not
            factor = cholesky(layout, matrix, 0.0)
            _pin(optics, lines, layout, matrix, gradient, backward(layout, factor, forward(layout, factor, gradient)))
        factor = cholesky(layout, matrix, 0.0)
        problem.work[0] -= layout.size * (1 + jacobian.values.size / gradient.size / 32)
        half_step = forward(layout, factor, gradient)
        promised = dot(half_step, 0, half_step, 0, half_step.size)
        hopeless, largest = chi2 - 2 * promised > goal, 0.0
        for part in half_step:  # the largest part, not the sum, so that a long scan takes no more steps
            largest = max(largest, part * part)
        settled = largest < enough or crawling > 1
        gain = 0.0
        while promised > CONVERGED and taken < steps and not (settled or hopeless or gain > 0):
            damped = cholesky(layout, matrix, damping) if damping else factor
            step = backward(layout, damped, forward(layout, damped, gradient) if damping else half_step)
            new_lines, new_background = advance(optics, lines, background, step)
            new_residual, new_chi2, new_jacobian = _evaluate(optics, problem, weight, new_lines, new_background)
            gain, taken = chi2 - new_chi2, taken + 1
            if gain > 0:
                lines, background, residual, jacobian = new_lines, new_background, new_residual, new_jacobian
                chi2, damping = new_chi2, damping / 8 if damping > 1e-7 else 0.0
                crawling = crawling + 1 if gain < CONVERGED else 0
            else:
                damping, promised = max(8 * damping, 1e-4), dot(step, 0, gradient, 0, step.size)
        if not gain > 0:
            return by_reference(Fit(lines, background, weight, residual, chi2, jacobian, layout, factor, settled))
