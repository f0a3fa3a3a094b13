"""Fits the lines of one region and its background, by the method of Levenberg and Marquardt."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.refit.background import best_stiffness
from linestream.solver.refit.profiles import Profiles, voigt_width

AREA, POSITION, LORENTZ, GAUSS_SQUARE = range(4)
MAX_STEPS = 40
SETTLED_CHI2 = 0.05


@dataclass(frozen=True)
class Candidate:
    """Lines in the model with the same `moves_with` keep their spacing, and likewise for `widens_with`.

    Attributes:
        start: its area, position, Lorentzian FWHM and squared Gaussian FWHM, on which their priors are centred.
        reach: the standard deviation of the position's prior.
        moves_with: None if the position is fixed.
        widens_with: None if the line has the instrument's shape.
        source: the index of the solver's line whose flags it takes.
        known: its index among the known lines.
        is_wanted: false for a neighbour, which is only fitted to keep its light out of the others.
    """

    start: tuple[float, float, float, float]
    reach: float
    moves_with: object
    widens_with: object
    source: int | None = None
    known: int | None = None
    is_wanted: bool = True

    @property
    def position(self) -> float:
        return self.start[POSITION]

    def width(self, profiles: Profiles) -> float:
        """Return its whole FWHM at the start, roughly."""
        _, position, lorentz, gauss_square = self.start
        return voigt_width(lorentz, gauss_square + profiles.fwhm_at(position) ** 2)


@dataclass(frozen=True, eq=False)
class Region:
    """Holds the samples that are fitted, less the light of all lines that are not.

    Attributes:
        background, curvature: from `background_columns`.
        focus: the mean and the standard deviation of the logarithm of the instrument's width over the calibrated one.
    """

    profiles: Profiles
    x: Array
    values: Array
    weights: Array
    background: Array
    curvature: Array
    stiffness: float
    focus: tuple[float, float]


class RegionFit:
    """`parameters` are four for each line, then the logarithm of the focus, and then the background's coefficients."""

    curves: Array  # (lines, samples) at unit area
    residual: Array
    cost: float  # χ² with the priors
    _jacobian: Array  # (free parameters, samples)
    _inverted: tuple[float, Array, Array] | None = None  # with the cost at which that was done

    def __init__(self, region: Region, lines: list[Candidate], parameters: Array | None = None) -> None:
        self.region, self.lines = region, lines
        self._prior_mean = np.r_[np.ravel([line.start for line in lines]), region.focus[0]]
        self._own = own = self._prior_mean.size
        self.parameters = (
            np.r_[self._prior_mean, np.zeros(len(region.background))] if parameters is None else parameters
        )
        self._ties, precision, self._is_bounded = self._constraints()
        self._penalty = np.diag(np.r_[precision, np.zeros(len(region.background))])
        self._penalty[own:, own:] = region.stiffness * region.curvature
        self._evaluate(self.parameters)

    @property
    def table(self) -> Array:
        """These are the lines' parameters, in the shape (lines, 4)."""
        return self.parameters[: self._own - 1].reshape(-1, 4)

    @property
    def log_focus(self) -> float:
        return float(self.parameters[self._own - 1])

    @property
    def free_parameters(self) -> int:
        return len(self._jacobian)

    @property
    def signal(self) -> Array:
        """This is the light (samples,) of all the lines."""
        return np.asarray(self.table[:, AREA] @ self.curves)

    def width(self, index: int) -> float:
        """Return a line's whole FWHM, roughly."""
        _, position, lorentz, gauss_square = self.table[index]
        return voigt_width(lorentz, gauss_square + self.region.profiles.fwhm_at(position) ** 2)

    def misfit(self, index: int, sigmas: float) -> float:
        """Return the reduced χ² around a line if that is high by so many of its own sigmas, and otherwise 1."""
        offsets = self.region.profiles.offsets(self.region.x, self.table[index, POSITION])
        weights = self.region.weights * (np.abs(offsets) < 2 * self.width(index))
        chi2, freedom = float(weights @ self.residual**2), max(int(np.count_nonzero(weights)) - 2, 2)
        return chi2 / freedom if chi2 > freedom + sigmas * (2 * freedom) ** 0.5 else 1.0

    def columns_of(self, indices: Indices, x: Array, parameters: Array) -> Array:
        """Return those of `Profiles.columns` for some of the lines."""
        table = parameters[: self._own - 1].reshape(-1, 4)[indices]
        has_widths = np.array([self.lines[j].widens_with is not None for j in indices], bool)
        return self.region.profiles.columns(x, table[:, POSITION:], has_widths, parameters[self._own - 1])

    def converge(self, settled: float = SETTLED_CHI2) -> "RegionFit":
        """Take steps until one saves less χ² than `settled`. Raises LinAlgError."""
        damping = 1e-6
        for _ in range(MAX_STEPS):
            before = self.parameters, self.curves, self.residual, self._jacobian, self.cost
            normal, gradient = self._equations()
            while True:
                step = self._step(normal, gradient, damping, before[0])
                if step @ (2 * gradient - normal @ step) < settled and damping <= 1e-6:
                    return self
                self._evaluate(before[0] + self._ties @ step)
                if self.cost < before[-1]:
                    break
                self.parameters, self.curves, self.residual, self._jacobian, self.cost = before
                if (damping := max(10 * damping, 1e-5)) > 1e3:
                    return self
            if before[-1] - self.cost < settled:
                break
            damping = max(damping / 10, 1e-9)
        return self

    def with_best_background(self, weights: Array) -> "RegionFit":
        """Return the fit under new weights, with the stiffness that suits the background best."""
        fit = self._under(replace(self.region, weights=weights))
        if not (region := fit.region).curvature.any():
            return fit.converge()
        normal, gradient = fit._equations()
        own, penalty = len(normal) - len(region.background), region.stiffness * region.curvature
        taken_up = _solve(normal[:own, :own], normal[:own, own:]) if own else normal[:0, own:]
        information = normal[own:, own:] - normal[own:, :own] @ taken_up - penalty
        projection = gradient[own:] - gradient[:own] @ taken_up + (information + penalty) @ fit.parameters[fit._own :]
        stiffness = best_stiffness(information, projection, region.curvature)
        return fit._under(replace(region, stiffness=stiffness)).converge()

    def _under(self, region: Region) -> "RegionFit":
        """Return the same lines under other weights or another stiffness, without working out their shapes again."""
        fit = copy(self)
        fit.region, fit._penalty = region, self._penalty.copy()
        fit._penalty[self._own :, self._own :] = region.stiffness * region.curvature
        fit.cost, fit._inverted = fit._cost(), None
        return fit

    def _inverse(self) -> tuple[Array, Array]:
        """Return the inverse of the normal matrix, and the step that is left to take."""
        if self._inverted is None or self._inverted[0] != self.cost:
            normal, gradient = self._equations()
            scale, scaled = _equilibrated(normal, 1e-12)
            root = np.linalg.inv(np.linalg.cholesky(scaled)) * scale  # This refuses what rounding has made indefinite.
            inverse = root.T @ root
            self._inverted = self.cost, inverse, inverse @ gradient
        return self._inverted[1:]

    def covariance(self, variance: Array | None = None) -> Array:
        """Return that of the lines' parameters and the focus; or the part that noise of this variance causes."""
        own = self._ties[: self._own] @ self._inverse()[0]
        if variance is None:
            return np.asarray(own @ self._ties[: self._own].T)
        response = own @ self._jacobian * self.region.weights
        return np.asarray(response * variance @ response.T)

    def gains(self, curves: Array) -> tuple[Array, Array]:
        """Return the best area of each of these further lines (lines, samples), and the χ² that it would save."""
        weighted, (inverse, step) = curves * self.region.weights, self._inverse()
        overlap, alone = self._jacobian @ weighted.T, (weighted * curves).sum(axis=1)
        left = np.maximum(alone - (overlap * (inverse @ overlap)).sum(axis=0), 1e-9 * alone + 1e-300)
        projection = weighted @ self.residual - step @ overlap
        return projection / left, projection.clip(0) ** 2 / left

    def _constraints(self) -> tuple[Array, Array, Array]:
        """Return the matrix that takes free parameters to all, each prior's precision, and which free ones are ≥ 0."""
        free: dict[object, list[int]] = {}
        precision, bounded = np.zeros(self._own), []
        for j, line in enumerate(self.lines):
            # These priors on the widths only keep a faint line from spreading into the background.
            width = line.width(self.region.profiles)
            sigmas = np.inf, line.reach, 2 * width, 4 * width**2
            for kind, key in enumerate((j, line.moves_with, line.widens_with, line.widens_with)):
                if key is not None and not free.setdefault((kind, key), []):
                    precision[4 * j + kind] = sigmas[kind] ** -2
                    bounded.append(kind > POSITION or (kind == AREA and line.known is None))
                free.get((kind, key), []).append(4 * j + kind)
        if self.region.focus[1]:
            free["focus"], precision[-1] = [self._own - 1], self.region.focus[1] ** -2
        rows = [*free.values(), *([k] for k in range(self._own, self.parameters.size))]
        ties = np.zeros((self.parameters.size, len(rows)))
        for column, tied in enumerate(rows):
            ties[tied, column] = 1
        return ties, precision, np.pad(np.array(bounded, bool), (0, len(rows) - len(bounded)))

    def _evaluate(self, parameters: Array) -> None:
        region, own = self.region, self._own
        table = parameters[: own - 1].reshape(-1, 4)
        table[:, LORENTZ:] = table[:, LORENTZ:].clip(0)  # against rounding
        columns = self.columns_of(np.arange(len(table)), region.x, parameters)
        columns[:, 1:] *= table[:, AREA, None, None]
        free = self._ties.shape[1] - len(region.background)
        of_lines = np.vstack([columns[:, :4].reshape(-1, region.x.size), columns[:, 4].sum(axis=0)])
        self._jacobian = np.vstack([self._ties[:own, :free].T @ of_lines, region.background])
        self.parameters, self.curves = parameters, columns[:, 0]
        self.residual = region.values - self.signal - parameters[own:] @ region.background
        self.cost = self._cost()

    def _cost(self) -> float:
        return float(self.region.weights @ self.residual**2 + self._departure() @ self._penalty @ self._departure())

    def _departure(self) -> Array:
        return np.append(self.parameters[: self._own] - self._prior_mean, self.parameters[self._own :])

    def _equations(self) -> tuple[Array, Array]:
        rooted = self._jacobian * np.sqrt(self.region.weights)
        penalty = self._ties.T @ self._penalty
        gradient = self._jacobian @ (self.region.weights * self.residual) - penalty @ self._departure()
        return rooted @ rooted.T + penalty @ self._ties, gradient

    def _step(self, normal: Array, gradient: Array, damping: float, parameters: Array) -> Array:
        """Parameters that would cross their bound stop at it, and the rest are solved for again."""
        room, step = parameters[self._ties.argmax(axis=0)], np.zeros(gradient.size)
        is_held = self._is_bounded & (room <= 0) & (gradient < 0)
        while True:
            step[is_held], free = -room[is_held], ~is_held
            step[free] = _solve(normal[free][:, free], (gradient - normal @ (step * is_held))[free], damping)
            if not (crosses := self._is_bounded & free & (room + step < 0)).any():
                return step
            is_held |= crosses


def _equilibrated(normal: Array, damping: float) -> tuple[Array, Array]:
    """Return the factors that give the matrix a unit diagonal, and the matrix so scaled and damped."""
    scale = 1 / np.sqrt(np.diag(normal) + 1e-300)
    return scale, normal * scale * scale[:, None] + damping * np.eye(scale.size)


def _solve(normal: Array, right: Array, damping: float = 1e-12) -> Array:
    scale, scaled = _equilibrated(normal, damping)
    return np.asarray(scale * np.linalg.solve(scaled, (scale * right.T).T).T).T
