# Compiled by Cython.
"""Applies a Cholesky factor to many vectors, four at a time: for one alone, each row would wait for the one before."""

from typing import Any

import numpy as np

from linestream.solver.core.numerics.lanes import LANES, broadcast, load, round_down, round_up, store
from linestream.solver.core.numerics.primitives import Floats, Indices, fill
from linestream.solver.core.numerics.skyline import Skyline


class Projections:
    """Each vector is a lane of its group."""

    _system: Skyline
    _count: int  # in whole groups
    _values: Floats  # (groups, rows, LANES)
    _start: Indices  # (groups,) the first panel that is not zero
    _products: Floats  # (vectors, vectors)

    def __init__(self, system: Skyline) -> None:
        self._system = system
        self._start = np.zeros(1, np.intp)
        self._values, self._products = np.zeros((2, 1))

    def clear(self, count: int) -> Any:
        """Begin with so many vectors of zeros, for the system as it now is."""
        self._count = round_up(count)
        if self._count * self._system.padded > len(self._values):
            self._values = np.zeros(2 * self._count * self._system.padded)
        if self._count * self._count > len(self._products):
            self._start = np.zeros(self._count, np.intp)
            self._products = np.zeros(self._count * self._count)
        fill(self._values, 0.0, 0, self._count * self._system.padded)
        for group in range(self._count // LANES):
            self._start[group] = self._system.padded

    def _origin(self, vector: int) -> int:
        return round_down(vector) * self._system.padded + vector % LANES

    def put(self, vector: int, row: int, value: float) -> None:
        self._values[self._origin(vector) + LANES * row] = value
        self._start[vector // LANES] = min(self._start[vector // LANES], round_down(row))

    def get(self, vector: int, row: int) -> float:
        return self._values[self._origin(vector) + LANES * row]

    def product(self, vector: int, earlier: int) -> float:
        """Return that of a vector with itself or an earlier one, as `forward` left them."""
        return self._products[vector * self._count + earlier]

    def forward(self) -> None:
        """Apply L⁻¹."""
        for first in range(0, self._count, LANES):
            start = self._start[first // LANES]
            for row in range(start, self._system.size, LANES):
                self._forward_panel(self._origin(first), row, max(self._system.first[row], start))
            for earlier in range(0, first + 1, LANES):
                self._multiply(first, earlier)

    def _forward_panel(self, at: int, row: int, begin: int) -> None:
        here = at + LANES * row
        a = load(self._values, here)
        b = load(self._values, here + 4)
        c = load(self._values, here + 8)
        d = load(self._values, here + 12)
        for column in range(begin, row):
            known = load(self._values, at + LANES * column)
            entry = self._system.origin[row] + LANES * column
            a -= known * self._factor(entry)
            b -= known * self._factor(entry + 1)
            c -= known * self._factor(entry + 2)
            d -= known * self._factor(entry + 3)
        tile = self._system.origin[row] + LANES * row
        a *= self._factor(tile)
        b = (b - a * self._factor(tile + 1)) * self._factor(tile + 5)
        c = (c - a * self._factor(tile + 2) - b * self._factor(tile + 6)) * self._factor(tile + 10)
        d = d - a * self._factor(tile + 3) - b * self._factor(tile + 7) - c * self._factor(tile + 11)
        store(self._values, here, a)
        store(self._values, here + 4, b)
        store(self._values, here + 8, c)
        store(self._values, here + 12, d * self._factor(tile + 15))

    def _multiply(self, first: int, earlier: int) -> None:
        """Multiply the groups that begin with these two vectors."""
        own = self._origin(first)
        other = self._origin(earlier)
        start = max(self._start[first // LANES], self._start[earlier // LANES])
        a = b = c = d = broadcast(0.0)
        for at in range(LANES * start, LANES * self._system.padded, LANES):
            others = load(self._values, other + at)
            a += others * self._values[own + at]
            b += others * self._values[own + at + 1]
            c += others * self._values[own + at + 2]
            d += others * self._values[own + at + 3]
        store(self._products, first * self._count + earlier, a)
        store(self._products, (first + 1) * self._count + earlier, b)
        store(self._products, (first + 2) * self._count + earlier, c)
        store(self._products, (first + 3) * self._count + earlier, d)

    def backward(self) -> None:
        """Apply L⁻ᵀ, as far back as the first row that was `put`."""
        for first in range(0, self._count, LANES):
            start = self._start[first // LANES]
            for row in range(self._system.padded - LANES, start - 1, -LANES):
                self._backward_panel(self._origin(first), row, max(self._system.first[row], start))

    def _backward_panel(self, at: int, row: int, begin: int) -> None:
        here = at + LANES * row
        tile = self._system.origin[row] + LANES * row
        d = load(self._values, here + 12) * self._factor(tile + 15)
        c = (load(self._values, here + 8) - d * self._factor(tile + 11)) * self._factor(tile + 10)
        b = load(self._values, here + 4) - d * self._factor(tile + 7) - c * self._factor(tile + 6)
        b *= self._factor(tile + 5)
        a = load(self._values, here) - d * self._factor(tile + 3) - c * self._factor(tile + 2)
        a = (a - b * self._factor(tile + 1)) * self._factor(tile)
        store(self._values, here, a)
        store(self._values, here + 4, b)
        store(self._values, here + 8, c)
        store(self._values, here + 12, d)
        for column in range(row - 1, begin - 1, -1):
            entry = self._system.origin[row] + LANES * column
            taken = d * self._factor(entry + 3) + c * self._factor(entry + 2)
            taken += b * self._factor(entry + 1) + a * self._factor(entry)
            store(self._values, at + LANES * column, load(self._values, at + LANES * column) - taken)

    def _factor(self, entry: int) -> float:
        return self._system.factor[entry]
