# Compiled by Cython.
"""Finds the errors of a sum of the areas and positions of a scan's lines, each times a factor."""

from typing import Any

import numpy as np

from linestream.solver.core.numerics.primitives import INFINITY, Floats, Indices, clamp, exp, fill, sqrt
from linestream.solver.core.numerics.skyline import Skyline
from linestream.solver.core.records import AREA, POSITION
from linestream.solver.core.report import NOISE_STEP, SHARED_SHIFT_REACH
from linestream.solver.fitted import FittedModel
from linestream.solver.photometry.kept_fit import KeptFit


class LineSum:
    _fit: KeptFit
    count: int
    _scale: float  # the largest of the terms' sigmas, and the unit of their errors, so that no square overflows
    _row: Indices  # (terms,) in the normal equations
    _deviation: Floats  # the root of the inverse's diagonal there; 0 if those equations do not determine it
    _fitted: Floats  # the same in true units, and times the factor, as are the line's sigma and noise
    _sigma: Floats
    _noise: Floats
    _place: Floats  # in the core's units; infinite for an area
    _fwhm: Floats
    _factors: Floats  # (terms,) of the rows
    _vector: Floats  # (rows,)

    def __init__(self, fit: KeptFit) -> None:
        self._fit = fit
        self._row = np.zeros(0, np.intp)
        self._vector = np.zeros(1)

    def clear(self, count: int) -> Any:
        """Begin a sum of up to so many terms, for the model that is loaded."""
        if count > len(self._row):
            self._row = np.zeros(2 * count, np.intp)
            self._deviation, self._fitted, self._sigma, self._noise, self._factors = np.zeros((5, 2 * count))
            self._place, self._fwhm = np.zeros((2, 2 * count))
        if self._fit.system.padded > len(self._vector):
            self._vector = np.zeros(2 * self._fit.system.padded)
        self.count = 0
        self._scale = 1e-300

    def append(self, model: FittedModel, own: int, is_area: bool, factor: float) -> Any:
        """Add the area or else the position of one of the model's lines."""
        line = model.lines[own]
        component = self._fit.reported.items[own]
        sigma: float = line.intensity_sigma if is_area else line.position_sigma
        noise: float = line.intensity_noise if is_area else line.position_noise
        unit: float = line.intensity / component.area if is_area else model.units.unit
        deviation = sqrt(component.area_variance if is_area else component.position_variance)
        if not is_area and len(model.tables.edges):  # a shape with no slope is placed by a search
            deviation = 0.0
        k = self.count
        self._row[k] = component.row + (AREA if is_area else POSITION)
        self._deviation[k] = deviation
        self._place[k] = INFINITY if is_area else component.position
        self._fwhm[k] = component.fwhm
        # A misfit widens the noise and the sigma alike.
        self._fitted[k] = factor * clamp(unit * deviation, noise, sigma) if deviation else 0.0
        self._sigma[k] = factor * sigma
        self._noise[k] = factor * noise
        self._scale = max(self._scale, abs(factor * sigma))
        self.count += 1

    def sigma(self) -> float:
        """End the sum, and return its sigma.

        The fit's correlations hold for its own part of each term's. Of the rest, near lines share their shifts.
        """
        unseen = 0.0
        for k in range(self.count):
            self._fitted[k] /= self._scale
            self._sigma[k] /= self._scale
            self._noise[k] /= self._scale
            unseen += self._sigma[k] ** 2 - self._fitted[k] ** 2
            for other in range(k if self._place[k] < INFINITY else 0):
                distance = ((self._place[k] - self._place[other]) / SHARED_SHIFT_REACH) ** 2
                shared = exp(-distance / (self._fwhm[k] * self._fwhm[other]))
                unseen += 2 * shared * self._unseen(k) * self._unseen(other)
            self._factors[k] = self._fitted[k] / self._deviation[k] if self._deviation[k] else 0.0
        return self._scale * sqrt(self._variance(self._fit.system, 0, self.count) + max(unseen, 0.0))

    def _unseen(self, k: int) -> float:
        """Return the part of a term's sigma that the fit does not show, with the sign of its factor."""
        size = sqrt(max(self._sigma[k] ** 2 - self._fitted[k] ** 2, 0.0))
        return size if self._sigma[k] > 0 else -size

    def noise(self) -> float:
        """Return the noise, in a fit that `has_shape_errors`. In a blend, the two correlate the lines differently."""
        independent = 0.0
        for k in range(self.count):
            self._factors[k] = 1.0 if self._deviation[k] else 0.0
            if self._deviation[k]:
                self._factors[k] = self._noise[k] / sqrt(self._noise_in(self._deviation[k] ** 2, k, k + 1))
            else:
                independent += self._noise[k] ** 2
        whole = self._variance(self._fit.system, 0, self.count)
        return self._scale * sqrt(self._noise_in(whole, 0, self.count) + independent)

    def _noise_in(self, variance: float, first: int, last: int) -> float:
        """Return the part of the variance of these terms that noise causes, as `Reporter` finds it for one line."""
        lowered = self._variance(self._fit.noisier, first, last)
        return variance * clamp((variance / lowered - 1) / NOISE_STEP, 1e-12, 1.0)

    def _variance(self, system: Skyline, first: int, last: int) -> float:
        """Return that of the rows of terms `first` to `last`, each times its `_factors`."""
        start = system.size
        fill(self._vector, 0.0, 0, system.padded)
        for k in range(first, last):
            if self._factors[k]:
                self._vector[self._row[k]] += self._factors[k]
                start = min(start, self._row[k])
        return system.forward(self._vector, 0, start)
