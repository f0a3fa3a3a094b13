"""Turns a Fabry–Pérot sweep's sample numbers into interference orders.

A line comes again exactly one order later. So the order, as a polynomial of time, must rise by 1 between the two
peaks of each repeat: one linear equation for each pair. Pairs are found by trying periods and curvatures, and measured
by sliding each peak onto its repeat, which suits blends and clipped peaks as well as single lines. A polynomial is
believed only if the whole trace, shifted by one order, falls on itself.

Time is u, from -1 to 1 over the ramp, and a polynomial is a Chebyshev `series` of u.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from numpy.typing import NDArray

from linestream.drivers.detector import Array
from linestream.drivers.sweep_peaks import Peaks, SweepError, find_sweep_peaks

# How large a piezo's terms T₂ to T₆ may be, against T₁. Where repeats are too few to measure one, this is its error.
TERM_SIZES = np.array([0.05, 0.005, 0.002, 0.0005, 0.0003])
CURVATURES = np.linspace(-0.08, 0.08, 33)
HEIGHT_RATIO = 1.5  # between a peak and its repeat
PERIOD_RATIO = 1.3  # between the period and the one expected
FINESSE_RATIO = 1.5
# Of the trace against its repeat: 0 is the same, 1 unrelated. Heights that differ by 9 % and by 45 % give these.
SLIGHT_MISMATCH, MOST_MISMATCH = 0.004, 0.07
LONE_PAIR_SIGMA = 0.005  # an error this large means that no second pair has measured the curvature
Indices = NDArray[np.intp]


class Sweep(NamedTuple):
    """A calibrated sweep.

    Attributes:
        orders: (samples,) frequency in FSR, from an arbitrary zero.
        trusted: the samples between the outermost repeats, beyond which the polynomial is a guess.
        sigma: the largest standard error of `orders` within `trusted`, in FSR.
        period: samples for each FSR, on average.
        finesse: the FSR over the width of the narrower peaks.
        mismatch: of the trace against its repeat.
    """

    orders: Array
    trusted: slice
    sigma: float
    period: float
    finesse: float
    mismatch: float


def linearise(values: Array, step: float, period: float | None, finesse: float | None) -> Sweep:
    """Calibrate one rising ramp, or raise SweepError.

    Args:
        values: (samples,) the detector's signal at even times; `step` is that of the digitiser.
        period: roughly how many samples one FSR takes. Without it, `finesse` tells one FSR from half or two.
    """
    peaks = find_sweep_peaks(values, step)
    if period is not None:
        sweeps = _candidates(peaks, period / (1.4 * PERIOD_RATIO), period * 1.4 * PERIOD_RATIO)
        sweeps = _best([each for each in sweeps if 1 / PERIOD_RATIO < each.period / period < PERIOD_RATIO])
        if len(sweeps) != 1:
            raise SweepError("no single period of the peaks agrees with volts_per_fsr or seconds_per_fsr")
        return sweeps[0]
    rated = finesse or np.inf
    sweeps = _candidates(peaks, 0, 1.4 * FINESSE_RATIO * rated * float(np.median(peaks.widths)))
    sweeps = _best([each for each in sweeps if each.finesse < FINESSE_RATIO * rated])
    if len(sweeps) > 1 or any(_repeats_sooner(peaks, each) for each in sweeps):
        raise SweepError("the peaks may repeat at half the FSR; align the cavity, or set volts_per_fsr")
    if not sweeps or sweeps[0].finesse < rated / FINESSE_RATIO:
        raise SweepError("no period of the peaks agrees with finesse; correct it, or set volts_per_fsr")
    if sweeps[0].sigma > LONE_PAIR_SIGMA:
        raise SweepError("two peaks alone may be two modes; let the ramp span more FSR, or set volts_per_fsr")
    return sweeps[0]


def _candidates(peaks: Peaks, shortest: float, longest: float) -> list[Sweep]:
    """A sweep for each way in which one of the tallest peaks could repeat within these many samples."""
    sweeps, tried = [], set()
    for anchor in np.argsort(-peaks.heights)[:3]:
        gaps = np.abs(peaks.centres - peaks.centres[anchor])
        likely = (gaps > max(shortest, 2 * peaks.widths[anchor])) & (gaps < longest)
        partners = np.flatnonzero(likely & _alike(peaks.heights, peaks.heights[anchor]))
        for partner in sorted(partners, key=gaps.__getitem__)[:16]:
            first, second = sorted((int(anchor), int(partner)))
            if (first, second) not in tried and (found := _pair_up(peaks, first, second)):
                sweep = _measure(peaks, *found)
                if sweep is not None and sweep.mismatch < MOST_MISMATCH:
                    sweeps.append(sweep)
                    tried |= set(zip(found[1].tolist(), found[2].tolist(), strict=True))
    if not sweeps:
        raise SweepError("the peaks do not repeat as expected; the ramp must span two FSR, and the laser hold still")
    return sweeps


def _best(sweeps: list[Sweep]) -> list[Sweep]:
    """The distinct sweeps that fit about as well as the best. Transverse modes seldom match the true peaks' height."""
    kept: list[Sweep] = []
    for sweep in sorted(sweeps, key=lambda each: each.mismatch):
        rivals = (abs(sweep.period / other.period - 1) > 0.03 + 1 / other.finesse for other in kept)
        if not kept or (sweep.mismatch < SLIGHT_MISMATCH + 3 * kept[0].mismatch and all(rivals)):
            kept.append(sweep)
    return kept


