"""Turns what a Python user passes into scans."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.base.units import known_unit
from linestream.drivers.scan import Scan, float_array
from linestream.processing.references import Source, processed_column


def as_source(given: Any) -> Source | None:
    if isinstance(given, Real):
        return f"{given}K"
    return given if isinstance(given, str | PathLike | None) else next(as_scans("reference_source", given))


def as_scans(name: str, given: Any, values: Any = None, axis: Array | None = None) -> Iterator[Scan]:
    """Yield the checked scans of an argument. Raises ValueError or TypeError, which name it.

    Args:
        given: a Scan, a path, a pair (axis, values), a Series whose index is the axis, a DataFrame, an array whose
            first column or row is the axis, or several of those. With `values`, it is their axis.
        values: (samples,) or (scans, samples).
        axis: if this is known, `given` may also be bare values.
    """
    if hasattr(given, "to_pandas"):  # as xarray's and Astropy's types have
        given = given.to_pandas()
    if values is not None:
        if isinstance(given, Scan | str | PathLike):
            raise TypeError("values: may only follow an axis; give the other arguments by keyword, as in calibration=")
        yield from _on_axis(given, values)
    elif isinstance(given, Scan):
        yield given.checked()
    elif isinstance(given, str | PathLike):
        yield from _read(given)
    elif not isinstance(given, Iterable) or isinstance(given, bytes | dict):
        raise TypeError(f"{name}: must be a Scan, a path, or an axis and values, not {type(given).__name__}")
    elif _is_pair(given, must_be_ordered=axis is not None):
        yield from _on_axis(*given)
    elif not (hasattr(given, "ndim") or _is_row(given)):
        for each in given:
            yield from as_scans(name, each, axis=axis)
    else:
        yield from _from_array(name, given, axis)


def _read(given: Any) -> list[Scan]:
    from linestream.api.reading import read  # Arrays have no need of the readers.

    return read(given)


def _from_array(name: str, given: Any, axis: Array | None) -> Iterator[Scan]:
    table, is_pandas = _plain(given), hasattr(given, "iloc")
    if getattr(table, "ndim", 1) == 2 and len(table) < table.shape[1]:
        table = table.T
    has_axis = getattr(table, "ndim", 1) == 2 and table.shape[1] > 1 and _is_ordered(table[:, 0])
    if axis is not None and not has_axis and not (is_pandas and type(given.index).__name__ != "RangeIndex"):
        try:
            yield from _on_axis(axis, given)
        except ValueError as error:
            raise ValueError(f"{name}: {str(error).removeprefix('values: ')}") from None
    elif is_pandas:
        yield from _read(given) if given.ndim == 2 else _on_axis(given.index, given)
    elif has_axis:
        yield from _on_axis(table[:, 0], table[:, 1:].T)
    else:
        raise TypeError(f"{name}: an array needs its axis; give the axis and then the values")


def beside(scan: Scan, name: str, given: Any) -> list[Scan]:
    """Return the scans of the dark or the reference, which is the `name`, that goes with a scan."""
    if isinstance(given, str | PathLike) and Path(given).name == scan.identity:
        given = _own_column(Path(given), name, scan) or given
    scans = list(as_scans(name, np.full(scan.axis.size, given) if isinstance(given, Real) else given, axis=scan.axis))
    if not scans:
        raise ValueError(f"{name}: holds no scan")
    return [with_details(each, None, each.unit or scan.unit, each.saturation or scan.saturation) for each in scans]


def _own_column(path: Path, name: str, scan: Scan) -> list[Scan]:
    """A maker's file may hold the dark and the reference beside the scan."""
    from linestream.drivers.formats import ReadOptions, ScanFileError, read_scans

    content = read_scans(path)
    if (done := processed_column(content)) and np.array_equal(content.scans[0].values, scan.values, equal_nan=True):
        raise ValueError(f"{name}: {done!r} has been corrected already; read the raw counts, with column=")
    try:
        return read_scans(path, ReadOptions(columns=(name,))).scans
    except ScanFileError:
        return []


def with_details(scan: Scan, sigma: Any = None, unit: str | None = None, saturation: float | None = None) -> Scan:
    """Return the scan with those of these that are given. One `sigma` may stand for all samples."""
    if sigma is not None:
        sigma = np.full(scan.axis.size, sigma) if np.ndim(sigma) == 0 else _plain(sigma)
        if not (float_array("sigma", sigma) != 0).any():
            raise ValueError("sigma: must not be zero; leave it out to have the noise measured")
    details = {"sigma": sigma, "unit": unit, "saturation": saturation}
    details = {key: value for key, value in details.items() if value is not None}
    return replace(scan, **details).checked() if details else scan


def _is_row(given: Any) -> bool:
    """Tell whether this is a sequence of numbers, by its first item."""
    first = next(iter(given), "") if isinstance(given, Collection) and getattr(given, "ndim", 1) != 0 else ""
    return first is None or first is np.ma.masked or (np.isscalar(first) and not isinstance(first, str))


def _is_ordered(row: Any) -> bool:
    try:
        steps = np.diff(float_array("axis", _plain(row)))
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())


def _is_pair(given: Any, must_be_ordered: bool) -> bool:
    """Where bare values are allowed, only an ordered first row tells an axis and its values from two scans."""
    if not (isinstance(given, tuple | list) and len(given) == 2 and _is_row(given[0])):
        return False
    if must_be_ordered or hasattr(given[1], "iloc"):
        return _is_ordered(given[0])
    return True


def _on_axis(axis: Any, values: Any) -> Iterator[Scan]:
    positions = float_array("axis", _plain(axis))
    values = _plain(values).T if hasattr(values, "columns") else _plain(values)
    if not isinstance(values, Collection):
        raise TypeError(f"values: must be a sequence of numbers, not {type(values).__name__}")
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[0] == positions.size != values.shape[1]:
        values = values.T
    blank = Scan(positions, positions, known_unit(str(getattr(axis, "unit", "")))).checked()
    for row in values if _is_row(next(iter(values), None)) else [values]:
        yield replace(blank, values=float_array("values", _plain(row), positions.size))


def _plain(given: Any) -> Any:
    """Return pandas's objects as arrays, with NaN for what is missing."""
    if not hasattr(given, "isna"):
        return given
    return np.where(given.isna(), np.nan, given.to_numpy(object))
