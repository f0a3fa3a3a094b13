"""The variance of each sample: detector noise, stated or estimated, and the tolerance on the lines' shape."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled, inlined
from linestream.solver.refine.excess import LEAST_GAPS, fast_excess, slow_excess, typical_square
from linestream.solver.refine.kernel import POSITION, WIDTH, Optics, fwhm_at, height_of, span, wrapped

UNKNOWN = -1.0
LEAST_VARIANCE = 1e-11  # of a scan scaled to a range of 2: the tabulated shapes are no more exact than this
ERRORS_PER_FWHM = 2.0  # independent errors of shape; finer sampling does not average them away
CAP = 9.0  # a squared deviation counts for at most this many variances


class Detector(NamedTuple):
    """variance = floor + shot · (polarity · value + zero), for the scan as scaled."""

    floor: float  # or UNKNOWN
    shot: float  # or UNKNOWN
    polarity: float  # −1 if the scan was turned over to make absorption lines point up
    zero: float


@compiled
def _roughness(values: Floats, usable: Mask, stride: int) -> tuple[Floats, Floats]:
    """Squared fourth differences, scaled to estimate the variance, and the sample at which each stands.

    Lines and misfits are smooth, so these see the noise almost alone.
    """
    squares, samples, count = np.empty(values.size), np.empty(values.size), 0
    for i in range(2, values.size - 2, stride):
        if usable[i - 2] and usable[i - 1] and usable[i] and usable[i + 1] and usable[i + 2]:
            difference = values[i - 2] - 4 * (values[i - 1] + values[i + 1]) + 6 * values[i] + values[i + 2]
            squares[count], samples[count], count = difference**2 / 70, i, count + 1
    return squares[:count], samples[:count]


@compiled
def least_variance(values: Floats, usable: Mask) -> float:
    """A signal that mostly rests on one step of the converter shows no noise, yet is uncertain by that step."""
    step, ties, single_steps = math.inf, 0, 0
    for i in range(1, values.size):
        if usable[i] and usable[i - 1]:
            change = abs(values[i] - values[i - 1])
            ties += change == 0
            if 0 < change < 0.99 * step:
                step, single_steps = change, 0
            single_steps += 0 < change < 1.01 * step
    return max(step**2 / 3, LEAST_VARIANCE) if 4 * ties > values.size and single_steps > 3 else LEAST_VARIANCE


@compiled
def _stated(detector: Detector, model: Floats, least: float) -> Floats:
    variance = np.empty(model.size)
    for i in range(model.size):
        signal = max(detector.polarity * model[i] + detector.zero, 0.0)
        # Where there is hardly a photon, the next one still counts.
        variance[i] = max(max(detector.floor, 0.0) + max(detector.shot, 0.0) * signal, least, detector.shot**2)
    return variance


@compiled
def first_variance(optics: Optics, detector: Detector, values: Floats, usable: Mask, least: float) -> Floats:
    """The noise before any line is known. It errs on the high side: that costs seeds, which the search makes up."""
    if detector.floor == UNKNOWN:
        squares = _roughness(values, usable, 1 + values.size // 256)[0]
        variance = np.full(values.size, max(typical_square(squares, 0.5), least))
    else:
        variance = _stated(detector, values, least)
    excess = fast_excess(optics, values, variance, usable, False)
    if detector.floor == UNKNOWN and values.size > LEAST_GAPS * optics.density[values.size // 2]:
        excess = slow_excess(optics, values, variance, usable, usable, excess, True)
    for i in range(variance.size if excess > 4 else 0):
        variance[i] *= excess
    return variance


@compiled
def _estimate(
    optics: Optics, detector: Detector, residual: Floats, model: Floats, slack: Floats, usable: Mask, least: float
) -> tuple[Floats, float]:
    """Fit variance = floor + shot · signal to the residual's roughness. Also returns the degrees of freedom."""
    squares, samples = _roughness(residual, usable, 1)
    if squares.size < 4:
        return np.ones(model.size), 1.0
    lowest = math.inf
    for i in range(model.size):
        lowest = min(lowest, detector.polarity * model[i])
    signal, excuse = np.empty((2, squares.size))
    for k in range(squares.size):
        i = int(samples[k])
        mixed = (model[i - 2] + 16 * (model[i - 1] + model[i + 1]) + 36 * model[i] + model[i + 2]) / 70
        # With few samples to a line, the fit follows part of their noise.
        unfitted = 1 - min(max(1.8 / optics.density[i] - 0.6, 0.0), 0.7)
        signal[k] = max(detector.polarity * mixed - lowest, 0.0) * unfitted
        excuse[k] = slack[i] * unfitted
    least = max(least, 0.15 * typical_square(squares, 0.25))  # a fitted floor must not vanish under the shot term
    floor, shot = max(typical_square(squares, 0.5), least), max(detector.shot, 0.0)
    shot_sigma = 0.0
    for attempt in range(14):
        if attempt == 10 and shot > 1.5 * shot_sigma:
            break
        n = s = ss = e = se = 0.0
        for k in range(squares.size):
            own = floor + shot * signal[k]
            # Where the shape's error rivals the noise, a sample says little about the detector.
            weight, square = 1 / (own + 3 * excuse[k]) ** 2, min(squares[k], CAP * own)
            n, s, ss = n + weight, s + weight * signal[k], ss + weight * signal[k] ** 2
            e, se = e + weight * square, se + weight * square * signal[k]
        spread = ss - s * s / n
        if detector.shot == UNKNOWN:
            shot = max((se - s * e / n) / spread, 0.0) if attempt < 10 and spread > 1e-9 * ss else 0.0
            shot_sigma = math.sqrt(5 / spread) if shot else 0.0  # neighbouring differences are correlated
        floor = max((e - shot * s) / n, 0.2 * floor, least)
    variance = np.empty(model.size)
    for i in range(model.size):
        variance[i] = floor + (shot + 0.5 * shot_sigma) * (detector.polarity * model[i] - lowest)
    return variance, squares.size / 2.6


