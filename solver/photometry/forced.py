# Compiled by Cython.
"""Forced photometry: the areas of lines at stated places, as if they had been part of a scan's final fit.

With that fit's Jacobian J, weights W, residual r, gradient g and normal matrix H = LLᵀ, a line of profile k has the
projection z = L⁻¹JᵀWk. The areas of several solve S a = t, where S = kᵀWk − zᵀz and t = kᵀWr − zᵀL⁻¹g, and their
covariance is S⁻¹. So the background, the neighbours and their shapes all give way as they would in the fit itself.
"""

from typing import Any, Final

import numpy as np

from linestream.solver.core.background.spline import BAND, Background
from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.jacobian import write_columns
from linestream.solver.core.numerics.primitives import (
    Floats,
    Indices,
    add_scaled,
    clamp,
    dot,
    fill,
    floor,
    isfinite,
    sqrt,
)
from linestream.solver.core.numerics.skyline import Skyline
from linestream.solver.core.records import (
    BROAD,
    LOG_WIDTH,
    MAX_PARAMETERS,
    NARROW,
    POSITION,
    SKEW,
    SPIKE,
    WINGS,
    Component,
)
from linestream.solver.core.report import BLENDED, BLENDING_GAP, CORE_REACH, EDGE, MASKED
from linestream.solver.core.shape.kernel import NARROW_WING_LOSS, Optics, width_of
from linestream.solver.photometry.kept_fit import KeptFit
from linestream.solver.photometry.projections import Projections
from linestream.solver.refiner import LINE_FLAG_NAMES

# Of a profile's peak. What lies beyond holds under a thousandth of the information on a Lorentzian's area.
PROFILE_CUT: Final = 0.005
# A place is not measured if the fit could take up all but this share of a line there: the rest may be rounding.
MIN_RETAINED: Final = 1e-7
MIN_NOISE_SHARE: Final = 1e-4  # of a variance; the subtraction that gives it is no more exact
UNKNOWN: Final = -1.0  # a share that is still to be worked out
GRADIENT: Final = 0  # among the projections, where place p follows as p + 1


