"""Forced photometry: the areas of lines at stated places, as if they had been part of a scan's final fit.

With that fit's Jacobian J, weights W, residual r, gradient g and normal matrix H = LLᵀ, a line of profile k has the
projection z = L⁻¹JᵀWk. The areas of several solve S a = t, where S = kᵀWk − zᵀz and t = kᵀWr − zᵀL⁻¹g, and their
covariance is S⁻¹. So the background, the neighbours and their shapes all give way as they would in the fit itself.
"""

from typing import Any, Final

import numpy as np

from linestream.solver.refine.background import BAND, Background
from linestream.solver.refine.components import ComponentList
from linestream.solver.refine.jacobian import span_of, write_columns
from linestream.solver.refine.kernel import NARROW_WING_LOSS, Optics, width_of
from linestream.solver.refine.primitives import Floats, Indices, add_scaled, clamp, dot, fill, floor, isfinite, sqrt
from linestream.solver.refine.records import (
    BROAD,
    MOST_PARAMETERS,
    NARROW,
    POSITION,
    SKEW,
    SPIKE,
    STRETCH,
    WINGS,
    Component,
)
from linestream.solver.refine.report import BLENDED, BLENDING_GAP, CORE_REACH, EDGE, MASKED, STUDENT
from linestream.solver.refine.skyline import Skyline

# Of a profile's peak. What lies beyond holds under a thousandth of the information on a Lorentzian's area.
PROFILE_CUT: Final = 0.005
# A place is not measured if the fit could take up all but this share of a line there: the rest may be rounding.
LEAST_RETAINED: Final = 1e-7
LEAST_NOISE_SHARE: Final = 1e-4  # of a variance; the subtraction that gives it is no more exact


