"""Gives each line a number that stays with it from scan to scan. The stream itself has none."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import count, islice

from linestream.solver.result import Line

MOST_ABSENT = 1000
_SIGMAS = 5
_CANDIDATES = 3
# Never used twice, since a page may still hold an old one.
_fresh_numbers = count(1)


class Tracks:
    """A line that fades and returns at the same place gets its old number back."""

    def __init__(self) -> None:
        # Both map a number to its last position. The longest absent comes first.
        self._present: dict[int, float] = {}
        self._absent: dict[int, float] = {}

    def follow(self, lines: Sequence[Line], reach: float) -> list[int]:
        """Numbers for lines sorted by position. Beyond its error, a line may have moved by `reach`."""
        found: dict[int, int] = {}
        # The lines of the last scan choose first, so that a stray line of long ago cannot take one over.
        for known in (self._present, self._absent):
            _match(lines, known, reach, found)
        # Lines do not cross. This puts a pair right that was fitted as one line for a while.
        last = self._absent | self._present
        found = dict(zip(sorted(found), sorted(found.values(), key=last.__getitem__), strict=True))
        numbers = [found.get(index) or next(_fresh_numbers) for index in range(len(lines))]
        self._present = {number: line.position for number, line in zip(numbers, lines, strict=True)}
        absent = [pair for pair in last.items() if pair[0] not in self._present]
        self._absent = dict(islice(absent, max(len(absent) - MOST_ABSENT, 0), None))
        return numbers


def _match(lines: Sequence[Line], known: dict[int, float], reach: float, found: dict[int, int]) -> None:
    """Add to `found`, which maps a line's index to its number, the closest pairs first."""
    numbers = sorted(known, key=known.__getitem__)
    positions = [known[number] for number in numbers]
    pairs = []
    for index, line in enumerate(lines):
        if index not in found:
            limit, place = reach + _SIGMAS * line.position_sigma, bisect_left(positions, line.position)
            first = max(bisect_left(positions, line.position - limit), place - _CANDIDATES)
            end = min(bisect_right(positions, line.position + limit), place + _CANDIDATES)
            pairs += [(abs(positions[k] - line.position), index, numbers[k]) for k in range(first, end)]
    taken = set()
    for _, index, number in sorted(pairs):
        if index not in found and number not in taken:
            found[index] = number
            taken.add(number)
