"""Small operations on a list of lines."""

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, compiled, leaf
from linestream.solver.refine.kernel import FIELDS, POSITION, wrapped
from linestream.solver.refine.skyline import order_by


@leaf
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
def picked(lines: Floats, rows: Indices) -> Floats:
    chosen = np.empty((rows.size, FIELDS))
    for j in range(rows.size):
        _copy_line(chosen, j, lines, rows[j])
    return chosen


@compiled
def omitting(lines: Floats, rows: Indices) -> Floats:
    gone, kept, count = np.zeros(lines.shape[0], np.bool_), np.empty_like(lines), 0
    for row in rows:
        gone[row] = True
    for j in range(lines.shape[0]):
        if not gone[j]:
            _copy_line(kept, count, lines, j)
            count += 1
    return kept[:count]


@leaf
def is_in_order(lines: Floats, period: float) -> bool:
    previous = 0.0 if period else -np.inf
    for j in range(lines.shape[0]):
        if not previous <= lines[j, POSITION] <= (period or np.inf):
            return False
        previous = lines[j, POSITION]
    return True


@compiled
def in_order(lines: Floats, period: float) -> Floats:
    """Sorted by position, within one order if there is a period; the same array if it is so already."""
    if is_in_order(lines, period):
        return lines
    positions = np.empty(lines.shape[0])
    for j in range(positions.size):
        positions[j] = lines[j, POSITION] % period if period else lines[j, POSITION]
    order = order_by(positions)
    ordered = picked(lines, order)
    for j in range(order.size):
        ordered[j, POSITION] = positions[order[j]]
    return ordered


@leaf
def nearest(lines: Floats, position: float, period: float, skip: int) -> tuple[int, float]:
    """The line nearest a position, other than row `skip`, and its offset from there; row −1 if there is none."""
    best, offset = -1, np.inf
    for j in range(lines.shape[0]):
        own = wrapped(lines[j, POSITION] - position, period)
        if j != skip and abs(own) < abs(offset):
            best, offset = j, own
    return best, offset
