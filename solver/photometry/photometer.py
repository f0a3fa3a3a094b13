"""Asks more of a result's fit: the intensity at places where it has no line, and the errors of sums over its lines."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from weakref import ref

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.core.records import AREA, POSITION
from linestream.solver.core.report import LINE_FLAGS
from linestream.solver.fitted import REFITTED_FIELDS, FittedModel
from linestream.solver.line import Line
from linestream.solver.photometry.forced import ForcedFit
from linestream.solver.photometry.kept_fit import KeptFit
from linestream.solver.photometry.line_sum import LineSum
from linestream.solver.result import Result
from linestream.solver.setup.optics import Tables

# The factors in a sum, by the index of a result's line and the name of a field. Known line k has the index −1 − k.
Terms = dict[tuple[int, str], float]
_PARAMETERS = {"intensity": AREA, "position": POSITION}
# Intensity, sigma, noise and flags, as in a `Line`; but the intensity may be negative
Forced = tuple[float, float, float, tuple[str, ...]]


class Photometer:
    """Serves one thread. It keeps working memory, and no answer depends on earlier scans.

    It also answers for a result that does not keep its fit, as far as the lines themselves tell.
    """

    def __init__(self) -> None:
        self._forced: tuple[Tables, ForcedFit] | None = None
        self._loaded: ref[FittedModel] | None = None

    @cached_property
    def _fit(self) -> KeptFit:
        """Most series have no watches, and never need this."""
        return KeptFit()

    @cached_property
    def _sum(self) -> LineSum:
        return LineSum(self._fit)

    def widths(self, result: Result) -> list[float] | None:
        """Return the calibrated FWHM at each line, or None if the result does not keep its fit."""
        if result._model is None:
            return None
        model = result._model
        fwhm = model.records["fwhm"] if model.reordered is None else model.records["fwhm"][list(model.reordered)]
        widths: list[float] = (model.units.unit * fwhm).tolist()
        return widths

    def measure(self, result: Result, positions: Sequence[float], shift: float = 0.0) -> list[Forced | None]:
        """Fit narrow lines at these positions together, and return each, or None where the scan tells nothing.

        The positions are on an axis to which `shift` has been added.
        """
        if not positions or (model := result._model) is None:
            return [None] * len(positions)
        self._load(model)
        if self._forced is None or self._forced[0] is not model.tables:
            self._forced = model.tables, ForcedFit(self._fit, model.tables, model.basis, _name_flags)
        units = model.units
        origin = units.origin - model.zero + shift
        measured: list[Forced | None] = self._forced[1].measure(positions, origin, units.unit, units.area)
        return measured

    def correlation(self, first: int, second: int) -> float:
        """Return that of two intensities that the last call of `measure` gave, by their index."""
        assert self._forced
        return self._forced[1].correlation(first, second)

    def errors(self, result: Result, terms: Terms) -> tuple[float, float]:
        """Return the sigma and the noise of a sum, without the errors of the axis and of a reference line."""
        model, searched, parts = result._model, {}, []
        regions: dict[int, dict[int, float]] = {}
        for (index, field), factor in terms.items():
            refitted = model.refitted(_own(model, index)) if model and model.second else None
            if model and refitted and field in REFITTED_FIELDS:
                row = len(REFITTED_FIELDS) * refitted.place + REFITTED_FIELDS.index(field)
                factor *= model.units.area if field == "intensity" else model.units.unit
                factors = regions.setdefault(refitted.region, {})
                factors[row] = factors.get(row, 0.0) + factor
            elif model and field in _PARAMETERS:
                searched[index, _PARAMETERS[field]] = factor
            else:
                parts.append((factor * getattr(result.lines[index], f"{field}_sigma"),) * 2)
        if model and searched:
            self._load(model)
            self._sum.take(model, searched)
            sigma = self._sum.sigma()
            parts.append((sigma, min(self._sum.noise(), sigma) if self._fit.has_shape_errors else sigma))
        for region, factors in regions.items():
            assert model
            assert model.second
            rows, scale = list(factors), max(map(abs, factors.values())) or 1.0
            vector = np.array(list(factors.values())) / scale
            variances = model.second.covariances[region][:, rows][:, :, rows] @ vector @ vector
            parts.append(tuple((scale * np.sqrt(variances.clip(0))).tolist()))
        return math.hypot(*[part[0] for part in parts]), math.hypot(*[part[1] for part in parts])

    def _load(self, model: FittedModel) -> None:
        if self._loaded is None or self._loaded() is not model:
            self._loaded = None
            self._fit.load(model)
            self._loaded = ref(model)


def unreported_lines(result: Result) -> list[tuple[float, float, float, float]]:
    """Return position, FWHM, intensity and sigma of the lines that were fitted but left out, as by `min_snr`."""
    return result._model.unreported() if result._model else []


def known_lines(result: Result) -> list[tuple[Line, int | None] | None]:
    """Return each known line of `refit` that could be measured, with its index if it stands in the result."""
    if not (result._model and result._model.second):
        return []
    indices = {own: index for index, own in enumerate(result._model.reordered or ())}
    return [None if own is None else (result._model.lines[own], indices.get(own)) for own in result._model.second.known]


def reference_position(result: Result) -> float:
    """Return where on the scan's axis the line is from which the result's positions count, or 0."""
    return result._model.zero if result._model else 0.0


def axis_sigmas(result: Result, indices: Sequence[int]) -> list[Array]:
    """Return the size at these lines of each error of the axis that `errors` leaves out."""
    if not result._axis_errors or result._model is None:
        return []
    positions = [result._model.lines[result._model.own(index)].position for index in indices]
    return [np.interp(positions, *np.transpose(table)) for table in result._axis_errors]


def _own(model: FittedModel, index: int) -> int:
    own = model.second.known[-1 - index] if model.second and index < 0 else model.own(index)
    assert own is not None
    return own


@cache
def _name_flags(bits: int) -> tuple[str, ...]:
    return tuple(name for k, name in enumerate(LINE_FLAGS) if bits >> k & 1)
