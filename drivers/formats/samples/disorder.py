"""Words the refusal of an axis that is out of order. It advises an option only where that would read the file."""

import numpy as np

from linestream.drivers.formats.names import AXIS_ROLES, role_of
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.table import MIN_ORDERED, Column, DataTable, has_even_steps, is_ordered, trend


def disorder(axis: Column, table: DataTable, before: int, after: int) -> ScanFileError:
    """`before` and `after` are the first two rows that do not follow each other."""
    return ScanFileError(
        f"{table.place(after)}: the axis, {axis}, must rise or fall strictly, "
        f"but {axis.values[after]:.10g} follows {axis.values[before]:.10g}; {_advice(axis, table)}"
    )


def _advice(axis: Column, table: DataTable) -> str:
    is_named = role_of(axis.name or axis.unit) in AXIS_ROLES[:2]
    if is_named or trend(axis.values) or has_even_steps(axis.values):
        return "mend or sort the rows"
    top = np.array([column.values[0] for column in table.columns]) if table.heading is None else table.heading
    if np.isfinite(top).sum() >= MIN_ORDERED // 4 and has_even_steps(top) and is_ordered(top):
        return "if each row is a scan, give --layout rows"
    if _is_shuffled(axis):
        return "mend or sort the rows"
    for column in table.columns:
        if is_ordered(column.values):
            return f"if {column} is the axis, give --axis {column.number}"
    for column in table.columns:
        # Counting the samples would make a scan of this column.
        if trend(column.values) or _is_shuffled(column):
            return f"{column} runs more like an axis, but is out of order too"
    return "if there is none, give --axis none" + (
        ", and --layout rows if each row is a scan" * (len(table.columns) >= MIN_ORDERED)
    )


def _is_shuffled(column: Column) -> bool:
    ranked = np.sort(column.values)
    return is_ordered(ranked) and has_even_steps(ranked)
