"""The line shapes that calibrate tries. Each is a function of u, the offset in FWHM, and of a few coefficients."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.calibrate.lamp.cutouts import GRID, Cutouts
from linestream.solver.calibration.piecewise import spline_through
from linestream.solver.calibration.schema import Shape
from linestream.solver.calibration.shapes import unit_profile

ANALYTIC: tuple[Shape, ...] = ("gaussian", "lorentzian", "triangular", "exponential", "sinc2", "voigt")
RIPPLES = 30
VOIGT_PIECES = 256
_GAUSS_LEGENDRE = {count: np.polynomial.legendre.leggauss(count) for count in (2, 5)}
LORENTZIAN_SCALE = 1.25  # FWHM of the Gaussian that best fits a Lorentzian of FWHM 1


@dataclass(frozen=True)
class Analytic:
    """One of the solver's shapes, averaged over `pixel_width` samples. Voigt has one coefficient, its fraction."""

    name: Shape
    pixel_width: float = 0.0

    @property
    def start(self) -> Array:
        return np.array([0.3] if self.name == "voigt" else [])

    def box(self, cutouts: Cutouts) -> Array:
        """Return the span over which each sample averages, in the cutouts' x."""
        return cutouts.spacing * np.where(cutouts.merged > 1, 1.0, self.pixel_width)

    def profile(self, u: Array, coefficients: Array, box: Array) -> Array:
        """Return the response at u (lines, samples), given coefficients (lines, n) and the box (lines, 1) in FWHM."""
        if self.name == "rectangular":
            return np.asarray((np.clip(u + box / 2, -0.5, 0.5) - np.clip(u - box / 2, -0.5, 0.5)) / box)
        if self.name != "voigt":
            return self._averaged(u, box, 0.0)
        # Linear about one fraction, which is exact when the lines share it.
        common = float(np.clip(np.median(coefficients), 0, 1))
        profile = self._averaged(u, box, common)
        if np.ptp(coefficients) > 0:
            profile += (np.clip(coefficients, 0, 1) - common) * self.modes(u, coefficients, box)[..., 0]
        return profile

    def modes(self, u: Array, coefficients: Array, box: Array) -> Array:
        """Return the derivatives of the profile by the coefficients."""
        if self.name != "voigt":
            return np.empty((*u.shape, 0))
        low = float(np.clip(np.median(coefficients) - 0.02, 0, 0.96))
        return ((self._averaged(u, box, low + 0.04) - self._averaged(u, box, low)) / 0.04)[..., None]

    def _averaged(self, u: Array, box: Array, fraction: float) -> Array:
        shape = partial(_voigt, fraction) if self.name == "voigt" else partial(unit_profile, self.name)
        if not box.any():
            return shape(u)
        nodes, weights = _GAUSS_LEGENDRE[2 if box.max() < 0.15 else 5]
        return np.asarray(shape(u[..., None] + box[..., None] * nodes / 2) @ weights / 2)


@dataclass(frozen=True, eq=False)
class Measured:
    """A Gaussian, plus Lorentzian wings (coefficient 0), plus ripples of rising frequency within the `envelope`."""

    envelope: Array
    name: Shape = "measured"
    pixel_width: float = 0.0

    @property
    def start(self) -> Array:
        return np.zeros(1 + RIPPLES)

    def box(self, cutouts: Cutouts) -> Array:
        return np.zeros(cutouts.centre.size)

    def profile(self, u: Array, coefficients: Array, box: Array) -> Array:
        tables = coefficients @ self._modes.T
        cell, share = _locate(u)
        within = np.take_along_axis(tables, cell, 1) * (1 - share) + np.take_along_axis(tables, cell + 1, 1) * share
        return np.asarray(unit_profile("gaussian", u) + within)

    def modes(self, u: Array, coefficients: Array, box: Array) -> Array:
        cell, share = _locate(u)
        return np.asarray(self._modes[cell] * (1 - share[..., None]) + self._modes[cell + 1] * share[..., None])

    @cached_property
    def _modes(self) -> Array:
        """Return wings, and sines that are finest in the core, less what height, position and width do.

        So a line's position and width are those of the Gaussian that fits it best, all along the axis.
        """
        # The sines reach their ends only at infinity, so a tail runs out smoothly past the samples.
        phase = (np.arcsinh(GRID / np.hypot(1, GRID / 6) / 0.8) / np.arcsinh(6 / 0.8) + 1) * np.pi / 2
        ripples = np.sin(np.outer(phase, np.arange(1, RIPPLES + 1))) * self.envelope[:, None]
        modes = np.column_stack([_wings(GRID), ripples])
        fixed, _ = np.linalg.qr(unit_profile("gaussian", GRID)[:, None] * np.vander(GRID, 3))
        return np.asarray(modes - fixed @ (fixed.T @ modes))


Family = Analytic | Measured


def _voigt(fraction: float, u: Array) -> Array:
    """Interpolate the Voigt profile to 10⁻⁸ of its peak, which is several times faster than to evaluate it."""
    place = VOIGT_PIECES - VOIGT_PIECES / (1 + np.abs(u))
    piece = np.fmin(place, VOIGT_PIECES - 1).astype(np.intp)
    offset, (value, slope, square, cube) = place - piece, _voigt_table(fraction)
    return np.asarray(
        value.take(piece) + offset * (slope.take(piece) + offset * (square.take(piece) + offset * cube.take(piece)))
    )


@lru_cache(maxsize=16)
def _voigt_table(fraction: float) -> Array:
    """Return a spline against u / (1 + u), which runs from 0 at the peak to 1 at infinity."""
    along = np.arange(VOIGT_PIECES) / VOIGT_PIECES
    return spline_through(np.append(unit_profile("voigt", along / (1 - along), fraction), 0)).T.copy()


def _locate(u: Array) -> tuple[Indices, Array]:
    place = (np.clip(u, GRID[0], GRID[-1]) - GRID[0]) / (GRID[1] - GRID[0])
    cell = np.minimum(place.astype(np.intp), GRID.size - 2)
    return cell, place - cell


def _wings(u: Array) -> Array:
    return unit_profile("lorentzian", u * LORENTZIAN_SCALE) * 1.6


def analytic_families(samples_per_fwhm: float) -> list[Analytic]:
    """Return the analytic shapes worth a trial, simplest first. A pixel's own width shows only in a narrow line."""

    pixel_widths = [0.0, 1.0] if samples_per_fwhm < 6 else [0.0]
    return [*(Analytic(name, width) for name in ANALYTIC for width in pixel_widths), Analytic("rectangular", 1.0)]
