"""Cuts each line out of its scan, on a scale of its own, and takes off its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linestream.base.arrays import Array, Indices, Mask
from linestream.signal.filters import block_means, running_mean
from linestream.signal.peaks import find_peaks
from linestream.solver.calibrate.scans.features import REACH, Features
from linestream.solver.calibrate.scans.peaks import LampPeak, site_numbers
from linestream.solver.calibration.shapes import peak_profile

MAX_REACH = 12.0  # FWHM, where a measured shape ends
GRID = np.linspace(-MAX_REACH, MAX_REACH, 2001)
_USUAL_ENVELOPE = (1 + (GRID / 1.1) ** 4) ** -0.65
MAX_PER_FWHM = 12  # denser samples are binned
SHOULDER = 0.25  # of the peak: wherever the lines are this high, their shape is as free as in the core


@dataclass(frozen=True, eq=False)
class Cutouts:
    """Lines side by side, in rising order and padded to one length. Each has height and FWHM of about 1.

    Attributes:
        x: (lines, samples) distance from the line's `centre`, in its `width`.
        y: (lines, samples) signal above the baseline, less the neighbours, in the line's `height`.
        variance: (lines, samples) of y, without the line's own shot noise; infinite for padding.
        centre, width, height: (lines,) rough values, in the units of the scan.
        spacing: (lines,) between the samples in x.
        merged: (lines,) how many of the scan's samples make one of these.
        averaged: (lines,) how many readings make one sample, over bins and repeats.
        site: (lines,) the same number for the same line in different exposures; rising from 0.
        envelope: (GRID,) how far the shape may depart from a Gaussian's at each offset, from 1 in the core.
        crowd: (GRID,) the neighbours' light that was taken off most of the lines.
    """

    x: Array
    y: Array
    variance: Array
    centre: Array
    width: Array
    height: Array
    spacing: Array
    merged: Array
    averaged: Array
    site: Indices
    envelope: Array
    crowd: Array

    @cached_property
    def shape_variance(self) -> Array:
        """Return how a line's error of shape is spread. Over half of it follows the line's light."""
        return np.asarray(0.45 * np.interp(self.x, GRID, self.envelope) ** 2 + 0.65 * np.clip(self.y, 0, 1))

    @cached_property
    def shows_shape(self) -> Mask:
        """Mark the samples in the core, and where the lines share light. Elsewhere faint lines outweigh the shape."""
        return np.asarray((np.abs(self.x) < 2) | (np.interp(self.x, GRID, self.envelope / _USUAL_ENVELOPE) > 2))

    @property
    def scan_spacing(self) -> Array:
        """Return the distance between the scan's own samples at each line, in its unit."""
        return self.spacing * self.width / self.merged


def neighbours_light(features: Features, index: int, x: Array, lorentz_fraction: float) -> Array:
    """Return the light of all other peaks at x, taking them for Voigt lines."""
    others = ~features.is_lobe & (
        np.abs(features.centre - features.centre[index]) < 12 * (features.width + features.width[index])
    )
    # A hump of the continuum under the line is background, not a neighbour.
    others &= features.width < 6 * features.width[index]
    others[index] = False
    u = (x[:, None] - features.centre[others]) / features.width[others]
    return np.asarray(peak_profile("voigt", u, lorentz_fraction) @ features.height[others])


def cut_out(exposures: Sequence[Features], peaks: Sequence[LampPeak], lorentz_fraction: float) -> Cutouts:
    """Cut out peaks that stand in rising order. The neighbours' wings are taken off as Voigt wings."""
    rows = [_cut(exposures[peak.exposure], peak.index, lorentz_fraction) for peak in peaks]
    shape = len(rows), max(samples.shape[1] for samples, _ in rows)
    x, y, variance = np.full(shape, REACH), np.zeros(shape), np.full(shape, np.inf)
    for line, (samples, _) in enumerate(rows):
        count = samples.shape[1]
        x[line, :count], y[line, :count], variance[line, :count] = samples[:3]
    centre, width, height, spacing, merged, averaged = np.array([scales for _, scales in rows]).T
    lines = [samples for samples, _ in rows]
    envelope, crowd = _envelope(_typical(lines, 1, 75), _typical(lines, 1, 25)), _typical(lines, 3, 50)
    cutouts = Cutouts(
        x, y, variance, centre, width, height, spacing, merged, averaged, site_numbers(peaks), envelope, crowd
    )
    companions = np.array([_companions(cutouts, line) for line in range(len(x))])
    return replace(cutouts, y=y - companions, variance=variance + (2 * companions) ** 2)


