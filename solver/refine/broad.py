"""Tests each comb of touching lines against one feature that is wider than the instrument function."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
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
    wrapped,
)
from linestream.solver.refine.lines import selected
from linestream.solver.refine.moves import MARGIN, cost_of, improve, settle
from linestream.solver.refine.window import Progress, cut_out, put_back

TOUCHING = 1.5  # FWHM


@compiled
def _comb(optics: Optics, lines: Floats, row: int) -> tuple[Mask, float, float]:
    """The lines that touch line `row`, directly or through others, and the range that they cover."""
    taken, centre = np.zeros(lines.shape[0], np.bool_), lines[row, POSITION]
    fwhm = fwhm_at(optics, centre)
    left, right, grown = centre, centre, True
    while grown:
        grown = False
        for j in range(max(row - 64, 0), min(row + 64, lines.shape[0])):
            position = centre + wrapped(lines[j, POSITION] - centre, optics.period)
            half = max(0.5 * TOUCHING * fwhm, lines[j, WIDTH])
            if not taken[j] and position + half >= left and position - half <= right:
                taken[j], grown = True, True
                left, right = min(left, position - half), max(right, position + half)
    return taken, left, right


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
    line[0, WIDTH], line[0, WINGS] = min(max(width, 1.1 * fwhm), WIDEST * fwhm), 0.3
    return line


@compiled
def _rival(optics: Optics, problem: Problem, comb: Fit, left: float, right: float, price: float, kind: int) -> Fit:
    """Another account of the comb: kind 0 has one broad line and perhaps a few narrow ones, kind 1 no broad line."""
    count = comb.lines.shape[0]
    if kind == 0:
        lines, most_lines = _envelope(optics, comb.lines, 0.5 * (left + right)), min(count - 1, 8) if count > 3 else 0
    else:
        broad = np.empty(count, np.bool_)
        for j in range(count):
            broad[j] = comb.lines[j, WIDTH] > 0
        lines, most_lines = selected(comb.lines, broad, False), min(count + 2, 12)
    goal = math.inf if most_lines else comb.chi2 + 2 * price
    rival = settle(optics, problem, comb.weight, lines, comb.background, goal)
    return improve(optics, problem, rival, left, right, price, most_lines) if most_lines else rival


@compiled
def test_combs(optics: Optics, scan: Problem, progress: Progress, lines: Floats, price: float) -> tuple[Floats, bool]:
    """One pass over the combs that hold an untested line. Returns the lines, and whether a comb was replaced."""
    changed, row = False, 0
    while row < lines.shape[0] and scan.work[0] > 0:
        if lines[row, MARK] != UNTESTED and not lines[row, WIDTH]:
            row += 1
            continue
        taken, left, right = _comb(optics, lines, row)
        group, mark, count = selected(lines, taken, True), TESTED, lines.shape[0]
        kinds = 1
        for j in range(group.shape[0]):
            kinds = 2 if group[j, WIDTH] else kinds
        if (group.shape[0] > 1 or kinds > 1) and right - left < 3 * WIDEST * fwhm_at(optics, left):
            margin = max(0.5 * (right - left), 2 * fwhm_at(optics, left))
            problem, comb = cut_out(optics, scan, progress, group, left - margin, right + margin)
            for kind in range(kinds if comb.lines.shape[0] else 0):
                rival = _rival(optics, problem, comb, left, right, price, kind)
                if cost_of(problem, rival, price) < cost_of(problem, comb, price) - MARGIN:
                    lines, changed, mark = (
                        put_back(optics, scan, progress, lines, taken, problem, rival),
                        True,
                        UNTESTED,
                    )
                    break
                if kinds == 1 and rival.lines.shape[0] == 1 and rival.chi2 < comb.chi2 + price:
                    mark = AMBIGUOUS
        for j in range(row, min(row + 64, count)):
            if taken[j]:
                row = j
        for j in range(count if mark != UNTESTED else 0):
            if taken[j]:
                lines[j, MARK] = mark
        row = max(row + 1 + lines.shape[0] - count, 0)
    return lines, changed
