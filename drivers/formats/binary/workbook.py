"""Reads Excel's .xlsx workbooks. Each sheet is written out as text, so that the rules for text hold for it."""

import io
import re
from dataclasses import replace

from msgspec import structs
from python_calamine import CalamineWorkbook, SheetTypeEnum

from linestream.base.errors import errors_at
from linestream.drivers.formats.binary.archive import unpacked
from linestream.drivers.formats.names import Role, role_of
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import DataTable, limit_numbers
from linestream.drivers.formats.text import tables as text_tables

_CELL_PLACE = re.compile(rb"""\sr=["']([A-Za-z]*)(\d+)["']""")
_NUMERIC = re.compile(r"[+-]?[.,]?\d")
# A sheet with fewer numbers than this share of the fullest one's holds settings or a summary.
_MIN_SHARE = 0.05


def read_tables(raw: bytes, options: ReadOptions, notes: list[str]) -> list[DataTable]:
    # The library holds a sheet as a full grid, so one cell in a far corner would take all the memory there is.
    limit_numbers(sum(_grid_size(xml) for xml in unpacked(raw).values() if b"sheetData" in xml))
    sheets = _sheets(raw)
    counts = {name: sum(bool(_NUMERIC.match(cell)) for row in rows for cell in row) for name, rows in sheets.items()}
    min_count = max(_MIN_SHARE * max(counts.values(), default=0), 1)
    filled = [name for name in sheets if counts[name] >= min_count]
    taken = [name for name in filled if role_of(name) not in (Role.DARK, Role.REFERENCE)] or filled
    if not taken:
        raise ScanFileError("holds no table of numbers")
    tables = [table for name in taken for table in _tables(name, sheets[name], options, notes)]
    if left_out := [repr(name) for name in sheets if counts[name] and name not in taken]:
        notes.append(f"read the sheet {', '.join(map(repr, taken[:8]))}; left out {', '.join(left_out[:8])}")
    return tables


def _grid_size(xml: bytes) -> int:
    letters, last_row = b"", 0
    for match in _CELL_PLACE.finditer(xml):
        letters = max(letters, match[1].upper(), key=lambda name: (len(name), name))
        last_row = max(last_row, int(match[2]))
    last_column = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
    return max(last_column, 1) * last_row


def _sheets(raw: bytes) -> dict[str, list[list[str]]]:
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
            names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which is no Exception and cannot be imported
            raise ValueError(str(error)) from None
        raise
    return {name: [[_text(cell) for cell in row] for row in grid] for name, grid in grids.items()}


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    return " ".join(str(cell).replace('"', "").split())


def _tables(name: str, rows: list[list[str]], options: ReadOptions, notes: list[str]) -> list[DataTable]:
    lines = ["\t".join(row).rstrip("\t") for row in rows]
    # Text that was pasted into one column still holds its own delimiters.
    is_split = any("\t" in line for line in lines)
    own = structs.replace(options, delimiter="tab") if is_split else options
    with errors_at(f"sheet {name!r}", ScanFileError):
        return [replace(table, sheet=name) for table in text_tables.read_tables(lines, own, notes)]
