"""The final figures of each line, and the reasons to doubt them."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, Mask, compiled, inlined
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
from linestream.solver.refine.lines import nearest
from linestream.solver.refine.misfit import MISFIT_REACH, misfit_around
from linestream.solver.refine.probe import weigh_cells
from linestream.solver.refine.skyline import variances

# Bit k of a line's flags stands for LINE_FLAGS[k].
LINE_FLAGS = ("saturated", "blended", "edge", "poor_fit", "broad", "unresolved", "masked")
SATURATED, BLENDED, EDGE, POOR_FIT, BROAD, UNRESOLVED, MASKED = (1 << k for k in range(len(LINE_FLAGS)))


@compiled
def _doubts(optics: Optics, scan: Problem, final: Fit, row: int) -> int:
    lines, x, clipped, weight = final.lines, optics.x, scan.clipped, final.weight
    position, width = lines[row, POSITION], lines[row, WIDTH] or fwhm_at(optics, lines[row, POSITION])
    flags = (BROAD if lines[row, WIDTH] else 0) | (UNRESOLVED if lines[row, MARK] == AMBIGUOUS else 0)
    for step in (-1, 1):
        other = (row + step) % lines.shape[0]
        gap = abs(wrapped(lines[other, POSITION] - position, optics.period))
        flags |= BLENDED if other != row and gap < 1.5 * max(width, lines[other, WIDTH]) else 0
    leftmost = rightmost = 0.0
    low, high = span(optics, position - 2.5 * width, position + 2.5 * width)
    for i in range(low, high):
        offset = wrapped(x[i] - position, optics.period) / width
        if abs(offset) < 2.5:
            leftmost, rightmost = min(leftmost, offset), max(rightmost, offset)
        if abs(offset) < 0.75:
            flags |= SATURATED if clipped[i] else 0 if weight[i] else MASKED
    flags |= EDGE if min(-leftmost, rightmost) < 1 else 0
    misfit = misfit_around(optics, scan, weight, final.residual, position, MISFIT_REACH * width, 2)
    return flags | (POOR_FIT if misfit > 1 else 0)


@inlined
def judge(optics: Optics, scan: Problem, final: Fit, noise: Floats, freedom: float, continuum: Floats) -> Floats:
    """A row for each line: position and its sigma, area and its sigma, flags, height, SNR, background, extra width."""
    lines, variance = final.lines, variances(final.layout, final.factor)
    weight = active_weight(scan, final.weight, final.residual)
    student = 1 + 1.25 / max(freedom, 4.0)  # keeps 95 % within two sigmas when the noise is itself an estimate
    table, column, row = np.zeros((lines.shape[0], 9)), final.background.size, 0
    for j in range(lines.shape[0]):
        position, area, sample = lines[j, POSITION], lines[j, AREA], sample_at(optics, lines[j, POSITION])
        flags = _doubts(optics, scan, final, j)
        position_sigma = math.sqrt(variance[column + POSITION])
        if optics.cells.size and not lines[j, WIDTH]:
            position_sigma = weigh_cells(optics, scan, weight, final.residual, position, area)[3]
        table[row, 0], table[row, 1] = position, student * position_sigma
        table[row, 2], table[row, 3] = area, student * math.sqrt(variance[column + AREA])
        table[row, 4], table[row, 5] = flags, height_of(optics, lines[j])
        table[row, 6], table[row, 7] = table[row, 5] / math.sqrt(noise[sample]), continuum[sample]
        table[row, 8] = 0.0
        if lines[j, WIDTH]:  # Gaussian widths add in quadrature, Lorentzian ones linearly
            power, fwhm = 2 - lines[j, WINGS], fwhm_at(optics, position)
            table[row, 8] = max(lines[j, WIDTH] ** power - fwhm**power, 0.0) ** (1 / power)
        column += parameters_of(lines[j])
        # A line past the end that shows only a flank could stand anywhere out there.
        beyond = max(optics.x[0] - position, position - optics.x[-1]) * optics.inverse_fwhm[sample]
        placed = optics.period > 0 or beyond <= 0 or (beyond < 1.25 and area > 4 * table[row, 3])
        row += placed and math.isfinite(table[row, 1] + table[row, 3])
    return table[:row]


@compiled
def unproven(optics: Optics, scan: Problem, final: Fit, price: float) -> Indices:
    """The rows of lines that passed in their windows, but not once the background and all others are free."""
    lines, variance, (low, high, origin, values) = final.lines, variances(final.layout, final.factor), final.jacobian
    rows, count, column, weight = np.empty(lines.shape[0], np.int64), 0, final.background.size + AREA, final.weight
    for j in range(lines.shape[0]):
        position, area = lines[j, POSITION], lines[j, AREA]
        if area**2 < 0.9 * price * variance[column]:
            alone = unweakened = 0.0  # the χ² that the line explains while all else stands still
            for i in range(low[column], high[column]):
                square = (area * values[origin[column] + i]) ** 2
                alone, unweakened = alone + weight[i] * square, unweakened + (weight[i] > 0) * scan.weight[i] * square
            # In a blend, and past the ends, the variance is no measure of whether a line is there.
            other, offset = nearest(lines, position, optics.period, j)
            blend = abs(offset) < 1.5 * fwhm_at(optics, position) and not lines[other, WIDTH]
            outside = not (optics.period or optics.x[0] <= position <= optics.x[-1])
            rows[count] = j
            plain = unweakened > 12 * price and not blend  # however badly it fits
            count += alone < (0.9 if blend or outside or lines[j, WIDTH] else 6.0) * price and not plain
        column += parameters_of(lines[j])
    return rows[:count]


@compiled
def goodness(scan: Problem, final: Fit, usable: Mask, noise: Floats) -> tuple[float, float, float]:
    """χ² of the samples, the same against the detector's noise alone, and the degrees of freedom."""
    chi2, plain, freedom = 0.0, 0.0, -float(min(final.background.size, 3))
    weight, residual = scan.weight, final.residual
    for i in range(usable.size):
        square = residual[i] ** 2 if usable[i] else 0.0
        chi2, plain, freedom = chi2 + weight[i] * square, plain + square / noise[i], freedom + usable[i]
    for j in range(final.lines.shape[0]):
        freedom -= parameters_of(final.lines[j])
    return chi2, plain, max(freedom, 1.0)
