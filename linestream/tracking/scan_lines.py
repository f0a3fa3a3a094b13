"""Gives the watches one scan's lines, forced measurements, and the errors of any sum over them."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from linestream.signal.periodic import wrapped
from linestream.solver.calibration.schema import Calibration
from linestream.solver.photometry.photometer import Forced, Photometer, axis_sigmas, unreported_lines
from linestream.solver.result import Result
from linestream.tracking.fields import Reading
from linestream.tracking.line_table import LineTable
from linestream.tracking.tables import Input
from linestream.tracking.tracked import TrackedLine

# The derivatives of a quantity, by a line's index and one of its fields, or by a number and FORCED or INDEPENDENT.
Gradient = dict[tuple[int, str], float]
FORCED, INDEPENDENT = "forced", "independent"
# A calibration's error changes as its polynomial can. That of a cubic is new after about a sixth of the axis.
_AXIS_ERROR_LENGTHS = 6


class ScanLines:
    """It serves until its photometer is given to the next.

    Attributes:
        solved: the solver's result, with its lines in the order of `lines`, but never shifted.
        shift: what has been added to the positions in `lines` and `table`.
    """

    def __init__(
        self,
        solved: Result,
        lines: tuple[TrackedLine, ...],
        table: LineTable,
        shift: float,
        calibration: Calibration,
        photometer: Photometer,
    ) -> None:
        self.solved, self.lines, self.table, self.shift, self.calibration = solved, lines, table, shift, calibration
        self._photometer = photometer
        self._forced: list[Forced | None] = []
        self._independent: list[tuple[float, float]] = []

    def forced(self, positions: Sequence[float]) -> list[Forced | None]:
        """Fit lines at these positions together. In a Gradient, FORCED refers to those of the last call."""
        self._forced = self._photometer.measure(self.solved, positions, self.shift)
        return self._forced

    def unreported(self) -> list[tuple[float, float, float, float]]:
        """Return position, FWHM, intensity and sigma of the lines that the calibration's thresholds leave out."""
        if not (self.calibration.solver.min_snr or self.calibration.solver.min_relative_height):
            return []
        return [(position + self.shift, width, z, sigma) for position, width, z, sigma in unreported_lines(self.solved)]

    def independent(self, sigma: float, noise: float) -> Gradient:
        """Return the gradient of a new quantity whose errors nothing else shares."""
        self._independent.append((sigma, noise))
        return {(len(self._independent) - 1, INDEPENDENT): 1.0}

    def errors(self, gradient: Gradient) -> tuple[float, float]:
        """Return the sigma and the noise of a quantity, to first order."""
        fitted, positions, forced, parts = {}, {}, {}, []
        for (index, field), factor in gradient.items():
            if field == FORCED:
                forced[index] = factor
            elif field == INDEPENDENT:
                parts.append((factor * self._independent[index][0], factor * self._independent[index][1]))
            else:
                fitted[index, field] = factor
                if field == "position":
                    positions[index] = factor
        if fitted:
            parts.append(self._photometer.errors(self.solved, fitted))
        if positions:
            parts.append(self._shared_errors(positions))
        if forced:  # A line of the result is independent of one that was fitted to its residual.
            measured = [(k, factor, each) for k, factor in forced.items() if (each := self._forced[k])]
            sigma = self._forced_error({k: factor * each[1] for k, factor, each in measured})
            parts.append((sigma, self._forced_error({k: factor * each[2] for k, factor, each in measured})))
        return math.hypot(*[sigma for sigma, _ in parts]), math.hypot(*[noise for _, noise in parts])

    def _shared_errors(self, factors: dict[int, float]) -> tuple[float, float]:
        """Return what the errors of the axis add to a sum of positions. They drop out of a short distance."""
        indices, variance, noise_variance = list(factors), 0.0, 0.0
        of_axis = axis_sigmas(self.solved, indices)
        if of_axis and (axis := self.solved.axis) is not None:
            period, positions = self.table.period, np.array([self.lines[k].position for k in indices])
            distances = wrapped(positions[:, None] - positions, period)
            correlation = np.exp(-0.5 * (_AXIS_ERROR_LENGTHS * distances / (period or axis[-1] - axis[0])) ** 2)
            for sigmas in of_axis:
                terms = sigmas * list(factors.values())
                variance += max(float(terms @ correlation @ terms), 0.0)
        if abs(total := sum(factors.values())) > 1e-6 * max(map(abs, factors.values())):
            # The rest of a line's errors is that of the reference line and of the held axis, which all lines share.
            line, own = self.lines[indices[0]], {(indices[0], "position"): 1.0}
            sigma, noise = self._photometer.errors(self.solved, own)
            rest = line.position_sigma**2 - sigma**2 - sum(float(sigmas[0]) ** 2 for sigmas in of_axis)
            variance += total**2 * max(rest, 0.0)
            noise_variance = total**2 * max(line.position_noise**2 - noise**2, 0.0)
        return math.sqrt(variance), math.sqrt(noise_variance)

    def _forced_error(self, errors: dict[int, float]) -> float:
        if not (scale := math.hypot(*errors.values())):
            return 0.0
        correlation = self._photometer.correlation
        cross = sum(correlation(j, k) * (errors[j] / scale) * (errors[k] / scale) for j, k in combinations(errors, 2))
        return scale * math.sqrt(max(1 + 2 * cross, 0.0))


class Readings:
    """Holds the readings of one scan, and how each number in them depends on the scan's lines."""

    def __init__(self, scan: ScanLines, settings: Mapping[str, object], names: Sequence[str]) -> None:
        self.scan, self.settings = scan, settings
        self.by_name: dict[str, Reading] = dict.fromkeys(names, {})  # noqa: RUF024
        self.lines: dict[str, int] = {}  # the line of each watch that has just one
        self.gradients: dict[Input, Gradient] = {}

    def gradient(self, name: str, field: str) -> Gradient:
        if (name, field) not in self.gradients:
            keys = self.by_name[name]
            sigma = keys.get(f"{field}_sigma") or 0.0
            if sigma and name in self.lines and hasattr(self.scan.lines[0], field):
                return {(self.lines[name], field): 1.0}
            self.gradients[name, field] = self.scan.independent(sigma, keys.get(f"{field}_noise") or sigma)
        return self.gradients[name, field]
