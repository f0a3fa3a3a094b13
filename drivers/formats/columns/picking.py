"""Picks the scans among a table's columns, and pairs each with its axis."""

from bisect import bisect
from dataclasses import replace

import numpy as np

from linestream.drivers.formats.columns.axes import find_axes, made_axis, with_unit
from linestream.drivers.formats.columns.companions import roles_by_value, without_companions
from linestream.drivers.formats.columns.uncertainties import with_errors
from linestream.drivers.formats.names import AXIS_ROLES, Role, names_a_wavelength, role_of
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import MIN_ORDERED, Column, DataTable, has_even_steps, is_ordered, trend, varies

# What counts as the scan when a file offers several kinds, the best first.
_MEASURED = (Role.PROCESSED, Role.SIGNAL, Role.DERIVED)
_PREFERENCE = (*_MEASURED, Role.REFERENCE, Role.DARK, Role.UNCERTAINTY, Role.MONITOR)


def pick(table: DataTable, options: ReadOptions, has_no_axis: bool, notes: list[str]) -> list[tuple[Column, Column]]:
    """Return pairs of axis and scan. An axis that the file lacks is made here, and has the number 0."""
    roles = {column: _role(column, table) for column in table.columns}
    monitors = [] if options.ramp is None else [find_column(table, options.ramp)]
    if options.axis is not None:
        axes = [] if options.axis == "none" else [find_column(table, options.axis)]
    else:
        axes = [] if has_no_axis else find_axes(table, roles)
        if monitors and monitors[0] in axes:
            rest = [column for column in table.columns if column not in monitors]
            axes = find_axes(replace(table, columns=rest), roles)
    taken = {*axes, *monitors}
    others = [column for column in table.columns if column not in taken]
    candidates = _without_other_axes(others, axes, table)
    if len(axes) == 1 and not any(column.name for column in (*axes, *candidates)):
        roles |= roles_by_value(candidates)
    scans = [find_column(table, wanted) for wanted in options.columns] or _scans(candidates, axes, roles)
    if not scans:
        raise ScanFileError(f"has an axis but no column of samples; its columns are {_listed(table.columns)}")
    errors = with_errors(scans, table.columns, roles)
    taken.update(scans, errors)
    left_out = [column for column in others if column not in taken]
    if (left_out or errors) and not (options.columns and options.axis is not None):
        kinds = {"axis": axes, "scans" if scans[1:] else "scan": scans, "errors": list(errors), "left out": left_out}
        picked = "; ".join(f"{kind} {_listed(columns)}" for kind, columns in kinds.items() if columns)
        notes.append(f"{picked} (--axis and --column override)")
    if not options.columns:
        notes += _how_to_correct([*scans, *left_out], roles)
    finished = [with_unit(axis, table, notes) for axis in axes] or [made_axis(table, options.axis == "none", notes)]
    with_sigma = {scan.number: scan for scan in errors.values()}
    return [(finished[_own_axis(scan, axes)], with_sigma.get(scan.number, scan)) for scan in scans]


def _how_to_correct(columns: list[Column], roles: dict[Column, Role]) -> list[str]:
    """Advise on the dark and the reference that a file holds. The first column is the scan that was picked."""
    if not {Role.DARK, Role.REFERENCE} & set(roles.values()):
        return []
    measured = {roles[column]: column for column in reversed(columns) if varies(column.values)}
    flags = {f"--{role.name.lower()}": measured[role] for role in (Role.DARK, Role.REFERENCE) if role in measured}
    if not flags or not (raw := measured.get(Role.SIGNAL)):
        return []
    choice = f", and give --column {raw.number} for the raw counts" * (roles[columns[0]] is not Role.SIGNAL)
    return [f"to correct by {_listed(list(flags.values()))}, name this file again after {' and '.join(flags)}{choice}"]


