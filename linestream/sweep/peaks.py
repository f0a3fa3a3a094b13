"""Finds the peaks of a Fabry–Pérot trace, in linear time."""

from itertools import pairwise

import numpy as np

from linestream.base.arrays import Array, Indices, Mask
from linestream.signal.filters import filled, opening, running_mean, running_median
from linestream.signal.noise import difference_noise
from linestream.signal.peaks import POINTING_DOWN, crossings, find_peaks, points_down
from linestream.sweep.ramp import is_ramp
from linestream.sweep.sweep import Peaks, SweepError

MIN_SAMPLES = 24
MIN_SAMPLES_PER_FWHM = 1.6  # below this a peak's height depends more on the sampling than on the light
MAX_PEAKS = 240
DETECTION_SIGMAS = 8.0
FAINTEST = 0.04  # of the tallest peak; fainter ones add nothing to the axis
MORE_ORDERS = "let the ramp span more than one FSR, better three"
PARTS = 8  # of the trace, each of which offers its tallest peak
NEARLY_TALLEST = 0.8
WIDTH_RATIO = 5.0  # between any peak and the tallest, which may be a blend, or lie on a faster slope
BASELINE_SPAN = 24  # FWHM, beyond which a Lorentzian is under 0.2 %: what varies more slowly is hum or drift
INVERTED = 1.86  # depth over height, from the median, of a trace that is upside down; a sinusoid has 1
RINGING_PERIOD = 4.0  # FWHM at most, since an amplifier that rings more slowly also widens the peak
WING = 0.2  # of a Lorentzian peak, one FWHM away: the most by which it lifts the trough and the crest behind it
WIDTH_NOISE = 3.0  # the relative error of the ratio of two widths, times their signal-to-noise ratio
SAMPLING_ERROR = 1.0  # the same from straight lines between the samples, times the squared width in samples
WIDTH_ERROR = 0.02  # the same from neighbours' wings and the background


def find_sweep_peaks(values: Array, step: float, faintest: float = FAINTEST, remedy: str = MORE_ORDERS) -> Peaks:
    """Return the peaks that stand clear of the noise, two at least. `step` is that of the digitiser.

    Raises SweepError, which offers the `remedy` if there is only one.
    """
    if (count := np.isfinite(values).sum()) < MIN_SAMPLES:
        remedy = "record more points" if values.size < MIN_SAMPLES else "the others are missing, or off the scale"
        raise SweepError(f"the trace has {count} valid samples, and needs {MIN_SAMPLES}; {remedy}")
    values = filled(values)
    despiked = running_median(values, 3)
    departures = despiked - np.median(despiked)
    is_inverted = points_down(departures, INVERTED, DETECTION_SIGMAS * step / 2)
    if is_inverted and -departures.min() > DETECTION_SIGMAS * _noise(despiked, 3):
        raise SweepError(POINTING_DOWN)
    fwhm = _tall_width(despiked)
    window = 2 * int(fwhm / 8) + 1
    trace = running_mean(values, window)
    # At a low finesse the fringes leak into the estimate. The noise of a less smoothed trace bounds it from above.
    fine = window // 4 + 1
    noise = min(_noise(trace, window), _noise(running_mean(values, fine), fine))
    smooth_noise = max(noise, 0.3 * step / window**0.5)
    reach = int(BASELINE_SPAN * fwhm) + 3
    # Light cannot take a trace far below a floor on which it mostly rests, but an amplifier that rings does.
    floor, middle = np.percentile(trace, [10, 50])
    threshold = max(DETECTION_SIGMAS * smooth_noise, 1.5 * step)
    rings = floor - trace.min() > max(threshold, faintest * (trace.max() - floor), 2 * (middle - floor))
    depths = (floor - trace) * (rings & (floor - trace > threshold))
    troughs = np.maximum(trace, floor) if rings else trace
    trace -= running_mean(opening(troughs, reach), reach)
    trace -= np.percentile(trace, 10)
    threshold = max(threshold, faintest * trace.max())
    tops, prominences = find_peaks(trace, threshold, threshold)
    left, right = crossings(trace, tops, trace[tops] - np.minimum(prominences, trace[tops]) / 2)
    centres, widths = (left + right) / 2, right - left
    # Spikes and crests of hum have quite other widths.
    is_peak = (widths > fwhm / WIDTH_RATIO) & (widths < fwhm * WIDTH_RATIO)
    is_peak &= ~_are_crests(tops, trace[tops], depths, fwhm)
    distinct = np.flatnonzero((np.diff(centres, prepend=-np.inf) > fwhm / 4) & is_peak)
    kept = np.sort(distinct[np.argsort(-trace[tops[distinct]])[:MAX_PEAKS]])
    if kept.size < 2:
        if is_ramp(values):
            raise SweepError("this looks like a ramp monitor; name it with --ramp, or the photodiode with --column")
        remedy = remedy if kept.size else "check the light and the column, or record more points for each peak"
        raise SweepError(f"fewer than two peaks are wholly in view; {remedy}")
    heights, widths = trace[tops[kept]], widths[kept]
    if np.percentile(widths[heights > heights.max() / 2], 25) < MIN_SAMPLES_PER_FWHM:
        raise SweepError("the peaks are too narrow for the sampling; record more points, or span fewer FSR")
    return Peaks(centres[kept], heights, widths, trace, smooth_noise * window**0.5, smooth_noise)


