"""Asks more of a result's fit: the intensity at places where it has no line, and the errors of sums over its lines."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from linestream.solver.fitted import FittedModel
from linestream.solver.refine.forced import ForcedFit
from linestream.solver.refine.report import LINE_FLAGS

# The factors in a sum, by the index of a result's line and `records.AREA` or `records.POSITION`
Terms = Mapping[tuple[int, int], float]
# Intensity, sigma, noise and flags, as in a `Line`; but the intensity may be negative
Forced = tuple[float, float, float, tuple[str, ...]]


class Photometer:
    """For one thread. It keeps working memory, and no answer depends on earlier scans."""

    def __init__(self) -> None:
        self._loaded: tuple[FittedModel, ForcedFit] | None = None

    def measure(self, model: FittedModel, positions: Sequence[float]) -> list[Forced | None]:
        """Of narrow lines at these positions, fitted together. None where the scan tells nothing."""
        units = model.units
        measured: list[Forced | None] = self._fit_of(model).measure(
            positions, units.origin - model.zero, units.unit, units.area
        )
        return measured

    def correlation(self, model: FittedModel, first: int, second: int) -> float:
        """Of two intensities that the last call of `measure` gave, by their index."""
        return self._fit_of(model).correlation(first, second)

    def errors(self, model: FittedModel, terms: Terms) -> tuple[float, float]:
        """The sigma and the noise of a sum, without the errors of the axis and of a reference line.

        The fit's correlations hold for its own part of each sigma. What it cannot see is independent for each line.
        The noise is taken to have the same correlations, which in a bright, close blend is only roughly so.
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
            fit = ForcedFit(model.tables, model.basis, _name_flags)
        if last is not model:
            self._loaded = None
            fit.load(model.factor, model.remainder)
            self._loaded = model, fit
        return fit


@cache
def _name_flags(bits: int) -> tuple[str, ...]:
    return tuple(name for k, name in enumerate(LINE_FLAGS) if bits >> k & 1)
