"""The instrument function on a scan's samples.

Compiled code sees a rising axis in units of the typical FWHM, and a list of lines as an array of rows with the
columns named below.
"""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, compiled, entry, leaf
from linestream.solver.refine.skyline import Columns

# WIDTH is 0 for a line with the instrument's shape. A broad line is a pseudo-Voigt of that FWHM, WINGS its
# Lorentzian share. MARK is the outcome of the test against a broad line.
POSITION, AREA, WIDTH, WINGS, MARK = range(5)
FIELDS = 5
UNTESTED, TESTED, AMBIGUOUS = 0.0, 1.0, 2.0

PIECES_PER_FWHM = 32
GAUSSIAN_PEAK = math.sqrt(4 * math.log(2) / math.pi)


class Optics(NamedTuple):
    x: Floats  # (samples,) folded onto one order if the response is periodic
    lookup: Indices  # (samples + 1,) the first sample in each of equal parts of the axis
    inverse_fwhm: Floats  # (samples,)
    density: Floats  # (samples,) samples per FWHM
    pieces: Floats  # (anchors, pieces, 4) cubics that cover equal offsets on both sides of a line
    anchors: Floats  # (anchors,) line positions at which `pieces` hold
    fade: Floats  # fade[k]: offset in FWHM beyond which the response stays under 10^(-k/2) of its peak
    peak: float  # height of a line of unit area and unit FWHM
    period: float  # free spectral range, or 0
    airy: Floats  # (4, samples) sine and cosine of half the phase, coefficient of finesse, height
    cells: Floats  # for a shape with no slope: the positions at which an edge crosses a sample; else empty


@leaf
def first_at(x: Floats, position: float, low: int, high: int) -> int:
    """Index of the first element between `low` and `high` that is not below `position`."""
    while low < high:
        middle = (low + high) >> 1
        if x[np.uint64(middle)] < position:
            low = middle + 1
        else:
            high = middle
    return low


@leaf
def _first_sample(optics: Optics, position: float) -> int:
    x, lookup = optics.x, optics.lookup
    part = (position - x[0]) * (x.size / (x[-1] - x[0]))
    if not 0 < part < x.size:
        return x.size if part > 0 else 0
    return first_at(x, position, lookup[int(part)], lookup[int(part) + 1])


@leaf
def wrapped(offset: float, period: float) -> float:
    return offset - period * math.floor(offset / period + 0.5) if period else offset


@leaf
def sample_at(optics: Optics, position: float) -> int:
    return min(_first_sample(optics, position % optics.period if optics.period else position), optics.x.size - 1)


@leaf
def fwhm_at(optics: Optics, position: float) -> float:
    return float(1 / optics.inverse_fwhm[sample_at(optics, position)])


@leaf
def span(optics: Optics, left: float, right: float) -> tuple[int, int]:
    """The samples between two positions; all of them if the range wraps around an order."""
    if optics.period:
        shift = optics.period * math.floor(left / optics.period)
        left, right = left - shift, right - shift
        if right > optics.period:
            return 0, optics.x.size
    return _first_sample(optics, left), _first_sample(optics, right)


@leaf
def reach(optics: Optics, contrast: float) -> float:
    """Offset in FWHM beyond which a line stays under 1 / `contrast` of its peak."""
    step, level = 1, math.sqrt(10)
    while level <= contrast and step < optics.fade.size - 1:
        step, level = step + 1, level * math.sqrt(10)
    return float(optics.fade[step])


@leaf
def height_of(optics: Optics, line: Floats) -> float:
    if line[WIDTH]:
        return float(line[AREA] / line[WIDTH] * (GAUSSIAN_PEAK + line[WINGS] * (2 / math.pi - GAUSSIAN_PEAK)))
    return float(line[AREA] * optics.peak / fwhm_at(optics, line[POSITION]))


