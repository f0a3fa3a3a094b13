"""From a path to scans."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from linestream.drivers.files.options import ReadOptions, ScanFileError
from linestream.drivers.scan import Scan

AUTOMATIC = ReadOptions()


@dataclass(frozen=True)
class ScanFile:
    """The scans of one file, the name of each, and notes for the user on what was picked or changed."""

    scans: list[Scan]
    names: list[str]
    notes: list[str]


def read_scans(path: str | PathLike[str], options: ReadOptions = AUTOMATIC) -> ScanFile:
    """Read a scan file. Raises ScanFileError."""
    path = Path(path)
    try:
        header, *rows = path.read_text().splitlines()
        axis, *columns = np.loadtxt(rows, delimiter=",", ndmin=2).T.copy()
    except (OSError, ValueError) as error:
        raise ScanFileError(f"{path}: {error}") from None
    return ScanFile([Scan(axis, values, identity=path.name) for values in columns], header.split(",")[1:], [])
