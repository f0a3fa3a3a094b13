"""The final figures of each line, and the reasons to doubt them."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.fit import Fit, Problem, active_weight, parameters_of
from linestream.solver.refine.kernel import (
    AMBIGUOUS,
    AREA,
    MARK,
    POSITION,
    WIDTH,
    WINGS,
    Optics,
    fwhm_at,
    height_of,
    sample_at,
    span,
    wrapped,
)
from linestream.solver.refine.probe import weigh_cells
from linestream.solver.refine.skyline import variances

# Bit k of a line's flags stands for LINE_FLAGS[k].
LINE_FLAGS = ("saturated", "blended", "edge", "poor_fit", "broad", "unresolved", "masked")
SATURATED, BLENDED, EDGE, POOR_FIT, BROAD, UNRESOLVED, MASKED = (1 << k for k in range(len(LINE_FLAGS)))


@compiled
def improbable(chi2: float, freedom: float, sigmas: float) -> bool:
    """Whether χ² lies this many sigmas too high, by the Wilson–Hilferty approximation."""
    spread = 2 / (9 * freedom)
    return bool((chi2 / freedom) ** (1 / 3) > 1 - spread + sigmas * math.sqrt(spread))


@compiled
def _doubts(optics: Optics, scan: Problem, final: Fit, weight: Floats, row: int) -> tuple[int, float]:
    """A line's flags, and the factor by which a poor fit around it raises its sigmas."""
    lines, x = final.lines, optics.x
    position, width = lines[row, POSITION], lines[row, WIDTH] or fwhm_at(optics, lines[row, POSITION])
    flags = (BROAD if lines[row, WIDTH] else 0) | (UNRESOLVED if lines[row, MARK] == AMBIGUOUS else 0)
    for step in (-1, 1):
        other = (row + step) % lines.shape[0]
        gap = abs(wrapped(lines[other, POSITION] - position, optics.period))
        flags |= BLENDED if other != row and gap < 1.5 * max(width, lines[other, WIDTH]) else 0
    chi2, count, leftmost, rightmost = 0.0, 0, 0.0, 0.0
    low, high = span(optics, position - 2.5 * width, position + 2.5 * width)
    for i in range(low, high):
        offset = wrapped(x[i] - position, optics.period) / width
        if abs(offset) < 2.5:
            leftmost, rightmost = min(leftmost, offset), max(rightmost, offset)
        if abs(offset) < 1.5:
            chi2, count = chi2 + weight[i] * final.residual[i] ** 2, count + (weight[i] > 0)
        if abs(offset) < 0.75:
            flags |= SATURATED if scan.clipped[i] else 0 if final.weight[i] else MASKED
    flags |= EDGE if min(-leftmost, rightmost) < 1 else 0
    freedom = max(count - 2.0, 1.0)
    if improbable(chi2, freedom, 3.7):
        return flags | POOR_FIT, math.sqrt(chi2 / freedom)
    return flags, 1.0


@compiled
def judge(optics: Optics, scan: Problem, final: Fit, noise: Floats, continuum: Floats) -> Floats:
    """A row for each line: position and its sigma, area and its sigma, flags, height, SNR, background, extra width."""
    lines, variance = final.lines, variances(final.layout, final.factor)
    weight = active_weight(scan, final.weight, final.residual)
    table, column, row = np.zeros((lines.shape[0], 9)), final.background.size, 0
    for j in range(lines.shape[0]):
        position, area, sample = lines[j, POSITION], lines[j, AREA], sample_at(optics, lines[j, POSITION])
        flags, inflation = _doubts(optics, scan, final, weight, j)
        position_sigma = math.sqrt(variance[column + POSITION])
        if optics.cells.size and not lines[j, WIDTH]:
            position_sigma = weigh_cells(optics, scan, weight, final.residual, position, area)[3]
        table[row, 0], table[row, 1] = position, inflation * position_sigma
        table[row, 2], table[row, 3] = area, inflation * math.sqrt(variance[column + AREA])
        table[row, 4], table[row, 5] = flags, height_of(optics, lines[j])
        table[row, 6], table[row, 7] = table[row, 5] / math.sqrt(noise[sample]), continuum[sample]
        table[row, 8] = 0.0
        if lines[j, WIDTH]:  # Gaussian widths add in quadrature, Lorentzian ones linearly
            power, fwhm = 2 - lines[j, WINGS], fwhm_at(optics, position)
            table[row, 8] = max(lines[j, WIDTH] ** power - fwhm**power, 0.0) ** (1 / power)
        column += parameters_of(lines[j])
        # A line past the end that shows only a flank could stand anywhere out there.
        row += optics.period > 0 or optics.x[0] <= position <= optics.x[-1] or area > 4 * table[row, 3]
    return table[:row]


@compiled
def goodness(scan: Problem, final: Fit, usable: Mask) -> tuple[float, float]:
    """χ² of the samples, and its degrees of freedom."""
    chi2, freedom = 0.0, -float(min(final.background.size, 3))
    for i in range(usable.size):
        if usable[i]:
            chi2, freedom = chi2 + scan.weight[i] * final.residual[i] ** 2, freedom + 1
    for j in range(final.lines.shape[0]):
        freedom -= parameters_of(final.lines[j])
    return chi2, max(freedom, 1.0)