@leaf
def respond(optics: Optics, position: float, low: int, high: int, value: Floats, slope: Floats) -> None:
    """The response to a line of unit area at samples low..high, and its derivative by position."""
    if optics.period:
        _respond_airy(optics.airy, math.pi / optics.period, position, low, high, value, slope)
        return
    x, inverse_fwhm, pieces, anchors = optics.x[low:high], optics.inverse_fwhm[low:high], optics.pieces, optics.anchors
    right = min(first_at(anchors, position, 0, anchors.size), anchors.size - 1)
    left = max(right - 1, 0)
    share = min((position - anchors[left]) / (anchors[right] - anchors[left]), 1.0) if right else 0.0
    count = pieces.shape[1]
    near, far = pieces[left], pieces[right]
    for i in range(x.size):
        scale = inverse_fwhm[i]
        place = (x[i] - position) * scale * PIECES_PER_FWHM + 0.5 * count
        if not 0 <= place < count:
            value[i] = slope[i] = 0.0
            continue
        k, t = np.uint64(int(place)), place - int(place)
        c0, c1, c2, c3 = near[k, 0], near[k, 1], near[k, 2], near[k, 3]
        if right:
            c0, c1 = c0 + share * (far[k, 0] - c0), c1 + share * (far[k, 1] - c1)
            c2, c3 = c2 + share * (far[k, 2] - c2), c3 + share * (far[k, 3] - c3)
        value[i] = (c0 + t * (c1 + t * (c2 + t * c3))) * scale
        slope[i] = -(c1 + t * (2 * c2 + 3 * t * c3)) * scale * scale * PIECES_PER_FWHM


@leaf
def _respond_airy(
    airy: Floats, rate: float, position: float, low: int, high: int, value: Floats, slope: Floats
) -> None:
    sine, cosine, finesse, height = airy[0, low:high], airy[1, low:high], airy[2, low:high], airy[3, low:high]
    own_sine, own_cosine = math.sin(rate * position), math.cos(rate * position)
    for i in range(sine.size):
        s = sine[i] * own_cosine - cosine[i] * own_sine
        c = cosine[i] * own_cosine + sine[i] * own_sine
        transmission = 1 / (1 + finesse[i] * s * s)
        value[i] = height[i] * transmission
        slope[i] = 2 * rate * finesse[i] * s * c * height[i] * transmission**2


@leaf
def respond_broad(optics: Optics, line: Floats, low: int, high: int, out: Floats) -> None:
    """A broad line of unit area. The rows of `out` take its derivatives by the line's first four fields."""
    width, wings = line[WIDTH], line[WINGS]
    for i in range(high - low):
        u = wrapped(optics.x[low + i] - line[POSITION], optics.period) / width
        gaussian = GAUSSIAN_PEAK * math.exp(-4 * math.log(2) * u * u) / width if abs(u) < 4 else 0.0
        lorentzian = 2 / math.pi / (1 + 4 * u * u) / width
        falling = 8 * u * ((1 - wings) * math.log(2) * gaussian + wings * lorentzian / (1 + 4 * u * u))
        out[AREA, i] = gaussian + wings * (lorentzian - gaussian)
        out[POSITION, i] = falling / width
        out[WIDTH, i] = (u * falling - out[AREA, i]) / width
        out[WINGS, i] = lorentzian - gaussian


@compiled
def new_line(position: float, area: float) -> Floats:
    lines = np.zeros((1, FIELDS))
    lines[0, POSITION], lines[0, AREA] = position, area
    return lines


@entry
def kernel_columns(optics: Optics, positions: Floats, cut: float) -> Columns:
    """The matrix A: a column for a line of unit area at each position, cut `cut` FWHM from its centre."""
    low, high, origin = np.empty((3, positions.size), np.int64)
    total = 0
    for j, position in enumerate(positions):
        half = cut * fwhm_at(optics, position)
        low[j], high[j] = span(optics, position - half, position + half)
        origin[j] = total - low[j]
        total += high[j] - low[j]
    values, slope = np.empty(total), np.empty(optics.x.size)
    for j, position in enumerate(positions):
        respond(optics, position, low[j], high[j], values[origin[j] + low[j] :], slope)
    return Columns(low, high, origin, values)