def _repeats_sooner(peaks: Peaks, sweep: Sweep) -> bool:
    sooner = min(_mismatch(peaks, sweep.orders, shift) for shift in (1 / 2, 1 / 3))
    return sooner < SLIGHT_MISMATCH + 3 * sweep.mismatch


def _orders(u: Array, series: Array, derivative: int = 0) -> Array:
    return np.asarray(chebval(u, chebder(series, derivative)), dtype=float)


def _alike(heights: Array, others: Array) -> NDArray[np.bool_]:
    return (heights < HEIGHT_RATIO * others) & (others < HEIGHT_RATIO * heights)


def _pair_up(peaks: Peaks, first: int, second: int) -> tuple[Array, Indices, Indices] | None:
    """A rough series in which these two peaks are one order apart, and the earlier and later peak of each pair."""
    scale = 2 / (peaks.trace.size - 1)
    u, alike = peaks.centres * scale - 1, _alike(peaks.heights, peaks.heights[:, None])

    def misses(orders: Array) -> Array:
        """(..., peaks, peaks) how far each column's peak is from being the next repeat of each row's."""
        return np.where(alike, np.abs(orders[..., None, :] - orders[..., None] - 1), np.inf)

    trials = u + CURVATURES[:, None] * (2 * u**2 - 1)
    spans = trials[:, second] - trials[:, first]
    closeness = np.maximum(1 - misses(trials / spans[:, None]).min(axis=2) / 0.05, 0) @ peaks.heights
    best = int(np.argmax(closeness - 1e-6 * closeness.max() * np.abs(CURVATURES)))
    series = np.array([0, 1, CURVATURES[best]]) / spans[best]
    fwhm, each = float(np.median(peaks.widths)) * scale * series[1], np.arange(u.size)
    for slack in (0.03, 0.015, 0.005, 0.002):
        miss = misses(_orders(u, series))
        nearest = miss.argmin(axis=1)
        early = np.flatnonzero((miss[each, nearest] < slack + fwhm / 2) & (miss.argmin(axis=0)[nearest] == each))
        if not early.size:
            return None
        late = nearest[early]
        # A pair that misses by much may be a false one, and counts for less.
        errors = np.hypot(0.05 * fwhm * peaks.heights.max() / peaks.heights[early], miss[early, late])
        series = _fit(u[early], u[late], errors)[0]
    return series, early, late


