"""Finds the small flaws of an axis: padding, stray rows at its ends, wrong cells, and too few digits."""

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.drivers.formats.table import MIN_ORDERED, DataTable, is_ordered

# A step this many times its neighbours' leads to a number that is no part of the axis.
_LEAP = 20
_MAX_STRAY_ROWS = 3
# More wrong cells than one in so many are no mistakes, but a sign that the column is no axis.
_ROWS_PER_WRONG_CELL = 8 * MIN_ORDERED


def without_padding(values: Array, rows: Indices, table: DataTable, notes: list[str]) -> Indices:
    """Drop the zeros that pad unused pixels, and a first row that numbers the columns."""
    if rows.size < MIN_ORDERED // 2:
        return rows
    used = np.flatnonzero(values[rows])
    inner = rows[used[0] : used[-1] + 1] if used.size > 2 else rows
    if inner.size < rows.size and is_ordered(values[inner]) and not is_ordered(values[rows]):
        ends = values[inner[[0, -1]]]
        if abs(ends).min() > 3 * abs(np.diff(values[inner])).max():
            notes.append(f"left out {rows.size - inner.size} rows at the ends whose axis value is 0")
            return inner
    first, second, last = values[rows[[0, 1, -1]]]
    is_numbering = all(column.values[rows[0]] == first + k for k, column in enumerate(table.columns))
    is_apart = abs(second - first) > _LEAP * abs(last - second) / rows.size or (second - first) * (last - second) <= 0
    if first in (0, 1) and is_numbering and is_apart:
        notes.append(f"took {table.place(rows[0])} for a heading that numbers the columns")
        return rows[1:]
    return rows


def stray_rows(steps: Array) -> int:
    """Return how many rows at the start are counts or settings, given the steps of an axis that should rise."""
    outer = steps[:_MAX_STRAY_ROWS]
    inner = steps[_MAX_STRAY_ROWS:][: MIN_ORDERED // 2]
    if inner.size < MIN_ORDERED // 2 or inner.min() <= 0:
        return 0
    following = np.maximum(steps[1 : _MAX_STRAY_ROWS + 1], inner.max())
    breaks = np.flatnonzero((outer < 0) | (outer > _LEAP * following))
    # Rows that step like the rest are samples, on the far side of a gap.
    is_regular = 0 < outer[0] <= 2 * inner.max() and (outer > 0).all()
    return int(breaks[-1]) + 1 if breaks.size and not is_regular else 0


def wrong_cells(rising: Array) -> Indices:
    """Return the places of lone values out of order, whose neighbours leave room for just one sample."""
    if rising.size < MIN_ORDERED // 2:
        return np.empty(0, np.intp)
    steps = np.pad(np.diff(rising), 1, mode="edge")
    before, step_in, step_out, after = np.lib.stride_tricks.sliding_window_view(steps, 4).T
    two_steps = before + after
    has_room = (before > 0) & (after > 0) & (abs(step_in + step_out - two_steps) < two_steps / 4)
    wrong = np.flatnonzero(has_room & (np.minimum(step_in, step_out) < 0)) + 1
    return wrong if wrong.size <= 1 + rising.size // _ROWS_PER_WRONG_CELL else wrong[:0]


def unrounded(rising: Array) -> Array | None:
    """Return even steps, if rounding them explains every repeated value."""
    steps = np.diff(rising)
    if rising.size < MIN_ORDERED or (steps < 0).any() or not 0.05 < (steps == 0).mean() < 1:
        return None
    counts = np.arange(rising.size)
    even = np.asarray(np.polyval(np.polyfit(counts, rising, 1), counts))
    # Frame numbers repeat too, but all along. Digits that are counted from the first leave fine steps near zero.
    is_fine = steps[steps > 0].min() <= _LEAP * abs(even[1] - even[0])
    return even if is_fine and abs(even - rising).max() <= 0.6 * steps.max() else None
