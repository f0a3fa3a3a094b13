"""Walks along the scan and puts each place that needs it to the tests of `moves`."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, compiled, inlined
from linestream.solver.refine.fit import Fit, Problem
from linestream.solver.refine.kernel import (
    MARK,
    POSITION,
    UNTESTED,
    WIDTH,
    Optics,
    first_at,
    fwhm_at,
    height_of,
    reach,
    sample_at,
    span,
    wrapped,
)
from linestream.solver.refine.lines import picked
from linestream.solver.refine.misfit import misfit_around
from linestream.solver.refine.moves import SPIKE_SURCHARGE, improve
from linestream.solver.refine.skyline import Columns
from linestream.solver.refine.window import Progress, cut_out, put_back

LINK = 2.0  # FWHM; lines closer than this are tested together
MOST_BEFORE, MOST_AFTER = 4, 8  # lines of a longer chain that are taken on either side of a place
NEIGHBOURHOOD = 0.75  # FWHM; a place is searched again if the samples this near it have changed
SURROUND = 1.0  # FWHM; how far beside its lines a window looks for new ones


@compiled
def suspects(scan: Problem, progress: Progress, grid: Floats, probes: Columns, price: float) -> Floats:
    """The positions of the probes that show a likely line or spike in the residual."""
    low, high, origin, values = probes
    weight, residual, clipped, spikes = scan.weight, progress.residual, scan.clipped, progress.spikes
    counted, pulling, outliers = np.empty(weight.size), np.empty(weight.size), np.zeros(weight.size + 1, np.int64)
    for i in range(weight.size):
        satisfied = clipped[i] and residual[i] < 0
        counted[i] = 0.0 if spikes[i] or satisfied else weight[i]
        pulling[i] = counted[i] * residual[i]
        outlying = weight[i] * residual[i] ** 2 > price + SPIKE_SURCHARGE and not satisfied
        outliers[i + 1] = outliers[i] + (outlying != spikes[i])
    places, count = np.empty(low.size), 0
    for j in range(low.size):
        pull = whole = 0.0
        for i in range(low[j], high[j]):
            value = values[np.uint64(origin[j] + i)]
            pull += value * pulling[np.uint64(i)]
            whole += value * value * counted[np.uint64(i)]
        third = (high[j] - low[j]) // 3
        line = pull > 0 and pull * pull > 0.6 * price * whole
        begin, end = low[j] + third * (j > 0), high[j] - third * (j < low.size - 1)
        if line or outliers[end] > outliers[begin]:
            places[count], count = grid[j], count + 1
    return places[:count]


@compiled
def _unchanged(optics: Optics, scan: Problem, progress: Progress, place: float) -> bool:
    """Whether the samples around a place are much as they were when it was last searched."""
    half = NEIGHBOURHOOD * fwhm_at(optics, place)
    low, high = span(optics, place - half, place + half)
    shift = 0.0
    for i in range(low, high):
        if abs(wrapped(optics.x[i] - place, optics.period)) > half:
            continue
        if not 0.8 * progress.judged_weight[i] <= scan.weight[i] <= 1.25 * progress.judged_weight[i]:
            return False
        shift += scan.weight[i] * (progress.residual[i] - progress.judged_residual[i]) ** 2
    return shift < 2 and high > low


@compiled
def _chain(optics: Optics, lines: Floats, place: float) -> tuple[Indices, float, float, float]:
    """The rows of the narrow lines linked to a place, the first and last of their positions, and the position up
    to which their window has the last word: not the end, if the chain is too long for one window."""
    count, fwhm = lines.shape[0], fwhm_at(optics, place)
    middle = first_at(lines[:, POSITION], place, 0, count)
    rows, taken, visited = np.empty(MOST_AFTER + MOST_BEFORE, np.int64), 0, 0
    first = last = inner = place
    for direction in (1, -1):
        row, end, room = (middle, place, MOST_AFTER) if direction > 0 else (middle - 1, place, MOST_BEFORE)
        while visited < count and (optics.period or 0 <= row < count):
            position = lines[row % count, POSITION] + row // count * optics.period
            if abs(position - end) > LINK * fwhm:
                break
            if not room:
                inner = inner if direction < 0 else lines[rows[taken - 4], POSITION]
                break
            if not lines[row % count, WIDTH]:
                rows[taken], taken, end, room = row % count, taken + 1, position, room - 1
            row, visited = row + direction, visited + 1
        first, last = min(first, end), max(last, end)
        inner = last + 0.5 * SURROUND * fwhm if inner == place else inner
    return rows[:taken], first, last, max(inner, place)


@compiled
def _note_judged(optics: Optics, scan: Problem, progress: Progress, left: float, right: float) -> None:
    low, high = span(optics, left, right)
    x, weight, residual = optics.x, scan.weight, progress.residual
    judged_weight, judged_residual = progress.judged_weight, progress.judged_residual
    for i in range(low, high):
        if abs(wrapped(x[i] - 0.5 * (left + right), optics.period)) <= 0.5 * (right - left):
            judged_residual[i], judged_weight[i] = residual[i], weight[i]


@compiled
def _gain(scan: Problem, progress: Progress, start: int, after: Fit) -> float:
    """By how much a window's fit is better there than the whole scan's."""
    weight, residual, old, clipped, gain = after.weight, after.residual, progress.residual, scan.clipped, 0.0
    for i in range(weight.size):
        gain += 0.0 if clipped[start + i] else weight[i] * (old[start + i] ** 2 - residual[i] ** 2)
    return gain


@compiled
def _spikes_differ(progress: Progress, problem: Problem, after: Fit) -> bool:
    spikes, weight, whole = progress.spikes[problem.start :], after.weight, problem.weight
    differences = 0
    for i in range(weight.size):
        differences += spikes[i] != (weight[i] < whole[i])
    return differences > 0


@compiled
def _plainly_single(optics: Optics, scan: Problem, progress: Progress, line: Floats, price: float) -> bool:
    """Whether a lone line is strong, and the residual around it too small for any smooth change to pay.

    Most lines are so, and this costs far less than a window.
    """
    position, fwhm, sample = line[POSITION], fwhm_at(optics, line[POSITION]), sample_at(optics, line[POSITION])
    weight, residual, density = scan.weight, progress.residual, optics.density[sample]
    low, high = span(optics, position - 1.6 * fwhm, position + 1.6 * fwhm)
    strong = height_of(optics, line) ** 2 * weight[sample] * density > 8 * price
    if optics.cells.size or high - low == weight.size or not strong:
        return False
    run, energy = max(int(density / 2.2), 1), 0.0
    for begin in range(low, high, run):
        pull = whole = 0.0
        for i in range(begin, min(begin + run, high)):
            pull, whole = pull + weight[i] * residual[i], whole + weight[i]
        energy += pull * pull / whole if whole else 0.0
    return energy < 0.7 * price


@inlined
def _visit(
    optics: Optics, scan: Problem, progress: Progress, lines: Floats, place: float, price: float, most_lines: int
) -> tuple[Floats, bool, float]:
    """Search the window around a place. Returns the lines, whether they changed, and how far the window decided."""
    rows, first, last, done = _chain(optics, lines, place)
    fwhm = fwhm_at(optics, place)
    if rows.size == 1 and first == last and _plainly_single(optics, scan, progress, lines[rows[0]], price):
        return lines, False, done
    left, right = first - SURROUND * fwhm, last + SURROUND * fwhm
    if not optics.period:
        left, right = max(left, optics.x[0] - SURROUND * fwhm), min(right, optics.x[-1] + SURROUND * fwhm)
    margin = min(reach(optics, 300.0), 4.0) * fwhm
    problem, before = cut_out(optics, scan, progress, picked(lines, rows), left - margin, right + margin, False)
    room = min(most_lines - lines.shape[0], MOST_AFTER) + rows.size
    after = improve(optics, problem, before, left, right, price, room)
    count, centre, half = after.lines.shape[0], 0.5 * (left + right), 0.5 * (right - left + fwhm)
    misfit = misfit_around(optics, problem, after.weight, after.residual, centre, half, 2 * count)
    changed = after.lines.shape[0] != rows.size or _spikes_differ(progress, problem, after)
    changed |= _gain(scan, progress, problem.start, after) > (0.1 if optics.cells.size else 2.0) * misfit
    for row in rows:
        lines[row, MARK] = UNTESTED
    if changed:
        for j in range(after.lines.shape[0]):
            after.lines[j, MARK] = UNTESTED
        lines = put_back(optics, scan, progress, lines, rows, problem, after)
    _note_judged(optics, scan, progress, first - NEIGHBOURHOOD * fwhm, done + NEIGHBOURHOOD * fwhm)
    return lines, changed, done


@compiled
def search(
    optics: Optics, scan: Problem, progress: Progress, lines: Floats, places: Floats, price: float, most_lines: int
) -> tuple[Floats, bool]:
    """One pass over rising `places`. Returns the lines, and whether they changed."""
    changed, done = False, -math.inf
    for place in places:
        if place > done and scan.work[0] > 0 and not _unchanged(optics, scan, progress, place):
            lines, changed_here, done = _visit(optics, scan, progress, lines, place, price, most_lines)
            changed |= changed_here
    return lines, changed
