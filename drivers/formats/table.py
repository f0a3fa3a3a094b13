"""Every file format is reduced to these tables, from which the axis and the scans are then picked."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.drivers.formats.options import ScanFileError

MAX_NUMBERS = 2**24
# So many values do not stand in order by chance.
MIN_ORDERED = 16
MIN_IN_RUN = MIN_ORDERED // 4
_COUNT_KEYS = (
    "numberofpixelsinspectrum",
    "numberofpixelsinprocessedspectrum",
    "recordlength",
    "smpl",
    "npoints",
    "datalength",
    "pixelcount",
    "numberofpixels",
    "numberofpoints",
    "pixels",
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers, in which NaN marks an empty cell.

    Attributes:
        number: counts from 1, as the user sees the file.
        title: the name of the measurement, where `name` is only that of its quantity.
        sigma: the standard error of each value, if the file states it.
    """

    number: int
    values: Array
    name: str = ""
    unit: str = ""
    title: str = ""
    sigma: Array | None = None

    def __str__(self) -> str:
        return repr((self.title or self.name)[:60]) if self.title or self.name else f"column {self.number}"


@dataclass(frozen=True, eq=False)
class DataTable:
    """Columns of numbers, of one length, and what the file says about them.

    Attributes:
        facts: the settings in the header and footer, keyed by their lower-case letters and digits.
        lines: (rows,) the line of the file on which each row stands, if it has one.
        heading: (columns,) the column names read as numbers, NaN where they are words.
        row_names: the text that leads each row, if any does.
        labels: the first column of text, wherever it stands.
        sheet: the name of the worksheet, if the table is on one.
    """

    columns: list[Column]
    facts: dict[str, str] = field(default_factory=dict)
    lines: Indices | None = None
    heading: Array | None = None
    row_names: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    sheet: str = ""

    @property
    def rows(self) -> int:
        return self.columns[0].values.size

    @property
    def stated_samples(self) -> int:
        """The length of a scan, as the header gives it; or 0."""
        return int(self.stated_number(*_COUNT_KEYS))

    def part(self, rows: slice) -> "DataTable":
        return replace(
            self,
            columns=[replace(column, values=column.values[rows]) for column in self.columns],
            lines=None if self.lines is None else self.lines[rows],
            row_names=self.row_names[rows],
            labels=self.labels[rows],
        )

    def place(self, row: int) -> str:
        where = f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"sheet {self.sheet!r}, {where}" if self.sheet else where

    def fact(self, *keys: str) -> str:
        """Return the first of these facts that the file states, or ""."""
        return next((self.facts[key] for key in keys if self.facts.get(key)), "")

    def stated_number(self, *keys: str) -> float:
        """Return that fact as a number, or 0. One with a unit other than seconds is not trusted."""
        match = re.fullmatch(r"([+-]?\d{1,20}([.,]\d*)?(e[+-]?0?\d\d?)?) ?s?", self.fact(*keys), re.I)
        return float(match[1].replace(",", ".")) if match else 0.0


def limit_numbers(count: float) -> None:
    if count > MAX_NUMBERS:
        raise ScanFileError(f"holds more than the limit of {MAX_NUMBERS:,} numbers; split it")


def is_ordered(values: Array) -> bool:
    """Tell whether the values that are present rise or fall strictly."""
    steps = np.diff(values[np.isfinite(values)])
    return steps.size > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_axis_like(values: Array) -> bool:
    """Tell whether the values rise or fall strictly, but for a few flaws such as a wrong cell or a join."""
    steps = np.diff(values[np.isfinite(values)])
    flaws = min((steps <= 0).sum(), (steps >= 0).sum())
    return steps.size > 0 and bool(flaws <= steps.size // (2 * MIN_ORDERED))


def has_even_steps(values: Array) -> bool:
    """Tell whether nine steps in ten, up or down, are within a half of the usual one. No spectrum moves like that."""
    sizes = abs(np.diff(values[np.isfinite(values)]))
    return sizes.size > 1 and bool(np.mean(abs(sizes - np.median(sizes)) < np.median(sizes) / 2) >= 0.9)


def agree(expected: Array, written: Array) -> bool:
    """Tell whether nine values in ten agree, to the three digits or so that a derived column is written with."""
    return bool(np.mean(abs(expected - written) <= 0.01 * abs(written)) > 0.9)


def varies(values: Array) -> bool:
    present = values[np.isfinite(values)]
    return present.size > 0 and bool((present != present[0]).any())


def trend(values: Array) -> int:
    """Return 1 or -1 for what runs one way like an axis, even a flawed or repeated one; 0 for anything else."""
    steps = np.diff(values[np.isfinite(values)])
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if max(rises, falls) < max(0.85 * (rises + falls), 0.2 * steps.size, 1):
        return 0
    return 1 if rises > falls else -1


def is_counter(values: Array) -> bool:
    """Tell whether the values count up in ones from 0 or 1."""
    return values.size > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