class ForcedFit:
    """For one axis and one thread."""

    _name_flags: Any
    _optics: Optics
    _background: Background
    _system: Skyline  # the fit's
    _joint: Skyline  # S
    _components: ComponentList
    _component_bytes: Any
    _index_bytes: int
    _negligible: float
    _widening: float
    _numbers: Floats  # as `Remainder.export` lays them out
    _low: Indices  # (components,) the samples that each covers
    _high: Indices

    _places: ComponentList  # a line of unit area at each; its `row` is the first at which z is not zero
    _profiles: Floats  # k for each place in turn
    _origin: Indices  # (places,) k's value at sample i is _profiles[_origin + i]
    _first: Indices  # (places,) the samples that k covers
    _last: Indices
    _projections: Floats  # (places + 1, rows): z for each, and then L⁻¹g
    _noise_share: Floats  # (places,) of the variance
    _columns: Floats
    _samples: Floats
    _coefficients: Floats
    _solution: Floats

    def __init__(self, tables: Any, basis: Any, name_flags: Any) -> None:
        """`name_flags` turns the bits of `report.LINE_FLAGS` into their names."""
        self._name_flags = name_flags
        self._optics = Optics(tables)
        self._background = Background(basis)
        self._system = Skyline()
        self._joint = Skyline()
        self._components = ComponentList(16)
        self._component_bytes = memoryview(self._components.array.view(np.uint8))
        self._index_bytes = np.dtype(np.intp).itemsize
        self._places = ComponentList(16)
        self._low, self._high, self._origin, self._first, self._last = np.zeros((5, 1), np.intp)
        self._numbers, self._profiles, self._projections, self._noise_share, self._solution = np.zeros((5, 1))
        self._columns = np.empty(MOST_PARAMETERS * self._optics.padded)
        self._samples = np.empty(self._optics.padded)
        self._coefficients = np.zeros(self._background.size + BAND)

    def load(self, factor: Any, remainder: Any) -> Any:
        """Takes up one scan's fit, from `Reporter.export` and `Remainder.export`."""
        packed, self._negligible, noise_freedom, self._numbers = remainder
        freedom: float = noise_freedom
        self._widening = 1 + STUDENT / max(freedom, 4.0) if freedom else 1.0
        first, entries = factor
        self._system.resize(len(first) // self._index_bytes)
        _overwrite(self._system.first, first)
        if not self._system.lay_out():
            raise MemoryError
        _overwrite(self._system.factor, entries)
        count: int = len(packed) // self._components.array.itemsize
        if count > len(self._components.items):
            self._components.reserve(count)
            self._component_bytes = memoryview(self._components.array.view(np.uint8))
        self._component_bytes[: len(packed)] = packed
        self._components.count = count
        if count > len(self._low):
            self._low, self._high = np.zeros((2, 2 * count), np.intp)
        if self._system.padded > len(self._solution):
            self._solution = np.zeros(2 * self._system.padded)
        for j in range(count):
            self._low[j], self._high[j] = span_of(
                self._components.items[j], self._optics, self._background, self._negligible
            )

    def measure(self, positions: Any, origin: float, unit: float, unit_area: float) -> Any:
        """For each true position, origin + unit · x: a `photometry.Forced`, or None if the scan does not tell."""
        count: int = len(positions)
        if count > len(self._origin):
            self._origin, self._first, self._last = np.zeros((3, count), np.intp)
            self._noise_share = np.zeros(count)
        if (count + 1) * self._system.padded > len(self._projections):
            self._projections = np.zeros(2 * (count + 1) * self._system.padded)
        self._places.reserve(count)
        self._places.count = count
        room: int = 0
        for p in range(count):
            position: float = positions[p]
            room = self._place(p, (position - origin) / unit, room)
        if room > len(self._profiles):
            self._profiles = np.zeros(2 * room)
        self._solve()
        measured: Any = [None] * count
        for p in range(count):
            area = unit_area * self._whole_area(self._places.items[p])
            intensity = area * self._joint.solution[p]
            sigma = area * self._widening * sqrt(self._joint.variance(p))
            if sigma > 0 and isfinite(intensity + sigma):
                flags = self._name_flags(self._flags(p))
                measured[p] = (intensity, sigma, sigma * sqrt(self._noise_share[p]), flags)
        return measured

    def correlation(self, first: int, second: int) -> float:
        """Of two areas that the last call of `measure` gave."""
        covariance = self._joint.inverse[self._joint.entry(first, second)]
        return covariance / sqrt(self._joint.variance(first) * self._joint.variance(second))

    def variance(self, rows: Any, factors: Any) -> Any:
        """Of a sum of the fit's own parameters, each times its factor."""
        size = self._system.size
        fill(self._solution, 0.0, 0, self._system.padded)
        start: int = size
        for k in range(len(rows)):
            row: int = rows[k]
            if not 0 <= row < size:
                raise IndexError(row)
            self._solution[row] += factors[k]
            start = min(start, row)
        return self._system.forward(self._solution, 0, start)

    def _place(self, p: int, position: float, room: int) -> int:
        """Gives a place the shape that is usual at the nearest line. Returns the room that profiles take so far."""
        if self._optics.period:
            position -= self._optics.period * floor(clamp(position / self._optics.period, -1e9, 1e9))
        self._places.items[p].kind = NARROW
        self._places.items[p].parameters = POSITION + 1
        self._places.items[p].area = 1.0
        self._places.items[p].position = position
        self._places.items[p].sample = self._optics.nearest_sample(position)
        self._places.items[p].fwhm = 1 / self._optics.inverse_fwhm[self._places.items[p].sample]
        self._places.items[p].stretch = 0.0
        self._places.items[p].wings = 0.0
        self._places.items[p].skew = 0.0
        nearest = self._nearest_line(position)
        if nearest >= 0 and self._components.items[nearest].parameters > STRETCH:
            line = self._components.items[nearest]
            self._places.items[p].stretch = line.usual_stretch.mean
            self._places.items[p].wings = line.usual_wings.mean
            self._places.items[p].skew = line.usual_skew.mean
            if line.usual_stretch.mean or line.usual_wings.mean or line.usual_skew.mean:
                self._places.items[p].parameters = MOST_PARAMETERS
        place = self._places.items[p]
        low, high = self._optics.support(place, PROFILE_CUT * self._optics.height(place))
        if abs(self._optics.offset(self._optics.x[place.sample], position)) > width_of(place):
            high = low  # past an end, or in a gap
        self._first[p] = low
        self._last[p] = high
        self._origin[p] = room - low
        return room + high - low

    def _nearest_line(self, position: float) -> int:
        """Of the first on either side; -1 if there is none."""
        right = self._components.first_from(position)
        left = right - 1
        while right < self._components.count and self._components.items[right].kind > BROAD:
            right += 1
        while left >= 0 and self._components.items[left].kind > BROAD:
            left -= 1
        if left < 0 or right == self._components.count:
            return left if right == self._components.count else right
        is_left = 2 * position < self._components.items[left].position + self._components.items[right].position
        return left if is_left else right

    def _whole_area(self, place: Component) -> float:
        return self._optics.area_in_one_order(place) * (1 - NARROW_WING_LOSS * place.wings)

    def _solve(self) -> None:
        size = self._optics.padded
        rows = self._system.padded
        pulled = self._places.count * rows
        for row in range(rows):
            self._projections[pulled + row] = self._numbers[3 * size + self._background.size + row]
        self._system.forward(self._projections, pulled, 0)
        self._joint.dense(self._places.count)
        for p in range(self._places.count):
            low = self._first[p]
            count = self._last[p] - low
            has_neighbour = self._project(p)
            start = self._places.items[p].row
            own = p * rows + start
            self._joint.vector[p] = dot(self._samples, low, self._numbers, size + low, count)
            self._joint.vector[p] -= dot(self._projections, own, self._projections, pulled + start, rows - start)
            for other in range(p + 1):
                self._joint.add(p, other, self._overlap(p, other))
            information = self._joint.diagonal(p)
            self._noise_share[p] = 1.0
            if not information > LEAST_RETAINED * dot(self._samples, low, self._profiles, self._origin[p] + low, count):
                self._joint.add(p, p, -information)  # the factor then holds it still, with a variance of 0
            elif has_neighbour:
                self._noise_share[p] = clamp(1 - self._from_shapes(p) / information, LEAST_NOISE_SHARE, 1.0)
        self._joint.factorise()
        self._joint.solve()
        self._joint.invert()

    def _project(self, p: int) -> bool:
        """Sets k and z, and leaves Wk in `_samples`. Returns whether a line of uncertain shape reaches the place."""
        low = self._first[p]
        high = self._last[p]
        rows = self._system.padded
        at = p * rows
        start = rows
        fill(self._projections, 0.0, at, at + rows)
        self._optics.respond(self._places.items[p], low, high, self._columns, 0)
        for i in range(low, high):
            self._profiles[self._origin[p] + i] = self._columns[i - low]
            self._samples[i] = self._numbers[i] * self._columns[i - low]
        first, last = self._background.touching(low, high)
        if high > low:
            fill(self._columns, 1.0, low, high)
            self._background.multiply(self._columns, self._samples, low, high, self._coefficients, 0)
        for k in range(first, last if high > low else first):
            row = self._coefficient_row(k)
            self._projections[at + row] = self._coefficients[k]
            start = min(start, row)
        has_neighbour = False
        for j in range(self._components.count):
            begin = max(self._low[j], low)
            count = min(self._high[j], high) - begin
            if count > 0:
                component = self._components.items[j]
                write_columns(component, self._optics, self._background, begin, begin + count, self._columns, 0)
                for parameter in range(component.parameters):
                    product = dot(self._columns, parameter * count, self._samples, begin, count)
                    self._projections[at + component.row + parameter] = product
                start = min(start, component.row)
                has_neighbour |= component.parameters > STRETCH
        self._places.items[p].row = start
        self._system.forward(self._projections, at, start)
        return has_neighbour

    def _coefficient_row(self, k: int) -> int:
        return floor(self._numbers[3 * self._optics.padded + k])

    def _overlap(self, p: int, other: int) -> float:
        """An entry of S, while `_samples` holds p's Wk."""
        low = max(self._first[p], self._first[other])
        count = min(self._last[p], self._last[other]) - low
        rows = self._system.padded
        start = max(self._places.items[p].row, self._places.items[other].row)
        taken_up = dot(self._projections, p * rows + start, self._projections, other * rows + start, rows - start)
        return dot(self._samples, low, self._profiles, self._origin[other] + low, count) - taken_up

    def _from_shapes(self, p: int) -> float:
        """The part of S's diagonal that stands for the neighbours' errors of shape, which are the same in each scan.

        With u = H⁻¹JᵀWk, that diagonal is the weighted square of k − Ju, plus what the priors charge for u.
        """
        low = self._first[p]
        high = self._last[p]
        self._backward(p)
        for i in range(low, high):
            self._samples[i] = self._profiles[self._origin[p] + i]
        first, last = self._background.touching(low, high)
        for k in range(first, last):
            self._coefficients[k] = self._solution[self._coefficient_row(k)]
        self._background.add_curve(self._coefficients, 0, -1.0, self._samples, low, high)
        total = 0.0
        for j in range(self._components.count):
            begin = max(self._low[j], low)
            count = min(self._high[j], high) - begin
            if count > 0:
                component = self._components.items[j]
                write_columns(component, self._optics, self._background, begin, begin + count, self._columns, 0)
                for parameter in range(component.parameters):
                    factor = -self._solution[component.row + parameter]
                    add_scaled(self._samples, begin, factor, self._columns, parameter * count, count)
                if component.kind == NARROW and component.parameters > STRETCH:
                    total += self._solution[component.row + STRETCH] ** 2 / component.usual_stretch.variance
                    total += self._solution[component.row + WINGS] ** 2 / component.usual_wings.variance
                    total += self._solution[component.row + SKEW] ** 2 / component.usual_skew.variance
        for i in range(low, high):
            weight = self._numbers[i]
            total += weight * self._samples[i] ** 2 * (1 - weight * self._numbers[2 * self._optics.padded + i])
        return total

    def _backward(self, p: int) -> None:
        """Puts u into `_solution`, as far back as z reaches."""
        rows = self._system.padded
        start = self._places.items[p].row
        for row in range(rows):
            self._solution[row] = self._projections[p * rows + row]
        self._system.backward(self._solution, 0, start)

    def _flags(self, p: int) -> int:
        place = self._places.items[p]
        width = width_of(place)
        flags: int = 0
        for j in range(self._components.count):
            if self._high[j] <= self._first[p] or self._low[j] >= self._last[p]:
                continue
            other = self._components.items[j]
            gap = abs(self._optics.offset(other.position, place.position))
            if other.kind <= BROAD and gap < BLENDING_GAP * max(width, width_of(other)):
                flags |= BLENDED
            elif other.kind == SPIKE and gap < CORE_REACH * width:
                flags |= MASKED
        for q in range(self._places.count):
            gap = abs(self._optics.offset(self._places.items[q].position, place.position))
            flags |= BLENDED if q != p and gap < BLENDING_GAP * width else 0
        for i in range(self._first[p], min(self._last[p], self._optics.size)):
            if (
                not self._numbers[i]
                and abs(self._optics.offset(self._optics.x[i], place.position)) < CORE_REACH * width
            ):
                flags |= MASKED
        to_end = min(place.position, self._optics.x[self._optics.size - 1] - place.position)
        return flags | (EDGE if to_end < width and not self._optics.period else 0)


def _overwrite(array: Any, content: Any) -> Any:
    """Its first bytes. Just after a solve, NumPy's code has left the cache and is slower."""
    memoryview(array).cast("B")[: len(content)] = content
