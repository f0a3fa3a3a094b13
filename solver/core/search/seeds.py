# Compiled by Cython.
"""First guesses at the lines. Most are steps 2 and 3 of the paper: Aᵀu, two substitutions, and the maxima."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import (
    Floats,
    Indices,
    add_scaled,
    apart,
    ceil,
    dot,
    fill,
    first_at,
    sqrt,
)
from linestream.solver.core.records import NARROW
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics
from linestream.solver.core.shape.prior import OUTSIDE

NODES_PER_FWHM: Final = 4
PROMINENCE_REACH: Final = 2  # FWHM on either side
# Sigmas. A prominence is the difference between a maximum and a minimum, so noise alone reaches about 5.
MIN_PROMINENCE: Final = 6.5
FLOOR_REACH: Final = 3.0  # FWHM
MIN_LIT: Final = 0.2  # of a seed's height; in a crowd the floor is far off
JOIN_REACH: Final = 1.5 / NODES_PER_FWHM  # FWHM: a line's maxima in two orders lie within one node of each other
END_LEVEL_REACH: Final = 3 * NODES_PER_FWHM  # bins


class Seeds:
    model: Model
    optics: Optics
    scan: Samples

    # As in `seeder.Seeder`
    edges: Floats
    centres: Floats
    scale: Floats
    nodes: Floats
    low: Indices
    high: Indices
    origin: Indices
    kernel: Floats
    factor: Floats
    band: int
    ringing: Floats
    unit: float
    noise_gain: float

    binned: Floats
    solution: Floats  # z, after `band` zeros that give every row of the factor the same length
    _prominence: Floats

    def __init__(self, model: Model, seeder: Any) -> None:
        self.model = model
        self.optics = model.optics
        self.scan = model.scan
        self.edges = seeder.edges
        self.centres = seeder.centres
        self.scale = seeder.scale
        self.nodes = seeder.nodes
        self.low, self.high, self.origin, self.kernel = seeder.kernel
        self.factor = seeder.factor.ravel()
        self.band = seeder.factor.shape[1] - 1
        self.ringing = seeder.ringing
        self.unit = seeder.unit
        self.noise_gain = seeder.noise_gain
        self.binned = np.zeros(len(seeder.centres))
        self.solution = np.zeros(len(seeder.nodes) + self.band)
        self._prominence = np.zeros(len(seeder.nodes))

    def seed(self, variance: Floats) -> None:
        """From the scan's residual, which is the scan less its steps."""
        self._gather()
        self._level()
        self.regularise()
        self._add_maxima(variance)
        self.model.components.sort()
        self._add_clipped_tops()

    def _gather(self) -> None:
        """The mean of the scan in each of the seeder's bins, interpolated where one is empty."""
        period = self.optics.period
        lap = -period * ceil(-self.edges[0] / period) if period else 0.0
        sample: int = 0
        known: int = -1
        known_place = 0.0
        for k in range(len(self.centres)):
            total = 0.0
            place = 0.0
            count: int = 0
            while sample < self.scan.size and self.optics.x[sample] + lap < self.edges[k + 1]:
                usable = self.scan.valid[sample] or self.scan.clipped[sample]
                if usable and self.optics.x[sample] + lap >= self.edges[k]:
                    total += self.scan.residual[sample]
                    place += self.optics.x[sample] + lap
                    count += 1
                sample += 1
                if period and sample == self.scan.size:
                    sample = 0
                    lap += period
            if count:
                self.binned[k] = total / count
                for gap in range(known + 1, k):
                    share = (place / count - self.centres[gap]) / (place / count - known_place) if known >= 0 else 0.0
                    self.binned[gap] = self.binned[k] + share * (self.binned[max(known, 0)] - self.binned[k])
                known = k
                known_place = place / count
        fill(self.binned, self.binned[known] if known >= 0 else 0.0, known + 1, len(self.centres))

    def _level(self) -> None:
        """Takes off a straight line through the two ends, where a step would ring, and weights the rows."""
        bins = len(self.centres)
        begin: int = 0
        end = bins
        if not self.optics.period:
            begin = min(first_at(self.edges, self.optics.x[0], 1, bins) - 1, bins - 2)
            end = max(first_at(self.edges, self.optics.x[self.scan.size - 1], 0, bins), begin + 2)
        first = self.binned[begin]
        last = self.binned[end - 1]
        for k in range(min(END_LEVEL_REACH, end - begin)):
            first = min(first, self.binned[begin + k])
            last = min(last, self.binned[end - 1 - k])
        rise = (last - first) / (self.centres[end - 1] - self.centres[begin])
        for k in range(bins):
            level = first + rise * (self.centres[k] - self.centres[begin])
            self.binned[k] = (self.binned[k] - level) * self.scale[k] if begin <= k < end else 0.0

    def regularise(self) -> None:
        """z from (αI + AᵀA) z = Aᵀu, the paper's Eq. 6, with u in `binned`."""
        band = self.band
        fill(self.solution, 0.0, 0, band)
        for j in range(len(self.nodes)):
            low = self.low[j]
            projected = dot(self.binned, low, self.kernel, self.origin[j] + low, self.high[j] - low)
            known = dot(self.factor, j * (band + 1), self.solution, j, band)
            self.solution[band + j] = (projected - known) * self.factor[j * (band + 1) + band]
        for j in range(len(self.nodes) - 1, -1, -1):
            self.solution[band + j] *= self.factor[j * (band + 1) + band]
            add_scaled(self.solution, j, -self.solution[band + j], self.factor, j * (band + 1), band)

    def _add_maxima(self, variance: Floats) -> None:
        """Those of z that neither noise nor a neighbour's ringing explains."""
        count = len(self.nodes)
        for j in range(count):
            self._prominence[j] = prominence(self.solution, self.band, count, j, PROMINENCE_REACH * NODES_PER_FWHM)
        for j in range(1, count - 1):
            if not self._prominence[j] or (self.optics.period and not self._is_in_order(self.nodes[j])):
                continue
            sample = self.optics.nearest_sample(self.nodes[j])
            if abs(self.nodes[j] - self.optics.x[sample]) * self.optics.inverse_fwhm[sample] > OUTSIDE:
                continue  # a shared grid reaches beyond the scan
            bar = MIN_PROMINENCE * self.noise_gain * sqrt(variance[sample] / self.optics.density[sample])
            if self._prominence[j] <= bar:
                continue
            for k in range(max(j + 1 - len(self.ringing), 0), min(j + len(self.ringing), count)):
                bar += self._prominence[k] * self.ringing[apart(k, j)]
            if self._prominence[j] > bar and self._is_lit(sample, self._prominence[j] / self.unit):
                spacing = 0.5 * (self.nodes[j + 1] - self.nodes[j - 1])
                position = self.nodes[j] + spacing * _vertex(self.solution, self.band + j)
                self._add(position, self._prominence[j] / self.unit)

    def _is_in_order(self, position: float) -> bool:
        """The grid does not repeat with the orders, so a line at the join has its maxima on either side by chance."""
        if not -JOIN_REACH <= position < self.optics.period + JOIN_REACH:
            return False
        for j in range(self.model.components.count if position > self.optics.period - JOIN_REACH else 0):
            if abs(self.optics.offset(self.model.components.items[j].position, position)) < JOIN_REACH:
                return False
        return True

    def _is_lit(self, sample: int, height: float) -> bool:
        """A wrong shape rings more than the calibrated one, but no line stands where the scan is at its floor."""
        low, high = self.optics.span(self.optics.x[sample], FLOOR_REACH / self.optics.inverse_fwhm[sample])
        lowest = self.scan.residual[sample]
        for i in range(low, high):
            lowest = min(lowest, self.scan.residual[i]) if self.scan.valid[i] else lowest
        return self.scan.residual[sample] - lowest > MIN_LIT * height or not self.scan.valid[sample]

    def _add(self, position: float, height: float) -> None:
        fwhm = 1 / self.optics.inverse_fwhm[self.optics.nearest_sample(position)]
        self.model.shape.add(self.model.components, NARROW, position, height * fwhm / self.optics.peak)

    def _add_clipped_tops(self) -> None:
        """The corners of a flat top look like two lines, so each top starts as one line at its centre."""
        begin: int = 0
        for end in range(self.scan.size + 1 if self.scan.clipped_count else 0):
            if end < self.scan.size and self.scan.clipped[end]:
                continue
            if end > begin + 1:
                centre = 0.5 * (self.optics.x[begin] + self.optics.x[end - 1])
                length = (self.optics.x[end - 1] - self.optics.x[begin]) * self.optics.inverse_fwhm[begin]
                half = 0.5 * (length + 1) / self.optics.inverse_fwhm[begin]
                for j in range(self.model.components.first_from(centre + half) - 1, -1, -1):
                    if self.model.components.items[j].position <= centre - half:
                        break
                    self.model.components.remove(j)
                self._add(centre, self.scan.values[begin] * (1 + length * length))
                self.model.components.sort()
            begin = end + 1


def prominence(values: Floats, start: int, count: int, j: int, reach: int) -> float:
    """0 unless values[start + j] is a maximum; then its height over the higher of the lowest points on either side.

    Each side ends after `reach` values, or where it rises over the maximum.
    """
    top = values[start + j]
    if not (0 < j < count - 1 and values[start + j - 1] < top >= values[start + j + 1]):
        return 0.0
    base = -1e300
    for direction in range(-1, 2, 2):
        lowest = top
        k = j + direction
        while 0 <= k < count and apart(k, j) <= reach and values[start + k] <= top:
            lowest = min(lowest, values[start + k])
            k += direction
        base = max(base, lowest)
    return top - base


def _vertex(values: Floats, at: int) -> float:
    """Of the parabola through a maximum and its neighbours, in steps from it."""
    return 0.5 * (values[at + 1] - values[at - 1]) / (2 * values[at] - values[at - 1] - values[at + 1])
