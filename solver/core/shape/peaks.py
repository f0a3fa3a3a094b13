# Compiled by Cython.
"""Finds the peaks of a scan from its samples alone, by their prominence at each scale.

They seed the search, and a line that accounts for an obvious peak pays no penalty. So no error of shape, however large,
makes such a line cheaper to omit.
"""

from typing import Final

import numpy as np

from linestream.solver.core.numerics.primitives import Floats, Indices, apart
from linestream.solver.core.records import BROAD, Component, Peak, Peaks, array_of
from linestream.solver.core.scan.matched_filter import CELLS_PER_FWHM, MatchedFilter
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics, width_of

REACH: Final = 8  # cells on either side in which a peak's bases are sought
MAX_WIDTH: Final = 6.4  # cells; a wider peak is one of a coarser scale, or the crest of the background
# In sigmas. A prominence is the difference between a maximum and a minimum, so noise alone reaches about 5.
MIN_PROMINENCE: Final = 6.0
MIN_COARSE_PROMINENCE: Final = 4.5  # where lines that are missing would spoil the estimate of the noise
OBVIOUS_PROMINENCE: Final = 10.0
MAX_OWN_NOISE: Final = 9.0  # variances of its base; a peak's own noise, however large, does not hide it
SHARE: Final = 1 / 3  # of a peak's height or width; a line or a finer peak with more than this accounts for it
NONE: Final = -1


