# Compiled by Cython.
"""The model's derivatives on a range of samples, and the normal equations that they make."""

from typing import Final

import cython
import numpy as np

from linestream.solver.core.background.spline import BAND, Background
from linestream.solver.core.components import ComponentList
from linestream.solver.core.numerics.lanes import (
    LANES,
    Lanes,
    broadcast,
    lane,
    lane_sum,
    lane_sums,
    load,
    round_down,
    shifted,
    store,
)
from linestream.solver.core.numerics.primitives import Floats, Indices, fill
from linestream.solver.core.numerics.skyline import Skyline
from linestream.solver.core.records import BROAD, MAX_PARAMETERS, SPIKE, Block, Blocks, Component, array_of
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import Optics

MAX_VALUES: Final = 50_000_000  # under a gigabyte, with room to grow


class Jacobian:
    """All ranges of samples are in whole lanes."""

    optics: Optics
    scan: Samples
    background: Background

    values: Floats
    columns: Blocks  # (components,) in the order of the components
    count: int
    order: Indices  # the components by their last sample: then each overlaps a run of those before it
    coefficient_row: Indices
    work: float  # multiplications so far, which the search's budget is counted in
    _used: int
    _group_row: Indices  # (coefficients,) where the components begin that stand just before each

    def __init__(self, optics: Optics, scan: Samples, background: Background) -> None:
        self.optics = optics
        self.scan = scan
        self.background = background
        self.values = np.zeros(1)
        self.columns = array_of("Block", 1)
        self.order = np.zeros(1, np.intp)
        self.coefficient_row, self._group_row = np.zeros((2, background.size), np.intp)
        self.count = 0
        self.work = 0.0
        self._used = 0

    def evaluate(self, components: ComponentList, low: int, high: int) -> bool:
        """The components' columns at samples `low` to `high`. False if they are too large to hold."""
        if components.count > len(self.columns):
            with cython.gil:
                self.order = np.zeros(2 * components.count, np.intp)
                self.columns = array_of("Block", 2 * components.count)
        self.count = 0
        self._used = 0
        for j in range(components.count):
            if not self._append(components.items[j], low, high):
                return False
        self.work += 8.0 * self._used
        return True

    def _append(self, component: Component, low: int, high: int) -> bool:
        start = self._used
        begin, end = span_of(component, self.optics, self.background, self.scan.negligible)
        begin = min(max(begin, low), high - LANES)
        end = max(min(end, high), begin + LANES)
        self._used += (end - begin) * component.parameters
        if self._used > MAX_VALUES:
            return False
        if self._used > len(self.values):
            with cython.gil:
                self.values = np.concatenate([self.values, np.empty(self._used)])
        write_columns(component, self.optics, self.background, begin, end, self.values, start)
        self.columns[self.count].low = begin
        self.columns[self.count].high = end
        self.columns[self.count].start = start
        self.columns[self.count].columns = component.parameters
        self.columns[self.count].interval = self.background.interval[end - 1]
        self.count += 1
        return True

    def add_curve(self, j: int, area: float, out: Floats) -> None:
        """Adds component j, as evaluated but with this area, to the samples."""
        block = self.columns[j]
        for i in range(block.low, block.high, LANES):
            store(out, i, load(out, i) + area * load(self.values, block.start + i - block.low))

    def arrange(self, system: Skyline, first: int, last: int) -> bool:
        """Lays out the normal equations of the components and of coefficients `first` to `last`."""
        rows = last - first
        for j in range(self.count):
            place = j
            while place > 0 and self.columns[self.order[place - 1]].high > self.columns[j].high:
                self.order[place] = self.order[place - 1]
                place -= 1
            self.order[place] = j
            rows += self.columns[j].columns
        if not system.resize(rows):
            return False
        row: int = 0
        b: int = 0
        for k in range(first, last):
            self._group_row[k] = row
            while b < self.count and self.columns[self.order[b]].interval == k:
                row = self._place_block(system, b, row)
                b += 1
            self.coefficient_row[k] = row
            system.first[row] = self._group_row[max(k - BAND + 1, first)]
            row += 1
        return system.lay_out()

    def _place_block(self, system: Skyline, b: int, row: int) -> int:
        """Returns the next free row."""
        self.columns[self.order[b]].row = row
        block = self.columns[self.order[b]]
        begin = self.columns[self.order[self.first_overlapping(b)]].row
        if self.background.interval[block.low] < block.interval:
            begin = min(begin, self.coefficient_row[self.background.interval[block.low]])
        for own in range(row, row + block.columns):
            system.first[own] = begin
        return row + block.columns

    def first_overlapping(self, b: int) -> int:
        """Both are places in `order`."""
        earliest = b
        while earliest > 0 and self.columns[self.order[earliest - 1]].high > self.columns[self.order[b]].low:
            earliest -= 1
        return earliest

    def accumulate(self, system: Skyline, weight: Floats, residual: Floats) -> None:
        """JᵀWJ and JᵀWr, but for the background's own part."""
        for b in range(self.count):
            block = self.columns[self.order[b]]
            self._multiply_own(system, block, weight, residual)
            for a in range(self.first_overlapping(b), b):
                self._multiply(system, block, self.columns[self.order[a]], weight)
            if block.columns == MAX_PARAMETERS:
                self._multiply_five_by_background(system, block, weight)
            else:
                self._multiply_two_by_background(system, block, weight)
            self.work += (block.high - block.low) * block.columns * (block.columns + BAND)

    def _multiply_own(self, system: Skyline, block: Block, weight: Floats, residual: Floats) -> None:
        """The first two columns with each other and with the residual; then the same for any others."""
        step = block.high - block.low
        at = block.start - block.low
        second = at + step if block.columns > 1 else at
        aa = ab = bb = ar = br = broadcast(0.0)
        for i in range(block.low, block.high, LANES):
            a = load(self.values, at + i)
            b = load(self.values, second + i)
            weighted_a = a * load(weight, i)
            weighted_b = b * load(weight, i)
            aa += weighted_a * a
            ab += weighted_a * b
            bb += weighted_b * b
            ar += weighted_a * load(residual, i)
            br += weighted_b * load(residual, i)
        sums = lane_sums(aa, ab, bb, ar)
        _put(system, block.row, block.row, lane(sums, 0))
        system.vector[block.row] = lane(sums, 3)
        if block.columns > 1:
            _put(system, block.row + 1, block.row, lane(sums, 1))
            _put(system, block.row + 1, block.row + 1, lane(sums, 2))
            system.vector[block.row + 1] = lane_sum(br)
        if block.columns == MAX_PARAMETERS:
            self._multiply_own_shape(system, block, weight, residual)

    def _multiply_own_shape(self, system: Skyline, block: Block, weight: Floats, residual: Floats) -> None:
        step = block.high - block.low
        at = block.start - block.low
        ca = cb = cc = cr = da = db = dc = dd = dr = ea = eb = ec = ed = ee = er = broadcast(0.0)
        for i in range(block.low, block.high, LANES):
            c = load(self.values, at + 2 * step + i) * load(weight, i)
            d = load(self.values, at + 3 * step + i) * load(weight, i)
            ca += c * load(self.values, at + i)
            da += d * load(self.values, at + i)
            cb += c * load(self.values, at + step + i)
            db += d * load(self.values, at + step + i)
            cc += c * load(self.values, at + 2 * step + i)
            dc += d * load(self.values, at + 2 * step + i)
            dd += d * load(self.values, at + 3 * step + i)
            cr += c * load(residual, i)
            dr += d * load(residual, i)
        for i in range(block.low, block.high, LANES):
            e = load(self.values, at + 4 * step + i) * load(weight, i)
            ea += e * load(self.values, at + i)
            eb += e * load(self.values, at + step + i)
            ec += e * load(self.values, at + 2 * step + i)
            ed += e * load(self.values, at + 3 * step + i)
            ee += e * load(self.values, at + 4 * step + i)
            er += e * load(residual, i)
        row = block.row
        sums = lane_sums(ca, cb, cc, cr)
        _put(system, row + 2, row, lane(sums, 0))
        _put(system, row + 2, row + 1, lane(sums, 1))
        _put(system, row + 2, row + 2, lane(sums, 2))
        system.vector[row + 2] = lane(sums, 3)
        _put_four(system, row + 3, row, lane_sums(da, db, dc, dd))
        _put_four(system, row + 4, row, lane_sums(ea, eb, ec, ed))
        sums = lane_sums(ee, dr, er, er)
        _put(system, row + 4, row + 4, lane(sums, 0))
        system.vector[row + 3] = lane(sums, 1)
        system.vector[row + 4] = lane(sums, 2)

    def _multiply(self, system: Skyline, block: Block, earlier: Block, weight: Floats) -> None:
        """Each column of a block with all those of an earlier one at once."""
        low = max(block.low, earlier.low)
        step = earlier.high - earlier.low
        at = earlier.start - earlier.low
        self.work += (earlier.high - low) * block.columns * earlier.columns
        for column in range(block.columns):
            own = block.start + column * (block.high - block.low) - block.low
            row = block.row + column
            a = b = c = d = e = broadcast(0.0)
            if earlier.columns == MAX_PARAMETERS:
                for i in range(low, earlier.high, LANES):
                    weighted = load(self.values, own + i) * load(weight, i)
                    a += weighted * load(self.values, at + i)
                    b += weighted * load(self.values, at + step + i)
                    c += weighted * load(self.values, at + 2 * step + i)
                    d += weighted * load(self.values, at + 3 * step + i)
                    e += weighted * load(self.values, at + 4 * step + i)
                _put_four(system, row, earlier.row, lane_sums(a, b, c, d))
                _put(system, row, earlier.row + 4, lane_sum(e))
                continue
            for i in range(low, earlier.high, LANES):
                weighted = load(self.values, own + i) * load(weight, i)
                a += weighted * load(self.values, at + i)
                b += weighted * load(self.values, at + (earlier.columns - 1) * step + i)
            _put(system, row, earlier.row, lane_sum(a))
            _put(system, row, earlier.row + earlier.columns - 1, lane_sum(b))

    def _multiply_five_by_background(self, system: Skyline, block: Block, weight: Floats) -> None:
        """The lanes are the four coefficients of an interval. After each interval the first is complete."""
        step = block.high - block.low
        at = block.start - block.low
        a = b = c = d = e = broadcast(0.0)
        for k in range(self.background.interval[block.low], min(block.interval + BAND, self.background.size)):
            low, high = self._samples_in(k, block)
            for i in range(low, high):
                weighted = load(self.background.values, BAND * i) * weight[i]
                a += weighted * self.values[at + i]
                b += weighted * self.values[at + step + i]
                c += weighted * self.values[at + 2 * step + i]
                d += weighted * self.values[at + 3 * step + i]
                e += weighted * self.values[at + 4 * step + i]
            row = self.coefficient_row[k]
            if k < block.interval:
                _put(system, block.row, row, lane(a, 0))
                _put(system, block.row + 1, row, lane(b, 0))
                _put(system, block.row + 2, row, lane(c, 0))
                _put(system, block.row + 3, row, lane(d, 0))
                _put(system, block.row + 4, row, lane(e, 0))
            else:
                _put(system, row, block.row, lane(a, 0))
                _put(system, row, block.row + 1, lane(b, 0))
                _put(system, row, block.row + 2, lane(c, 0))
                _put(system, row, block.row + 3, lane(d, 0))
                _put(system, row, block.row + 4, lane(e, 0))
            a = shifted(a)
            b = shifted(b)
            c = shifted(c)
            d = shifted(d)
            e = shifted(e)

    def _multiply_two_by_background(self, system: Skyline, block: Block, weight: Floats) -> None:
        """A single column is taken twice."""
        at = block.start - block.low
        second = at + (block.columns - 1) * (block.high - block.low)
        second_row = block.row + block.columns - 1
        a = b = broadcast(0.0)
        for k in range(self.background.interval[block.low], min(block.interval + BAND, self.background.size)):
            low, high = self._samples_in(k, block)
            for i in range(low, high):
                weighted = load(self.background.values, BAND * i) * weight[i]
                a += weighted * self.values[at + i]
                b += weighted * self.values[second + i]
            row = self.coefficient_row[k]
            _put(system, max(row, block.row), min(row, block.row), lane(a, 0))
            _put(system, max(row, second_row), min(row, second_row), lane(b, 0))
            a = shifted(a)
            b = shifted(b)

    def _samples_in(self, interval: int, block: Block) -> tuple[int, int]:
        if interval > block.interval:
            return 0, 0
        return max(self.background.start[interval], block.low), min(self.background.start[interval + 1], block.high)


def span_of(component: Component, optics: Optics, background: Background, negligible: float) -> tuple[int, int]:
    """The samples that a component of any kind covers."""
    if component.kind <= BROAD:
        return optics.support(component, negligible)
    if component.kind == SPIKE:
        return round_down(component.sample), round_down(component.sample) + LANES
    return background.step_span(component.sample)


def write_columns(
    component: Component, optics: Optics, background: Background, low: int, high: int, out: Floats, start: int
) -> None:
    """Those of a component of any kind, at samples `low` to `high`."""
    if component.kind <= BROAD:
        optics.respond(component, low, high, out, start)
    elif component.kind == SPIKE:
        fill(out, 0.0, start, start + high - low)
        if low <= component.sample < high:
            out[start + component.sample - low] = 1.0
    else:
        background.step_column(component.sample, out, start, low, high)


def _put(system: Skyline, row: int, column: int, value: float) -> None:
    system.matrix[system.origin[row] + LANES * column] = value


def _put_four(system: Skyline, row: int, column: int, values: Lanes) -> None:
    _put(system, row, column, lane(values, 0))
    _put(system, row, column + 1, lane(values, 1))
    _put(system, row, column + 2, lane(values, 2))
    _put(system, row, column + 3, lane(values, 3))
