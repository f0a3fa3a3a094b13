# Compiled by Cython.
"""Sets the background's prior from the samples alone, so that no reading of the lines can confirm itself.

The lower envelope is what is left once the peaks are cut off, scale by scale, by morphological opening. The spline is
tied to it, and may bend as much as it does. The spline may also take up a share of each peak, as no profile is exact.
"""

from typing import Final

import numpy as np

from linestream.solver.core.background.curvature import Curvature
from linestream.solver.core.background.spline import BAND, Background
from linestream.solver.core.components import ComponentList
from linestream.solver.core.numerics.primitives import Floats, clamp, copy, exp, fill, sqrt
from linestream.solver.core.records import STEP
from linestream.solver.core.scan.samples import MAX_OVERDRIVE, Samples
from linestream.solver.core.shape.prior import ShapePrior

CHORD_DEPTH: Final = 3.0  # times a peak's prominence: the most by which a slope can hide its height
# In widths of the widest line. With no tolerance that is so narrow that its wings must be cut off too.
WIDEST_REACH: Final = 2.0
EXACT_WIDEST_REACH: Final = 3.0
# The shares of a peak that the spline may take up: by its bends, and by its distance from the envelope.
BAND_ERROR: Final = 0.07
EXACT_BAND_ERROR: Final = 0.004  # with no tolerance
ANCHOR_ERROR: Final = 0.08
WIDEST_LOOSENING: Final = 4.0  # a peak as wide as the widest line may as well be the background's own
KNOTS_PER_BEND: Final = 3.0  # of a peak's reach; the spline may not mend finer details of a band
# A pedestal is background as far as it is lower than the line on it times the tolerance, within these limits.
MIN_PEDESTAL: Final = 0.02
MAX_PEDESTAL: Final = 0.05
UNKNOWN_TAIL: Final = 0.1  # of a narrow line, for each tolerance of extra error
ANCHOR_SIGMAS: Final = 3.0  # of one sample
CROWD_REACH: Final = 2  # knots
CROWD_DEPTH: Final = 5.0  # times the contrast of a crowd of lines: how far under its valleys the background may lie
NOISE_CONTRAST: Final = 0.6  # sigmas for each sample: the contrast of normal noise


