"""Walks along the scan and puts each place that needs it to the tests of `moves`."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.fit import OUTSIDE, Problem
from linestream.solver.refine.kernel import MARK, POSITION, UNTESTED, WIDTH, Optics, first_at, fwhm_at, reach, span
from linestream.solver.refine.lines import selected
from linestream.solver.refine.moves import SPIKE_SURCHARGE, cost_of, improve
from linestream.solver.refine.skyline import Columns
from linestream.solver.refine.window import Progress, cut_out, put_back

LINK = 2.0  # FWHM; lines closer than this are tested together
MOST_BEFORE, MOST_AFTER = 4, 8  # lines of a longer chain that are taken on either side of a place
SURROUND = 1.5  # FWHM; how far beside its lines a window looks for new ones


@compiled
def _suspects(optics: Optics, scan: Problem, progress: Progress, probes: Columns, price: float) -> Mask:
    """Which probes show a likely line or spike in the residual."""
    low, high, origin, values = probes
    weight, residual, clipped, spikes = scan.weight, progress.residual, scan.clipped, progress.spikes
    counted, pulling, outliers = np.empty(weight.size), np.empty(weight.size), np.zeros(weight.size + 1, np.int64)
    for i in range(weight.size):
        satisfied = clipped[i] and residual[i] < 0
        counted[i] = 0.0 if spikes[i] or satisfied else weight[i]
        pulling[i] = counted[i] * residual[i]
        outlying = weight[i] * residual[i] ** 2 > price + SPIKE_SURCHARGE and not satisfied
        outliers[i + 1] = outliers[i] + (outlying != spikes[i])
    suspect = np.empty(low.size, np.bool_)
    for j in range(low.size):
        pull = whole = 0.0
        for i in range(low[j], high[j]):
            value = values[np.uint64(origin[j] + i)]
            pull += value * pulling[np.uint64(i)]
            whole += value * value * counted[np.uint64(i)]
        third = (high[j] - low[j]) // 3
        line = pull > 0 and pull * pull > 0.6 * price * whole
        suspect[j] = line or outliers[high[j] - third] > outliers[low[j] + third]
    return suspect


@compiled
def _unchanged(optics: Optics, scan: Problem, progress: Progress, place: float) -> bool:
    """Whether the samples around a place are much as they were when it was last searched."""
    half = fwhm_at(optics, place)
    low, high = span(optics, place - half, place + half)
    shift = 0.0
    for i in range(low, high):
        if not 0.8 * progress.judged_weight[i] <= scan.weight[i] <= 1.25 * progress.judged_weight[i]:
            return False
        shift += scan.weight[i] * (progress.residual[i] - progress.judged_residual[i]) ** 2
    return shift < 1 and high > low


@compiled
def _chain(optics: Optics, lines: Floats, place: float, direction: int, most: int, taken: Mask) -> tuple[float, float]:
    """Take the narrow lines linked to a place on one side.

    Returns the farthest position taken, and the position up to which the window will have the last word.
    """
    count, fwhm = lines.shape[0], fwhm_at(optics, place)
    row = first_at(lines[:, POSITION], place) - (direction < 0)
    end = inner = place
    for _ in range(count):
        if not (optics.period or 0 <= row < count) or taken[row % count]:
            break
        position = lines[row % count, POSITION] + row // count * optics.period
        if abs(position - end) > LINK * fwhm:
            break
        if not most:
            return end, inner
        if not lines[row % count, WIDTH]:
            taken[row % count], end, most = True, position, most - 1
            inner = position if most >= 3 else inner
        row += direction
    return end, end + direction * SURROUND * fwhm


@compiled
def _places(lines: Floats, grid: Floats, suspect: Mask) -> Floats:
    """The positions of the lines and of the suspect probes, in order."""
    places, count, row = np.empty(lines.shape[0] + grid.size), 0, 0
    for j in range(grid.size + 1):
        while row < lines.shape[0] and (j == grid.size or lines[row, POSITION] <= grid[j]):
            places[count], count, row = lines[row, POSITION], count + 1, row + 1
        if j < grid.size and suspect[j]:
            places[count], count = grid[j], count + 1
    return places[:count]


@compiled
def search(
    optics: Optics,
    scan: Problem,
    progress: Progress,
    lines: Floats,
    grid: Floats,
    probes: Columns,
    price: float,
    most_lines: int,
) -> tuple[Floats, bool]:
    """One pass. `probes` are lines at the positions `grid`. Returns the lines, and whether they changed much."""
    changed, done = False, -math.inf
    for place in _places(lines, grid, _suspects(optics, scan, progress, probes, price)):
        if place <= done or scan.work[0] <= 0 or _unchanged(optics, scan, progress, place):
            continue
        fwhm, taken = fwhm_at(optics, place), np.zeros(lines.shape[0], np.bool_)
        last, done = _chain(optics, lines, place, 1, MOST_AFTER, taken)
        first, _ = _chain(optics, lines, place, -1, MOST_BEFORE, taken)
        left, right = first - SURROUND * fwhm, last + SURROUND * fwhm
        if not optics.period:
            left, right = max(left, optics.x[0] - 0.5 * OUTSIDE * fwhm), min(right, optics.x[-1] + 0.5 * OUTSIDE * fwhm)
        margin = min(reach(optics, 100.0), 4.0) * fwhm
        group = selected(lines, taken, True)
        problem, before = cut_out(optics, scan, progress, group, left - margin, right + margin)
        room = min(most_lines - lines.shape[0], MOST_AFTER) + group.shape[0]
        after = improve(optics, problem, before, left, right, price, room)
        for j in range(after.lines.shape[0]):
            after.lines[j, MARK] = UNTESTED
        low, high = span(optics, first - fwhm, max(done, place) + fwhm)
        old = 0.0
        for i in range(after.weight.size):
            sample = problem.start + i
            if not scan.clipped[sample]:
                old += after.weight[i] * (progress.residual[sample] ** 2 - after.residual[i] ** 2)
        changed |= old > 4 or after.lines.shape[0] != group.shape[0]
        changed |= cost_of(problem, after, price) < cost_of(problem, before, price)
        lines = put_back(optics, scan, progress, lines, taken, problem, after)
        for i in range(low, high):
            progress.judged_residual[i], progress.judged_weight[i] = progress.residual[i], scan.weight[i]
    return lines, changed
