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
DIP = 0.03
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


@compiled
def _maxima(problem: Problem, account: Fit) -> int:
    """How many maxima of the fitted curve are parted by a dip of at least DIP of the highest."""
    target, residual, dip = problem.target, account.residual, 0.0
    for i in range(target.size):
        dip = max(dip, DIP * (target[i] - residual[i] - account.background[0]))
    count, top, bottom, rising = 0, -math.inf, math.inf, True
    for i in range(target.size):
        level = target[i] - residual[i]
        top, bottom = max(top, level), min(bottom, level)
        if rising and level < top - dip:
            count, bottom, rising = count + 1, level, False
        elif not rising and level > bottom + dip:
            top, rising = level, True
    return count


@compiled
def _shows_more_lines(problem: Problem, narrow: Fit, broad: Fit, benefit_of_doubt: bool) -> bool:
    """Whether the samples plainly have maxima that the account with a broad line lacks.

    A tolerance may excuse the dips between them, but no error in a smooth shape makes dips. With the
    `benefit_of_doubt`, it is enough that both accounts still fit badly.
    """
    spared = max(narrow.jacobian.low.size - broad.jacobian.low.size, 1)
    scatter = narrow.chi2 / max(narrow.residual.size - narrow.jacobian.low.size, 1)
    undecided = benefit_of_doubt and scatter > 2 and broad.chi2 > 0.7 * narrow.chi2
    plain = undecided or improbable((broad.chi2 - narrow.chi2) / scatter, spared, 5.0)
    return plain and _maxima(problem, narrow) > _maxima(problem, broad)


@inlined
def _rival(
    optics: Optics, problem: Problem, comb: Fit, lines: Floats, most: int, left: float, right: float, price: float
) -> Fit:
    """Fit `lines` in the comb's place, then add narrow ones up to `most` while there is hope of matching it."""
    goal = comb.chi2 + price * max(comb.lines.shape[0] - 1, 1.5)
    rival = settle(optics, problem, comb.weight, lines, comb.background, math.inf if most else goal)
    for count in range(lines.shape[0] + 1, most + 1):
        before, rival = rival.chi2, improve(optics, problem, rival, left, right, price, count)
        if rival.lines.shape[0] < count or rival.chi2 - 1.5 * (most - count) * (before - rival.chi2) > goal:
            break
    return rival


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
            lines, most = _envelope(optics, comb.lines, 0.5 * (left + right)), min(count - 3, 8) * (count > 4)
        else:
            lines, most = omitting(comb.lines, broad), min(count, comb.lines.shape[0] + 6)
        rival = _rival(optics, problem, comb, lines, most, left, right, price)
        cheaper, lead = cost_of(problem, rival, price) < cost_of(problem, comb, price) - MARGIN, rival.chi2 - comb.chi2
        if not exact and contender == 0 and _shows_more_lines(problem, comb, rival, True):
            continue
        if cheaper or (not exact and contender == 1 and _shows_more_lines(problem, rival, comb, False)):
            return rival, UNTESTED
        close = (rival.lines.shape[0] == 1 and lead < price) or (count > 4 and lead < CLOSE**2 * _signal(problem))
        if not broad.size and close:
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
            group = picked(lines, rows)
            problem, comb = cut_out(optics, scan, progress, group, left - margin, right + margin, rows.size > 3)
            winner, mark = _contest(optics, problem, comb, left, right, price, exact)
            if mark == UNTESTED:
                for j in rows:
                    after = min(after, lines.shape[0] - j - 1)
                lines, changed = put_back(optics, scan, progress, lines, rows, problem, winner), True
        for j in rows[: rows.size * (mark != UNTESTED)]:
            lines[j, MARK] = mark
        row = max(lines.shape[0] - after, 0)
    return lines, changed