class Envelope:
    """Each array has a value for each interval between the spline's knots."""

    level: Floats
    _background: Background
    _scan: Samples
    _shape: ShapePrior
    _curvature: Curvature
    _count: int
    _centre: Floats  # the mean place of the samples
    _steps: Floats  # what the steps add to `level`
    _contrast: Floats  # by how much the samples go up and down again, where they do so in several intervals in a row
    _extra_error: Floats  # as of a line there
    _bends: Floats  # the variance that the peaks allow a third difference
    _spread: Floats  # and a coefficient about the envelope
    _peaks: Floats  # what has been cut off at the present scale
    _highest: Floats  # the same for the highest peak nearby at any finer scale
    _weight: Floats
    _work: Floats
    _spare: Floats

    def __init__(self, background: Background, scan: Samples, shape: ShapePrior) -> None:
        self._background = background
        self._scan = scan
        self._shape = shape
        self._curvature = Curvature(background.intervals)
        self._count = background.intervals if background.is_spline else 0
        room = background.size + BAND
        self.level, self._centre, self._steps, self._contrast, self._bends, self._spread = np.zeros((6, room))
        self._extra_error, self._peaks, self._highest, self._weight, self._work, self._spare = np.zeros((6, room))
        for m in range(self._count):
            self._extra_error[m] = shape.extra_error_at(background.knots[m + 1])

    def find(self, components: ComponentList) -> None:
        """Finds the envelope of the scan less the steps among these components."""
        if not self._count:
            return
        self._average(components)
        self._erode(self._contrast, 1)
        self._dilate(self._contrast, CROWD_REACH)
        fill(self._bends, 0.0, 0, self._count)
        fill(self._highest, 0.0, 0, self._count)
        fill(self._spread, 0.0, 0, self._count)
        fwhm_per_knot = self._scan.size / self._count / self._shape.optics.density[self._scan.size // 2]
        widest = exp(self._shape.max_log_width) / fwhm_per_knot
        reach: int = 1
        while reach < (WIDEST_REACH if self._shape.tolerance else EXACT_WIDEST_REACH) * widest:
            self._cut_peaks(reach)
            self._allow_for_peaks(reach, 1 + WIDEST_LOOSENING * (reach / widest) ** 2)
            reach *= 2
        for m in range(self._count if not self._shape.tolerance else 0):  # exact lines show where the background is
            self._spread[m] += (self.level[m] + self._steps[m]) ** 2

    def set_prior(self, noise: Floats) -> None:
        """Sets the spline's stiffness and anchors, after `Background.weigh`. `noise` is the detector's variance."""
        if not self._count:
            return
        samples = self._scan.size / self._count
        for m in range(self._count):  # in a crowd the envelope runs through the lines, and its bends are theirs
            variance = 1 / self._background.weight[m]
            self._spare[m] = max(self._contrast[m] - NOISE_CONTRAST * samples * sqrt(samples * variance), 0.0) ** 2
            self._weight[m] = 1 / (variance + self._spare[m])
        self._curvature.measure(self.level, self._centre, self._weight, self._work)
        for m in range(self._count):
            self._work[m] += self._bends[m]
        self._background.allow(self._work)
        for k in range(self._background.size):
            before = min(max(k - 2, 0), self._count - 1)
            after = min(max(k - 1, 0), self._count - 1)
            slope = 0.5 * (self._whole(after + 1) - self._whole(before - 1))
            variance = ANCHOR_SIGMAS**2 * noise[min(self._background.start[after], self._scan.size - 1)] + slope**2
            variance += 0.5 * (self._spread[before] + self._spread[after]) + CROWD_DEPTH**2 * self._spare[after]
            self._background.anchor[k] = 0.5 * (self._whole(before) + self._whole(after))
            self._background.anchor_weight[k] = 1 / variance

    def _whole(self, m: int) -> float:
        """Returns the envelope with its steps."""
        within = min(max(m, 0), self._count - 1)
        return self.level[within] + (self._steps[within] if m >= 0 else 0.0)

    def _average(self, components: ComponentList) -> None:
        """An interval with no usable sample takes the level of the one before, or else of the first that has any."""
        j: int = 0
        steps = 0.0
        known = False
        for m in range(self._count):
            count = total = place = first = last = travel = 0.0
            for i in range(self._background.start[m], min(self._background.start[m + 1], self._scan.size)):
                while j < components.count and components.items[j].sample <= i:
                    steps += components.items[j].area if components.items[j].kind == STEP else 0.0
                    j += 1
                if self._scan.fit_mask[i]:
                    value = self._scan.values[i] * (MAX_OVERDRIVE if self._scan.clipped[i] else 1.0) - steps
                    if not count:
                        first = last = value
                    travel += abs(value - last)
                    last = value
                    count += 1
                    total += value
                    place += self._background.place[i]
            self._steps[m] = steps
            self._contrast[m] = 0.5 * (travel - abs(last - first))
            self._centre[m] = place / count if count else m + 0.5
            self.level[m] = total / count if count else self.level[max(m - 1, 0)]
            if count and not known:
                fill(self.level, self.level[m], 0, m)
                known = True

    def _cut_peaks(self, reach: int) -> None:
        """On a slope an opening leaves a ledge, so near a maximum the cut goes on down to the chord."""
        copy(self._peaks, self.level, 0, self._count)
        self._erode(self._peaks, reach)
        self._dilate(self._peaks, reach)
        if reach > 1:
            self._keep_end(0, 1, reach)
            self._keep_end(self._count - 1, -1, reach)
        for m in range(self._count):
            self._peaks[m] = self._work[m] = self.level[m] - self._peaks[m]
        self._dilate(self._work, (reach + 1) // 2)
        for m in range(self._count):
            chord = 0.5 * (self.level[max(m - reach, 0)] + self.level[min(m + reach, self._count - 1)])
            self._peaks[m] = max(self._peaks[m], min(self.level[m] - chord, CHORD_DEPTH * self._work[m]))
        for m in range(self._count):
            self.level[m] -= self._peaks[m]

    def _keep_end(self, end: int, inward: int, reach: int) -> None:
        """Raises the opening where the scan rises toward an end, which shows no maximum."""
        lowest = self.level[end]
        for step in range(min(2 * reach, self._count)):
            m = end + inward * step
            lowest = min(lowest, self.level[m])
            self._peaks[m] = max(self._peaks[m], lowest)

    def _allow_for_peaks(self, reach: int, loosening: float) -> None:
        """The finest scale holds the narrow lines, whose tails are unknown only beyond the calibration's lines."""
        self._dilate(self._peaks, reach // 2 + 1)
        tolerance = self._shape.tolerance
        band_error = 0.0 if reach == 1 else BAND_ERROR if tolerance else EXACT_BAND_ERROR * loosening
        of_bends = band_error**2 / max(reach / KNOTS_PER_BEND, 1.0) ** 5
        of_anchors = (ANCHOR_ERROR * loosening) ** 2 * reach
        pedestal_share = clamp(tolerance, MIN_PEDESTAL, MAX_PEDESTAL) if tolerance else 0.0
        for m in range(self._count):
            beside = self._peaks[max(m - 1, 0)] + self._peaks[min(m + 1, self._count - 1)]
            height = 0.5 * self._peaks[m] + 0.25 * beside
            pedestal = min(height, pedestal_share * (1 + self._extra_error[m]) * self._highest[m])
            if reach == 1 and tolerance:
                pedestal = UNKNOWN_TAIL * self._extra_error[m] * height
            self._bends[m] += of_bends * height**2 + pedestal**2
            self._spread[m] += of_anchors * height**2 + (2 * pedestal) ** 2
            self._highest[m] = max(self._highest[m], height)

    def _erode(self, values: Floats, reach: int) -> None:
        """Replaces each value by the least within `reach`."""
        for m in range(self._count):
            values[m] = -values[m]
        self._dilate(values, reach)
        for m in range(self._count):
            values[m] = -values[m]

    def _dilate(self, values: Floats, reach: int) -> None:
        """Replaces each value by the greatest within `reach`."""
        covered: int = 0
        while covered < reach:
            step = min(covered + 1, reach - covered)
            copy(self._spare, values, 0, self._count)
            for m in range(self._count):
                beside = max(self._spare[max(m - step, 0)], self._spare[min(m + step, self._count - 1)])
                values[m] = max(self._spare[m], beside)
            covered += step
