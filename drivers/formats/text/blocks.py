"""Finds the rows of numbers among the titles, settings and footers of a text file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from string import ascii_letters

import numpy as np

from linestream.base.arrays import Indices, Mask
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.text import cells
from linestream.drivers.formats.text.cells import BLANK, MISSING, NUMBER, TEXT

COMMENT_MARKS = ("#", "%", "//", "!", "*")
# A shorter run of numbers beside a longer one belongs to the header or the footer.
MIN_ROWS = 8
# Such as "$ROI:", "[Data]" or "gain=2". No mistyped number looks like that.
_SECTION = re.compile(r"\s*([$\[<>]|(begin|end|data)\b|[^\W\d].*[:=])", re.I)


@dataclass(frozen=True)
class Sheet:
    """A text file, split one way.

    Attributes:
        shapes: the distinct shapes of the lines. A shape has a letter for the kind of each cell.
        shape_indices: (lines,) which of those each line has.
        usual: the shape of most rows of numbers.
        numeric: the places at which the usual row has numbers.
    """

    lines: list[str]
    delimiter: str
    shapes: list[str]
    shape_indices: Indices
    usual: str
    numeric: list[int]

    def cells(self, index: int) -> list[str]:
        return cells.split(cells.without_remark(self.lines[index]), self.delimiter)

    def shape(self, index: int) -> str:
        return self.shapes[int(self.shape_indices[index])]

    def shapes_in(self, block: Indices) -> list[str]:
        return [self.shapes[index] for index in np.flatnonzero(np.bincount(self.shape_indices[block]))]

    def lines_in(self, block: Indices) -> list[str]:
        spanned = self.lines[block[0] : block[-1] + 1]
        return spanned if len(spanned) == len(block) else [self.lines[index] for index in block.tolist()]

    def where(self, test: Callable[[str], bool]) -> Mask:
        """Return which lines have a shape that passes a test."""
        return np.array([test(shape) for shape in self.shapes])[self.shape_indices]

    def is_blank(self, index: int) -> bool:
        return not self.shape(index).strip(BLANK)

    def is_comment(self, index: int) -> bool:
        return self.shape(index).startswith(TEXT) and self.lines[index].lstrip(' \t"').startswith(COMMENT_MARKS)

    def leading_number(self, index: int) -> float:
        """Return the rough value of the line's first numeric cell, or NaN. It tells whether an axis carries on."""
        cell = "".join(self.cells(index)[self.numeric[0] :][:1]).lstrip(ascii_letters + " ~<>")
        try:
            return cells.Notation("." if cell.rfind(",") > cell.find(".") >= 0 else "," * ("." in cell)).number(cell)
        except ValueError:
            return float("nan")


def split_sheet(lines: list[str], delimiter: str) -> Sheet:
    shapes, indices = cells.shapes(lines, delimiter)
    weights: dict[str, float] = {}
    for shape, count in zip(shapes, np.bincount(indices).tolist(), strict=True):
        if NUMBER in shape:
            filled = shape.replace(MISSING, NUMBER)
            numbers = filled.count(NUMBER)
            # A long header of "key, number" lines must not outweigh a short table.
            share = 1 if TEXT not in shape else 0.5 if numbers > 1 else 0.01
            weights[filled] = weights.get(filled, 0) + count * numbers * share
    if not weights:
        raise ScanFileError("holds no table of numbers")
    usual = max(weights, key=weights.__getitem__)
    numeric = [place for place, kind in enumerate(usual) if kind == NUMBER]
    return Sheet(lines, delimiter, shapes, indices, usual, numeric)


def find_blocks(sheet: Sheet, notes: list[str]) -> list[Indices]:
    """Return the line indices of each table. Refuses a table with a damaged row, rather than read around it."""
    runs = _runs(sheet)
    if not runs:
        raise ScanFileError("holds no table of numbers")
    joined = [runs[:1]]
    for run in runs[1:]:
        if _is_interruption(sheet, joined[-1], run):
            notes.append(f"passed over text inside the table at line {joined[-1][-1][-1] + 2}")
            joined[-1].append(run)
        else:
            joined.append([run])
    blocks = [np.concatenate(each) for each in joined]
    longest = max(map(len, blocks))
    min_rows = min(longest, max(MIN_ROWS, longest / 20))
    tables = [_without_settings(sheet, block, notes) for block in blocks if len(block) >= min_rows]
    is_stray = sheet.where(lambda shape: NUMBER in shape and TEXT not in shape)
    for block in tables:
        _check_ends(sheet, block)
        is_stray[block[0] : block[-1] + 1] = False
    tables = [_without_scan_numbers(sheet, block, notes) for block in tables]
    stray = np.flatnonzero(is_stray)
    if len(stray) >= MIN_ROWS:
        notes.append(f"passed over {len(stray)} lines of numbers outside the table, from line {stray[0] + 1}")
    return tables


