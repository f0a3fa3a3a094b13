"""Refolds tables whose samples were wrapped over the lines, or strung into one column."""

from dataclasses import replace

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.formats.table import MIN_ORDERED, Column, DataTable, has_even_steps, is_ordered


def unwrapped(table: DataTable, notes: list[str]) -> DataTable | None:
    """Return the table with one sample a row, if it has several samples, or several pairs, on each line."""
    width = len(table.columns)
    if width < 2 or table.rows < 2 or any(column.name for column in table.columns[1:]):
        return None
    if width % 2 and not table.stated_samples:
        return None
    numbers = np.column_stack([column.values for column in table.columns]).ravel()
    # Only the last line may be short.
    count = numbers.size - int(np.isfinite(numbers[::-1][:width]).argmax())
    numbers = numbers[:count]
    if width > 2 and width % 2 == count % 2 == 0 and _is_pairs(numbers, count == 2 * table.stated_samples):
        notes.append(f"each line holds {width // 2} pairs of position and sample")
        return _refolded(table, numbers, 2)
    if count == table.stated_samples and not is_ordered(table.columns[0].values):
        notes.append(f"each line holds {width} samples of one scan, as the stated count shows")
        return _refolded(table, numbers, 1)
    return None


def unstrung(table: DataTable, notes: list[str]) -> list[DataTable]:
    """Return the tables in a lone column: positions and samples by turns, or frames of the stated length."""
    if len(table.columns) > 1:
        return [table]
    numbers = table.columns[0].values
    if numbers.size % 2 == 0 and _is_pairs(numbers, is_counted=False):
        notes.append("positions and samples take turns in the one column")
        return [_refolded(table, numbers, 2)]
    length = table.stated_samples
    if MIN_ORDERED // 2 <= length < table.rows and table.rows % length == 0:
        notes.append(f"the header states {length} samples, so the column holds {table.rows // length} scans")
        return [table.part(slice(start, start + length)) for start in range(0, table.rows, length)]
    return [table]


def joined(tables: list[DataTable], notes: list[str]) -> list[DataTable]:
    """Return one table, where a list of positions stands above lists of samples."""
    first, *rest = tables
    if not rest or any(len(table.columns) > 1 or table.rows != first.rows for table in tables):
        return tables
    columns = [replace(table.columns[0], number=number) for number, table in enumerate(tables, 1)]
    if not is_ordered(columns[0].values) or is_ordered(columns[1].values):
        return tables
    notes.append("took the first list of numbers for the axis of those below it")
    return [replace(first, columns=columns, heading=None)]


def _is_pairs(numbers: Array, is_counted: bool) -> bool:
    """Traces side by side have axes that interleave too, but not evenly."""
    positions, samples = numbers[::2], numbers[1::2]
    if positions.size < MIN_ORDERED // 2 or not is_ordered(positions) or is_ordered(samples):
        return False
    steps = np.diff(positions)
    return is_counted or (has_even_steps(positions) and abs(steps[::2].mean() / steps[1::2].mean() - 1) < 0.1)


def _refolded(table: DataTable, numbers: Array, width: int) -> DataTable:
    columns = [Column(place + 1, numbers[place::width]) for place in range(width)]
    return DataTable(columns, table.facts, sheet=table.sheet)
