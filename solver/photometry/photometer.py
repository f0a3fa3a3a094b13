# Compiled by Cython.
"""Asks more of a result's fit: the intensity at places where it has no line, and the errors of sums over its lines."""

from collections.abc import Collection, Sequence
from math import hypot
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.core.numerics.primitives import Floats
from linestream.solver.fitted import REFITTED_FIELDS, FittedModel
from linestream.solver.line import Line
from linestream.solver.photometry.forced import ForcedFit
from linestream.solver.photometry.kept_fit import KeptFit
from linestream.solver.photometry.line_sum import LineSum
from linestream.solver.result import Result
from linestream.solver.setup.optics import Tables

# The factors in a sum, by the index of a result's line and the name of a field. Known line k has the index −1 − k.
Terms = dict[tuple[int, str], float]
Errors = tuple[float, float]  # sigma and noise
# Intensity, sigma, noise and flags, as in a `Line`; but the intensity may be negative
Forced = tuple[float, float, float, tuple[str, ...]]


class Photometer:
    """Serves one thread. It keeps working memory, and no answer depends on earlier scans.

    It also answers for a result that does not keep its fit, as far as the lines themselves tell.
    """

    _fit: KeptFit
    _sum: LineSum
    _forced: tuple[Tables, ForcedFit] | None

    def __init__(self) -> None:
        self._fit = KeptFit()
        self._sum = LineSum(self._fit)
        self._forced = None

    def read_widths(self, result: Result, widths: Floats) -> Any:
        """Write the calibrated FWHM at each line if the result keeps its fit, and return whether it does."""
        if (model := result._model) is not None:
            self._fit.take_lines(model)
            unit: float = model.units.unit
            order = model.reordered
            for k in range(len(result.lines)):
                own: int = k if order is None else order[k]
                widths[k] = unit * self._fit.reported.items[own].fwhm
        return model is not None

    def measure(self, result: Result, positions: Sequence[float], shift: float) -> list[Forced | None]:
        """Fit narrow lines at these positions together, and return each, or None where the scan tells nothing.

        The positions are on an axis to which `shift` has been added.
        """
        if not positions or (model := result._model) is None:
            return [None] * len(positions)
        self._fit.load(model)
        if self._forced is None or self._forced[0] is not model.tables:
            self._forced = model.tables, ForcedFit(self._fit, model.tables, model.basis)
        units = model.units
        return self._forced[1].measure(positions, units.origin - model.zero + shift, units.unit, units.area)

    def correlation(self, first: int, second: int) -> float | None:
        """Return that of two intensities that the last call of `measure` gave, by their index."""
        return self._forced and self._forced[1].correlation(first, second)

    def errors(self, result: Result, terms: Terms, needs_noise: bool) -> Errors:
        """Return those of a sum, without the errors of the axis and of a reference line. The noise costs the most."""
        model, sigma, noise = result._model, 0.0, 0.0
        regions: dict[int, tuple[Array, dict[int, float]]] = {}  # the covariances, and the factor of each row
        if model:
            self._fit.load(model)
        self._sum.clear(len(terms))
        for (index, field), factor in terms.items():
            if model and model.second and (refitted := model.refitted(_own(model, index))) and field in REFITTED_FIELDS:
                row = len(REFITTED_FIELDS) * refitted.place + REFITTED_FIELDS.index(field)
                factor *= model.units.area if field == "intensity" else model.units.unit
                factors = regions.setdefault(refitted.region, (model.second.covariances[refitted.region], {}))[1]
                factors[row] = factors.get(row, 0.0) + factor
            elif model and field in ("intensity", "position"):
                self._sum.append(model, _own(model, index), field == "intensity", factor)
            else:
                sigma = noise = hypot(sigma, factor * getattr(result.lines[index], f"{field}_sigma"))
        if self._sum.count:
            part = self._sum.sigma()
            sigma = hypot(sigma, part)
            noise = hypot(noise, min(self._sum.noise(), part) if needs_noise and self._fit.has_shape_errors else part)
        for covariances, factors in regions.values():
            rows, scale = list(factors), np.abs(list(factors.values())).max() or 1.0
            vector = np.divide(list(factors.values()), scale)
            variances = covariances[:, rows][:, :, rows] @ vector @ vector
            errors = scale * np.sqrt(variances.clip(0))
            sigma, noise = hypot(sigma, errors[0]), hypot(noise, errors[1])
        return sigma, noise


def unreported_lines(result: Result) -> list[tuple[float, float, float, float]]:
    """Return position, FWHM, intensity and sigma of the lines that were fitted but left out, as by `min_snr`."""
    return result._model.unreported() if result._model else []


def known_lines(result: Result) -> list[tuple[Line, int | None] | None]:
    """Return each known line of `refit` that could be measured, with its index if it stands in the result."""
    if not (result._model and result._model.second):
        return []
    indices = {own: index for index, own in enumerate(result._model.reordered or ())}
    return [None if own is None else (result._model.lines[own], indices.get(own)) for own in result._model.second.known]


def reference_position(result: Result) -> Any:
    """Return where on the scan's axis the line is from which the result's positions count, or 0."""
    return result._model.zero if result._model else 0.0


def axis_sigmas(result: Result, indices: Collection[int]) -> list[Array]:
    """Return the size at these lines of each error of the axis that `errors` leaves out."""
    if not result._axis_errors or result._model is None:
        return []
    positions = [result._model.lines[result._model.own(index)].position for index in indices]
    return [np.interp(positions, *np.transpose(table)) for table in result._axis_errors]


def _own(model: FittedModel, index: int) -> Any:
    if index < 0 and model.second:
        return model.second.known[-1 - index]
    return index if model.reordered is None else model.reordered[index]
