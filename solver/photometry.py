"""Asks more of a result's fit: the intensity at places where it has no line, and the errors of sums over its lines."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from linestream.solver.fitted import FittedModel
from linestream.solver.refine.forced import ForcedFit
from linestream.solver.refine.report import LINE_FLAGS

# The factors in a sum, by the index of a result's line and `records.AREA` or `records.POSITION`
Terms = Mapping[tuple[int, int], float]


class Forced(NamedTuple):
    """As the keys of a `Line`, but the intensity may be negative."""

    intensity: float
    sigma: float
    noise: float
    flags: tuple[str, ...]


class Photometer:
    """For one thread. It keeps working memory, and no answer depends on earlier scans."""

    def __init__(self) -> None:
        self._loaded: tuple[FittedModel, ForcedFit] | None = None

    def measure(self, model: FittedModel, positions: Sequence[float]) -> list[Forced | None]:
        """Of narrow lines at these positions, fitted together. None where the scan tells nothing."""
        units = model.units
        origin = units.origin - model.zero
        area = units.area
        return [
            Forced(area * each[0], area * each[1], area * each[2], _flag_names(each[3]))
            if each and 0 < area * (abs(each[0]) + each[1]) < math.inf
            else None
            for each in self._fit_of(model).measure([(position - origin) / units.unit for position in positions])
        ]

    def correlation(self, model: FittedModel, first: int, second: int) -> float:
        """Of two intensities that the last call of `measure` gave, by their index."""
        return self._fit_of(model).correlation(first, second)

    def errors(self, model: FittedModel, terms: Terms) -> tuple[float, float]:
        """The sigma and the noise of a sum, without the errors of the axis and of a reference line.

        The fit's correlations hold for its own part of each sigma. What it cannot see is independent for each line.
        """
        rows, of_fit, of_noise = [], [], []
        unseen = noise_alone = 0.0
        for (index, parameter), factor in terms.items():
            row, deviation, fitted, sigma, noise = model.parameter(index, parameter)
            unseen += (factor * sigma) ** 2
            if deviation:
                fitted = min(max(fitted, noise), sigma)  # a misfit widens the noise and the sigma alike
                unseen -= (factor * fitted) ** 2
                rows.append(row)
                of_fit.append(factor * fitted / deviation)
                of_noise.append(factor * noise / deviation)
            else:
                noise_alone += (factor * noise) ** 2
        fit = self._fit_of(model)
        variance = fit.variance(rows, of_fit)
        noise_variance = variance if of_noise == of_fit else fit.variance(rows, of_noise)
        sigma = math.sqrt(variance + max(unseen, 0.0))
        return sigma, min(math.sqrt(noise_variance + noise_alone), sigma)

    def _fit_of(self, model: FittedModel) -> ForcedFit:
        last, fit = self._loaded or (None, None)
        if fit is None or last is None or last.tables is not model.tables:
            fit = ForcedFit(model.tables, model.basis)
        if last is not model:
            self._loaded = None
            fit.load(model.factor, model.remainder)
            self._loaded = model, fit
        return fit


def _flag_names(bits: int) -> tuple[str, ...]:
    return tuple(name for k, name in enumerate(LINE_FLAGS) if bits >> k & 1) if bits else ()
