"""A bench distorts an Airy peak: jitter and a source's own width blur it, and an amplifier lags or rings.

Each is a factor in the peak's Fourier transform. So few parameters cannot swallow a neighbouring line, as a free shape
could; and a second line hidden in the peak competes with them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline

from linestream.base.arrays import Array
from linestream.signal.filters import binned
from linestream.signal.periodic import wrapped
from linestream.solver.calibrate.cavity.airy import SHAPE_ERROR, AiryFit, chord, lorentzian
from linestream.solver.calibrate.findings import Curve
from linestream.solver.calibrate.rounding import significant
from linestream.solver.calibration.schema import Profile

WINDOW = 8.0  # FWHM on each side of the tallest line, by which ringing has died down
BINS_PER_FWHM = 8
REACH = 64  # FWHM, the most that a profile may have
OFFSETS = np.arange(-REACH, REACH, 1 / 16)
STEP = 0.1  # FWHM between a profile's values
MIN_WING = 1e-4  # of the peak, where they end
NEAR_ORDERS = 8  # on each side, which cover the REACH at the least finesse
MIN_FINESSE = 8.0  # below it, a lopsided peak's two wings would not meet halfway to the next order
CLEARLY_BETTER = 0.6  # of the misfit, which a less simple reading may leave at most
CHANCE = 25.0  # the fall in χ² that it must bring besides
BORNE_OUT = 0.3  # of the Airy peaks' squared misfit over all lines, that another shape may leave
MIN_CREST = 0.002  # of the peak: the rise after a trough that is no ripple of the computed shape
MAX_NEIGHBOURS = 4
MIN_HEIGHT = 1e-6  # of the tallest peak, so that the next fit starts inside its bounds
MAX_STEPS = 25
# Logarithms of the Lorentzian and the Gaussian FWHM, and of the time constant, in FWHM of the Airy fit; and damping.
MIN_SHAPE = np.log([0.02, 0.02, 0.02, 0.05])
MAX_SHAPE = np.log([2.0, 2.0, 2.0, 20.0])
BLUR_START = np.log([0.6, 0.6])
AMPLIFIER_STARTS = np.log([[0.4, 0.1, 0.15, 2.0], [0.7, 0.1, 0.3, 0.3], [0.5, 0.1, 0.55, 0.25]])
_PROFILE_OFFSETS = np.linspace(-REACH, REACH, round(2 * REACH / STEP) + 1)
_FREQUENCIES = 2 * np.pi * np.fft.rfftfreq(OFFSETS.size, OFFSETS[1] - OFFSETS[0])


@dataclass(frozen=True, eq=False)
class Alternative:
    """The tallest line's shape, and (3, lines) the orders, widths and heights from which to fit all lines with it."""

    curve: Curve
    peaks: Array


@dataclass(frozen=True, eq=False)
class DistortedFit:
    """`cost` is χ². The `curve` is `fwhm` wide, and lies `shift` beyond the places that `parameters` give."""

    cost: float
    curve: Curve
    fwhm: float
    shift: float
    parameters: Array
    heights: Array
    floor: float


class _Window:
    """The samples around the tallest line, folded and binned; places are in its FWHM, from its centre."""

    def __init__(self, fit: AiryFit, orders: Array, y: Array, variance: Array) -> None:
        tallest = int(np.argmax(fit.height))
        self.centre, self.width = float(fit.phase[tallest]), float(fit.width[tallest])
        places = self._place(fit.phase)
        is_near = (np.abs(places) < WINDOW) & (fit.height >= np.sort(fit.height)[-MAX_NEIGHBOURS - 1 :][0])
        self.is_near, self.places = is_near, places[is_near][np.argsort(-fit.height[is_near])]
        y = y - fit.only(~is_near).at(orders)
        x = self._place(orders)
        inside = np.abs(x) < WINDOW
        self.x, self.y, variance = binned(x[inside] * BINS_PER_FWHM, x[inside], y[inside], variance[inside])
        self.sigma = np.sqrt(variance + SHAPE_ERROR**2)

    def _place(self, orders: Array) -> Array:
        return np.asarray(wrapped(orders - self.centre) / self.width)

    def fitted(self, shape: Array, places: Array, direction: int = 1) -> DistortedFit:
        """Fit lines of one shape, starting from these `places`."""

        def offsets(places: Array) -> Array:
            return chord((self.x[:, None] - places) * self.width, self.width)

        start = places - direction * delay(shape)
        return fit_distorted(self.y, self.sigma, offsets, shape, direction, start, (places - 2, places + 2))


def fit_distorted(
    y: Array,
    sigma: Array,
    offsets: Callable[[Array], Array],
    shape: Array,
    direction: int,
    start: Array,
    bounds: tuple[Array, Array],
) -> DistortedFit:
    """Fit lines of one distorted shape on a floor. Their heights are linear, so they need no search.

    `offsets` turns the parameters that place the lines, which begin at `start`, into (samples, lines) offsets in FWHM.
    """

    def linear_fit(parameters: Array) -> optimize.OptimizeResult:
        lines = np.interp(offsets(parameters[shape.size :]), OFFSETS, _distorted(parameters[: shape.size], direction))
        design, lowest = np.column_stack([lines, np.ones(y.size)]), np.append(np.zeros(lines.shape[1]), -np.inf)
        return optimize.lsq_linear(design / sigma[:, None], y / sigma, (lowest, np.inf), method="bvls")

    bounds = np.append(MIN_SHAPE[: shape.size], bounds[0]), np.append(MAX_SHAPE[: shape.size], bounds[1])
    start = np.append(shape, start)
    found = optimize.least_squares(lambda each: linear_fit(each).fun, start, bounds=bounds, max_nfev=MAX_STEPS)
    curve, shift, fwhm = _normalised(_distorted(found.x[: shape.size], direction))
    *heights, floor = linear_fit(found.x).x
    return DistortedFit(
        2 * found.cost, curve, fwhm, shift, found.x[shape.size :], np.clip(heights, MIN_HEIGHT, None), floor
    )


