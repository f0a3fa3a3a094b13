"""Turns an axis column into strictly ordered sweeps, or says at which line it cannot."""

import numpy as np
from numpy.typing import NDArray

from linestream.drivers.files.options import ScanFileError
from linestream.drivers.files.table import CONVINCING, Array, Column, Table, is_ordered, trend

Rows = NDArray[np.intp]


def find_sweeps(axis: Column, table: Table, notes: list[str]) -> list[tuple[Rows, Array]]:
    """The rows and the positions of each sweep. There are several where scans stand one below another."""
    rows = np.flatnonzero(np.isfinite(axis.values))
    if rows.size < table.rows:
        notes.append(f"left out {table.rows - rows.size} of {table.rows} rows, which have no value on the axis")
    if rows.size < 2:
        raise ScanFileError("holds fewer than two samples")
    rows = _without_stray_ends(axis.values, rows, table, notes)
    positions = axis.values[rows]
    if is_ordered(positions):
        return [(rows, positions)]
    direction = trend(positions) or np.sign(np.median(np.diff(positions))) or 1
    steps = direction * np.diff(positions)
    if (steps >= 0).all() and (even := _unrounded(positions)) is not None:
        notes.append("the axis was saved with too few digits, so even steps were restored")
        return [(rows, even)]
    sweeps = np.split(rows, np.flatnonzero(steps <= 0) + 1)
    if all(sweep.size >= CONVINCING // 4 for sweep in sweeps) and _share_a_range(axis.values, sweeps):
        notes.append(f"the axis starts again, so the table holds {len(sweeps)} scans, one below another")
        return [(sweep, axis.values[sweep]) for sweep in sweeps]
    raise _disorder(axis, table, *rows[int(np.argmax(steps <= 0)) :][:2])


def _without_stray_ends(values: Array, rows: Rows, table: Table, notes: list[str]) -> Rows:
    """Drop the zeros that pad unused pixels, and a first row that is a heading made of numbers."""
    if rows.size < CONVINCING // 2:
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
    is_apart = abs(second - first) > 20 * abs(last - second) / rows.size or (second - first) * (last - second) <= 0
    if first in (0, 1) and is_numbering and is_apart:
        notes.append(f"took {table.place(rows[0])} for a heading that numbers the columns")
        return rows[1:]
    return rows


def _unrounded(positions: Array) -> Array | None:
    """Even steps, if rounding them explains every repeated value."""
    steps = abs(np.diff(positions))
    if positions.size < CONVINCING or not 0.05 < (steps == 0).mean() < 1:
        return None
    counts = np.arange(positions.size)
    even = np.asarray(np.polyval(np.polyfit(counts, positions, 1), counts))
    # Frame numbers repeat too, but all along. Digits that are counted from the first leave fine steps near zero.
    is_fine = steps[steps > 0].min() <= 20 * abs(even[1] - even[0])
    return even if is_fine and abs(even - positions).max() <= 0.6 * steps.max() else None


def _share_a_range(values: Array, sweeps: list[Rows]) -> bool:
    """Repeated sweeps cover the same ground. Detectors that were joined, and rows out of place, do not."""
    ends = np.sort([values[sweep[[0, -1]]] for sweep in sweeps])
    return bool(ends[:, 1].min() - ends[:, 0].max() > 0.8 * (ends.max() - ends.min()))


def _disorder(axis: Column, table: Table, before: int, after: int) -> ScanFileError:
    hint = "mend or sort the rows"
    if not trend(axis.values):
        ordered = [column for column in table.columns if is_ordered(column.values)]
        hint = (
            f"if {ordered[0]} is the axis, give --axis {ordered[0].number}"
            if ordered
            else "if there is none, give --axis none"
        )
    return ScanFileError(
        f"{table.place(after)}: the axis, {axis}, must rise or fall strictly, "
        f"but {axis.values[after]:.10g} follows {axis.values[before]:.10g}; {hint}"
    )
