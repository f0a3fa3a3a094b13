# Compiled by Cython.
"""Holds one scan's readings, how each depends on the scan's lines, and the errors that follow from that."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Final

import numpy as np

from linestream.signal.periodic import wrapped
from linestream.solver.calibration.schema import Calibration
from linestream.solver.core.numerics.primitives import sqrt
from linestream.solver.fitted import REFITTED_FIELDS
from linestream.solver.photometry.photometer import Errors, Forced, Photometer, axis_sigmas, unreported_lines
from linestream.solver.result import Result
from linestream.tracking.fields import Reading
from linestream.tracking.line_table import LineTable, hypot
from linestream.tracking.tables import Input
from linestream.tracking.tracked import TrackedLine

# The derivatives of a quantity, by a line's index and one of its fields, or by a number and FORCED or INDEPENDENT.
Gradient = dict[tuple[int, str], float]
FORCED: Final = "forced"
INDEPENDENT: Final = "independent"
_SIGMA_OF = {field: f"{field}_sigma" for field in REFITTED_FIELDS}  # of a line
# A calibration's error changes as its polynomial can. That of a cubic is new after about a sixth of the axis.
AXIS_ERROR_LENGTHS: Final = 6


class Readings:
    """It serves until its photometer is given to the next."""

    solved: Result  # with its lines in the order of `lines`, but never shifted
    lines: tuple[TrackedLine, ...]
    table: LineTable
    shift: float  # what has been added to the positions in `lines` and `table`
    calibration: Calibration
    by_name: dict[str, Reading]
    line_of: dict[str, int]  # each watch that has just one
    unfound: dict[str, tuple[int, str]]  # the key in a Gradient of the intensity of each watch that has no line
    gradients: dict[Input, Gradient]
    _photometer: Photometer
    _forced: list[Forced | None]
    _independent: list[Errors]  # of the quantities whose errors nothing else shares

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
        self.line_of, self.unfound, self.gradients = {}, {}, {}
        self._photometer, self._forced, self._independent = photometer, [], []

    def forced(self, positions: Sequence[float]) -> list[Forced | None]:
        """Fit lines at these positions together. In a Gradient, FORCED refers to those of the last call."""
        self._forced = self._photometer.measure(self.solved, positions, self.shift)
        return self._forced

    def unreported(self) -> list[tuple[float, float, float, float]]:
        """Return position, FWHM, intensity and sigma of the lines that the calibration's thresholds leave out."""
        if not (self.calibration.solver.min_snr or self.calibration.solver.min_relative_height):
            return []
        return [(position + self.shift, width, z, sigma) for position, width, z, sigma in unreported_lines(self.solved)]

    def gradient(self, name: str, field: str) -> Gradient:
        if (gradient := self.gradients.get(key := (name, field))) is None:
            keys = self.by_name[name]
            if name in self.line_of and field in _SIGMA_OF and keys[_SIGMA_OF[field]]:
                source = self.line_of[name], field
            elif name in self.unfound and field == "intensity":
                source = self.unfound[name]
            else:
                source, sigma = (len(self._independent), INDEPENDENT), keys.get(f"{field}_sigma") or 0.0
                self._independent.append((sigma, keys.get(f"{field}_noise") or sigma))
            gradient = self.gradients[key] = {source: 1.0}
        return gradient

    def errors(self, gradient: Gradient, needs_noise: bool) -> Errors:
        """Return those of a quantity, to first order. Its noise is valid only if asked for."""
        fitted, positions, forced, sigma, noise = {}, {}, {}, 0.0, 0.0
        for key, factor in gradient.items():
            if key[1] == FORCED:
                forced[key[0]] = factor
            elif key[1] == INDEPENDENT:
                own = self._independent[key[0]]
                sigma, noise = hypot(sigma, factor * own[0]), hypot(noise, factor * own[1])
            else:
                fitted[key] = factor
                if key[1] == "position":
                    positions[key[0]] = factor
        parts = [self._photometer.errors(self.solved, fitted, needs_noise)] if fitted else []
        if positions:
            parts.append(self._shared_errors(positions))
        if forced:  # A line of the result is independent of one that was fitted to its residual.
            parts.append((self._forced_error(forced, 1), self._forced_error(forced, 2)))
        for part in parts:
            sigma, noise = hypot(sigma, part[0]), hypot(noise, part[1])
        return sigma, noise

    def _shared_errors(self, factors: dict[int, float]) -> Errors:
        """Return what the errors of the axis add to a sum of positions. They drop out of a short distance."""
        variance, noise_variance, total, largest = 0.0, 0.0, 0.0, 0.0
        of_axis = axis_sigmas(self.solved, factors)
        if of_axis and (axis := self.solved.axis) is not None:
            period, positions = self.table.period, np.array([self.lines[k].position for k in factors])
            distances = wrapped(positions[:, None] - positions, period)
            correlation = np.exp(-0.5 * (AXIS_ERROR_LENGTHS / (period or np.ptp(axis)) * distances) ** 2)
            for sigmas in of_axis:
                terms = sigmas * list(factors.values())
                variance += max(float(terms @ correlation @ terms), 0.0)
        factor: float
        for factor in factors.values():
            total, largest = total + factor, max(largest, abs(factor))
        if abs(total) > 1e-6 * largest:
            # The rest of a line's errors is that of the reference line and of the held axis, which all lines share.
            line = self.lines[first := next(iter(factors))]
            sigma, noise = self._photometer.errors(self.solved, {(first, "position"): 1.0}, True)
            rest = line.position_sigma**2 - sigma**2 - sum([float(sigmas[0]) ** 2 for sigmas in of_axis])
            variance += total**2 * max(rest, 0.0)
            noise_variance = total**2 * max(line.position_noise**2 - noise**2, 0.0)
        return sqrt(variance), sqrt(noise_variance)

    def _forced_error(self, factors: dict[int, float], column: int) -> Any:
        """Return the error of a sum of forced intensities, whose own errors stand in this column of `Forced`."""
        errors: dict[int, Any] = {k: self._forced[k] for k in factors}
        errors = {k: factors[k] * forced[column] for k, forced in errors.items() if forced}
        if not (scale := math.hypot(*errors.values())):
            return 0.0
        cross = 0.0
        for j, k in combinations(errors, 2):
            cross += self._photometer.correlation(j, k) * (errors[j] / scale) * (errors[k] / scale)
        return scale * sqrt(max(1 + 2 * cross, 0.0))