def _distorted(shape: Array, direction: int) -> Array:
    """Return the shape at OFFSETS, with a peak of 1. A `direction` of −1 is for a frequency that falls with time."""
    lorentz, gauss, time, damping = np.append(np.exp(shape), np.zeros(4 - shape.size))
    s = 1j * direction * _FREQUENCIES * time
    transform = np.exp(-lorentz * _FREQUENCIES / 2 - (gauss * _FREQUENCIES) ** 2 / (16 * np.log(2)))
    values = np.fft.fftshift(np.fft.irfft(transform / (1 + 2 * damping * s + s**2)))
    return np.asarray((values - values[0]) / (values.max() - values[0]))


def delay(shape: Array) -> float:
    """Return roughly how far the amplifier moves the top."""
    return float(np.exp(shape[2])) if shape.size > 2 else 0.0


def _normalised(values: Array) -> tuple[Curve, float, float]:
    """Return a curve of unit FWHM, centred between its half-maximum points; and where and how wide that was."""
    top = int(values.argmax())
    first = top - int(np.argmax(values[top::-1] < 0.5))
    last = top + int(np.argmax(values[top:] < 0.5))
    left = np.interp(0.5, values[first : first + 2], OFFSETS[first : first + 2])
    right = np.interp(0.5, values[last : last - 2 : -1], OFFSETS[last : last - 2 : -1])
    centre, fwhm = float(left + right) / 2, float(right - left)
    spline = CubicSpline((OFFSETS - centre) / fwhm, values)
    return lambda u: spline(np.clip(u, spline.x[0], spline.x[-1])), centre, fwhm


def best_alternative(fit: AiryFit, orders: Array, y: Array, variance: Array) -> Alternative | None:
    """Return a model of the tallest line that is clearly better than one Airy peak, if there is one."""
    if fit.width[np.argmax(fit.height)] > 1 / MIN_FINESSE:
        return None
    window = _Window(fit, orders, y, variance)
    if window.x.size < 2 * (window.places.size + 3) + 8:
        return None
    best = plain = window.fitted(np.zeros(1), window.places)
    is_airy = True
    for stays_airy, trials in _trials(window):
        if best.cost < window.x.size + CHANCE:
            break
        trial = min(trials, key=lambda each: each.cost + CHANCE * each.heights.size)
        if trial.cost < min(CLEARLY_BETTER * best.cost, best.cost - CHANCE):
            best, is_airy = trial, stays_airy
    if best is plain:
        return None
    own = (
        window.centre + (best.parameters + best.shift) * window.width,
        np.full(best.heights.size, best.fwhm * window.width),
        best.heights,
    )
    others = np.array([fit.phase, fit.width, fit.height])[:, ~window.is_near]
    return Alternative(lorentzian if is_airy else best.curve, np.hstack([own, others]))


def _trials(window: _Window) -> Iterator[tuple[bool, Iterator[DistortedFit]]]:
    """Yield fits from the simplest to the least simple, each with whether its lines are still Airy peaks."""
    places = window.places
    yield False, map(window.fitted, [BLUR_START], [places])
    hidden = (np.append(places, places[0] + side) for side in (-0.8, 0.8))
    yield True, (window.fitted(np.log([0.7]), each) for each in hidden)
    # The crests of ringing may have been taken for lines.
    starts = product(AMPLIFIER_STARTS, [places[:1], places][: places.size], (1, -1))
    yield False, (window.fitted(*start) for start in starts)


def rings(curve: Curve) -> bool:
    wings = (curve(side * np.linspace(0.5, WINDOW, 200)) for side in (-1, 1))
    return any(np.max(wing - np.minimum.accumulate(wing)) > MIN_CREST for wing in wings)


def as_profile(curve: Curve, width: float) -> Profile:
    """Tabulate the curve for lines `width` orders wide, summed over the orders and laid out along the `chord`."""
    share = _PROFILE_OFFSETS / chord(np.array(0.5 - 1e-9), width)  # of the way to the next order's midpoint
    phases = np.arcsin(np.clip(share, -1, 1))[:, None] / np.pi + np.arange(-NEAR_ORDERS, NEAR_ORDERS + 1)
    # No sample lies further out, but the wings go on as a Lorentzian's do, since they count towards the area.
    values = curve(phases / width).sum(axis=1) / np.maximum(share**2, 1)
    return _tabulated(values)


def as_lone_profile(curve: Curve) -> Profile:
    """Tabulate the curve for lines that do not repeat."""
    return _tabulated(curve(_PROFILE_OFFSETS))


def _tabulated(values: Array) -> Profile:
    distance = np.abs(_PROFILE_OFFSETS)
    reach = float(np.ceil(distance[np.abs(values) > MIN_WING].max()))
    return Profile(0.0, -reach, STEP, tuple(significant(value, 4) for value in values[distance < reach + STEP / 2]))