def _measure(peaks: Peaks, series: Array, early: Indices, late: Indices) -> Sweep | None:
    size, paired = peaks.trace.size, np.union1d(early, late)
    u = peaks.centres * 2 / (size - 1) - 1
    if _orders(np.linspace(-1, 1, 50), series, 1).min() <= 0:
        return None
    clear = paired[peaks.heights[paired] > 0.1 * peaks.heights[paired].max()]
    widths = peaks.widths * _orders(u, series, 1) * 2 / (size - 1)
    fwhm, repeats = float(np.percentile(widths[clear], 25)), u[late]
    for _ in range(3):
        repeats, errors = _slide(peaks, series, u[early], repeats, float(np.median(widths[clear])))
        series, sigma = _fit(u[early], repeats, errors)
    orders = _orders(np.linspace(-1, 1, size), series)
    if not (np.diff(orders) > 0).all():
        return None
    margin = 3 * float(np.median(peaks.widths))
    trusted = slice(max(int(peaks.centres[early].min() - margin), 0), int(peaks.centres[late].max() + margin) + 1)
    return Sweep(orders, trusted, sigma, size / float(np.ptp(orders)), 1 / fwhm, _mismatch(peaks, orders, 1.0))


def _mismatch(peaks: Peaks, orders: Array, shift: float) -> float:
    """Σ (a − b)² / Σ (a² + b²) of the trace and the trace `shift` orders later, less what noise accounts for."""
    count = int(np.searchsorted(orders, orders[-1] - shift))
    here, later = peaks.trace[:count], np.interp(orders[:count] + shift, orders, peaks.trace)
    lit = np.maximum(here, later) > 0.5 * peaks.heights.min()
    if not lit.any():
        return 1.0
    difference = np.mean((here[lit] - later[lit]) ** 2) - 2 * peaks.trace_noise**2
    return max(float(difference / np.mean(here[lit] ** 2 + later[lit] ** 2)), 0.0)


def _slide(peaks: Peaks, series: Array, early: Array, late: Array, fwhm: float) -> tuple[Array, Array]:
    """One Gauss–Newton step that moves each `late` to where the trace looks as it does at `early`.

    Returns the new `late`, and the standard error of each pair in orders.
    """
    size, offsets = peaks.trace.size, np.linspace(-2, 2, 41) * fwhm
    centres = np.stack([early, late])[..., None]
    slopes, bends = _orders(centres, series, 1), _orders(centres, series, 2)
    along = offsets / slopes
    samples = (centres + along - along**2 * bends / slopes / 2 + 1) * (size - 1) / 2
    before, after = np.interp(samples, np.arange(size), peaks.trace, left=np.nan, right=np.nan)
    mean = (before + after) / 2
    # The repeat may be shifted, brighter, and on another background.
    design = np.stack([np.gradient(mean, offsets, axis=1), mean, np.ones_like(mean)], axis=2)
    design[np.isnan(design).any(axis=2)] = 0
    weights = np.linalg.pinv(design)[:, 0]
    shifts = np.clip(np.nansum(weights * (after - before), axis=1), -fwhm / 2, fwhm / 2)
    samples_per_offset = np.abs(samples[0, :, 1] - samples[0, :, 0])
    errors = peaks.noise * np.sqrt(2 * (weights**2).sum(axis=1) / samples_per_offset)
    return late - shifts / slopes[1, :, 0], np.hypot(errors, 0.003 * fwhm + np.abs(shifts) / 4)


def _fit(early: Array, late: Array, errors: Array) -> tuple[Array, float]:
    """The series that puts the pairs one order apart, and its largest standard error between them."""
    degree = TERM_SIZES.size + 1
    terms = chebvander(np.concatenate([late, early, np.linspace(early.min(), late.max(), 25)]), degree)[:, 1:]
    steps, probes = terms[: late.size] - terms[late.size : -25], terms[-25:] - terms[-25:].mean(axis=0)
    restraint = np.diag(np.append(0, np.mean(late - early) / TERM_SIZES))
    inverse = np.linalg.pinv(np.vstack([steps / errors[:, None], restraint]))
    series = inverse[:, : errors.size] @ (1 / errors)
    # Pairs that disagree by more than their noise, as under vibration, widen the error.
    excess = max(float(np.mean(((steps @ series - 1) / errors) ** 2)), 1.0) ** 0.5
    return np.append(0.0, series), excess * float(np.linalg.norm(probes @ inverse, axis=1).max())
