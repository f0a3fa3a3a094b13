"""Measures a sweep's axis by sliding each peak onto its repeat.

That suits blends, clipped peaks and any skew or ringing as well as single lines.
"""

import numpy as np

from linestream.base.arrays import Array
from linestream.sweep.curve import LEEWAY, PiezoCurve, fit_curve, terms
from linestream.sweep.pairing import USUAL_STRAIN, Repeats, along, extended
from linestream.sweep.peaks import width_noise
from linestream.sweep.sweep import Peaks, Sweep, SweepError

JITTERS = np.array([0, 0.001, 0.003, 0.01])  # orders, by which vibration may move a peak against its repeat
MIN_FINESSE = 10.0  # wider peaks owe their unequal widths to the background
MARGIN = 3.0  # FWHM beyond the outermost repeats over which the axis is still trusted
MAX_MARGIN = 0.25  # orders
CURVE_KNOTS = 1000  # straight lines between so many follow a piezo's curve to a millionth of the ramp


def finesse_of(peaks: Peaks, pairing: Repeats) -> float:
    """Return the period over the width of the narrower peaks."""
    early, late = pairing.early, pairing.late
    widths = (peaks.widths[early] + peaks.widths[late]) / 2 / (peaks.centres[late] - peaks.centres[early])
    return 1 / float(np.percentile(widths[peaks.heights[early] > 0.1 * peaks.heights[early].max()], 25))


def measure(peaks: Peaks, pairing: Repeats) -> Sweep:
    """Return the axis that these repeats give. Raises SweepError."""
    size, u, finesse = peaks.trace.size, along(peaks), finesse_of(peaks, pairing)
    early, late, curve = u[pairing.early], u[pairing.late], pairing.curve
    jitter = _jitter(peaks, pairing, finesse)
    for _ in range(3):
        late, errors = _slide(peaks, curve, early, late, 1 / finesse)
        curve = _likeliest_curve(early, late, errors, jitter)
    places = np.linspace(early.min(), late.max(), 49)
    probes, at = terms(places), curve.at(places)
    sigma = float(curve.sigma(probes - probes.mean(axis=0)).max())
    spacings = (probes[:, None] - probes)[np.abs(at[:, None] - at) <= 0.5]
    spacing_sigma = float(np.sqrt(np.mean(curve.sigma(spacings) ** 2)))
    pairs = (np.column_stack([early, late]) + 1) * (size - 1) / 2
    margin = min(MARGIN * float(np.median(peaks.widths[pairing.early])), MAX_MARGIN * pairing.period)
    trusted = slice(max(int(pairs.min() - margin), 0), min(int(pairs.max() + margin) + 1, size))
    grid, knots = np.linspace(-1, 1, size), np.linspace(-1, 1, CURVE_KNOTS)
    orders = np.interp(grid, knots, extended(curve, grid[trusted.start], grid[trusted.stop - 1], knots))
    if not (np.diff(orders) > 0).all():
        raise SweepError("the ramp stops or turns among the peaks; keep one slope with --ramp or --range")
    return Sweep(orders, trusted, sigma, pairing.period, finesse, pairs, peaks, pairing.whole, "", spacing_sigma)


def _likeliest_curve(early: Array, late: Array, errors: Array, min_jitter: float) -> PiezoCurve:
    """Fit a usual piezo's curve, unless the pairs show that it bends more, or that vibration moves the peaks."""
    curve = fit_curve(early, late, np.hypot(errors, min_jitter))
    if curve.strain < USUAL_STRAIN and curve.misfit < USUAL_STRAIN:
        return curve
    jitters = np.unique(np.maximum(JITTERS, min_jitter))
    curves = [fit_curve(early, late, np.hypot(errors, each), leeway) for each in jitters for leeway in (1.0, LEEWAY)]
    return min(curves, key=lambda each: each.cost)


def _jitter(peaks: Peaks, pairing: Repeats, finesse: float) -> float:
    """Return the jitter in orders. Vibration that changes a peak's width by some share moves it by that of a FWHM."""
    if finesse < MIN_FINESSE:
        return 0.0
    u, both = along(peaks), np.stack([pairing.early, pairing.late])
    changes = np.diff(np.log(peaks.widths[both] * pairing.curve.slope(u[both])), axis=0)[0]
    noise = width_noise(peaks)[pairing.early]
    excess = np.average(changes**2 - noise**2, weights=peaks.heights[pairing.early] ** 2)
    return float(np.sqrt(max(excess, 0))) / finesse


def _slide(peaks: Peaks, curve: PiezoCurve, early: Array, late: Array, fwhm: float) -> tuple[Array, Array]:
    """Take one Gauss–Newton step that moves each `late` to where the trace looks as it does at `early`.

    Returns the new `late`, and the standard error of each pair in orders.
    """
    size, offsets = peaks.trace.size, np.linspace(-1, 1, 41) * min(2 * fwhm, MAX_MARGIN)
    centres = np.stack([early, late])[..., None]
    slopes = curve.slope(centres)
    # The slope halfway along each offset allows for the curve's bend.
    places = centres + offsets / np.maximum(curve.slope(centres + offsets / slopes / 2), slopes / 2)
    samples = (places + 1) * (size - 1) / 2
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