def _runs(sheet: Sheet) -> list[Indices]:
    """Return the runs of rows of numbers that only blank lines and comments part."""

    def has_numbers(shape: str) -> bool:
        kinds = {shape[place] for place in sheet.numeric if place < len(shape)}
        return TEXT not in kinds and (NUMBER in kinds or MISSING in kinds)

    is_comment = sheet.where(lambda shape: shape.startswith(TEXT))
    is_comment[is_comment] = [sheet.is_comment(index) for index in np.flatnonzero(is_comment).tolist()]
    is_row = sheet.where(has_numbers) & ~is_comment
    breaks = np.cumsum(sheet.where(lambda shape: bool(shape.strip(BLANK))) & ~is_comment & ~is_row)
    rows = np.flatnonzero(is_row)
    # A short row cannot open a table: it is a count or a setting.
    is_whole = sheet.where(lambda shape: len(shape) > sheet.numeric[-1])
    runs = np.split(rows, np.flatnonzero(np.diff(breaks[rows])) + 1)
    return [run[is_whole[run].argmax() :] for run in runs if is_whole[run].any()]


def _without_scan_numbers(sheet: Sheet, block: Indices, notes: list[str]) -> Indices:
    """Remove the lone integers after which the axis starts again. They number or count the scans of a series."""
    if len(sheet.numeric) == 1 or NUMBER not in sheet.shapes:
        return block
    first = sheet.leading_number(block[0])
    lone = np.flatnonzero(sheet.shape_indices[block[:-1]] == sheet.shapes.index(NUMBER))
    rows = [k for k in lone if sheet.lines[block[k]].strip().isdigit() and sheet.leading_number(block[k + 1]) == first]
    if rows:
        notes.append(f"took line {block[rows[0]] + 1} and its like, which hold one number, for the titles of scans")
    return np.delete(block, rows)


def _is_interruption(sheet: Sheet, runs: list[Indices], after: Indices) -> bool:
    """Tell whether the `runs` of a table go on in the next one, with harmless text between."""
    before = np.concatenate(runs[-MIN_ROWS:])
    between = [i for i in range(before[-1] + 1, after[0]) if not sheet.is_blank(i) and not sheet.is_comment(i)]
    if len(sheet.numeric) == 1:
        if len(between) == 1 and len(before) != len(after) and not _SECTION.match(sheet.lines[between[0]]):
            raise _damage(sheet, between[0])
        return False
    last, first = sheet.leading_number(before[-1]), sheet.leading_number(after[0])
    step = _step(sheet, before[-2:] if len(before) > 1 else after[:2])
    if step * (first - last) < 0 and min(len(before), len(after)) >= MIN_ROWS:
        return False
    carries_on = bool(step) and 0 < (first - last) / step < 2 * len(between) + 3
    for index in between:
        numbers = sheet.shape(index).count(NUMBER)
        is_like_row = numbers > len(sheet.numeric) / 2 and len(between) == 1
        if is_like_row or (carries_on and (numbers or sheet.lines[index].lstrip(' \t"+-\0')[:1].isdigit())):
            raise _damage(sheet, index)
    return carries_on


def _without_settings(sheet: Sheet, block: Indices, notes: list[str]) -> Indices:
    while _starts_with_settings(sheet, block):
        notes.append(f"took line {block[0] + 1}, which is longer than the rows, for settings")
        block = block[1:]
    return block


def _starts_with_settings(sheet: Sheet, block: Indices) -> bool:
    """Tell whether the first line has more numbers than the rows, and its first does not lead into their axis."""
    top = [len(sheet.shape(index).rstrip(BLANK)) for index in block[: MIN_ROWS + 1]]
    width = len(sheet.usual.rstrip(BLANK))
    if len(top) <= MIN_ROWS or top[0] <= width or max(top[MIN_ROWS // 2 :]) > width:
        return False
    if TEXT in sheet.shape(block[0]) or sheet.shape(block[0]).startswith(BLANK):
        return False
    step = _step(sheet, block[MIN_ROWS - 1 : MIN_ROWS + 1])
    return len(sheet.numeric) == 1 or not (step and 0.5 < _step(sheet, block[:2]) / step < 1.5)


def _check_ends(sheet: Sheet, block: Indices) -> None:
    """A damaged first or last row must not pass for a title or a footer."""
    if len(sheet.numeric) == 1:
        return
    for index, inner in ((block[0] - 1, block[:2][::-1]), (block[-1] + 1, block[-2:])):
        if not 0 <= index < len(sheet.lines) or TEXT not in sheet.shape(index) or sheet.is_comment(index):
            continue
        step = _step(sheet, inner)
        carries_on = bool(step) and 0.5 < (sheet.leading_number(index) - sheet.leading_number(inner[-1])) / step < 1.5
        is_mistyped = sheet.shape(index) == TEXT + sheet.usual[1:] and sheet.lines[index].lstrip()[:1].isdigit()
        # "ch0,ch1" over an axis that starts at 1 is a heading: a damaged row keeps at least one number.
        if (carries_on and NUMBER in sheet.shape(index)) or is_mistyped:
            raise _damage(sheet, index)


def _step(sheet: Sheet, rows: Indices) -> float:
    return sum(sheet.leading_number(second) - sheet.leading_number(first) for first, second in pairwise(rows))


def _damage(sheet: Sheet, index: int) -> ScanFileError:
    row = sheet.cells(index)
    words = [row[place] for place in sheet.numeric if place < len(row) and cells.kind(row[place]) == TEXT]
    cell = words[0] if words else sheet.lines[index]
    return ScanFileError(f"line {index + 1}: {cell[:40]!r} is not a number; mend it, or write nan for a missing sample")
