"""Takes the unit out of an axis whose every cell carries it, as light meters write: "540nm" or "Data 540[nm]"."""

import re
from collections import Counter

from linestream.base.units import known_unit
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.text.blocks import MIN_ROWS

_FIRST_CELL = re.compile(
    r'\s{0,40}"?(?P<label>[A-Za-z _]{0,40}?)(?P<number>[+-]?\d{1,20}(?:[.,]\d{1,20})?(?:[eE][+-]?\d{1,3})?)'
    r' ?[\[(]?(?P<unit>cm-1|[^\W\d_]{1,3})[\])]?"?(?=[\t,;:| ])'
)
_ROW = re.compile(r"[-+.,;:|\s\deE]+")
_LINES_TRIED = 100


def without_axis_unit(lines: list[str]) -> tuple[list[str], str]:
    """Return the lines with bare numbers in their first cell, and the unit; or the lines as they were, and ""."""
    tried = lines[:: len(lines) // _LINES_TRIED + 1]
    spellings = Counter(match.group("label", "unit") for match in map(_FIRST_CELL.match, tried) if match)
    spellings = Counter({key: count for key, count in spellings.items() if known_unit(key[1]) not in ("", "counts")})
    numeric = sum(line.lstrip(' \t"+-')[:1].isdigit() for line in tried)
    for spelling, _ in spellings.most_common(1):
        if sum(count for (label, _), count in spellings.items() if label == spelling[0]) >= max(MIN_ROWS, numeric / 2):
            return [_bare(line, spelling, number) for number, line in enumerate(lines, 1)], known_unit(spelling[1])
    return lines, ""


def _bare(line: str, spelling: tuple[str, ...], number: int) -> str:
    match = _FIRST_CELL.match(line)
    if not match or match["label"] != spelling[0] or not known_unit(match["unit"]):
        return line
    if known_unit(match["unit"]) == known_unit(spelling[1]):
        return match["number"] + line[match.end() :]
    if _ROW.fullmatch(line, match.end()):
        raise ScanFileError(
            f"line {number}: the axis's unit changes between {spelling[1]} and {match['unit']}; use one"
        )
    return line
