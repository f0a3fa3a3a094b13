"""One scan's lines, as the watches need them: by their place, and with the errors of their sums."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from linestream.solver.calibration import Calibration
from linestream.solver.photometry import Forced, Photometer, Terms
from linestream.solver.refine.naming import DEFAULT_TOLERANCE_FWHM, MATCHING_SIGMAS
from linestream.solver.refine.records import AREA
from linestream.solver.result import Result

# A calibration's error changes as its polynomial can. That of a cubic is new after about a sixth of the axis.
_AXIS_ERROR_LENGTHS = 6


class Survey:
    def __init__(
        self,
        result: Result,
        widths: Sequence[float],
        tracks: Sequence[int],
        calibration: Calibration,
        photometer: Photometer,
    ) -> None:
        """`widths` is the instrument's FWHM at each line of the result, and `tracks` the number of each."""
        self.result, self.lines, self.widths, self.tracks = result, result.lines, widths, tracks
        self.period = calibration.response.fsr
        self.positions = [line.position for line in result.lines]
        self._settings = calibration.solver
        self._photometer = photometer

    def offset(self, position: float, origin: float) -> float:
        """The shortest way from `origin` to `position`, which may cross the end of a free spectral range."""
        return math.remainder(position - origin, self.period) if self.period else position - origin

    def matches(self, index: int, distance: float, tolerance: float | None) -> bool:
        """Whether a line answers a watch that is so far from it."""
        line, width = self.lines[index], self.widths[index]
        beyond = distance - (tolerance or DEFAULT_TOLERANCE_FWHM * width)
        return beyond <= 0 or (beyond <= MATCHING_SIGMAS * line.position_sigma and beyond <= width + line.extra_width)

    def line_at(self, position: float, tolerance: float | None) -> int | None:
        """The index of the nearest line, if that matches."""
        if not (positions := self.positions):
            return None
        if self.period:
            position %= self.period
        right = bisect_left(positions, position)
        left = right - 1
        if 0 < right < len(positions):
            to_left, to_right = position - positions[left], positions[right] - position
        else:
            left, right = len(positions) - 1, 0
            to_left, to_right = (abs(self.offset(positions[index], position)) for index in (left, right))
        nearest, distance = (left, to_left) if to_left < to_right else (right, to_right)
        return nearest if self.matches(nearest, distance, tolerance) else None

    def lines_between(self, low: float, high: float) -> Sequence[int]:
        """Their indices, in order."""
        if self.period:
            return [k for k, position in enumerate(self.positions) if self.is_between(position, low, high)]
        return range(bisect_left(self.positions, low), bisect_right(self.positions, high))

    def is_between(self, position: float, low: float, high: float) -> bool:
        return (position - low) % self.period <= high - low if self.period else low <= position <= high

    def forced(self, positions: Sequence[float]) -> list[Forced | None]:
        model = self.result._model
        return self._photometer.measure(model, positions) if model and positions else [None] * len(positions)

    def forced_correlation(self, first: int, second: int) -> float:
        """Of two intensities that the last call of `forced` gave."""
        return self._photometer.correlation(self.result._fitted(), first, second)

    def unreported(self) -> list[tuple[float, float, float, float]]:
        """Position, FWHM, intensity and sigma of the lines that the calibration's thresholds keep out of the result."""
        is_filtered = self._settings.min_snr or self._settings.min_relative_height
        return self.result._model.unreported() if is_filtered and self.result._model else []

    def errors(self, terms: Terms) -> tuple[float, float]:
        """The sigma and the noise of a sum. What all positions share, and the axis's own error, are left out."""
        if self.result._model:
            return self._photometer.errors(self.result._model, terms)
        sigmas = (
            factor * (self.lines[index].intensity_sigma if parameter == AREA else self.lines[index].position_sigma)
            for (index, parameter), factor in terms.items()
        )
        return (sigma := math.hypot(*sigmas)), sigma

    def axis_error_between(self, first: float, second: float) -> float:
        """What the axis's own error does to the distance between two positions. Close ones share most of it."""
        axis, model = self.result.axis, self.result._model
        if not self.result._axis_errors or axis is None or model is None:
            return 0.0
        length = (self.period or abs(axis[-1] - axis[0])) / _AXIS_ERROR_LENGTHS
        correlation = math.exp(-0.5 * (self.offset(second, first) / length) ** 2)
        variance = 0.0
        for table in self.result._axis_errors:
            a, b = np.interp([first + model.zero, second + model.zero], *np.transpose(table)).tolist()
            variance += (a - b) ** 2 + 2 * (1 - correlation) * a * b
        return math.sqrt(variance)
