"""Scales a sweep by the sidebands that a modulator puts on a line, at even steps on both sides of it."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from linestream.base.arrays import Array
from linestream.sweep.curve import TERM_SIZES
from linestream.sweep.pairing import CENTRE_ERROR
from linestream.sweep.peaks import find_sweep_peaks
from linestream.sweep.periods import PERIOD_RATIO
from linestream.sweep.sweep import Peaks, Sweep, SweepError

FAINTEST = 0.005  # of the carrier: first sidebands at a modulation depth of 0.14 rad
HEIGHT_RATIO = 3.0  # between an upper and a lower sideband, which amplitude modulation makes unequal
UNEVENNESS = 0.1  # of the spacing, by which the piezo's curve and vibration may move a sideband
MAIN = 0.8  # of the tallest peak: the least score, so that a row of faint transverse modes is not taken
MIN_ODD = 0.25  # of the even sidebands' light; at any depth of modulation, the odd ones have half of it or more
MAX_PAIRS = 3  # around a carrier; crests of ringing may lie nearer to it than its sidebands do
MAX_CARRIERS = 24  # the tallest peaks, among which the carrier and its first sidebands are sought


class _Comb(NamedTuple):
    """Peaks `members` are sidebands number `steps`. `score` is the light that agrees, less that which does not."""

    score: float
    members: list[int]
    steps: list[int]


def scale_by_sidebands(values: Array, step: float, spacing: float | None = None) -> Sweep:
    """Return the axis in sideband spacings from the carrier, as a straight line. Raises SweepError.

    Args:
        values: (samples,) the detector's signal at even times; `step` is that of the digitiser.
        spacing: roughly how many samples lie between two sidebands.
    """
    peaks = find_sweep_peaks(values, step, FAINTEST, "raise the modulation, until sidebands stand clear of the wings")
    combs = [
        comb
        for centre, gap in _guesses(peaks)
        if spacing is None or 1 / PERIOD_RATIO < gap / spacing < PERIOD_RATIO
        if (comb := _comb(peaks, centre, gap)).score > MAIN * peaks.heights.max()
    ]
    if not combs:
        raise SweepError(
            "no line has like sidebands at equal distances on both sides; raise the modulation, or keep one line and "
            "its sidebands with --range"
        )
    comb = max(combs, key=lambda each: each.score)
    centres, steps = peaks.centres[comb.members], np.array(comb.steps)
    gap, carrier = np.polyfit(steps, centres, 1)
    fwhm = float(np.median(peaks.widths[comb.members])) / gap
    scatter = np.sqrt(np.sum(((centres - carrier) / gap - steps) ** 2) / (steps.size - 2))
    sigma = float(np.hypot(scatter, CENTRE_ERROR * fwhm) / np.linalg.norm(steps))
    ordered = centres[np.argsort(steps)]
    pairs = np.column_stack([ordered[:-1], ordered[1:]])[np.diff(np.sort(steps)) == 1]
    orders = (np.arange(values.size) - carrier) / gap
    return Sweep(orders, slice(0, values.size), sigma, float(gap), 1 / fwhm, pairs, peaks, is_periodic=False)


def sideband_error(sweep: Sweep, orders: Array) -> Array:
    """Return the standard error at these distances from the carrier, from the scale and from a usual piezo's bend."""
    bend = 2 * TERM_SIZES[0] * orders**2 / (np.ptp(sweep.orders) / 2)
    return np.asarray(np.hypot(sweep.sigma * orders, bend))


def _guesses(peaks: Peaks) -> list[tuple[float, float]]:
    """Guess centres and spacings from like pairs around each tall peak, and from neighbours with a dark carrier."""
    centres = peaks.centres
    guesses: list[tuple[float, float]] = []
    for carrier in np.argsort(-peaks.heights)[:MAX_CARRIERS]:
        guesses += [(centres[carrier], gap) for gap in islice(_like_pairs(peaks, carrier), MAX_PAIRS)]
    return guesses + list(zip((centres[1:] + centres[:-1]) / 2, np.diff(centres) / 2, strict=True))


def _like_pairs(peaks: Peaks, carrier: int) -> Iterator[float]:
    """Return the distances at which like peaks stand on both sides, the nearest first."""
    centres = peaks.centres
    for lower in range(carrier - 1, -1, -1):
        gap = centres[carrier] - centres[lower]
        upper = _peak_at(peaks, centres[carrier] + gap, gap)
        if upper is not None and upper > carrier and _are_alike(peaks, lower, upper):
            yield float(centres[upper] - centres[lower]) / 2


def _peak_at(peaks: Peaks, place: float, gap: float) -> int | None:
    nearest = int(np.argmin(np.abs(peaks.centres - place)))
    return nearest if abs(peaks.centres[nearest] - place) < UNEVENNESS * gap else None


def _are_alike(peaks: Peaks, lower: int, upper: int) -> bool:
    return bool(abs(np.log(peaks.heights[lower] / peaks.heights[upper])) < np.log(HEIGHT_RATIO))


def _comb(peaks: Peaks, centre: float, gap: float) -> _Comb:
    carrier = _peak_at(peaks, centre, gap)
    members, steps = ([], []) if carrier is None else ([carrier], [0])
    score = float(peaks.heights[members].sum())
    for number in range(1, peaks.centres.size):
        lower, upper = (_peak_at(peaks, centre + side * number * gap, gap * number**0.5) for side in (-1, 1))
        if lower is None or upper is None or not _are_alike(peaks, lower, upper):
            lone = [peaks.heights[peak] for peak in (lower, upper) if peak is not None]
            score -= float(sum(lone))
            break
        low, high = sorted(peaks.heights[[lower, upper]])
        score += 2 * low - (high - low)
        members += [lower, upper]
        steps += [-number, number]
    # Any two like peaks would pass for sidebands, so a dark carrier needs the second ones too.
    if len(members) < 3:
        return _Comb(0.0, members, steps)
    is_odd, heights = np.array(steps) % 2 == 1, peaks.heights[members]
    if heights[is_odd].sum() < MIN_ODD * heights[~is_odd & (np.array(steps) != 0)].sum():
        return _Comb(0.0, members, steps)  # the true sidebands, with something faint midway between them
    strangers = np.setdiff1d(np.arange(min(members), max(members)), members)
    return _Comb(score - float(peaks.heights[strangers].sum()), members, steps)
