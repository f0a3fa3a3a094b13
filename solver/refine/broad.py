"""Tests each comb of touching lines against one feature that is wider than the instrument function."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, compiled, inlined
from linestream.solver.refine.fit import WIDEST, Fit, Problem
from linestream.solver.refine.kernel import (
    AMBIGUOUS,
    AREA,
    MARK,
    POSITION,
    TESTED,
    UNTESTED,
    WIDTH,
    WINGS,
    Optics,
    fwhm_at,
    new_line,
    reach,
    wrapped,
)
from linestream.solver.refine.lines import omitting, picked
from linestream.solver.refine.misfit import improbable
from linestream.solver.refine.moves import MARGIN, cost_of, improve, settle
from linestream.solver.refine.window import Progress, cut_out, put_back

TOUCHING = 1.5  # FWHM
CLOSE = 0.02  # a long comb that a broad line matches to this share is doubtful, however small the noise
LONGEST = 64  # lines of a comb on either side of one


@compiled
def _comb(optics: Optics, lines: Floats, row: int) -> tuple[Indices, float, float]:
    """The rows of the lines that touch line `row`, directly or through others, and the range that they cover."""
    low, high, centre = max(row - LONGEST, 0), min(row + LONGEST, lines.shape[0]), lines[row, POSITION]
    taken, rows, count = np.zeros(high - low, np.bool_), np.empty(high - low, np.int64), 0
    fwhm = fwhm_at(optics, centre)
    left, right, grown = centre, centre, True
    while grown:
        grown = False
        for j in range(low, high):
            position = centre + wrapped(lines[j, POSITION] - centre, optics.period)
            half = max(0.5 * TOUCHING * fwhm, lines[j, WIDTH])
            if not taken[j - low] and position + half >= left and position - half <= right:
                taken[j - low], rows[count], count, grown = True, j, count + 1, True
                left, right = min(left, position - half), max(right, position + half)
    return rows[:count], left, right


@compiled
def _envelope(optics: Optics, comb: Floats, centre: float) -> Floats:
    """The broad line with the comb's area, centre and spread."""
    fwhm = fwhm_at(optics, centre)
    area = first = second = 0.0
    for j in range(comb.shape[0]):
        offset = wrapped(comb[j, POSITION] - centre, optics.period)
        area, first = area + comb[j, AREA], first + comb[j, AREA] * offset
        second += comb[j, AREA] * (offset**2 + max(comb[j, WIDTH], fwhm) ** 2 / (8 * math.log(2)))
    line = new_line(centre + first / area, area)
    width = math.sqrt(8 * math.log(2) * (second / area - (first / area) ** 2))
    line[0, WIDTH], line[0, WINGS] = min(max(width, 1.1 * fwhm), WIDEST * fwhm), 0.7 if reach(optics, 1e3) > 4 else 0.0
    return line


@compiled
def _broad_rows(lines: Floats) -> Indices:
    rows, count = np.empty(lines.shape[0], np.int64), 0
    for j in range(lines.shape[0]):
        rows[count], count = j, count + (lines[j, WIDTH] > 0)
    return rows[:count]


@compiled
def _signal(problem: Problem) -> float:
    weight, target, total = problem.weight, problem.target, 0.0
    for i in range(weight.size):
        total += weight[i] * target[i] ** 2
    return total


@inlined
def _contest(
    optics: Optics, problem: Problem, comb: Fit, left: float, right: float, price: float, exact: bool
) -> tuple[Fit, float]:
    """Set the comb against one broad line, with a few narrow ones on it if the comb is long; and a comb that holds
    a broad line against narrow lines alone. Returns the winner and the mark for its lines."""
    broad, mark = _broad_rows(comb.lines), TESTED
    count = comb.lines.shape[0] + 2 * broad.size  # a broad line stands for three
    for contender in range(min(count, 1) + min(broad.size, 1)):
        if contender == 0:
            lines, most_lines = _envelope(optics, comb.lines, 0.5 * (left + right)), min(count - 3, 8) * (count > 4)
        else:
            lines, most_lines = omitting(comb.lines, broad), min(count, 12)
        goal = math.inf if most_lines else comb.chi2 + 1.5 * price
        rival = settle(optics, problem, comb.weight, lines, comb.background, goal)
        if most_lines:
            rival = improve(optics, problem, rival, left, right, price, most_lines)
        cheaper = cost_of(problem, rival, price) < cost_of(problem, comb, price) - MARGIN
        # A tolerance can hide the dips of a true comb. Then cheaper is not enough: the comb's lead must be no more
        # than its further parameters would win from noise.
        spared = max(comb.jacobian.low.size - rival.jacobian.low.size, 1)
        if cheaper and (exact or broad.size or not improbable(rival.chi2 - comb.chi2, spared, 2.5)):
            return rival, UNTESTED
        close = count > 4 and rival.chi2 - comb.chi2 < CLOSE**2 * _signal(problem)
        if not broad.size and (cheaper or (rival.lines.shape[0] == 1 and rival.chi2 < comb.chi2 + price) or close):
            mark = AMBIGUOUS
    return comb, mark


@inlined
def contest_combs(
    optics: Optics, scan: Problem, progress: Progress, lines: Floats, price: float, least: int, exact: bool
) -> tuple[Floats, bool]:
    """One pass over the untested combs of at least `least` lines. Returns the lines, and whether any was replaced."""
    changed, row = False, 0
    while row < lines.shape[0] and scan.work[0] > 0:
        if lines[row, MARK] != UNTESTED:
            row += 1
            continue
        rows, left, right = _comb(optics, lines, row)
        fwhm, mark, after = fwhm_at(optics, left), TESTED, lines.shape[0] - row - 1
        if rows.size < least and not lines[row, WIDTH]:
            mark = TESTED if rows.size == 1 else UNTESTED
        elif right - left < 3 * WIDEST * fwhm:
            margin = max(0.5 * (right - left), 2 * fwhm)
            problem, comb = cut_out(optics, scan, progress, picked(lines, rows), left - margin, right + margin)
            winner, mark = _contest(optics, problem, comb, left, right, price, exact)
            if mark == UNTESTED:
                for j in rows:
                    after = min(after, lines.shape[0] - j - 1)
                lines, changed = put_back(optics, scan, progress, lines, rows, problem, winner), True
        for j in rows[: rows.size * (mark != UNTESTED)]:
            lines[j, MARK] = mark
        row = max(lines.shape[0] - after, 0)
    return lines, changed
