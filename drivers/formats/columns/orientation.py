"""Decides whether a table's scans are its columns or its rows, and turns it if they are rows."""

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.formats.names import AXIS_ROLES, Role, name_and_unit, role_of
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import (
    MIN_ORDERED,
    Column,
    DataTable,
    has_even_steps,
    is_counter,
    is_ordered,
    trend,
)

# A table is wide or tall if one side is this many times the other.
_OBLONG = 8
# Lines make the mean spectrum this many times rougher than the course of a series.
_ROUGHER = 5


def upright(table: DataTable, options: ReadOptions, notes: list[str]) -> tuple[DataTable, bool]:
    """Return the table with a column for each scan, and whether it is known to have no axis."""
    is_narrow = len(table.columns) < (MIN_ORDERED if table.rows >= 4 * MIN_ORDERED else MIN_ORDERED // 2)
    if options.layout == "columns" or (not options.layout and is_narrow):
        return table, False
    matrix = np.array([column.values for column in table.columns]).T
    heading = table.heading if table.heading is not None and _is_axis_row(table.heading) else None
    top = heading if heading is not None else matrix[0] if _is_axis_row(matrix[0]) else None
    if not options.layout and not _holds_rows(table, matrix, top, is_heading=heading is not None):
        return table, False
    notes.append("each row is a scan" + "; --layout overrides" * (not options.layout))
    if top is None:
        # Leading columns that only rise are time stamps or frame numbers.
        while table.rows >= MIN_ORDERED // 2 and matrix.shape[1] > 1 and is_ordered(matrix[:, 0]):
            matrix = matrix[:, 1:]
            notes.append("left out a leading column that counts the rows")
    names = [name_and_unit(name) for name in table.row_names or [""] * table.rows]
    if heading is not None:
        matrix, names = np.vstack([heading, matrix]), [("", ""), *names]
    if top is not None:
        is_placed = np.isfinite(top)
        if gaps := int((~is_placed[is_placed.argmax() :]).sum()):
            notes.append(f"left out {gaps} of {top.size} columns, which have no value on the axis")
        matrix = matrix[:, is_placed]
    columns = [Column(number, values, *names[number - 1]) for number, values in enumerate(matrix, 1)]
    return DataTable(columns, table.facts, sheet=table.sheet), top is None


def _is_axis_row(row: Array) -> bool:
    return is_ordered(row) and np.isfinite(row).sum() > max(row.size / 2, 2)


def _holds_rows(table: DataTable, matrix: Array, top: Array | None, is_heading: bool) -> bool:
    first = table.columns[0]
    is_position = is_heading and top is not None and np.isfinite(top[0])
    role = role_of(first.name) if first.name and not is_position else Role.SIGNAL
    side = first.values if top is None or is_heading else first.values[1:]
    has_side = table.rows > 2 and bool(trend(side))
    is_wide = len(table.columns) >= _OBLONG * table.rows
    body = matrix[table.rows - side.size :]
    if has_side and role in AXIS_ROLES and role not in (Role.TIME, Role.INDEX):
        return False
    if len(table.columns) < MIN_ORDERED:
        is_open = role not in AXIS_ROLES or role is Role.TIME
        return top is not None and is_open and _narrow_holds_rows(top, side, body, bool(table.row_names))
    if top is None:
        if not has_side:
            return is_wide and not any(role_of(column.name) in AXIS_ROLES[:3] for column in table.columns[:4])
        if not is_wide or len(table.columns) < _OBLONG * MIN_ORDERED or (first.name and role is Role.SIGNAL):
            return False
    else:
        numbered = is_counter(top[np.isfinite(top)])
        if not has_side or table.row_names or (is_counter(side) and not numbered) or is_wide:
            return True
        if (numbered and not is_counter(side)) or (not is_heading and is_ordered(matrix[1, 1:])):
            return False
        evidence = _by_lines(body[:, 1:]) + _by_start(top[1], side[0])
        # Down a long table of few columns, lines are too well resolved to be rough.
        is_tall = table.rows >= _OBLONG * len(table.columns) and len(table.columns) < _OBLONG * MIN_ORDERED
        if evidence < 0 or (evidence and not is_tall):
            return evidence > 0
    raise ScanFileError("each scan could be a column or a row; give --layout columns or --layout rows")


def _narrow_holds_rows(top: Array, side: Array, body: Array, is_labelled: bool) -> bool:
    """So few columns are seldom the samples of a scan, so everything must speak for it."""
    if not body.size or not has_even_steps(top) or is_counter(top[np.isfinite(top)]) or is_ordered(body[0, 1:]):
        return False
    if trend(side) and not is_labelled:
        return side.size > 2 and _by_lines(body[:, 1:]) > 0 and _by_start(top[1], side[0]) >= 0
    return bool(np.isfinite(top[0]))


def _by_lines(samples: Array) -> int:
    """Return 1 if the spectra seem to run across, -1 if down, else 0. A series is smoother than a spectrum."""
    across, down = (_roughness(np.nan_to_num(samples).mean(axis=along)) for along in (0, 1))
    return int(across > _ROUGHER * down) - int(down > _ROUGHER * across)


def _by_start(top: float, side: float) -> int:
    """Vote in the same way by the first values. A series may start at zero, which no wavelength does."""
    return int(side == 0) - int(top == 0)


def _roughness(profile: Array) -> float:
    bends = np.diff(profile, 2)
    return float(np.sqrt(np.mean(bends**2))) if bends.size else 0.0
