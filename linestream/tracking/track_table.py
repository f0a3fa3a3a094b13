# Compiled by Cython.
"""Holds lines with their histories, on which `tracks.py` works."""

from typing import Any

import numpy as np

from linestream.solver.core.numerics.primitives import Floats, Indices, log
from linestream.tracking.line_table import LineTable


class TrackTable:
    count: int
    highest: int  # of all the numbers given out so far
    number: Indices  # 0 for a line that has no track yet
    position: Floats
    sigma: Floats
    level: Floats  # the logarithm of the intensity
    seen: Indices  # scans in all
    missed: Indices  # scans since it was last seen

    def __init__(self) -> None:
        self.highest, self.number = 0, np.zeros(0, np.intp)
        self.clear(1)

    def clear(self, capacity: int) -> Any:
        """Empty it, with room for so many rows and a spare one."""
        self.count = 0
        if capacity >= len(self.number):
            self.number, self.seen, self.missed = np.zeros((3, 2 * capacity), np.intp)
            self.position, self.sigma, self.level = np.zeros((3, 2 * capacity))

    def read(self, lines: LineTable) -> Any:
        """Become the lines of one scan, which have no tracks yet."""
        self.clear(lines.count)
        self.count = lines.count
        for row in range(self.count):
            self.number[row] = 0
            self.position[row] = lines.position[row]
            self.sigma[row] = lines.sigma[row]
            self.level[row] = log(max(lines.intensity[row], 1e-300))
            self.seen[row] = 1
            self.missed[row] = 0

    def put(self, row: int, source: "TrackTable", source_row: int) -> None:
        self.number[row] = source.number[source_row]
        self.position[row] = source.position[source_row]
        self.sigma[row] = source.sigma[source_row]
        self.level[row] = source.level[source_row]
        self.seen[row] = source.seen[source_row]
        self.missed[row] = source.missed[source_row]

    def merge(self, first: "TrackTable", second: "TrackTable", lines: LineTable) -> None:
        """Become the rows of two tables that are nearly in order, sorted by their position within one period."""
        i: int = 0
        j: int = 0
        self.count = first.count + second.count
        for row in range(self.count):
            if j == second.count or (i < first.count and first.position[i] <= second.position[j]):
                self.put(row, first, i)
                i += 1
            else:
                self.put(row, second, j)
                j += 1
            self.position[row] = lines.folded(self.position[row])
        for row in range(1, self.count):
            place = row
            while place > 0 and self.position[place - 1] > self.position[place]:
                self.put(self.count, self, place)
                self.put(place, self, place - 1)
                self.put(place - 1, self, self.count)
                place -= 1
