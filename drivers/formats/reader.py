"""Reads a file by these steps: bytes, tables, the axis and scan columns, ordered runs, linear values.

Each step goes by the file's structure, never its name. docs/reference/files.md gives the rules.
"""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from linestream.base.errors import errors_at
from linestream.drivers.common import range_bounds
from linestream.drivers.formats import decoding
from linestream.drivers.formats.binary.dispatch import read_binary
from linestream.drivers.formats.columns.orientation import upright
from linestream.drivers.formats.columns.picking import find_column, pick
from linestream.drivers.formats.columns.stated_axis import stated_medium
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.samples.levels import clipping_level, linear_values
from linestream.drivers.formats.samples.runs import find_runs
from linestream.drivers.formats.samples.selection import NamedScan, rising_parts, within_range
from linestream.drivers.formats.table import DataTable, limit_numbers
from linestream.drivers.formats.text import jcamp
from linestream.drivers.formats.text.tables import read_tables
from linestream.drivers.scan import Scan, SweepState

AUTOMATIC = ReadOptions()
_MAX_NOTES = 12


@dataclass(frozen=True)
class ScanFile:
    """The scans of one file, the name of each, and notes for the user on what was picked or changed."""

    scans: list[Scan]
    names: list[str]
    notes: list[str]


def read_scans(path: str | PathLike[str], options: ReadOptions = AUTOMATIC) -> ScanFile:
    """Read a scan file or an instrument's export. There is at least one scan, or ScanFileError is raised."""
    return parse_scans(load_bytes(path), path, options)


def load_bytes(path: str | PathLike[str]) -> bytes:
    """Do the half of `read_scans` that needs the file. Raises ScanFileError."""
    with errors_at(path, ScanFileError):
        return decoding.read_bytes(Path(path))


def parse_scans(raw: bytes, path: str | PathLike[str], options: ReadOptions) -> ScanFile:
    """Do the half that may run on another machine; `path` only names the file. Raises ScanFileError."""
    notes: list[str] = []
    with errors_at(path, ScanFileError):
        return scans_in(_tables(raw, options, notes), Path(path).name, options, notes)


@np.errstate(all="ignore")
def scans_in(tables: list[DataTable], identity: str, options: ReadOptions, notes: list[str]) -> ScanFile:
    """Take the steps that follow the tables, and add to the `notes` so far. Raises ScanFileError."""
    named = [each for table in tables for each in _scans(table, identity, options, notes)]
    named = [(name or f"scan {number}", scan) for number, (name, scan) in enumerate(named, 1)]
    if options.range is not None:
        named = within_range(named, *range_bounds(options.range), notes)
    if options.range is not None or options.ramp is not None:
        # If these are Fabry–Pérot traces, the user has seen to it that the ramp does not turn in them.
        named = [(name, replace(scan, sweep=SweepState(one_slope=True))) for name, scan in named]
    return ScanFile([scan for _, scan in named], [name for name, _ in named], list(dict.fromkeys(notes))[:_MAX_NOTES])


@np.errstate(all="ignore")
def _tables(raw: bytes, options: ReadOptions, notes: list[str]) -> list[DataTable]:
    tables = read_binary(raw, options, notes)
    if tables is None:
        lines = decoding.text_lines(raw, options.encoding)
        tables = [jcamp.read_table(lines)] if jcamp.is_jcamp(lines) else read_tables(lines, options, notes)
    if not tables:
        raise ScanFileError("holds no scan")
    limit_numbers(sum(table.rows * len(table.columns) for table in tables))
    if len(tables) > 1:
        notes.append(f"holds {len(tables)} tables, which were all read")
    return tables


def _scans(table: DataTable, identity: str, options: ReadOptions, notes: list[str]) -> list[NamedScan]:
    table, has_no_axis = upright(table, options, notes)
    if table.rows < (stated := table.stated_samples):
        notes.append(f"the header states {stated} samples, but there are {table.rows}; the file may be cut short")
    pairs = pick(table, options, has_no_axis, notes)
    runs = {axis: find_runs(axis, table, notes) for axis in dict.fromkeys(axis for axis, _ in pairs)}
    if options.ramp is not None:
        monitor = find_column(table, options.ramp)
        runs = {axis: rising_parts(own, monitor, notes) for axis, own in runs.items()}
    scans = []
    for axis, column in pairs:
        values, sigma = linear_values(column, table, options, notes)
        if options.invert:
            values = 0.0 - values  # a plain minus would turn 0 into -0
        pieces = [(run, run.samples(values)) for run in runs[axis]]
        # Beside stacked scans, a column that changes only between them labels them: a frame or a stage position.
        is_label = len(pieces) > 1 and len(pairs) > 1 and all((piece == piece[0]).all() for _, piece in pieces)
        if is_label and not options.columns:
            notes.append(f"left out {column}, which is constant within each scan")
            continue
        level = None if options.invert else clipping_level(column, values, table)
        if level is not None and (values >= level).any():
            notes.append("some samples reach the converter's full scale, and count as clipped")
        blank = Scan(
            axis.values, values, axis.unit, saturation=level, identity=identity, medium=stated_medium(axis, table)
        )
        for run, piece in pieces:
            errors = None if sigma is None else run.sigma(sigma)
            scans.append((column.title or column.name, replace(blank, axis=run.positions, values=piece, sigma=errors)))
    if not scans:
        raise ScanFileError("every column is constant within each scan; name one with --column")
    return scans