def find_column(table: DataTable, wanted: int | str) -> Column:
    """Find a column by name, by number, or by the start of a name, in that order."""
    key = str(wanted).strip().casefold()
    by_name = isinstance(wanted, str)
    for found in (
        [c for c in table.columns if by_name and key in map(str.casefold, (c.name, f"{c.name} ({c.unit})", c.title))],
        [c for c in table.columns if key == str(c.number)],
        [c for c in table.columns if by_name and not key.isdigit() and (c.name or c.unit).casefold().startswith(key)],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            numbers = ", ".join(str(column.number) for column in found[:8])
            raise ScanFileError(f"{wanted!r} names several columns; give one of the numbers {numbers}")
    raise ScanFileError(f"has no column {wanted!r}; its columns of numbers are {_listed(table.columns, 20)}")


def _role(column: Column, table: DataTable) -> Role:
    if role_of(column.title) in (Role.DARK, Role.REFERENCE):
        return role_of(column.title)
    role = role_of(column.name or column.unit)
    # "Energy", "X" or "Frame 1" may as well name a signal.
    if role in (*AXIS_ROLES[1:], Role.BOOKKEEPING) and not trend(column.values):
        return role if _is_steady(column) or not varies(column.values) else Role.SIGNAL
    # WinSpec puts the frame number between the axis and the counts.
    is_frame = not column.name and column.number == 2 and len(table.columns) == 3 and (column.values == 1).all()
    return Role.BOOKKEEPING if is_frame else role


def _is_steady(column: Column) -> bool:
    return column.values.size < 2 or bool(np.mean(np.diff(column.values) == 0) > 0.9)


def _own_axis(scan: Column, axes: list[Column]) -> int:
    """Where traces stand side by side, each has the nearest axis on its left."""
    return max(bisect(axes, scan.number - 1, key=lambda axis: axis.number) - 1, 0)


def _without_other_axes(columns: list[Column], axes: list[Column], table: DataTable) -> list[Column]:
    """Counters and labels before the axis are no scans, nor is the axis again in another unit."""
    if not axes or table.rows < MIN_ORDERED // 2:
        return columns
    first, last = axes[0].number, table.columns[-1].number

    def is_other_axis(column: Column) -> bool:
        if column.number < first:
            is_label = first < last and (_is_steady(column) or has_even_steps(column.values))
            return is_label or is_ordered(column.values)
        is_beside = not column.name and column.number == first + 1 < last and table.rows >= MIN_ORDERED
        is_named = len(columns) > 1 and names_a_wavelength(column.name, column.unit)
        return (is_beside or is_named) and is_ordered(column.values)

    return [column for column in columns if not is_other_axis(column)]


def _scans(columns: list[Column], axes: list[Column], roles: dict[Column, Role]) -> list[Column]:
    """Each trace that has an axis of its own is a measurement of its own, unless it is a dark or the like."""
    is_spectrum = bool(axes) and roles[axes[0]] in AXIS_ROLES[:2]
    traces: dict[int, list[Column]] = {}
    for column in columns:
        traces.setdefault(_own_axis(column, axes), []).append(column)
    scans = []
    for trace in traces.values():
        if best := _preferred(trace, roles):
            scans += without_companions(best, is_spectrum)
    return [scan for scan in scans if roles[scan] in _MEASURED] or _preferred(scans, roles)


def _preferred(columns: list[Column], roles: dict[Column, Role]) -> list[Column]:
    """Return the columns of the best kind. Programs fill the kinds that were not measured with a constant."""
    kinds = [[column for column in columns if roles[column] is role] for role in _PREFERENCE]
    measured = (kind for kind in kinds[: len(_MEASURED)] if any(varies(column.values) for column in kind))
    return next(measured, None) or next(filter(None, kinds), [])


def _listed(columns: list[Column], limit: int = 10) -> str:
    return ", ".join(map(str, columns[:limit])) + f" and {len(columns) - limit} more" * (len(columns) > limit)
