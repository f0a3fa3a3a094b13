"""Picks the axis among a table's columns, by their names and by how their values run."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from linestream.base.arrays import Mask
from linestream.drivers.formats.columns.stated_axis import spectral_axis, stated_unit, time_base
from linestream.drivers.formats.names import AXIS_ROLES, Role, role_of
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.table import (
    MIN_IN_RUN,
    MIN_ORDERED,
    Column,
    DataTable,
    is_axis_like,
    is_counter,
    is_ordered,
    trend,
    varies,
)

# A series in long form is labelled by a time, or by a stage's coordinates.
_MAX_LABELS = 4


def find_axes(table: DataTable, roles: dict[Column, Role]) -> list[Column]:
    """Return the axis. There are several if they alternate with scans, and none if there are only samples."""
    first, *rest = columns = table.columns
    if not rest:
        _check_lone(table)
        return []
    for role in AXIS_ROLES:
        if role is Role.ABSCISSA and (swept := _long_form_axis(table)):
            return [swept]
        named = [column for column in columns if roles[column] is role and varies(column.values)]
        if named and not (role is Role.INDEX and _follows_counter(columns)):
            alike = [column for column in named if column.unit == named[0].unit]
            return alike if all(np.diff([column.number for column in alike]) > 1) else named[:1]
    if _follows_counter(columns):
        return rest[:1]
    if not trend(first.values) and (time_base(table, None, []) or spectral_axis(table, [])):
        return []
    is_paired = len(columns) % 2 == 0 and table.rows >= MIN_ORDERED // 2 and not is_ordered(columns[1].values)
    return columns[::2] if is_paired and all(is_axis_like(column.values) for column in columns[::2]) else [first]


def with_unit(axis: Column, table: DataTable, notes: list[str]) -> Column:
    """Return the axis with its unit, and in seconds if it only numbers an oscilloscope's samples."""
    is_index = role_of(axis.name) is Role.INDEX
    unit = axis.unit or ("" if is_index else stated_unit(table))
    return time_base(table, axis, notes) or replace(axis, unit=unit)


def made_axis(table: DataTable, is_counted: bool, notes: list[str]) -> Column:
    """Return the axis of a table that has no column for one. Its number is 0."""
    if axis := time_base(table, None, notes) or (None if is_counted else spectral_axis(table, notes)):
        return axis
    notes.append("there is no axis, so the samples are counted from 0")
    return Column(0, np.arange(float(table.rows)))


def _long_form_axis(table: DataTable) -> Column | None:
    """Return the column that makes one sweep while those before it hold still, and restarts when they change."""
    columns = table.columns[is_counter(table.columns[0].values) :]  # a table library's index labels nothing
    is_held = np.ones(table.rows - 1, bool)
    for place, (label, column) in enumerate(pairwise(columns[:-1][: _MAX_LABELS + 1]), 1):
        is_held &= np.diff(label.values) == 0
        scans = table.rows - is_held.sum()
        if table.rows < max(MIN_IN_RUN * scans, MIN_ORDERED // 2):
            return None
        if _is_swept(column, is_held):
            # Sorted by position instead, such a table counts through a few frames at each of many positions.
            samples = table.rows // scans
            if is_counter(column.values[:samples]) and samples < scans:
                return None
            return columns[place + _follows_counter(columns[place:])]
    return None


def _is_swept(column: Column, is_within: Mask) -> bool:
    """Tell whether the column runs one way on the steps within a scan, and steps back on the others."""
    steps = np.diff(column.values)
    steps *= np.sign(np.median(np.nan_to_num(steps)))
    within = steps[is_within & np.isfinite(steps)]
    return bool(within.size and np.mean(within > 0) > 1 - 1 / MIN_ORDERED and not (steps[~is_within] >= 0).any())


def _follows_counter(columns: list[Column]) -> bool:
    """Tell whether the first column numbers the samples of each scan, and the true axis comes second."""
    if len(columns) < 3:
        return False
    counts, positions = columns[0].values, columns[1].values
    restarts = np.flatnonzero(counts[1:] == counts[0])
    length = restarts[0] + 1 if restarts.size else counts.size
    return bool(length >= MIN_ORDERED // 2 and is_counter(counts[:length]) and is_axis_like(positions[:length]))


def _check_lone(table: DataTable) -> None:
    (column,) = table.columns
    if table.row_names:
        # Time stamps are all spelled alike. Among other labels, some rows may be settings and no samples.
        spellings = {name.translate(str.maketrans("", "", "0123456789.")) for name in table.row_names}
        advice = "--axis none counts the samples" if len(spellings) == 1 else "write the axis as plain numbers"
        raise ScanFileError(
            f"{table.place(0)}: {table.row_names[0][:40]!r} is not a number, so there is no axis; {advice}"
        )
    if table.rows >= MIN_ORDERED and is_ordered(column.values):
        raise ScanFileError("its one column of numbers runs like an axis, and no samples stand beside it")
