"""Reads the tables of a text file: CSV, TSV, whitespace, and the instrument exports built on them."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import Column, DataTable, limit_numbers, trend
from linestream.drivers.formats.text import cells, header
from linestream.drivers.formats.text.blocks import MIN_ROWS, Sheet, find_blocks, split_sheet
from linestream.drivers.formats.text.cells import NUMBER, SPACE, TEXT
from linestream.drivers.formats.text.folding import joined, unstrung, unwrapped
from linestream.drivers.formats.text.joined_units import without_axis_unit
from linestream.drivers.formats.text.lone_column import frames

_MAX_SETTINGS = 500
_NUMBERS_AT_ONCE = 4096
_ROWS_TRIED = 200
# R and MATLAB put letters before a wavelength to make a name of it.
_NAME_PREFIX = re.compile(r"^(x|wl|wvl|nm)_?(?=[1-9]\d\d)", re.I)
_OWN_HEADING = re.compile(r"x( \([^,]*\))?,[^-+.\d]")
_DIGIT = re.compile(r"\s*[+-]?\d")
_AMBIGUOUS_COMMAS = "the commas may part columns or stand inside numbers; give --delimiter , or --decimal ,"


def read_tables(lines: list[str], options: ReadOptions, notes: list[str]) -> list[DataTable]:
    """Return the tables of a file. Each one that linestream wrote is read by itself, whatever the others are like."""
    lines = [""] * min(options.skip, len(lines)) + lines[options.skip :]
    top = next((index for index, line in enumerate(lines) if line and not line.startswith("#")), 0)
    starts = [top] if _OWN_HEADING.match(lines[top]) else []
    if starts:
        starts += [k + 1 for k in range(top, len(lines) - 1) if not lines[k] and _OWN_HEADING.match(lines[k + 1])]
    if len(starts) < 2:
        return _read_part(lines, options, notes)
    tables = []
    for start, stop in pairwise([*starts, len(lines)]):
        try:
            tables += _read_part(lines[:top] + lines[start:stop], options, notes)
        except ScanFileError as error:
            raise ScanFileError(f"counted from line {start - top + 1}, {error}") from None
    return tables


def _read_part(lines: list[str], options: ReadOptions, notes: list[str]) -> list[DataTable]:
    lines, unit = without_axis_unit(lines)
    sheet = split_sheet(lines, _delimiter(lines, options))
    blocks = find_blocks(sheet, notes)
    limit_numbers(sum(map(len, blocks)) * len(sheet.usual))
    if len(sheet.numeric) == 1:
        blocks = [frame for block in blocks for frame in frames(sheet, block, notes)]
    starts = [0] + [block[-1] + 1 for block in blocks[:-1]]
    # Settings at the very top or bottom hold for every table, unless a table's own header says otherwise.
    shared = lines[blocks[-1][-1] + 1 :][:_MAX_SETTINGS] + lines[: blocks[0][0]][:_MAX_SETTINGS]
    facts = header.read_facts(shared, [], 0) | ({"xunit": unit} if unit else {})
    tables = [_table(sheet, start, block, facts, options, notes) for start, block in zip(starts, blocks, strict=True)]
    if options.axis == "none":
        return tables
    return [part for table in joined(tables, notes) for part in unstrung(table, notes)]


def _delimiter(lines: list[str], options: ReadOptions) -> str:
    if options.delimiter:
        return {"tab": "\t", "space": SPACE}.get(options.delimiter, options.delimiter)
    delimiter = cells.guess_delimiter(lines)
    if delimiter != ",":
        return delimiter
    # "805,25" is two columns if the first runs like an axis, and may be one number if it does not.
    numeric = {line: times for line, times in Counter(cells.patterns(lines[:2000])).items() if _DIGIT.match(line)}
    singles = sum(times for line, times in numeric.items() if cells.kind(line) == NUMBER)
    if singles <= 0.9 * sum(numeric.values()) or singles < 4:
        return delimiter
    single = [line.strip() for line in lines[:2000] if _DIGIT.match(line) and cells.kind(line) == NUMBER]
    if trend(np.array([float(re.split(r"[^\d+-]", line)[0]) for line in single])):
        return delimiter
    titles = [line for line in lines[: lines.index(next(line for line in lines if line.strip() == single[0]))] if line]
    if titles and "," in titles[-1] and not options.decimal:
        return delimiter
    if options.decimal or titles or any(re.search(r",0\d", line) for line in single):
        return SPACE
    raise ScanFileError(f"in {single[0]!r}, {_AMBIGUOUS_COMMAS}")


def _table(
    sheet: Sheet, start: int, block: Indices, facts: dict[str, str], options: ReadOptions, notes: list[str]
) -> DataTable:
    top = sheet.cells(block[0])
    if len(top) > 2 and len(block) > 1 and top == ["", *map(str, range(len(top) - 1))]:
        block = block[1:]  # pandas heads unnamed columns with their numbers, and its index with nothing
    places, wordy = _places(sheet, block)
    rows = header.heading_rows(sheet, start, block[0], places)
    if sheet.delimiter == "\t" and not options.decimal:
        _check_points(sheet, block, places)
    notation = cells.guess_notation(sheet.lines_in(block), sheet.delimiter, places, options.decimal, notes)
    matrix = _matrix(sheet, block, places, notation)
    names = header.column_names(rows, places)
    titles = header.column_titles(rows, places)
    labels = [(sheet.cells(index)[wordy[0] :] or [""])[0] for index in block] if wordy else []
    is_labelled = bool(wordy) and wordy[0] < places[0] and sheet.usual[wordy[0]] == TEXT
    beside = block[: 30 if wordy else 0]  # Tektronix writes its settings to the left of the first samples
    own = [sheet.lines[index] for index in (*range(start, block[0])[-_MAX_SETTINGS:], *beside)]
    table = DataTable(
        [Column(place + 1, matrix[k], *names[k], titles[k]) for k, place in enumerate(places)],
        facts | header.read_facts(own, rows, places[-1]),
        block + 1,
        _heading(rows[0], places, notation) if rows else None,
        labels if is_labelled else [],
        labels,
    )
    if options.axis is None and not options.columns and (refolded := unwrapped(table, notes)):
        return refolded
    if len(block) > 1 and len(sheet.shape(block[-1])) == 1 < len(sheet.numeric):
        notes.append(f"passed over line {block[-1] + 1}, which is incomplete")
        block, table = block[:-1], table.part(slice(-1))
    _check_widths(sheet, block, places, is_named=bool(rows))
    if sheet.delimiter == "," and not options.delimiter and not rows:
        _check_commas(sheet, block, places)
    if left_out := [str(place + 1) for place in wordy if place > places[0]]:
        notes.append(f"left out column {', '.join(left_out[:8])}, which holds text")
    if len(places) == 1 and block[-1] - block[0] >= len(block):
        notes.append("passed over blank lines inside the column; write nan for a missing sample")
    return table


def _places(sheet: Sheet, block: Indices) -> tuple[list[int], list[int]]:
    """Return the places of the columns that hold numbers, and of those that hold text."""
    shapes = set(sheet.shapes_in(block))
    wordy = {place for shape in shapes if TEXT in shape for place, kind in enumerate(shape) if kind == TEXT}
    numeric = set(sheet.numeric)
    for shape in shapes - {sheet.usual}:
        numeric.update(match.start() for match in re.finditer(NUMBER, shape))
    first = sheet.numeric[0] if wordy and min(wordy) < sheet.numeric[0] else 0
    return sorted(place for place in numeric - wordy if place >= first), sorted(wordy)


def _check_widths(sheet: Sheet, block: Indices, places: list[int], is_named: bool) -> None:
    """Rows of unequal length are safe only if delimiters and a heading show which cells are absent."""
    if sheet.delimiter != SPACE and (is_named or len(places) == 2 == len(sheet.numeric)):
        return
    if min(map(len, sheet.shapes_in(block))) <= places[-1]:
        odd = next(index for index in block if len(sheet.shape(index)) != len(sheet.usual))
        raise ScanFileError(
            f"line {odd + 1} has {len(sheet.shape(odd))} cells where most rows have {len(sheet.usual)}; "
            "mend it, or write nan for a missing sample"
        )


def _check_commas(sheet: Sheet, block: Indices, places: list[int]) -> None:
    """Some programs write decimal commas between commas, so that "400,5,12,25" is two numbers."""
    if len(places) < 3 or not all(cell.isdigit() for cell in _column(sheet, block, places[-1])):
        return
    rows = [sheet.cells(index) for index in block[:_ROWS_TRIED]]
    above = [cell for cell in sheet.cells(block[0] - 1) if cell] if block[0] else []
    has_fewer_names = 1 < len(above) < len(places) <= 2 * len(above) and NUMBER not in sheet.shape(block[0] - 1)
    is_padded = any(re.fullmatch(r"0\d+", cell) for row in rows for cell in row[1:])
    is_even = len(places) % 2 == 0 and not any("." in cell for row in rows for cell in row)
    if has_fewer_names or (is_padded and is_even):
        raise ScanFileError(
            f"line {block[0] + 1}: the commas may part columns or stand inside numbers; export the file with "
            "decimal points, or give --delimiter , if each comma does part two columns"
        )


def _check_points(sheet: Sheet, block: Indices, places: list[int]) -> None:
    """A spreadsheet may group thousands with points. Then a column has both "912" and "3.120", and nothing else."""
    for place in places[:MIN_ROWS]:
        if all(re.fullmatch(r"\d+|[1-9]\d{0,2}\.\d{3}", cell) for cell in _column(sheet, block, place)):
            column = list(_column(sheet, block, place))
            grouped, hundreds = [cell for cell in column if "." in cell], [cell for cell in column if len(cell) == 3]
            # As decimals, the pointed values would be far below the bare ones.
            if grouped and hundreds and max(map(float, grouped)) < min(map(float, hundreds)):
                raise ScanFileError(cells.ambiguous_mark(grouped[0]))


def _column(sheet: Sheet, block: Indices, place: int) -> Iterator[str]:
    """Yield the first cells of a column."""
    return (cell for index in block[:_ROWS_TRIED] for cell in sheet.cells(index)[place : place + 1])


def _matrix(sheet: Sheet, block: Indices, places: list[int], notation: cells.Notation) -> Array:
    """Return the (columns, rows) numbers of the block."""
    limit_numbers(len(block) * len(places))
    matrix = np.empty((len(places), len(block)))
    padding, step = [""] * (places[-1] + 1), max(_NUMBERS_AT_ONCE // len(places), 1)
    for start in range(0, len(block), step):
        indices = block[start : start + step]
        part = notation.matrix(sheet.lines_in(indices), sheet.delimiter, places)
        if part is not None and part.shape[1] == len(indices):
            matrix[:, start : start + step] = part
            continue
        for number, index in enumerate(indices, start):
            row = sheet.cells(index) + padding
            try:
                matrix[:, number] = [notation.number(row[place]) for place in places]
            except ValueError as error:
                raise ScanFileError(
                    f"line {index + 1}: {error.args[0]!r} has another decimal mark than expected"
                ) from None
    return matrix


def _heading(row: list[str], places: list[int], notation: cells.Notation) -> Array:
    values = np.full(len(places), np.nan)
    for number, place in enumerate(places):
        with suppress(ValueError):
            values[number] = notation.number(_NAME_PREFIX.sub("", row[place]).removesuffix("nm").strip())
    return values
