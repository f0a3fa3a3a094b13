"""Fits Airy peaks to a linearised sweep, each line with a width of its own, to find the cavity's among them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from linestream.base.arrays import Array, Mask
from linestream.signal.periodic import wrapped
from linestream.solver.calibrate.findings import Curve
from linestream.solver.calibrate.scans.bands import EQUAL_WIDTH

MAX_MODES = 16
WELL_MEASURED = 0.2  # of the tallest line; lower ones may be transverse modes, which differ from order to order
MAX_WIDTH = 0.5  # orders; the solver takes no wider peak, and a background stands in for the rest
SHAPE_ERROR = 0.005  # of the tallest peak, so that noise-free samples do not get all the weight
MAX_STEPS = 30
NUDGE = 1e-6  # FWHM, for derivatives


@dataclass(frozen=True, eq=False)
class AiryFit:
    """Phases and widths are in orders, heights and the floor are shares of the tallest peak.

    Attributes:
        phase, width, height: (modes,) of each distinct line.
        narrow: (modes,) the well-measured lines that are as narrow as any.
        curve: the shape of each, along the `chord`; a Lorentzian there is an Airy peak.
    """

    phase: Array
    width: Array
    height: Array
    floor: float
    narrow: Mask
    curve: Curve

    @property
    def cavity_width(self) -> float:
        return float(np.average(self.width[self.narrow], weights=self.height[self.narrow] ** 2))

    def at(self, orders: Array) -> Array:
        return np.asarray(self.floor + self.curve(chord(orders[:, None] - self.phase, self.width)) @ self.height)

    def only(self, modes: Mask) -> "AiryFit":
        return replace(self, height=self.height * modes)


def lorentzian(u: Array) -> Array:
    return 1 / (1 + 4 * u**2)


def chord(phase: Array, width: Array | float) -> Array:
    """Return the offset in FWHM, as the solver measures it around the circle of one order.

    Phase and FWHM are in orders.
    """
    return np.asarray(np.sin(np.pi * wrapped(phase)) / (2 * np.sin(np.pi * width / 2)))


def distinct_lines(peaks: Array) -> Array:
    """Return the tallest repeat of each line among `peaks`, which holds (3, peaks) orders, widths and heights."""
    kept: list[int] = []
    for peak in np.argsort(-peaks[2]):
        if len(kept) < MAX_MODES and np.all(np.abs(wrapped(peaks[0, kept] - peaks[0, peak])) > peaks[1, kept]):
            kept.append(peak)
    return peaks[:, kept]


def fit_airy(orders: Array, y: Array, variance: Array, lines: Array, curve: Curve = lorentzian) -> AiryFit:
    """Fit samples (samples,) of tallest peak 1, starting from `lines` (3, lines): their orders, widths and heights."""
    phase, width, height = lines
    width, sigma = np.minimum(width, 0.9 * MAX_WIDTH), np.sqrt(variance + SHAPE_ERROR**2)

    def unpack(parameters: Array) -> AiryFit:
        shifts, log_widths, heights = parameters[1:].reshape(3, -1)
        widths = np.exp(log_widths)
        measured = np.minimum(heights / heights.max(), height / height.max()) >= WELL_MEASURED
        measured[np.argmax(heights)] = True
        narrow = measured & (widths < EQUAL_WIDTH * widths[measured].min())
        return AiryFit(phase + shifts * width, widths, heights, float(parameters[0]), narrow, curve)

    def slopes(parameters: Array) -> Array:
        """Each line's own parameters move only that line, so all lines are nudged at once."""
        fit = unpack(parameters)
        nudges = (0, 0), (NUDGE * width, 0), (0, NUDGE)
        at, moved, widened = (
            curve(chord(orders[:, None] - fit.phase - shift, fit.width * np.exp(growth))) for shift, growth in nudges
        )
        changes = [(each - at) * fit.height / NUDGE for each in (moved, widened)]
        return np.asarray(np.column_stack([np.ones(orders.size), *changes, at]) / sigma[:, None])

    ones = np.ones(width.size)
    lower = np.concatenate([[-np.inf], -ones, np.log(width / 3), 0 * ones])
    upper = np.concatenate([[np.inf], ones, np.log(np.minimum(3 * width, MAX_WIDTH)), np.inf * ones])
    start = np.concatenate([[0], 0 * ones, np.log(width), height])
    found = optimize.least_squares(
        lambda p: (unpack(p).at(orders) - y) / sigma, start, slopes, bounds=(lower, upper), max_nfev=MAX_STEPS
    )
    return unpack(found.x)
