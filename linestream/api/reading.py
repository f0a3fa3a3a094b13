"""Defines `read`, which gives the scans in a file or in a DataFrame."""

from numbers import Real
from os import PathLike
from os.path import expanduser
from typing import Any

import numpy as np

from linestream.api.messages import naming_keywords, warn
from linestream.drivers.formats import read_scans
from linestream.drivers.formats.names import name_and_unit
from linestream.drivers.formats.options import options_from_flags
from linestream.drivers.formats.reader import scans_in
from linestream.drivers.formats.table import Column, DataTable, is_axis_like
from linestream.drivers.scan import Scan


def read(path: Any, **options: Any) -> list[Scan]:
    """Return the scans in a file or a DataFrame. The options are those of `linestream convert`, as in `column=2`.

    Raises:
        ValueError: if it cannot be read, or could be read in more than one way.
    """
    given = {"columns" if key == "column" else key: value for key, value in options.items() if value is not None}
    with naming_keywords():
        chosen = options_from_flags({key: _flag(key, value) for key, value in given.items()})
        if isinstance(path, str | PathLike):
            name, content = str(path), read_scans(expanduser(path), chosen)  # noqa: PTH111 - Path's fails on "~a.csv"
        elif hasattr(path, "iloc") and path.ndim == 2:
            name, content = "the DataFrame", scans_in([_table(path)], "", chosen, [])
        else:
            raise TypeError(f"path: must be one path or a DataFrame, not {type(path).__name__}")
    for note in content.notes:
        warn(f"{name}: {note}")
    return content.scans


def _flag(key: str, value: Any) -> Any:
    """Return an option as the command line would give it."""
    if key == "range" and np.ndim(value) == 1:
        return ":".join("" if end is None else str(end) for end in value)
    plain = [each.item() if isinstance(each, np.generic) else each for each in np.array(value, object, ndmin=1)]
    return plain if key == "columns" or np.ndim(value) else plain[0]


def _table(frame: Any) -> DataTable:
    """Return the columns of numbers. The index leads them, unless it is unnamed and one of them can be the axis."""
    numbers = frame.infer_objects().select_dtypes("number")
    named = [(label, values.to_numpy(float, na_value=np.nan)) for label, values in numbers.items()]
    if not named or len(frame) < 1:
        raise ValueError("the DataFrame holds no numbers")
    if frame.index.dtype.kind in "iuf" and (frame.index.name or not any(is_axis_like(values) for _, values in named)):
        named.insert(0, (frame.index.name, frame.index.to_numpy(float)))
    columns = [
        Column(number, values, *name_and_unit(label if isinstance(label, str) else ""))
        for number, (label, values) in enumerate(named, 1)
    ]
    return DataTable(columns, heading=np.array([label if isinstance(label, Real) else np.nan for label, _ in named]))
