"""Parts a lone column of numbers into frames, and from the settings above it. No axis shows where either begins."""

import re
from itertools import pairwise, takewhile

import numpy as np

from linestream.base.arrays import Indices
from linestream.drivers.formats.table import MIN_ORDERED
from linestream.drivers.formats.text.blocks import MIN_ROWS, Sheet

# Blank lines also group rows for the eye, but not this many.
_MIN_BETWEEN_BLANKS = 4 * MIN_ORDERED
_SPELLINGS_TRIED = 200


def frames(sheet: Sheet, block: Indices, notes: list[str]) -> list[Indices]:
    """Return the line indices of each frame."""
    pieces = np.split(block, np.flatnonzero(np.diff(block) > 1) + 1)
    return [_without_settings(sheet, piece, notes) for piece in (pieces if _are_frames(sheet, pieces) else [block])]


def _are_frames(sheet: Sheet, pieces: list[Indices]) -> bool:
    """Frames are equally long, but for a last one that was cut short."""
    length = len(pieces[0])
    if len(pieces) < 2 or any(len(piece) != length for piece in pieces[:-1]):
        return False
    is_commented = _is_commented(sheet, pieces[0][-1], pieces[1][0])
    is_last_whole = len(pieces[-1]) == length or (len(pieces) > 2 and 1 < len(pieces[-1]) < length)
    return is_last_whole and length >= (MIN_ROWS if is_commented else _MIN_BETWEEN_BLANKS)


def _is_commented(sheet: Sheet, before: int, after: int) -> bool:
    return any(map(sheet.is_comment, range(before + 1, after)))


def _without_settings(sheet: Sheet, block: Indices, notes: list[str]) -> Indices:
    """Leave out those of the first numbers that are no samples."""
    cells = [sheet.cells(index)[sheet.numeric[0]] for index in block[:_SPELLINGS_TRIED]]
    integers = [int(cell) for cell in takewhile(re.compile(r"\d{1,20}").fullmatch, cells[:MIN_ROWS])]
    # Each has a comment to name it, and another comment opens the samples.
    commented = sum(1 for _ in takewhile(lambda pair: _is_commented(sheet, *pair), pairwise(block)))
    counts = [commented, _spelled_apart(cells, len(integers)), _counted_apart(sheet, block, integers)]
    if settings := max((count for count in counts if count < MIN_ROWS <= len(block) - count), default=0):
        notes.append(f"took the numbers up to line {block[settings - 1] + 1} for settings, not samples")
    return block[settings:]


def _spelled_apart(cells: list[str], integers: int) -> int:
    """Count the bare integers above samples that are all padded to the same number of decimals."""
    decimals = [match[1] if (match := re.search(r"[.,](\d+)", cell)) else "" for cell in cells[integers:]]
    is_padded = len(set(map(len, decimals))) == 1 and any(digits.endswith("0") for digits in decimals)
    return integers if is_padded else 0


def _counted_apart(sheet: Sheet, block: Indices, integers: list[int]) -> int:
    """Count the settings, if one gives the number of the samples and is unlike them."""
    for place, count in enumerate(integers):
        settings = len(block) - count
        if place < settings < MIN_ROWS <= count:
            samples = np.array([sheet.leading_number(index) for index in block[settings:][:MIN_ORDERED]])
            middle = np.median(samples)
            if abs(count - middle) > 10 * np.median(abs(samples - middle)):
                return settings
    return 0
