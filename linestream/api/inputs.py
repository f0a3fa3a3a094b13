"""Turns what a Python user passes into scans, and the commands' messages into Python's."""

import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from linestream.api.settings import FilePath
from linestream.base.arrays import Array
from linestream.drivers.scan import Scan, float_array
from linestream.processing.references import Source, processed_column

_PACKAGE = str(Path(__file__).parents[1])


class LinestreamWarning(UserWarning):
    """Something that the commands would print as a note."""


def warn(message: str) -> None:
    """Warn, in the name of the first caller outside this package."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_with_keywords(message), LinestreamWarning, level)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Let an error that names a command's option name the keyword instead."""
    try:
        yield
    except ValueError as error:
        error.args = (_with_keywords(str(error)),)
        raise


def _with_keywords(message: str) -> str:
    message = message.replace("; see --help", "").replace(", or `invert = true` in a config", " to `read`")
    message = re.sub(r"--(invert|absorption|absorbance|vacuum)\b(?!:)", r"\1=True", message)
    return re.sub(r"(?<![\w/-])--([a-z]+(?:-[a-z]+)*)(:?)", lambda m: m[1].replace("-", "_") + (m[2] or "="), message)


def read(path: FilePath, **options: Any) -> list[Scan]:
    """Return the scans in a file. The options are those of `linestream convert`, such as `columns=["counts"]`.

    Raises:
        ValueError: if the file cannot be read, or could be read in more than one way.
    """
    from linestream.drivers.formats import read_scans
    from linestream.drivers.formats.options import options_from_flags

    given = {"columns" if key == "column" else key: value for key, value in options.items() if value is not None}
    if isinstance(given.get("columns"), str | int):
        given["columns"] = [given["columns"]]
    with naming_keywords():
        content = read_scans(path, options_from_flags(given))
    for note in content.notes:
        warn(f"{fspath(path)}: {note}")
    return content.scans


def as_source(given: Any) -> Source | None:
    if isinstance(given, Real):
        return f"{given}K"
    return given if isinstance(given, str | PathLike | None) else next(as_scans("reference_source", given))


def as_scans(name: str, given: Any, values: Any = None, axis: Array | None = None) -> Iterator[Scan]:
    """Yield the checked scans of an argument. Raises ValueError or TypeError, which name it.

    Args:
        given: a Scan, a path, a pair (axis, values), a pandas object whose index is the axis, a table whose first
            column is the axis, or several of those. With `values`, it is their axis.
        values: (samples,) or (scans, samples).
        axis: if this is known, `given` may also be bare values.
    """
    if values is not None:
        yield from _on_axis(given, values)
    elif isinstance(given, Scan):
        yield given.checked()
    elif isinstance(given, str | PathLike):
        yield from read(given)
    elif not isinstance(given, Iterable) or isinstance(given, bytes | dict):
        raise TypeError(f"{name}: must be a Scan, a path, or an axis and values, not {type(given).__name__}")
    elif hasattr(given, "iloc") and not _has_default_index(given):
        yield from _on_axis(given.index, given)  # type: ignore[attr-defined]
    elif _is_pair(given, must_be_ordered=axis is not None):
        yield from _on_axis(*given)
    elif not (hasattr(given, "ndim") or _is_row(given)):
        for each in given:
            yield from as_scans(name, each, axis=axis)
    elif getattr(given, "ndim", 1) == 2 and _has_axis_column(table := _plain(given)):
        yield from _on_axis(table[:, 0], table[:, 1:].T)
    elif axis is not None:
        with _prefixed(name):
            yield from _on_axis(axis, given)
    elif hasattr(given, "iloc"):
        yield from _on_axis(given.index, given)  # type: ignore[attr-defined]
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


def _has_axis_column(table: Any) -> bool:
    return bool(table.shape[0] > table.shape[1] > 1 and _is_ordered(table[:, 0]))


def _has_default_index(given: Any) -> bool:
    return type(given.index).__name__ == "RangeIndex"


def _on_axis(axis: Any, values: Any) -> Iterator[Scan]:
    positions = float_array("axis", _plain(axis))
    values = _plain(values).T if hasattr(values, "columns") else _plain(values)
    if not isinstance(values, Collection):
        raise TypeError(f"values: must be a sequence of numbers, not {type(values).__name__}")
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[0] == positions.size != values.shape[1]:
        values = values.T
    blank = Scan(positions, positions).checked()
    for row in values if _is_row(next(iter(values), None)) else [values]:
        yield replace(blank, values=float_array("values", _plain(row), positions.size))


def _plain(given: Any) -> Any:
    """Return pandas's objects as arrays, with NaN for what is missing."""
    if not hasattr(given, "isna"):
        return given
    return np.where(given.isna(), np.nan, given.to_numpy(object))


@contextmanager
def _prefixed(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).removeprefix('values: ')}") from None
