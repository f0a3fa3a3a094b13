"""The landmarks of a Fabry–Pérot trace: its rising ramp and its peaks. All of it takes linear time."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks

from linestream.drivers.detector import Array

FEWEST_SAMPLES = 100
FEWEST_SAMPLES_PER_FWHM = 2.5
MOST_PEAKS = 120
_RAMP_BINS = 256


class SweepError(Exception):
    """A sweep's frequency axis cannot be known. The message says why, and what would help."""


class Peaks(NamedTuple):
    """Centres and widths are in samples, in rising order of centre.

    Attributes:
        trace: the samples, smoothed over a quarter of a FWHM, with gaps filled and the background taken off.
        noise, trace_noise: of one sample, before and after smoothing.
    """

    centres: Array
    heights: Array
    widths: Array
    trace: Array
    noise: float
    trace_noise: float


def _without_gaps(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    if known.size < FEWEST_SAMPLES:
        raise SweepError("too few samples lie on the ramp and on the screen; check the time base and the offset")
    return values if known.size == values.size else np.asarray(np.interp(np.arange(values.size), known, values[known]))


def rising_ramp(monitor: Array) -> tuple[slice, float]:
    """The longest steady rise of the ramp monitor, trimmed by 1 % at each end, and its volts per sample."""
    size = max(monitor.size // _RAMP_BINS, 1)
    levels = _without_gaps(monitor)[: monitor.size // size * size].reshape(-1, size).mean(axis=1)
    rises = levels[4:] - levels[:-4]
    if (rises > 0).any():
        steady = rises > 0.4 * np.median(rises[rises > 0])
        runs = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2)
        # A rise over four bins can straddle a corner, so only the bins well inside a run are sure.
        first, last = runs[np.diff(runs).argmax()] + (3, 1)
        if last - first >= 16:
            trim = (last - first) * size // 100
            slope = (levels[last - 1] - levels[first]) / ((last - 1 - first) * size)
            return slice(int(first * size + trim), int(last * size - trim)), float(slope)
    raise SweepError("the ramp channel shows no rising ramp")


def find_sweep_peaks(values: Array, step: float) -> Peaks:
    """The peaks that stand clear of the noise. `step` is that of the digitiser."""
    filled = _without_gaps(values)
    fwhm = _tallest_width(median_filter(filled, 3, mode="nearest"))
    window = 2 * int(fwhm / 8) + 1
    trace = uniform_filter1d(filled, window, mode="nearest")
    # Differences across a window also see noise that a slow amplifier has smoothed.
    smooth_noise = max(1.05 * float(np.median(np.abs(trace[window:] - trace[:-window]))), 0.3 * step / window**0.5)
    floor = float(np.percentile(trace, 10))
    least = max(8 * smooth_noise, 0.04 * (trace.max() - floor), 1.5 * step)
    reach = int(24 * fwhm) + 3
    tops, found = find_peaks(
        trace, height=floor + least, distance=max(fwhm / 2, 1), prominence=least, wlen=reach, width=1.3
    )
    centres = (found["left_ips"] + found["right_ips"]) / 2
    # Two equal maxima on one peak both count as prominent.
    distinct = np.flatnonzero(np.diff(centres, prepend=-np.inf) > fwhm / 4)
    kept = np.sort(distinct[np.argsort(-trace[tops[distinct]])[:MOST_PEAKS]])
    if kept.size < 2:
        raise SweepError("fewer than two peaks are in view; check the light, and that the ramp spans two FSR")
    if fwhm < FEWEST_SAMPLES_PER_FWHM:
        raise SweepError("the peaks are too narrow for the sampling; record more points, or span fewer FSR")
    trace -= floor
    return Peaks(
        centres[kept], trace[tops[kept]], found["widths"][kept], trace, smooth_noise * window**0.5, smooth_noise
    )


def _tallest_width(trace: Array) -> float:
    """The FWHM of the tallest peak, in whole samples."""
    top = int(trace.argmax())
    below = np.flatnonzero(trace < (trace[top] + np.percentile(trace, 10)) / 2)
    sides = np.concatenate([[-1], below, [trace.size]])
    after = int(np.searchsorted(sides, top))
    return float(min(sides[after] - sides[after - 1] - 1, trace.size / 4))