@inlined
def detector_variance(
    optics: Optics,
    detector: Detector,
    residual: Floats,
    model: Floats,
    slack: Floats,
    usable: Mask,
    between: Mask,
    least: float,
) -> tuple[Floats, float, float]:
    """The variance of each sample, its degrees of freedom, and the factor by which it had to be raised.

    `slack` is the variance from the tolerance, and `between` marks the usable samples away from all lines.
    """
    if detector.floor == UNKNOWN:
        variance, freedom = _estimate(optics, detector, residual, model, slack, usable, least)
    else:
        variance, freedom = _stated(detector, model, least), math.inf
    total, plain, quiet = variance.copy(), usable.copy(), between.copy()
    for i in range(total.size):  # where the tolerance dwarfs the noise, an excess cannot show
        total[i] += slack[i]
        plain[i] &= slack[i] < 10 * variance[i]
        quiet[i] &= plain[i]
    fast = fast_excess(optics, residual, total, plain, True)
    excess = slow_excess(optics, residual, variance, plain, quiet, fast, not slack.any())
    for i in range(variance.size if excess > 1 else 0):
        variance[i] *= excess
    return variance, freedom, excess


@compiled
def shape_variance(optics: Optics, lines: Floats, tolerance: float, negligible: float) -> Floats:
    """What the lines' shape may be wrong by, squared: `tolerance` of the peak in the core, and beyond it wings that
    fall as the inverse square, as scattered light does."""
    squares, core, x, period = np.zeros(optics.x.size), np.zeros(optics.x.size), optics.x, optics.period
    for j in range(lines.shape[0] if tolerance else 0):
        position, size = lines[j, POSITION], tolerance * height_of(optics, lines[j])
        width = lines[j, WIDTH] or fwhm_at(optics, position)
        half = 0.8 * width * min(max(math.sqrt(size / (100 * negligible)), 3.0), 64.0)
        low, high = span(optics, position - half, position + half)
        for i in range(low, high):
            fourth = (wrapped(x[i] - position, period) / width) ** 4
            squares[i] += size**2 / (1 + fourth / 0.8**4)
            core[i] += size / (1 + fourth / 0.6**4)
    # The errors of separate lines add in quadrature, but dividing one line in two must not lower its error.
    for i in range(squares.size if tolerance else 0):
        squares[i] = max(squares[i], core[i] ** 2) * max(optics.density[i] / ERRORS_PER_FWHM, 1.0)
    return squares
