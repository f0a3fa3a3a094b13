"""What the final fit leaves, beside its factor: enough to measure later at places where it found no line."""

from typing import Any

import cython
import numpy as np

from linestream.solver.refine.model import Model
from linestream.solver.refine.noise import Noise
from linestream.solver.refine.primitives import Floats, copy


class Remainder:
    _model: Model
    _noise: Noise
    _weight: Floats
    _gradient: Floats

    def __init__(self, model: Model, noise: Noise) -> None:
        self._model = model
        self._noise = noise
        self._weight = np.zeros(model.scan.padded)
        self._gradient = np.zeros(1)

    def keep(self) -> None:
        """While the weights and the normal equations are still those of the final fit."""
        rows = self._model.fit.system.padded
        if rows > len(self._gradient):
            with cython.gil:
                self._gradient = np.zeros(2 * rows)
        copy(self._gradient, self._model.fit.system.vector, 0, rows)
        copy(self._weight, self._model.fit.window.weight, 0, self._model.scan.padded)

    def export(self) -> Any:
        """For `ForcedFit.load`: all components, the level at which their wings end, the noise's freedom, and an array.

        That holds each sample's weight, then its residual, then its noise variance; the row of each of the
        background's coefficients; and the right-hand side of the normal equations. One array is quicker than five.
        """
        size = self._model.scan.padded
        coefficients = self._model.background.size
        rows = self._model.fit.system.padded
        array = np.empty(3 * size + coefficients + rows)
        numbers: Floats = array
        for i in range(size):
            numbers[i] = self._weight[i]
            numbers[size + i] = self._model.scan.residual[i]
            numbers[2 * size + i] = self._noise.variance[i]
        for k in range(coefficients):
            numbers[3 * size + k] = self._model.fit.jacobian.coefficient_row[k]
        for row in range(rows):
            numbers[3 * size + coefficients + row] = self._gradient[row]
        return self._model.components.packed(), self._model.scan.negligible, self._noise.freedom, array