def _typical(lines: Sequence[Array], row: int, percentile: float) -> Array:
    """Return a percentile over the lines of one row of their samples, on the GRID."""
    return np.asarray(np.percentile([np.interp(GRID, each[0], each[row]) for each in lines], percentile, axis=0))


def _envelope(of_some: Array, of_most: Array) -> Array:
    """Return an envelope that falls quickly in the wings, where faint lines hide, except where the lines share light.

    A shoulder counts if some lines have it. What rises again after a trough is a neighbour, unless most have it.
    """
    for outwards in (of_some[GRID.size // 2 :], of_some[GRID.size // 2 :: -1]):
        np.minimum.accumulate(outwards, out=outwards)
    shared = np.maximum(of_some, of_most) - of_some.min()
    raised = running_mean(np.clip(shared / SHOULDER, 0, 1), GRID.size // 20)
    # The greater of the two, without a kink, which the solver would take for a faint line.
    return np.asarray(np.hypot(raised, _USUAL_ENVELOPE * np.sqrt(np.abs(1 - raised**2))))


def _companions(cutouts: Cutouts, line: int) -> Array:
    """Return the light of maxima on a line's wings that the lines nearest to it lack.

    They are lines too shallow to count as peaks. Left in, they would become part of the shape there.
    """
    valid, x = np.isfinite(cutouts.variance), cutouts.x[line]
    others = np.flatnonzero(cutouts.site != cutouts.site[line])
    others = others[np.argsort(np.abs(cutouts.centre[others] - cutouts.centre[line]))[:5]]
    y, sigma = cutouts.y[line, valid[line]], np.sqrt(cutouts.variance[line, valid[line]])
    light = np.zeros(x.size)
    for top in find_peaks(y, 0, 0.02 + 3 * sigma)[0] if others.size else ():
        beside = [np.interp(x[top], cutouts.x[other, valid[other]], cutouts.y[other, valid[other]]) for other in others]
        usual = np.percentile(beside, 25)  # in neon, several lines in a row have a companion 3 nm away
        if abs(x[top]) > 0.9 and y[top] > 2 * usual:
            light = np.maximum(light, (y[top] - max(usual, 0)) * peak_profile("voigt", x - x[top], 0.25))
    return light


def _cut(features: Features, index: int, lorentz_fraction: float) -> tuple[Array, list[float]]:
    centre, width, height = features.centre[index], features.width[index], features.height[index]
    window, spacing = features.near(index, REACH), features.spacing(index) / width
    size = int(np.ceil(1 / spacing / MAX_PER_FWHM))
    x, y, noise, baseline = (
        block_means(part[window], size) for part in (features.axis, features.values, features.noise, features.baseline)
    )
    others = neighbours_light(features, index, x, lorentz_fraction)
    sigma = 0.3 * neighbours_light(features, index, x, max(lorentz_fraction, 0.4))
    # The baseline further out ties the line's background down, which would otherwise take up a long tail.
    far = centre + 2 * REACH * width * np.array([-1, 1])
    floor = np.interp(far, features.axis, features.baseline)
    x, y, baseline = (np.insert(part, [0, part.size], ends) for part, ends in ((x, far), (y, floor), (baseline, floor)))
    noise, sigma, others = np.pad(noise, 1, "edge"), np.pad(sigma, 1, "edge"), np.pad(others, 1)
    # A continuum is straight only near the line.
    sigma += 0.003 * (baseline - features.baseline.min()) * ((x - centre) / width) ** 2
    variance = (noise**2 / size + sigma**2) / height**2
    samples = np.array([(x - centre) / width, (y - others - np.median(baseline)) / height, variance, others / height])
    return samples[:, np.isfinite(y)], [centre, width, height, spacing * size, size, size * features.repeats]
