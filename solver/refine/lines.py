"""Small operations on a list of lines."""

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import FIELDS, POSITION, wrapped
from linestream.solver.refine.skyline import order_by


@compiled
def _copy_line(target: Floats, row: int, source: Floats, source_row: int) -> None:
    for field in range(FIELDS):
        target[row, field] = source[source_row, field]


@compiled
def joined(first: Floats, second: Floats) -> Floats:
    lines = np.empty((first.shape[0] + second.shape[0], FIELDS))
    for j in range(first.shape[0]):
        _copy_line(lines, j, first, j)
    for j in range(second.shape[0]):
        _copy_line(lines, first.shape[0] + j, second, j)
    return lines


@compiled
def selected(lines: Floats, mask: Mask, wanted: bool) -> Floats:
    """The lines whose entry in `mask` equals `wanted`."""
    chosen, count = np.empty_like(lines), 0
    for j in range(lines.shape[0]):
        if mask[j] == wanted:
            _copy_line(chosen, count, lines, j)
            count += 1
    return chosen[:count]


@compiled
def in_order(lines: Floats, period: float) -> Floats:
    """Sorted by position, within one order if there is a period."""
    positions, ordered = np.empty(lines.shape[0]), np.empty_like(lines)
    for j in range(positions.size):
        positions[j] = lines[j, POSITION] % period if period else lines[j, POSITION]
    for row, j in enumerate(order_by(positions)):
        _copy_line(ordered, row, lines, j)
        ordered[row, POSITION] = positions[j]
    return ordered


@compiled
def nearest(lines: Floats, position: float, period: float, skip: int) -> tuple[int, float]:
    """The line nearest a position, other than row `skip`, and its offset from there; row −1 if there is none."""
    best, offset = -1, np.inf
    for j in range(lines.shape[0]):
        own = wrapped(lines[j, POSITION] - position, period)
        if j != skip and abs(own) < abs(offset):
            best, offset = j, own
    return best, offset
