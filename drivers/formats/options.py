"""Defines the reader's options, and the error with which it refuses a file."""

import re
from typing import Annotated, Literal

import msgspec

from linestream.base import toml_input
from linestream.drivers.common import range_bounds


class ScanFileError(ValueError):
    """A file cannot be read, or could be read in more than one way. The message names the file and the cause."""


class ReadOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Overrides for what the reader would work out from the file. A column is a name, or a number from 1.

    Attributes:
        axis: the column that holds the axis; "none" numbers the samples from 0.
        columns: the columns that hold scans.
        layout: whether each scan is a column or a row.
        scale: "db" turns decibels into linear power; "linear" takes the values as they stand.
        delimiter: one character, "tab", or "space" for any run of blanks.
        decimal: the decimal mark.
        encoding: of a text file without a byte-order mark.
        skip: lines to pass over at the top of a text file.
        invert: the peaks point down, so the values change sign.
        range: the part of the axis to keep, as two numbers or as "LOW:HIGH", where either may be left out.
        ramp: a column that holds a ramp monitor, of which the longest rising part is kept.
    """

    axis: int | str | None = None
    columns: tuple[int | str, ...] = ()
    layout: Literal["columns", "rows"] | None = None
    scale: Literal["linear", "db"] | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip: Annotated[int, msgspec.Meta(ge=0)] = 0
    invert: bool = False
    range: tuple[float, float] | str | None = None
    ramp: int | str | None = None

    def __post_init__(self) -> None:
        mark = self.delimiter
        if mark is not None and mark not in ("tab", "space") and (len(mark) != 1 or mark in '0123456789.+-eE"\r\n'):
            raise ValueError(f"the delimiter must be 'tab', 'space' or one punctuation mark, not {mark!r}")
        try:
            "0".encode(self.encoding or "ascii")
        except (LookupError, ValueError):
            raise ValueError(f"unknown text encoding {self.encoding!r}") from None
        range_bounds(self.range)


def options_from_flags(flags: dict[str, object]) -> ReadOptions:
    """Validate command-line values, keyed by option name. Raises ScanFileError."""
    given = {key: value for key, value in flags.items() if value is not None}
    if isinstance(scale := given.get("scale"), str):
        given["scale"] = scale.lower()  # People write dB.
    try:
        return toml_input.convert(given, ReadOptions)
    except ValueError as error:
        raise ScanFileError(re.sub(r"^(?=\w+: )", "--", str(error))) from None