class PeakFinder:
    peaks: Peaks  # from the finest scale to the coarsest
    count: int
    _optics: Optics
    _scan: Samples
    _cells: MatchedFilter
    _widest: float  # FWHM
    _quietest: float  # the least variance of any sample
    _narrow: Indices  # (samples,) the obvious peak whose upper half covers each: the first that was found, and the last
    _wide: Indices
    _level: Floats  # (cells,) the mean of the samples at the present scale
    _place: Floats
    _filled: Floats  # the mean number of samples in a cell

    def __init__(self, optics: Optics, scan: Samples, cells: MatchedFilter, widest: float) -> None:
        self._optics = optics
        self._scan = scan
        self._cells = cells
        self._widest = widest
        self.peaks = array_of("Peak", 3 * cells.cells // 2 + 16)
        self._narrow, self._wide = np.full((2, scan.size), NONE, np.intp)
        self._level, self._place, self._filled = np.zeros((3, cells.cells))

    def find(self, variance: Floats) -> None:
        """Each scale after the first is smoothed once more, and each after the second has half as many cells."""
        self.count = 0
        self._quietest = variance[0]
        for i in range(self._scan.size):
            self._quietest = min(self._quietest, variance[i])
            self._narrow[i] = self._wide[i] = NONE
        cells = self._average_cells()
        stride: int = 1
        averaged = 1.0
        while cells > 2 and stride * REACH < 2 * self._widest * CELLS_PER_FWHM:
            for k in range(1, cells - 1):
                if self._level[k - 1] < self._level[k] >= self._level[k + 1]:
                    self._consider(k, cells, stride, averaged, variance)
            step: int = 2 if averaged > 1 else 1
            cells = self._smooth(cells, step)
            stride *= step
            averaged = 8 / 3 * stride

    def peak_of(self, line: Component) -> int:
        """Returns the obvious peak that a line accounts for, or NONE."""
        if line.kind > BROAD:
            return NONE
        sample = self._optics.nearest_sample(line.position)
        if self._accounts_for(line, self._wide[sample]):
            return self._wide[sample]
        return self._narrow[sample] if self._accounts_for(line, self._narrow[sample]) else NONE

    def is_narrow_peak(self, sample: int, band: Peak) -> bool:
        """Returns whether a sample lies on a peak of its own, on top of a band."""
        return self._narrow[sample] != NONE and self.peaks[self._narrow[sample]].width < SHARE * band.width

    def _accounts_for(self, line: Component, index: int) -> bool:
        if index == NONE:
            return False
        fits = SHARE * self.peaks[index].width < width_of(line) < max(self.peaks[index].width, line.fwhm) / SHARE
        height = self._optics.height(line) / self.peaks[index].height
        return fits and height > SHARE and (line.kind != BROAD or height < 1 / SHARE)

    def _average_cells(self) -> int:
        """Leaves out the cells that have no sample, and returns how many remain."""
        cells: int = 0
        for k in range(self._cells.cells):
            count = 0.0
            total = 0.0
            place = 0.0
            for i in range(self._cells.start[k], self._cells.start[k + 1]):
                count += self._scan.fit_mask[i]
                total += self._scan.fit_mask[i] * self._scan.values[i]
                place += self._scan.fit_mask[i] * self._optics.x[i]
            if count:
                self._level[cells] = total / count
                self._place[cells] = place / count
                self._filled[cells] = count
                cells += 1
        return cells

    def _smooth(self, cells: int, step: int) -> int:
        _binomial(self._level, cells, step)
        _binomial(self._place, cells, step)
        return _binomial(self._filled, cells, step)

    def _consider(self, top: int, cells: int, stride: int, averaged: float, variance: Floats) -> None:
        left = self._base(top, -1, cells)
        right = self._base(top, 1, cells)
        height = self._level[top] - max(self._level[left], self._level[right])
        if height * height * averaged * self._filled[top] < MIN_COARSE_PROMINENCE**2 * self._quietest:
            return
        sample = self._optics.nearest_sample(self._place[top])
        base = self._optics.nearest_sample(self._place[left if self._level[left] > self._level[right] else right])
        noise = min(variance[sample], MAX_OWN_NOISE * variance[base])
        evidence = height * height * averaged * self._filled[top] / noise
        coarse = self._optics.density[sample] < CELLS_PER_FWHM
        if not evidence > (MIN_COARSE_PROMINENCE if coarse else MIN_PROMINENCE) ** 2:
            return
        low = self._crossing(top, -1, self._level[top] - 0.5 * height)
        high = self._crossing(top, 1, self._level[top] - 0.5 * height)
        spacing = 0.5 * (self._place[top + 1] - self._place[top - 1])
        too_wide = high - low > min(MAX_WIDTH * spacing, self._widest / self._optics.inverse_fwhm[sample])
        on_an_edge = stride > 1 and height < SHARE * (self._level[top] - min(self._level[left], self._level[right]))
        if too_wide or on_an_edge:
            return
        begin = min(self._optics.first_sample(low), sample)
        end = max(self._optics.first_sample(high), sample + 1)
        index = self.count
        self.count += 1
        self.peaks[index].position = 0.5 * (low + high)
        self.peaks[index].width = high - low
        self.peaks[index].height = height
        self.peaks[index].left = self._place[left]
        self.peaks[index].right = self._place[right]
        self.peaks[index].reach = 0.5 * averaged / stride * spacing
        self.peaks[index].distinct = self._is_distinct(begin, end, high - low, height)
        if self.peaks[index].distinct and evidence > OBVIOUS_PROMINENCE**2:
            for i in range(begin, end):
                if self._narrow[i] == NONE or self.peaks[self._narrow[i]].width > SHARE * (high - low):
                    self._narrow[i] = index
                self._wide[i] = index

    def _is_distinct(self, begin: int, end: int, width: float, height: float) -> bool:
        """Returns whether a peak on these samples is more than the obvious peaks of finer scales, smoothed."""
        inner: int = NONE
        for i in range(begin, end):
            if self._wide[i] != NONE and self._wide[i] != inner != NONE:
                return False
            inner = max(inner, self._wide[i])
        return inner == NONE or self.peaks[inner].width * self.peaks[inner].height < SHARE * width * height

    def _base(self, top: int, direction: int, cells: int) -> int:
        """Returns the lowest cell on one side, up to REACH or to a cell that is higher than the top."""
        lowest = top
        k = top + direction
        while 0 <= k < cells and apart(k, top) <= REACH and self._level[k] <= self._level[top]:
            lowest = k if self._level[k] < self._level[lowest] else lowest
            k += direction
        return lowest

    def _crossing(self, top: int, direction: int, level: float) -> float:
        """Returns the position on one side at which the cells fall to a level, which lies above that side's base."""
        k = top + direction
        while self._level[k] > level:
            k += direction
        share = (level - self._level[k]) / (self._level[k - direction] - self._level[k])
        return self._place[k] + share * (self._place[k - direction] - self._place[k])


def _binomial(values: Floats, count: int, step: int) -> int:
    """Smooths in place by 1, 2, 1 and keeps every `step`-th value. Returns how many that leaves."""
    before = values[0]
    kept: int = 0
    k: int = 0
    while k < count:
        smoothed = 0.25 * (before + 2 * values[k] + values[min(k + 1, count - 1)])
        before = values[min(k + step - 1, count - 1)]
        values[kept] = smoothed
        kept += 1
        k += step
    return kept
