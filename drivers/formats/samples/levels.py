"""Puts a column of samples on a linear scale, and finds the level at which it clips."""

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.formats.names import Role, is_decibels, role_of
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import Column, DataTable

# What Yokogawa and Ando analysers write for a reading at or below zero power.
FLOOR_DBM = -210.0
# SCPI instruments write 9.9e37 or 9.99999999e37 for a sample that is out of range, and 9.91e37 for none.
_OUT_OF_RANGE = (9.89e37, 1.001e38)
_FULL_SCALES = {2.0**bits - 1 for bits in (12, 14, 15, 16, 18)}
_UNIT_KEYS = ("yaxisunit", "yunits", "yunit", "axisunit0", "verticalunits", "vunit", "levelunit")


def linear_values(
    column: Column, table: DataTable, options: ReadOptions, notes: list[str]
) -> tuple[Array, Array | None]:
    """Return the samples, with NaN for missing ones, and their errors. Decibels become power: dBm gives mW."""
    size, sigma = abs(column.values), column.sigma
    is_absent = np.isinf(size) | ((_OUT_OF_RANGE[0] < size) & (size < _OUT_OF_RANGE[1]))
    values = np.where(is_absent if sigma is None else is_absent | np.isinf(sigma), np.nan, column.values)
    unit = column.unit if column.unit or not is_decibels(column.name) else "dB"
    unit = unit or table.fact(*_UNIT_KEYS)
    if not (options.scale == "db" if options.scale else _is_logarithmic(values, unit, table, notes)):
        return values, sigma
    scale = 1e-3 if unit.startswith("mdB") else 1
    values *= scale
    if (values > 300).any():
        raise ScanFileError(f"{np.nanmax(values):g} is too large to be in decibels; give --scale linear")
    # A level referred to a volt is an amplitude, but its square is the power all the same.
    notes.append("turned dBm into mW" if "dbm" in unit.lower() or table.fact("ctrwl") else "turned decibels into power")
    power = np.where(values <= FLOOR_DBM, 0.0, 10 ** (values / 10))
    return power, None if sigma is None else sigma * scale * power * np.log(10) / 10


def clipping_level(column: Column, values: Array, table: DataTable) -> float | None:
    """Return the stated level, or else the lowest of `values` at which the converter stood at its full scale.

    Taking off a dark scan hides the clipping, but the raw counts beside the result still show it.
    """
    stated, present = table.stated_number("saturation"), np.isfinite(values)
    # The key may as well hold a flag or a share, which the samples would far exceed.
    if stated and present.any() and stated > values[present].max() - 0.1 * np.ptp(values[present]):
        return stated
    sources = [column]
    if role_of(column.name) is Role.PROCESSED:
        signals = (other for other in table.columns if role_of(other.name) is Role.SIGNAL)
        sources += sorted(signals, key=lambda other: abs(other.number - column.number))[:1]
    for source in sources:
        top = np.nanmax(source.values[present], initial=0)
        if top in _FULL_SCALES:
            level = float(values[present & (source.values == top)].min())
            # After a correction for sensitivity, no one level parts the clipped samples from the rest.
            return level if level > 0.9 * values[present].max() else None
    return None


def _is_logarithmic(values: Array, unit: str, table: DataTable, notes: list[str]) -> bool:
    if is_decibels(unit):
        return True
    present = values[np.isfinite(values)]
    if not present.size:
        return False
    is_plausible = present.min() >= FLOOR_DBM and present.max() < 40 and np.median(present) < -10
    if table.fact("ctrwl", "resln"):
        # Yokogawa and Ando state decibels a division (LSCL) on the log scale, and a base level on the linear one.
        is_stated = bool(table.fact("lscl").strip("0.")) and not table.fact("basel", "basl")
        if is_stated and abs(present).max() < 1:
            raise ScanFileError("the header states a log scale, but the values look linear; give --scale db or linear")
        return is_stated or bool(is_plausible)
    if unit or not is_plausible:
        return False
    is_hinted = any(
        is_decibels(value) or ("scale" in key and value.lower().startswith("log")) for key, value in table.facts.items()
    )
    if is_hinted or (present == FLOOR_DBM).sum() > 1:
        return True
    notes.append("the values were taken as linear, but could be decibels; if they are, give --scale db")
    return False