def width_noise(peaks: Peaks) -> Array:
    """Return the relative error of the ratio of each one's width to that of a like peak."""
    return WIDTH_NOISE * peaks.trace_noise / peaks.heights + SAMPLING_ERROR / peaks.widths**2


def _are_crests(tops: Indices, heights: Array, depths: Array, fwhm: float) -> Mask:
    """Mark the crests of ringing. They follow their peak by a fixed time, so they would bend the axis."""
    crests = np.zeros(tops.size, bool)
    if tops.size < 2 or not depths.any():
        return crests
    troughs = np.maximum.reduceat(depths, tops)[:-1]
    gaps = np.diff(tops)
    # A file's axis may run against time, so either side may follow.
    for order in (slice(None), slice(None, None, -1)):
        crests[order] |= _following(heights[order], gaps[order], troughs[order], fwhm)
    return crests


def _following(heights: Array, gaps: Array, troughs: Array, fwhm: float) -> Mask:
    """The first crest is smaller than the trough before it. Others come at the same interval, ever smaller."""
    crests = np.zeros(heights.size, bool)
    for last in np.flatnonzero((heights[1:] < heights[:-1]) & (gaps < RINGING_PERIOD * fwhm)):
        is_first = troughs[last] > 0 and heights[last + 1] < troughs[last] + WING * heights[last]
        crests[last + 1] = is_first or (crests[last] and abs(gaps[last] - gaps[last - 1]) < fwhm / 2)
    return crests


def _noise(trace: Array, lag: int) -> float:
    """Fringes hardly reach third differences, and the lag lets them see what an amplifier has smoothed."""
    lag = min(lag, trace.size // 6)
    stride = lag // 4 + 1  # closer samples add little
    return difference_noise(trace[::stride], 3, -(-lag // stride))


def _tall_width(trace: Array) -> float:
    """Return the usual FWHM of the tallest peaks, in whole samples.

    The very tallest may lie on a flyback or at a turn.
    """
    floor, edges = np.percentile(trace, 10), np.linspace(0, trace.size, PARTS + 1).astype(int)
    tops = [start + int(trace[start:stop].argmax()) for start, stop in pairwise(edges)]
    spans = {_span_above(trace, top, (trace[top] + floor) / 2) for top in tops if _is_tall(trace, top, floor)}
    widths = sorted(stop - start for start, stop in spans)
    return float(np.clip(widths[len(widths) // 2], 1, trace.size / 4))


def _is_tall(trace: Array, top: int, floor: float) -> bool:
    return bool(trace[top] - floor >= NEARLY_TALLEST * (trace.max() - floor))


def _span_above(trace: Array, top: int, level: float) -> tuple[int, int]:
    sides = np.concatenate([[-1], np.flatnonzero(trace < level), [trace.size]])
    after = int(np.searchsorted(sides, top))
    return int(sides[after - 1]) + 1, int(sides[after])
