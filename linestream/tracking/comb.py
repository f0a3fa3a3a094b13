# Compiled by Cython.
"""Fits an evenly spaced comb to a laser's modes."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.primitives import Floats, floor, quantile, sqrt
from linestream.tracking.line_table import LineTable

ON_GRID: Final = 0.1  # of a spacing; at random, one gap in five would come so near to a multiple
# Of the orders that a comb spans. Any lines at all lie on a comb that is fine enough.
MIN_OCCUPIED: Final = 0.5
UNEVEN_SIGMAS: Final = 4.0  # of χ²'s own scatter


class Comb:
    """The spacing is the slope of the modes' positions against their orders."""

    spacing: float  # 0 if every comb through the modes leaves most of its orders empty
    scatter: float  # the sigma that their departures from the comb give it; 0 if their errors explain them
    gradient: dict[tuple[int, str], float]  # of the spacing

    _count: int
    _places: Floats  # (modes,) from the first, and later from their mean
    _orders: Floats
    _weights: Floats
    _gaps: Floats

    def __init__(self) -> None:
        self._places, self._orders, self._weights, self._gaps = np.zeros((4, 1))

    def fit(self, lines: LineTable, rising: list[int]) -> Any:
        """Fit two or more modes, which are given by their indices."""
        self._count = len(rising)
        if self._count > len(self._places):
            self._places, self._orders, self._weights, self._gaps = np.zeros((4, 2 * self._count))
        modes = self._from_widest_gap(lines, rising) if lines.period else rising
        first: int = modes[0]
        for k in range(self._count):
            mode: int = modes[k]
            self._places[k] = lines.folded(lines.position[mode] - lines.position[first])
            self._weights[k] = (lines.sigma[first] / lines.sigma[mode]) ** 2
            if k:
                self._gaps[k - 1] = self._places[k] - self._places[k - 1]
        self.spacing, self.scatter, self.gradient = 0.0, 0.0, {}
        if self._number_orders():
            spread: float = self._regress(lines.sigma[first])
            for k in range(self._count):
                self.gradient[modes[k], "position"] = self._weights[k] * self._orders[k] / spread

    def _from_widest_gap(self, lines: LineTable, rising: list[int]) -> list[int]:
        """The comb ends at the widest gap, wherever in the free spectral range that is."""
        places = [lines.position[mode] for mode in rising[self._count - 1 :] + rising]
        gaps = [lines.folded(places[k + 1] - places[k]) for k in range(self._count)]
        start = gaps.index(max(gaps))
        return rising[start:] + rising[:start]

    def _number_orders(self) -> bool:
        """Step by the median gap, or by a smaller one if only that has all the others as its multiples.

        Return whether any of these fills enough of its orders.
        """
        chosen = 0.0
        count = self._count - 1
        for choice in range(3):
            rank = count // (2 * choice + 2) if choice < 2 else 0
            step = quantile(self._gaps, count, rank / max(count - 1, 1))
            if step and self._count >= MIN_OCCUPIED * (self._places[self._count - 1] / step + 1 - ON_GRID):
                if self._number_by(step) < ON_GRID:
                    return True
                chosen = chosen or step
        if chosen:
            self._number_by(chosen)
        return chosen > 0

    def _number_by(self, step: float) -> float:
        """Round each gap to whole steps, and return the most by which that changes one."""
        worst = 0.0
        self._orders[0] = 0.0
        for k in range(1, self._count):
            steps = (self._places[k] - self._places[k - 1]) / step
            self._orders[k] = self._orders[k - 1] + floor(steps + 0.5)
            worst = max(worst, abs(steps - floor(steps + 0.5)))
        return worst

    def _regress(self, sigma: float) -> float:
        """Set `spacing` and `scatter`, where a weight of 1 stands for `sigma`. Return the orders' sum of squares."""
        self._centre(self._places)
        self._centre(self._orders)
        spread, moment, chi2 = 0.0, 0.0, 0.0
        for k in range(self._count):
            spread += self._weights[k] * self._orders[k] ** 2
            moment += self._weights[k] * self._orders[k] * self._places[k]
        self.spacing = moment / spread
        for k in range(self._count):
            chi2 += self._weights[k] * ((self._places[k] - self.spacing * self._orders[k]) / sigma) ** 2
        freedom = max(self._count - 2.0, 1.0)
        if chi2 > freedom + UNEVEN_SIGMAS * sqrt(2 * freedom):
            self.scatter = sigma * sqrt(chi2 / freedom / spread)
        return spread

    def _centre(self, values: Floats) -> None:
        total, moment = 0.0, 0.0
        for k in range(self._count):
            total += self._weights[k]
            moment += self._weights[k] * values[k]
        for k in range(self._count):
            values[k] -= moment / total
