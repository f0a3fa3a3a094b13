"""Turns a Fabry–Pérot sweep's sample numbers into interference orders.

A line comes again exactly one order later. So the order, as a polynomial of time, must rise by 1 between the two
peaks of each repeat: one linear equation for each pair. The pairs are found by trying periods and curvatures, then
measured by sliding each peak onto its repeat, which works as well for blends and clipped peaks as for single lines.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from numpy.typing import NDArray

from linestream.drivers.detector import Array
from linestream.drivers.sweep_peaks import Peaks, SweepError, find_sweep_peaks

HIGHEST_DEGREE = 5
CURVATURES = np.linspace(-0.08, 0.08, 33)  # of T₂ against T₁: up to 8 % of the ramp from a straight line
HEIGHT_RATIO = 1.5  # between a peak and its repeat
LEAST_MATCHED = 0.85
PERIOD_RATIO = 1.3  # between the period and the one expected
FINESSE_RATIO = 1.5
MOST_ERROR = 1e-3  # orders
Indices = NDArray[np.intp]


class Sweep(NamedTuple):
    """A calibrated sweep.

    Attributes:
        orders: (samples,) frequency in FSR, from an arbitrary zero; rising within `trusted`.
        trusted: the samples between the outermost repeats, beyond which the polynomial is a guess.
        degree: of the polynomial; 1 leaves the piezo's non-linearity uncorrected.
        sigma: the largest standard error of `orders` within `trusted`, in FSR.
        finesse: the FSR over the width of the narrower peaks.
    """

    orders: Array
    trusted: slice
    degree: int
    sigma: float
    finesse: float


class _Pattern(NamedTuple):
    """One way for the peaks to repeat. `series` gives the order as a Chebyshev series of u, which spans ±1."""

    series: Array
    early: Indices
    late: Indices
    period: float
    finesse: float
    height_scatter: float


def linearise(values: Array, step: float, period: float | None, finesse: float | None) -> Sweep:
    """Calibrate one rising ramp, or raise SweepError.

    Args:
        values: (samples,) the detector's signal at even times; `step` is that of the digitiser.
        period: roughly how many samples one FSR takes. Without it, `finesse` tells one FSR from half or two.
    """
    peaks = find_sweep_peaks(values, step)
    pattern = _choose(_patterns(peaks, period), period, finesse)
    u = np.linspace(-1, 1, values.size)
    early, late = (peaks.centres[side] * 2 / (values.size - 1) - 1 for side in (pattern.early, pattern.late))
    series, fwhm = pattern.series, 1 / pattern.finesse
    for _ in range(4):
        late, errors = _slide(peaks, series, early, late, fwhm)
        series, sigma, misfit = _fit(early, late, errors)
    if max(sigma, misfit) > max(MOST_ERROR, fwhm / 20):
        raise SweepError("the repeats are too noisy or irregular; did the laser or the cavity move during the ramp?")
    orders = _orders(u, series)
    margin = 3 * float(np.median(peaks.widths))
    first, last = peaks.centres[pattern.early].min() - margin, peaks.centres[pattern.late].max() + margin
    trusted = slice(max(int(first), 0), int(last) + 1)
    if not (np.diff(orders[trusted]) > 0).all():
        raise SweepError("the repeats fit no steadily rising ramp")
    return Sweep(orders, trusted, series.size - 1, sigma, pattern.finesse)


def _orders(u: Array, series: Array) -> Array:
    return np.asarray(chebval(u, series), dtype=float)


def _patterns(peaks: Peaks, expected: float | None) -> list[_Pattern]:
    """Every distinct period under which nearly all peaks repeat, shortest first."""
    patterns: list[_Pattern] = []
    for anchor in np.argsort(-peaks.heights)[:3]:
        gaps = np.abs(peaks.centres - peaks.centres[anchor])
        likely = (gaps > 2 * peaks.widths[anchor]) & _alike(peaks.heights, peaks.heights[anchor])
        if expected is not None:
            likely &= np.abs(np.log(np.maximum(gaps, 1) / expected)) < np.log(1.4 * PERIOD_RATIO)
        for partner in sorted(np.flatnonzero(likely), key=gaps.__getitem__)[:24]:
            early, late = sorted((anchor, partner))
            if any(((known.early == early) & (known.late == late)).any() for known in patterns):
                continue
            if (pattern := _grow(peaks, int(early), int(late))) is not None:
                patterns.append(pattern)
    return sorted(patterns, key=lambda pattern: pattern.period)


def _alike(heights: Array, others: Array) -> NDArray[np.bool_]:
    return (heights < HEIGHT_RATIO * others) & (others < HEIGHT_RATIO * heights)


def _grow(peaks: Peaks, first: int, second: int) -> _Pattern | None:
    """The pattern in which these two peaks are one order apart, if the other peaks bear it out."""
    scale = 2 / (peaks.trace.size - 1)
    u = peaks.centres * scale - 1
    trials = [np.array([0, 1, curvature]) for curvature in sorted(CURVATURES, key=abs)]
    trials = [series / float(np.diff(chebval(u[[first, second]], series))[0]) for series in trials]
    series = max(trials, key=lambda series: _closeness(peaks, _orders(u, series)))
    fwhm = float(np.median(peaks.widths)) * scale * series[1]
    for slack in (0.04, 0.02, 0.01):
        early, late, _ = _match(peaks, u, series, slack + fwhm / 2)
        if not early.size:
            return None
        series = _fit(u[early], u[late], 0.1 * fwhm * peaks.heights.max() / peaks.heights[early], loose=True)[0]
    early, late, share = _match(peaks, u, series, 0.002 + fwhm)
    slopes = chebval(u, chebder(series)) * scale
    if share < LEAST_MATCHED or not early.size or slopes[early.min() : late.max() + 1].min() <= 0:
        return None
    paired = np.union1d(early, late)
    clear = paired[peaks.heights[paired] > 0.1 * peaks.heights[paired].max()]
    finesse = 1 / float(np.percentile((peaks.widths * slopes)[clear], 25))
    scatter = np.average(np.log(peaks.heights[late] / peaks.heights[early]) ** 2, weights=peaks.heights[early]) ** 0.5
    period = float(np.mean(peaks.centres[late] - peaks.centres[early]))
    return _Pattern(series, early, late, period, finesse, float(scatter))


def _misses(peaks: Peaks, orders: Array) -> Array:
    """(peaks, peaks) how far each column's peak is from being the next repeat of each row's, in orders."""
    misses = np.abs(orders - orders[:, None] - 1)
    return np.where(_alike(peaks.heights, peaks.heights[:, None]), misses, np.inf)


def _closeness(peaks: Peaks, orders: Array) -> float:
    return float(peaks.heights @ np.maximum(1 - _misses(peaks, orders).min(axis=1) / 0.05, 0))


def _match(peaks: Peaks, u: Array, series: Array, slack: float) -> tuple[Indices, Indices, float]:
    """The pairs, and the share, by height, of the repeats that should be in view and are."""
    orders = _orders(u, series)
    misses = _misses(peaks, orders)
    nearest, each = misses.argmin(axis=1), np.arange(u.size)
    early = np.flatnonzero((misses[each, nearest] < slack) & (misses.argmin(axis=0)[nearest] == each))
    late = nearest[early]
    # A peak at the very edge is cut, and may have gone unseen. Outside the pairs the polynomial is not reliable.
    slope = abs(series[1])
    edge = 0.03 + 3 * slack
    lowest, highest = orders[0] - (u[0] + 1) * 0.7 * slope + edge, orders[-1] + (1 - u[-1]) * 0.7 * slope - edge
    lonely = (orders + 1 < max(highest, orders[-1])) & ~np.isin(each, early)
    orphaned = (orders - 1 > min(lowest, orders[0])) & ~np.isin(each, late)
    matched = peaks.heights[early].sum() + peaks.heights[late].sum()
    missing = peaks.heights[lonely].sum() + peaks.heights[orphaned].sum()
    return early, late, float(matched / (matched + missing)) if matched else 0.0


def _choose(patterns: list[_Pattern], period: float | None, finesse: float | None) -> _Pattern:
    if not patterns:
        raise SweepError("no pattern of peaks repeats; the ramp must span two FSR, and the laser hold still")
    if period is not None:
        fitting = [each for each in patterns if 1 / PERIOD_RATIO < each.period / period < PERIOD_RATIO]
        if len(fitting) != 1:
            raise SweepError("no single period of the peaks agrees with volts_per_fsr or seconds_per_fsr")
        return fitting[0]
    rated = finesse or np.inf
    possible = [each for each in patterns if each.finesse < FINESSE_RATIO * rated]
    # Transverse modes midway between the true peaks repeat at half the FSR, but seldom with the same height.
    steadiest = min((each.height_scatter for each in possible), default=0.0)
    possible = [each for each in possible if each.height_scatter < max(0.08, 3 * steadiest)]
    if len(possible) > 1:
        raise SweepError("the peaks may repeat at half the FSR; align the cavity, or set volts_per_fsr")
    if not possible or possible[0].finesse < rated / FINESSE_RATIO:
        raise SweepError("the width of the peaks does not agree with finesse; correct it, or set volts_per_fsr")
    return possible[0]


def _slide(peaks: Peaks, series: Array, early: Array, late: Array, fwhm: float) -> tuple[Array, Array]:
    """One Gauss–Newton step that moves each `late` to where the trace looks as it does at `early`.

    Returns the new `late`, and the standard error of each pair in orders.
    """
    size, offsets = peaks.trace.size, np.linspace(-2, 2, 65) * fwhm
    slopes = [chebval(u, chebder(series)) for u in (early, late)]
    bends = [chebval(u, chebder(series, 2)) for u in (early, late)]
    views = []
    for u, slope, bend in zip((early, late), slopes, bends, strict=True):
        along = offsets / slope[:, None]
        at = (u[:, None] + along - along**2 * (bend / slope / 2)[:, None] + 1) * (size - 1) / 2
        views.append(np.interp(at, np.arange(size), peaks.trace, left=np.nan, right=np.nan))
    mean, change = (views[0] + views[1]) / 2, views[1] - views[0]
    # The repeat may be shifted, brighter, and on another background.
    design = np.stack([np.gradient(mean, offsets, axis=1), mean, np.ones_like(mean)], axis=2)
    design[np.isnan(design).any(axis=2)] = 0
    solver = np.linalg.pinv(design)[:, 0]
    shifts = np.clip(np.nansum(solver * change, axis=1), -fwhm / 2, fwhm / 2)
    samples_per_offset = (offsets[1] - offsets[0]) / np.abs(slopes[0]) * (size - 1) / 2
    errors = peaks.noise * np.sqrt(2 * (solver**2).sum(axis=1) / samples_per_offset)
    return late - shifts / slopes[1], np.hypot(errors, 0.003 * fwhm)


def _fit(early: Array, late: Array, errors: Array, loose: bool = False) -> tuple[Array, float, float]:
    """The series of the best degree that the pairs pin down, its largest error, and the pairs' rms misfit."""
    design = (chebvander(late, HIGHEST_DEGREE) - chebvander(early, HIGHEST_DEGREE))[:, 1:] / errors[:, None]
    probes = chebvander(np.linspace(early.min(), late.max(), 25), HIGHEST_DEGREE)[:, 1:]
    probes -= probes.mean(axis=0)
    allowed = max(0.01 if loose else MOST_ERROR / 2, 3 * float(errors.min()))
    fits: list[tuple[float, Array, float, float]] = []
    for degree in range(1, min(3 if loose else HIGHEST_DEGREE, early.size) + 1):
        inverse = np.linalg.pinv(design[:, :degree], rcond=1e-13)
        sigma = float(np.linalg.norm(probes[:, :degree] @ inverse, axis=1).max())
        if fits and sigma > allowed:
            break
        terms = inverse @ (1 / errors)
        chi2 = float(np.sum((design[:, :degree] @ terms - 1 / errors) ** 2))
        fits.append((chi2 + 4 * degree, np.append(0.0, terms), sigma, (chi2 / np.sum(errors**-2.0)) ** 0.5))
    # No piezo is linear, so a straight line is taken only when nothing more can be known.
    _, series, sigma, misfit = min(fits[1:] or fits, key=lambda fit: fit[0])
    return series, sigma, float(misfit)
