"""Recognises the columns that only accompany a scan: its errors, its reference, and what was derived from it."""

import re
from itertools import permutations

from linestream.base.units import known_unit
from linestream.drivers.formats.columns.uncertainties import is_error_by_value, without_named_errors
from linestream.drivers.formats.names import Role
from linestream.drivers.formats.table import MIN_ORDERED, Column, agree, varies

_SI_PREFIX = re.compile(r"^[pnµumk](?=[VWA]$)")
_PLAIN_NAMES = ("flux", "intensity", "counts", "signal")


def without_companions(scans: list[Column], is_spectrum: bool) -> list[Column]:
    """Of columns whose names give them one role, keep those that are measurements of one quantity."""
    scans = without_named_errors(scans)
    stated = [scan.unit for scan in scans]
    units = [_SI_PREFIX.sub("", unit) for unit in stated]
    # Brackets also hold remarks, as in "Counts (lamp A)".
    if is_spectrum and all(known_unit(unit) or "/" in unit or unit == "%" for unit in stated):
        wanted = "counts" if "counts" in units else units[0]
        scans = [scan for scan, unit in zip(scans, units, strict=True) if unit == wanted]
    plain = next((scan.name.lower() for scan in scans if scan.name.lower() in _PLAIN_NAMES), "")
    return [scan for scan in scans if plain in scan.name.lower()] if is_spectrum else scans


def roles_by_value(columns: list[Column]) -> dict[Column, Role]:
    """Return what the numbers show about a few columns that have no names."""
    if not 1 < len(columns) <= 4 or columns[0].values.size < MIN_ORDERED // 2:
        return {}
    if len(columns) == 2:
        return {columns[1]: Role.UNCERTAINTY} if is_error_by_value(columns[0].values, columns[1].values) else {}
    *measured, last = columns
    if not all(varies(column.values) for column in columns):
        return {}
    for sample, reference, *dark in permutations(measured):
        floor = dark[0].values if dark else 0
        ratio = (sample.values - floor) / (reference.values - floor)
        if agree(ratio, last.values) or agree(100 * ratio, last.values):
            return {last: Role.DERIVED, reference: Role.REFERENCE} | dict.fromkeys(dark, Role.DARK)
    return {}
