"""Splits lines into cells and reads cells as numbers, in whichever way the file writes them."""

import csv
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import chain, count

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.drivers.formats.options import ScanFileError

# The kinds of cell. A line's shape is a string of these, such as "TNN".
NUMBER, MISSING, BLANK, TEXT = "N", "M", "_", "T"
SPACE = " "
MAX_COLUMNS = 2**20
_LINES_AT_ONCE = 4096
_MAX_NUMBER_LENGTH = 400

_GAPS = " '’\u00a0\u2009\u202f"
_NUMBER = re.compile(
    rf"[+-]?(\d+[.,]?\d+|\d+\.?|[.,]\d+|\d{{1,3}}(([{_GAPS}.])\d{{3}})(\3\d{{3}})*(,\d+)?"
    rf"|\d{{1,3}}(([{_GAPS},])\d{{3}})(\7\d{{3}})*(\.\d+)?)([eEdD][+-]?\d+)?",
    re.ASCII,
)
_MISSING = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|∞|\d[.,]#\w+)|n/?a|#n/a|#[a-z/\d]+!|null|none|\?|\ufffd", re.I)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (".,", ",.")}
_ZEROS = str.maketrans("123456789", "000000000")
_ONES = str.maketrans("23456789", "11111111")
_REMARK = re.compile(r"\s#\s.*")


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, unquoted and trimmed."""
    return list(map(str.strip, _untrimmed(line, delimiter)))


def _untrimmed(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == SPACE else delimiter)
    if delimiter == SPACE:
        line = line.replace("\t", SPACE).strip()
    try:
        return next(csv.reader([line], delimiter=delimiter[0], skipinitialspace=True))
    except csv.Error:
        return [line]


def without_remark(line: str) -> str:
    """Return a row of numbers without the comment that may follow it."""
    return _REMARK.sub("", line) if "#" in line and line.lstrip(" \t+-")[:1].isdigit() else line


def kind(cell: str) -> str:
    """Return whether a cell is a NUMBER, a mark for a MISSING one, BLANK or TEXT."""
    cell = cell.strip()
    if len(cell) >= _MAX_NUMBER_LENGTH:
        return TEXT
    if not cell.strip("-–—"):
        return BLANK
    if _NUMBER.fullmatch(cell):
        return NUMBER
    return MISSING if _MISSING.fullmatch(cell) else TEXT


def patterns(lines: Sequence[str]) -> Iterator[str]:
    """Yield the lines with all their digits made 0. A table has few such patterns, and each needs only one look."""
    chunks = ("\n".join(lines[start : start + _LINES_AT_ONCE]) for start in range(0, len(lines), _LINES_AT_ONCE))
    return chain.from_iterable(chunk.translate(_ZEROS).split("\n") for chunk in chunks)


def shapes(lines: list[str], delimiter: str) -> tuple[list[str], Indices]:
    """Return the distinct shapes of the lines, and for each line the index of its own."""
    indices: dict[str, int] = defaultdict(count().__next__)
    known_kind = cache(kind)
    number = r"[+-]?0++(?:\.0++)?+(?:[eE][+-]?0++)?+"
    plain = re.compile(f"{number}(?:{re.escape(delimiter)}{number})*+")  # It is three times as fast on long rows.

    @lru_cache(maxsize=1024)
    def index_of(line: str) -> int:
        if line.count(delimiter) > MAX_COLUMNS < len(split(line, delimiter)):
            raise ScanFileError(f"has a row of more than the limit of {MAX_COLUMNS:,} cells; write one sample a line")
        if plain.fullmatch(line):
            return indices[NUMBER * (line.count(delimiter) + 1)]
        return indices["".join(map(known_kind, _untrimmed(without_remark(line), delimiter)))]

    own = np.fromiter(map(index_of, patterns(lines)), np.intp, len(lines))
    return list(indices), own


def guess_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that turns most of the file's digits into numbers. SPACE stands for any run of blanks."""
    tried = [line[:2000] for line in lines[:: len(lines) // 400 + 1]]
    counts = Counter(patterns(tried[:: sum(map(len, tried)) // 40_000 + 1]))
    numeric = {line: times for line, times in counts.items() if line.count("0") > sum(map(str.isalpha, line))}
    scores = {}
    for delimiter in ("\t", ";", "|", ", ", ",", SPACE):
        rows = [(split(line, delimiter), times) for line, times in numeric.items()]
        parted = sum(times for row, times in rows if _is_parted(row, delimiter))
        if delimiter == SPACE or 2 * parted > sum(numeric.values()):
            digits = (times * cell.count("0") for row, times in rows for cell in row if kind(cell) == NUMBER)
            scores[delimiter] = sum(digits)
    return next(delimiter for delimiter, score in scores.items() if score >= 0.9 * max(scores.values()))


def _is_parted(row: list[str], delimiter: str) -> bool:
    if delimiter == ", ":  # A comma and a space part numbers with decimal commas: "176,36, 805,5".
        return len(row) > 1 and all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", cell) for cell in row)
    return (sum(map(bool, row)) if delimiter == "\t" else len(row)) > 1


class Notation:
    """Says which of point and comma, if either, groups thousands. The other, or both, mark decimals."""

    def __init__(self, grouping: str = "") -> None:
        self.grouping = grouping
        self._table = str.maketrans({",": ".", "d": "e", "D": "e"} | dict.fromkeys(_GAPS + grouping))

    def number(self, cell: str) -> float:
        """Return the value, or NaN if the cell is no number. Raises ValueError if it is in another notation."""
        if self.grouping != "." and cell[-1:].isdigit() and "," not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if kind(cell) != NUMBER:
            return math.nan
        if self.grouping and self.grouping in cell and not _GROUPED[self.grouping].fullmatch(cell):
            raise ValueError(cell)
        return float(cell.translate(self._table))

    def matrix(self, lines: list[str], delimiter: str, places: list[int]) -> Array | None:
        """Return the (places, lines) numbers at C speed, or None if any cell needs a closer look."""
        if self.grouping or len(delimiter) > 1:
            return None
        if delimiter != ",":
            lines = [line.replace(",", ".") for line in lines]
        try:
            parted_by = None if delimiter == SPACE else delimiter
            return np.loadtxt(lines, delimiter=parted_by, usecols=places, comments=None, quotechar='"', ndmin=2).T
        except ValueError:
            return None


def ambiguous_mark(cell: str) -> str:
    return f"the mark in {cell!r} may stand for decimals or for thousands; give --decimal . or ,"


def guess_notation(
    lines: list[str], delimiter: str, places: list[int], decimal: str | None, notes: list[str]
) -> Notation:
    """Decide from all the numbers of a table. Refuses if "1,234" could be either a thousand or one."""
    if decimal:
        return Notation("," if decimal == "." else ".")
    ambiguous: dict[str, str] = {}  # a cell in which the mark may group thousands
    decimals: set[str] = set()
    groups, whole = set(), False
    marks = _doubtful_marks(lines, delimiter)
    for cell in _distinct_cells(lines, delimiter, places):
        if decimals >= marks:
            break
        for mark in marks:
            if mark in cell and mark not in decimals and kind(cell) == NUMBER:
                if not _GROUPED[mark].fullmatch(cell):
                    decimals.add(mark)
                elif cell.count(".") + cell.count(",") > 1:
                    groups.add(mark)
                else:
                    ambiguous.setdefault(mark, cell)
        whole = whole or (len(cell) == 3 and cell.isdigit())
    unsettled = ambiguous.keys() - decimals
    if groups or (decimals and unsettled):
        grouping = min(groups or unsettled)
        notes.append(f"took {grouping!r} to group thousands; --decimal overrides")
        return Notation(grouping)
    # Points that group thousands come only with semicolons. Either mark then leaves the hundreds bare.
    if unsettled and (delimiter == ";" or "," in unsettled):
        cell = ambiguous[min(unsettled)]
        if whole or delimiter != ";" or len(unsettled) > 1:
            raise ScanFileError(ambiguous_mark(cell))
        notes.append(f"took the mark in {cell!r} to stand for decimals, not thousands; --decimal overrides")
    return Notation()


def _doubtful_marks(lines: list[str], delimiter: str) -> set[str]:
    """Return those of point and comma that stand in the cells, or none if the notation can only be the plain one."""
    text = "".join(lines)
    has_commas = "," in ("".join(text.split('"')[1::2]) if delimiter == "," else text)
    return {mark for mark in ".," if mark in text} if has_commas or delimiter == ";" else set()


def _distinct_cells(lines: list[str], delimiter: str, places: list[int]) -> Iterator[str]:
    """Yield the cells, but none of a line that differs from an earlier one only in digits other than 0."""
    seen = set()
    for line in lines:
        if (pattern := line.translate(_ONES)) not in seen:
            seen.add(pattern)
            row = split(without_remark(line), delimiter)
            yield from (row[place] for place in places if place < len(row))
