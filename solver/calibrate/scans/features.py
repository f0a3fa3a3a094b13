"""Finds the peaks of a lamp scan without knowing their shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linestream.base.arrays import Array, Indices, Mask
from linestream.signal.filters import block_means, filled, opening, running_mean, running_median
from linestream.signal.noise import difference_noise, local_noise
from linestream.signal.peaks import crossings, find_peaks, points_down
from linestream.solver.calibrate.scans.exposures import MIN_SAMPLES, Exposure
from linestream.solver.setup.quality import clipped_and_spikes

DETECTION_SIGMAS = 6.0
DENSE = 16  # samples per FWHM, above which noise would break one peak into many
OWN_PEAK = 0.45  # a maximum whose dip is shallower than this share of its height is a shoulder of its neighbour
TOP = 0.03  # share of the height within which samples count as lying on a peak's top
TROUGH_REACH = 2.0  # FWHM
DWARFED = 4.0
REACH = 5.0  # FWHM on either side of a line, within which its shape is measured
FAINT_LOBE = 0.25  # of a line's height; a higher peak beside it is a line, even if all lines have one
MIN_LINE_SAMPLES = 1.15  # samples per FWHM; until the lines are known, only what is narrower than this is a spike


@dataclass(frozen=True, eq=False)
class Features:
    """The peaks of one exposure, in rising order, measured at half their height.

    Attributes:
        axis, values, noise, baseline: (samples,) the exposure; spikes are NaN in `values`.
        repeats: scans averaged in `values`.
        centre, width, height: (peaks,) in the units of the axis and the samples.
        maxima, prominences: (maxima,) of all maxima that stand clear of the noise, also those on a peak's flank.
    """

    axis: Array
    values: Array
    noise: Array
    baseline: Array
    repeats: int
    centre: Array
    width: Array
    height: Array
    maxima: Array
    prominences: Array

    def near(self, peak: int, reach: float) -> slice:
        """Return the samples within `reach` FWHM of a peak."""
        span = reach * self.width[peak]
        return slice(*np.searchsorted(self.axis, [self.centre[peak] - span, self.centre[peak] + span]))

    def spacing(self, peak: int) -> float:
        """Return the mean distance between the samples at a peak."""
        core = self.near(peak, 1.2)
        return float(np.mean(np.diff(self.axis[max(core.start - 1, 0) : core.stop + 1])))

    def level_around(self, peak: int) -> float:
        """Return the baseline at a peak or, on a band too narrow for that to follow, the troughs beside it."""
        window, top = self.near(peak, TROUGH_REACH), int(np.searchsorted(self.axis, self.centre[peak]))
        sides = self.values[window.start : top + 1], self.values[top : window.stop + 1]
        troughs = np.mean([np.min(side[np.isfinite(side)], initial=np.inf) for side in sides])
        own_wing = self.height[peak] / (1 + 4 * TROUGH_REACH**2)  # no instrument's is higher than a Lorentzian's
        return float(max(self.baseline[top], troughs - own_wing))

    @cached_property
    def is_lobe(self) -> Mask:
        """Mark the faint peaks that stand beside a line where most lines nearby have light too.

        Such a peak is a part of the line shape: a side lobe, a ghost or a shoulder.
        """
        light, noise = filled(self.values) - self.baseline, np.interp(self.centre, self.axis, self.noise)
        lobes = np.zeros(self.centre.size, bool)
        for peak, centre in enumerate(self.centre):
            is_near = np.abs(self.centre - centre) < REACH * self.width
            parent = np.argmax(self.height * is_near)
            if (share := self.height[peak] / self.height[parent]) > FAINT_LOBE:
                continue
            others = np.flatnonzero(
                ~is_near & (share * self.height > 3 * noise) & (self.height > self.height[parent] / 20)
            )
            others = others[np.argsort(np.abs(self.centre[others] - centre))]
            others = np.array([each for each in others[:30] if self._is_tallest_nearby(each)][:5], int)
            places = self.centre[others] + (centre - self.centre[parent]) * self.width[others] / self.width[parent]
            shares = np.interp(places, self.axis, light) / self.height[others]
            lobes[peak] = others.size >= 2 and np.percentile(shares, 25) > share / 2
        return lobes

    def _is_tallest_nearby(self, peak: int) -> bool:
        is_near = np.abs(self.centre - self.centre[peak]) < REACH * self.width[peak]
        return bool(self.height[peak] == self.height[is_near].max())

    def tops(self) -> Array:
        """Return the highest value of each peak."""
        values = filled(self.values)
        return np.array([values[self.near(peak, 1)].max() for peak in range(self.centre.size)])


def find_features(exposure: Exposure) -> Features:
    """Find every peak that stands clear of the noise and of its neighbours."""
    values = exposure.values
    noise = _with_stated(local_noise(values), exposure.sigma)
    values = np.where(clipped_and_spikes(values, MIN_LINE_SAMPLES, noise)[1], np.nan, values)
    size, typical = _scale_of_lines(values, noise, exposure.sigma)
    axis = block_means(exposure.axis, size)
    coarse, coarse_noise = _binned(values, noise, exposure.sigma, size)
    window = int(14 * typical) | 1
    # An opening follows the troughs of the noise.
    floor = opening(running_median(coarse, 5) + 2 * coarse_noise, window) - 1.2 * opening(coarse_noise, window)
    baseline = running_mean(floor, window // 2)
    above = coarse - baseline
    tops, prominences = find_peaks(above, DETECTION_SIGMAS * coarse_noise, 5 * coarse_noise)
    is_wide = _is_wider_than_a_sample(above, tops, above[tops], coarse_noise)
    peaks = tops[is_wide & (prominences >= OWN_PEAK * above[tops])]
    left, right = (np.interp(side, np.arange(axis.size), axis) for side in crossings(above, peaks, above[peaks] / 2))
    order = np.argsort(left + right)
    centre, width, height = ((left + right) / 2)[order], (right - left)[order], above[peaks][order]
    baseline, repeats = np.interp(exposure.axis, axis, baseline), len(exposure.scans)
    maxima, prominences = axis[tops[is_wide]], prominences[is_wide]
    return Features(exposure.axis, values, noise, baseline, repeats, centre, width, height, maxima, prominences)


def _binned(values: Array, noise: Array, stated: Array | None, size: int) -> tuple[Array, Array]:
    """Return the means of `size` samples, with gaps filled, and their noise."""
    coarse = block_means(filled(values), size)
    if size == 1:
        return coarse, noise
    is_known = block_means(np.isfinite(values).astype(float), size) > 0
    measured = local_noise(np.where(is_known, coarse, np.nan) if is_known.sum() >= MIN_SAMPLES else coarse)
    return coarse, _with_stated(measured, None if stated is None else np.sqrt(block_means(stated**2, size) / size))


def _with_stated(measured: Array, stated: Array | None) -> Array:
    """Stated errors show best how the noise changes along the scan, but may leave out a part of it."""
    return measured if stated is None else stated * max(float(np.median(measured / stated)), 1)


def _is_wider_than_a_sample(values: Array, peaks: Indices, heights: Array, noise: Array) -> Mask:
    """A peak whose neighbours show none of it has no shape to measure, whether it is a line or a faint hot pixel."""
    beside = np.maximum(values[peaks - 1], values[peaks + 1]) - values[peaks] + heights
    return np.asarray(beside > np.minimum(0.05 * heights + 2.5 * noise[peaks], 0.2 * heights))


def _scale_of_lines(values: Array, noise: Array, stated: Array | None) -> tuple[int, float]:
    """Return how many samples to bin for the search, and the typical FWHM in such bins."""
    choice = 1, 4.0
    for size in (2**power for power in range(max(int(np.log2(values.size / 48)), 0) + 1)):
        coarse, coarse_noise = _binned(values, noise, stated, size)
        peaks, strength = find_peaks(coarse, 2 * DETECTION_SIGMAS * coarse_noise)
        is_line = _is_wider_than_a_sample(coarse, peaks, strength, coarse_noise)
        peaks, strength = peaks[is_line], strength[is_line]
        if not peaks.size:
            continue
        strongest = np.argsort(-strength)[:9]
        strongest = strongest[strength[strongest] > strength[strongest[min(2, strongest.size - 1)]] / 5]
        left, right = crossings(coarse, peaks[strongest], (coarse[peaks] - strength / 2)[strongest])
        choice = size, float(np.median(right - left))
        # Many detectors read odd and even pixels through two amplifiers, whose offset a bin of two takes out.
        alternates = size == 1 and difference_noise(coarse, lag=2) < 0.6 * difference_noise(coarse)
        if choice[1] < (DENSE / 3 if alternates else DENSE):
            break
    return choice


def is_inverted(values: Array) -> bool:
    """Return whether dips dwarf the peaks, away from the ends. The gaps between such dips would pass for lines."""
    smooth = running_median(filled(values), 3)
    coarse = smooth[:: (stride := smooth.size // 300 + 1)]
    trend = np.interp(
        np.arange(smooth.size) / stride, np.arange(coarse.size), running_median(coarse, coarse.size // 3 | 1)
    )
    margin = smooth.size // 20
    return points_down((smooth - trend)[margin:-margin], DWARFED, 2 * DWARFED * np.median(local_noise(values)))
