"""Cuts a few lines and their samples out of the scan as a small problem, and puts the outcome back."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, Mask, compiled
from linestream.solver.refine.fit import Fit, Problem, subtract_lines
from linestream.solver.refine.kernel import AREA, Optics, span
from linestream.solver.refine.lines import in_order, joined, omitting, picked
from linestream.solver.refine.moves import settle
from linestream.solver.refine.records import by_reference
from linestream.solver.refine.skyline import Columns, add_columns, add_scaled, variances


class Progress(NamedTuple):
    """The state of the whole scan while its windows are searched. All arrays are (samples,) and change in place."""

    residual: Floats
    spikes: Mask
    background: Floats
    background_variance: Floats
    judged_residual: Floats  # the residual and weight when a window was last searched,
    judged_weight: Floats  # so that it is searched again only if they have changed


@compiled
def progress_after(scan: Problem, whole: Fit, spikes: Mask, notes: Floats) -> Progress:
    """`notes` is (3, samples), and is kept from one fit of the whole scan to the next."""
    variance, total, (low, high, origin, values) = variances(whole.layout, whole.factor), notes[0], scan.basis
    for i in range(total.size):
        total[i] = 1e-300
    for j in range(low.size):
        for i in range(low[j], high[j]):
            total[np.uint64(i)] += variance[j] * values[np.uint64(origin[j] + i)] ** 2
    background = np.zeros(total.size)
    add_columns(background, scan.basis, whole.background, 1.0)
    return by_reference(Progress(whole.residual.copy(), spikes, background, total, notes[1], notes[2]))


@compiled
def _freedom(progress: Progress, low: int, high: int, misfit: float, may_straighten: bool) -> tuple[Columns, Floats]:
    """The basis and penalty of a window's background: a level, and perhaps a multiple of the present bends."""
    count, size = 1 + may_straighten, high - low
    edges, values, penalty = np.zeros((3, count), np.int64), np.ones(count * size), np.ones((count, 1))
    for j in range(count):
        edges[1, j], edges[2, j] = size, j * size
    background = progress.background
    for i in range(size * may_straighten):
        chord = background[low] + (background[high - 1] - background[low]) * i / size
        values[size + i] = background[low + i] - chord
    # A misfit is no evidence about the background.
    penalty[0, 0] = max(misfit, 1.0) / progress.background_variance[(low + high) // 2]
    return Columns(edges[0], edges[1], edges[2], values), penalty


@compiled
def cut_out(
    optics: Optics, scan: Problem, progress: Progress, lines: Floats, left: float, right: float, may_straighten: bool
) -> tuple[Problem, Fit]:
    """The problem of these lines alone between two positions, and its fit.

    All other lines stay fixed. The background may rise or fall as far as the whole scan leaves it uncertain. If it
    `may_straighten`, a broad line can take back the wings that the background has bent to follow.
    """
    low, high = span(optics, left, right)
    low = min(low, optics.x.size - 1)
    high = max(high, low + 1)
    target, weight, spikes, chi2 = (
        progress.residual[low:high].copy(),
        scan.weight[low:high].copy(),
        progress.spikes,
        0.0,
    )
    for i in range(weight.size):
        weight[i] *= not spikes[low + i]
        chi2 += weight[i] * target[i] ** 2
    basis, penalty = _freedom(progress, low, high, chi2 / weight.size, may_straighten)
    whole, clipped = scan.weight[low:high], scan.clipped[low:high]
    problem = by_reference(Problem(low, target, whole, clipped, basis, penalty, scan.negligible, scan.work, True))
    _restore(optics, problem, lines, target)
    return problem, settle(optics, problem, weight, lines, np.zeros(basis.low.size), math.inf)


@compiled
def _restore(optics: Optics, problem: Problem, lines: Floats, residual: Floats) -> None:
    negative = np.zeros(residual.size)
    subtract_lines(optics, problem, lines, negative)
    add_scaled(residual, 0, -1.0, negative, 0, residual.size)


@compiled
def put_back(
    optics: Optics, scan: Problem, progress: Progress, lines: Floats, rows: Indices, problem: Problem, outcome: Fit
) -> Floats:
    """Replace the lines in these rows by the outcome's, and bring the residual and the spikes up to date."""
    difference = picked(lines, rows)
    for j in range(difference.shape[0]):
        difference[j, AREA] *= -1
    no_basis = Columns(scan.basis.low[:0], scan.basis.high[:0], scan.basis.origin[:0], scan.basis.values[:0])
    bare = Problem(0, scan.target, scan.weight, scan.clipped, no_basis, scan.penalty, scan.negligible, scan.work, False)
    subtract_lines(optics, by_reference(bare), joined(difference, outcome.lines), progress.residual)
    for i in range(outcome.weight.size):
        progress.spikes[problem.start + i] = outcome.weight[i] < problem.weight[i]
    return in_order(joined(omitting(lines, rows), outcome.lines), optics.period)