class ForcedFit:
    """Measures lines at stated places. It serves one axis and one thread."""

    _optics: Optics
    _background: Background
    _fit: KeptFit
    _joint: Skyline  # S

    _places: ComponentList  # a line of unit area at each
    _profiles: Floats  # k for each place in turn
    _origin: Indices  # (places,) k's value at sample i is _profiles[_origin + i]
    _first: Indices  # (places,) the samples that k covers
    _last: Indices
    _projections: Projections  # L⁻¹g, and z for each place
    _alone: Floats  # (places,) kᵀWk
    _noise_share: Floats  # (places,) of the variance
    _columns: Floats
    _samples: Floats
    _coefficients: Floats

    def __init__(self, fit: KeptFit, tables: Any, basis: Any) -> None:
        self._optics = Optics(tables)
        self._background = Background(basis)
        self._fit = fit
        self._joint = Skyline()
        self._places = ComponentList(16)
        self._origin, self._first, self._last = np.zeros((3, 1), np.intp)
        self._profiles, self._alone, self._noise_share = np.zeros((3, 1))
        self._projections = Projections(fit.system)
        self._columns = np.empty(MAX_PARAMETERS * self._optics.padded)
        self._samples = np.empty(self._optics.padded)
        self._coefficients = np.zeros(self._background.size + BAND)

    def measure(self, positions: Any, origin: float, unit: float, unit_area: float) -> list[Any]:
        """Return a `photometer.Forced` for each true position, origin + unit · x, or None if the scan does not tell."""
        count: int = len(positions)
        if count > len(self._origin):
            self._origin, self._first, self._last = np.zeros((3, count), np.intp)
            self._alone, self._noise_share = np.zeros((2, count))
        self._projections.clear(count + 1)
        self._places.reserve(count)
        self._places.count = count
        room: int = 0
        for p in range(count):
            position: float = positions[p]
            room = self._place(p, (position - origin) / unit, room)
        if room > len(self._profiles):
            self._profiles = np.zeros(2 * room)
        self._solve()
        measured: list[Any] = [None] * count
        for p in range(count):
            area = unit_area * self._whole_area(self._places.items[p])
            intensity = area * self._joint.solution[p]
            sigma = area * self._fit.widening * sqrt(self._joint.variance(p))
            if sigma > 0 and isfinite(intensity + sigma):
                flags = LINE_FLAG_NAMES[self._flags(p)]
                measured[p] = (intensity, sigma, sigma * sqrt(self._noise_share[p]), flags)
        return measured

    def correlation(self, first: int, second: int) -> float:
        """Return that of two areas that the last call of `measure` gave."""
        covariance = self._joint.inverse[self._joint.entry(first, second)]
        return covariance / sqrt(self._joint.variance(first) * self._joint.variance(second))

    def _place(self, p: int, position: float, room: int) -> int:
        """Give a place the shape that is usual at the nearest line. Return the room that profiles take so far."""
        if self._optics.period:
            position -= self._optics.period * floor(clamp(position / self._optics.period, -1e9, 1e9))
        place = self._places.items[p]
        place.kind, place.parameters = NARROW, POSITION + 1
        place.area, place.position, place.sample = 1.0, position, self._optics.nearest_sample(position)
        place.fwhm = 1 / self._optics.inverse_fwhm[place.sample]
        place.log_width = place.wings = place.skew = 0.0
        nearest = self._nearest_line(position)
        if nearest >= 0 and self._fit.components.items[nearest].parameters > LOG_WIDTH:
            line = self._fit.components.items[nearest]
            place.log_width = line.usual_log_width.mean
            place.wings = line.usual_wings.mean
            place.skew = line.usual_skew.mean
            if place.log_width or place.wings or place.skew:
                place.parameters = MAX_PARAMETERS
        self._places.items[p] = place
        low, high = self._optics.support(place, PROFILE_CUT * self._optics.height(place))
        if abs(self._optics.offset(self._optics.x[place.sample], position)) > width_of(place):
            high = low  # past an end, or in a gap
        self._first[p] = low
        self._last[p] = high
        self._origin[p] = room - low
        return room + high - low

    def _nearest_line(self, position: float) -> int:
        """Return the nearer of the first lines on the two sides, or -1 if there is none."""
        right = self._fit.components.first_from(position)
        left = right - 1
        while right < self._fit.components.count and self._fit.components.items[right].kind > BROAD:
            right += 1
        while left >= 0 and self._fit.components.items[left].kind > BROAD:
            left -= 1
        if left < 0 or right == self._fit.components.count:
            return left if right == self._fit.components.count else right
        is_left = 2 * position < self._fit.components.items[left].position + self._fit.components.items[right].position
        return left if is_left else right

    def _whole_area(self, place: Component) -> float:
        return self._optics.area_in_one_order(place) * (1 - NARROW_WING_LOSS * place.wings)

    def _solve(self) -> None:
        size = self._optics.padded
        for row in range(self._fit.system.padded):
            self._projections.put(GRADIENT, row, self._fit.numbers[3 * size + self._background.size + row])
        self._joint.dense(self._places.count)
        has_neighbours = False
        for p in range(self._places.count):
            self._noise_share[p] = UNKNOWN if self._project(p) else 1.0
            has_neighbours |= self._noise_share[p] == UNKNOWN
            low = self._first[p]
            self._joint.vector[p] = dot(self._samples, low, self._fit.numbers, size + low, self._last[p] - low)
            for other in range(p + 1):
                self._joint.add(p, other, self._overlap(p, other))
            self._alone[p] = self._joint.diagonal(p)
        self._projections.forward()
        for p in range(self._places.count):
            self._joint.vector[p] -= self._projections.product(p + 1, GRADIENT)
            for other in range(p + 1):
                self._joint.add(p, other, -self._projections.product(p + 1, other + 1))
        if has_neighbours:
            self._projections.backward()
        for p in range(self._places.count):
            if self._noise_share[p] == UNKNOWN:  # The rest of the variance is from the neighbours' shapes.
                self._noise_share[p] = clamp(1 - self._from_shapes(p) / self._joint.diagonal(p), MIN_NOISE_SHARE, 1.0)
            if not self._joint.diagonal(p) > MIN_RETAINED * self._alone[p]:
                self._joint.add(p, p, -self._joint.diagonal(p))  # the factor then holds it still, with a variance of 0
        self._joint.factorise()
        self._joint.solve()
        self._joint.invert()

    def _project(self, p: int) -> bool:
        """Set k and JᵀWk, and leave Wk in `_samples`. Return whether a line of uncertain shape reaches the place."""
        low = self._first[p]
        high = self._last[p]
        self._optics.respond(self._places.items[p], low, high, self._columns, 0)
        for i in range(low, high):
            self._profiles[self._origin[p] + i] = self._columns[i - low]
            self._samples[i] = self._fit.numbers[i] * self._columns[i - low]
        first, last = self._background.touching(low, high)
        if high > low:
            fill(self._columns, 1.0, low, high)
            self._background.multiply(self._columns, self._samples, low, high, self._coefficients, 0)
        for k in range(first, last if high > low else first):
            self._projections.put(p + 1, self._coefficient_row(k), self._coefficients[k])
        has_neighbour = False
        first, last = self._fit.reaching(low, high)
        for j in range(first, last):
            begin, count = self._write_shared_columns(j, low, high)
            if count > 0:
                component = self._fit.components.items[j]
                for parameter in range(component.parameters):
                    product = dot(self._columns, parameter * count, self._samples, begin, count)
                    self._projections.put(p + 1, component.row + parameter, product)
                has_neighbour |= component.parameters > LOG_WIDTH
        return has_neighbour

    def _write_shared_columns(self, j: int, low: int, high: int) -> tuple[int, int]:
        """Put component j's columns on its samples in a range into `_columns`. Return their first and their count."""
        begin = max(self._fit.low[j], low)
        end = min(self._fit.high[j], high)
        if end > begin:
            write_columns(self._fit.components.items[j], self._optics, self._background, begin, end, self._columns, 0)
        return begin, end - begin

    def _coefficient_row(self, k: int) -> int:
        return floor(self._fit.numbers[3 * self._optics.padded + k])

    def _overlap(self, p: int, other: int) -> float:
        """Return an entry of kᵀWk, while `_samples` holds p's Wk."""
        low = max(self._first[p], self._first[other])
        count = min(self._last[p], self._last[other]) - low
        return dot(self._samples, low, self._profiles, self._origin[other] + low, count)

    def _from_shapes(self, p: int) -> float:
        """Return the part of S's diagonal that the neighbours' errors of shape cause. It is the same in each scan.

        With u = H⁻¹JᵀWk, that diagonal is the weighted square of k − Ju, plus what the priors charge for u.
        """
        low = self._first[p]
        high = self._last[p]
        for i in range(low, high):
            self._samples[i] = self._profiles[self._origin[p] + i]
        first, last = self._background.touching(low, high)
        for k in range(first, last):
            self._coefficients[k] = self._projections.get(p + 1, self._coefficient_row(k))
        self._background.add_curve(self._coefficients, 0, -1.0, self._samples, low, high)
        total = 0.0
        first, last = self._fit.reaching(low, high)
        for j in range(first, last):
            begin, count = self._write_shared_columns(j, low, high)
            if count > 0:
                component = self._fit.components.items[j]
                for parameter in range(component.parameters):
                    factor = -self._projections.get(p + 1, component.row + parameter)
                    add_scaled(self._samples, begin, factor, self._columns, parameter * count, count)
                if component.kind == NARROW and component.parameters > LOG_WIDTH:
                    total += self._prior_cost(p, component)
        for i in range(low, high):
            weight = self._fit.numbers[i]
            total += weight * self._samples[i] ** 2 * (1 - weight * self._fit.numbers[2 * self._optics.padded + i])
        return total

    def _prior_cost(self, p: int, line: Component) -> float:
        log_width = self._projections.get(p + 1, line.row + LOG_WIDTH) ** 2 / line.usual_log_width.variance
        wings = self._projections.get(p + 1, line.row + WINGS) ** 2 / line.usual_wings.variance
        return log_width + wings + self._projections.get(p + 1, line.row + SKEW) ** 2 / line.usual_skew.variance

    def _flags(self, p: int) -> int:
        place = self._places.items[p]
        width = width_of(place)
        flags: int = 0
        first, last = self._fit.reaching(self._first[p], self._last[p])
        for j in range(first, last):
            if self._fit.high[j] <= self._first[p] or self._fit.low[j] >= self._last[p]:
                continue
            other = self._fit.components.items[j]
            gap = abs(self._optics.offset(other.position, place.position))
            if other.kind <= BROAD and gap < BLENDING_GAP * max(width, width_of(other)):
                flags |= BLENDED
            elif other.kind == SPIKE and gap < CORE_REACH * width:
                flags |= MASKED
        for q in range(self._places.count):
            gap = abs(self._optics.offset(self._places.items[q].position, place.position))
            flags |= BLENDED if q != p and gap < BLENDING_GAP * width else 0
        for i in range(self._first[p], min(self._last[p], self._optics.size)):
            if not self._fit.numbers[i]:
                gap = abs(self._optics.offset(self._optics.x[i], place.position))
                flags |= MASKED if gap < CORE_REACH * width else 0
        to_end = min(place.position, self._optics.x[self._optics.size - 1] - place.position)
        return flags | (EDGE if to_end < width and not self._optics.period else 0)
