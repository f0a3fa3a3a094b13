"""Measures the noise in a row of samples that also holds lines and a continuum."""

from math import comb
from statistics import NormalDist

import numpy as np

from linestream.base.arrays import Array
from linestream.signal.filters import running_median

STUDENT_FREEDOM = 4.0  # of errors among which a few are outliers
MIN_BLOCK = 128  # samples
MAX_BLOCKS = 32
MAX_LAG = 16  # samples over which noise is taken to be correlated
FRINGE_DIP = 0.4  # of the differences across half a period, to which they fall across a whole one; noise keeps 0.7
FAINT_FRINGES = 0.02  # of the scan's range; fainter ones disturb its lines as noise does


def student_loss(z_squared: Array) -> Array:
    """Return the cost of squared standardised errors under Student's t. It is like χ², but slow to grow."""
    return np.asarray((STUDENT_FREEDOM + 1) * np.log1p(z_squared / STUDENT_FREEDOM))


def robust_sigma(values: Array) -> float:
    """Return the standard deviation of the bulk of the values, even if half are outliers or all are coarse."""
    return float(_robust_sigmas(values[None])[0])


def difference_noise(values: Array, order: int = 2, lag: int = 1) -> float:
    """Return the noise of one sample, from differences.

    A higher `order` is blinder to a smooth signal. A longer `lag` also sees noise that has been smoothed.
    """
    return robust_sigma(_differences(values, order, lag))


def digitiser_step(values: Array) -> float:
    """Return the least difference between two readings, apart from rounding errors."""
    levels = np.unique(values[np.isfinite(values)])
    steps = np.diff(levels)
    return float(steps[steps > 1e-9 * steps.max()].min()) if steps.size else 0.0


def local_noise(values: Array) -> Array:
    """Return the noise of each sample between the lines, which is positive and may change along the scan."""
    present, size = np.flatnonzero(np.isfinite(values)), values.size
    values = values[present]  # a gap that was filled would pass for a stretch without noise
    count = int(np.clip(values.size // MIN_BLOCK, 1, MAX_BLOCKS))
    rounding = max(1e-6 * np.ptp(values), digitiser_step(values) / np.sqrt(12), np.finfo(float).tiny)
    blocks = _correlated_noise(values, count, rounding)
    centres, sigmas = (np.arange(count) + 0.5) * values.size / count, running_median(blocks, 3)
    if count > 3:
        # Where the response fades, the noise climbs steeply to the end of the scan, and a median would cut that off.
        for end, inward in ((0, 1), (-1, -1)):
            outer, middle, inner = blocks[end::inward][:3]
            if outer > middle > inner:
                centres[end] -= inward * values.size / count / 2
                sigmas[end] = outer * np.sqrt(min(outer / middle, (middle / inner) ** 2))
    return np.maximum(np.interp(np.searchsorted(present, np.arange(size)), centres, sigmas), _clamped_noise(values))


def _robust_sigmas(rows: Array) -> Array:
    """Start from the 30th percentile of each row's deviations, and take the rms within three sigmas."""
    middle, quiet = rows.shape[1] // 2, int(0.3 * rows.shape[1])
    deviations = np.abs(rows - np.partition(rows, middle)[:, middle, None])
    start = np.partition(deviations, quiet)[:, quiet, None] / 0.385
    # Under a coarse digitiser the start is zero, and the smallest step takes its place.
    is_step = deviations > 1e-9 * deviations.max(axis=1, keepdims=True)
    sigmas = start = np.maximum(start, np.where(is_step, deviations, deviations.max()).min(axis=1, keepdims=True) / 2)
    for _ in range(3):
        kept = deviations <= np.minimum(3 * sigmas, 4 * start)
        sigmas = np.sqrt(np.sum((deviations * kept) ** 2, axis=1) / kept.sum(axis=1))[:, None] / 0.9866
    return np.asarray(sigmas[:, 0])


def _differences(values: Array, order: int, lag: int) -> Array:
    """Return the differences, scaled so that white noise keeps its size."""
    for _ in range(order):
        values = values[lag:] - values[:-lag]
    return np.asarray(values / np.sqrt(comb(2 * order, order)))


def _blocks(values: Array, count: int) -> Array:
    size = values.size // count
    return np.asarray(values[np.linspace(0, values.size - size, count).astype(int)[:, None] + np.arange(size)])


def _correlated_noise(values: Array, count: int, floor: float) -> Array:
    """Smoothing or resampling correlates neighbours. Each block's noise is where its differences level off."""

    def across(lag: int) -> Array:
        return np.maximum(_robust_sigmas(_blocks(_differences(values, 2, lag), count)), floor)

    by_lag = [across(1)]
    levels = [float(np.percentile(by_lag[0], 25))]  # in the quiet blocks
    octave, min_growth = 0, 1.6  # a continuum's differences grow faster than this
    # Those of crowded lines level off too, but lines point only upwards, so the lowest values tell them from noise.
    underside = np.percentile(np.ptp(np.percentile(_blocks(values, count), [2, 25], axis=1), axis=0), 25)
    while count > 3 and min_growth >= 1.2 and 2 ** len(by_lag) <= MAX_LAG:
        by_lag.append(across(2 ** len(by_lag)))
        levels.append(float(np.percentile(by_lag[-1], 25)))
        if levels[-1] < min_growth * levels[-2] and levels[-2] < 1.2 * underside:
            octave, min_growth = len(levels) - 2, levels[-1] / levels[-2]
    # Those of fringes and of even rows of lines fall again, when the lag reaches their period.
    if octave and np.median(by_lag[octave]) > FAINT_FRINGES * np.ptp(values):
        further = np.array([across(lag) for lag in range(2**octave, 6 * 2**octave)])
        if np.median(np.min(further / np.maximum.accumulate(further), axis=0)) < FRINGE_DIP:
            return by_lag[0]
    # The shortest lag that sees the noise at all shows best how it changes along the scan.
    sigmas, seen = next(pair for pair in zip(by_lag, levels, strict=True) if pair[1] >= 0.15 * levels[octave])
    return sigmas * (levels[octave] / seen)


def _clamped_noise(values: Array) -> float:
    """If a program set negative values to zero, the tips that stay above show the noise. Otherwise return 0."""
    above = values - values.min()
    share = float(np.mean(above == 0))
    tips = above[1:-1][(above[:-2] == 0) & (above[1:-1] > 0) & (above[2:] == 0)]
    if share < 0.25 or tips.size < 10 or np.median(tips) <= 1.01 * digitiser_step(values):
        return 0.0
    return float(np.median(tips) / (NormalDist().inv_cdf((1 + share) / 2) - NormalDist().inv_cdf(share)))
