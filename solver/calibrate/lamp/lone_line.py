"""The shape of one line, from its own samples: analytic if one fits, else tabulated as far as its wings show."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import interpolate, optimize

from linestream.base.arrays import Array, Indices
from linestream.signal.filters import binned
from linestream.signal.noise import robust_sigma
from linestream.solver.calibrate.findings import Curve
from linestream.solver.calibrate.lamp.families import ANALYTIC
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.scans.features import Features
from linestream.solver.calibrate.scans.peaks import LampPeak
from linestream.solver.calibration.schema import Shape
from linestream.solver.calibration.shapes import peak_profile

REACHES = (3.0, 6.0, 12.0, 24.0, 48.0)  # FWHM; a calibration's profile may reach 64
RING = 1.4  # the background is read between the reach and this multiple of it
BINS_PER_FWHM = 12  # in the core, where this blunts a Gaussian by 0.2 %; further out they widen with the distance
CLOSE_ENOUGH = 0.02  # an analytic shape may be off by this share of its own value, in the core as in the wings
_CORE = np.linspace(-2, 2, 801)


@dataclass(frozen=True, eq=False)
class LineSamples:
    """A line above its background, binned, without the samples near other peaks.

    Attributes:
        x: (bins,) rising, from the peak's rough centre in its rough width.
        y, sigma: (bins,) as a share of its rough height.
        reach: how far the wings show, in the unit of x.
    """

    x: Array
    y: Array
    sigma: Array
    reach: float


@dataclass(frozen=True, eq=False)
class LineShape:
    """`centre`, `fwhm` and `height` place the curve on a line's samples."""

    name: Shape
    curve: Curve
    centre: float
    fwhm: float
    height: float
    lorentz_fraction: float = 0.5

    def at(self, x: Array) -> Array:
        return self.height * self.curve((x - self.centre) / self.fwhm)


@dataclass(frozen=True)
class AnalyticLine:
    """An analytic shape on a line's samples. `skew` is the logarithm of the right half's width over the mean."""

    name: Shape
    centre: float = 0.0
    log_fwhm: float = 0.0
    log_height: float = 0.0
    skew: float = 0.0
    fraction: float = 0.5

    def at(self, x: Array) -> Array:
        u = (x - self.centre) / np.exp(self.log_fwhm + self.skew * np.sign(x - self.centre))
        return np.asarray(np.exp(self.log_height) * peak_profile(self.name, u, self.fraction))


def cut_with_wings(features: Features, peak: LampPeak, shot: float) -> LineSamples:
    """Cut out a line as far as its wings show. `shot` is the variance of one scan for each unit of signal."""
    x, y = (features.axis - peak.centre) / peak.width, features.values / peak.height
    clear = np.isfinite(y)
    for centre, width in zip(features.centre, features.width, strict=True):
        if abs(centre - peak.centre) > peak.width and width < REACHES[0] * peak.width:
            clear &= (np.abs(features.axis - centre) > 1.5 * width) | (np.abs(x) < 1)
    x, y, noise = x[clear], y[clear], features.noise[clear] / peak.height
    reach = _reach_of_wings(x, y)
    y = y - np.interp(x, *_background(x, y, reach))
    variance = noise**2 + shot / (features.repeats * peak.height) * np.maximum(y, 0)
    near = np.abs(x) <= reach
    x, y, variance = binned(np.arcsinh(x[near]) * BINS_PER_FWHM, x[near], y[near], variance[near])
    return LineSamples(x, y, np.sqrt(variance), reach)


def _rings(x: Array, reach: float) -> list[Indices]:
    """Return the indices of the samples just beyond the reach, on each side that has any."""
    rings = (np.flatnonzero((side * x >= reach) & (side * x <= RING * reach)) for side in (-1, 1))
    return [ring for ring in rings if ring.size]


def _background(x: Array, y: Array, reach: float) -> tuple[list[float], list[float]]:
    """Return the points through which the background runs straight."""
    rings = _rings(x, reach) or [np.array([np.argmin(y)])]
    return [float(np.median(x[ring])) for ring in rings], [float(np.median(y[ring])) for ring in rings]


def _reach_of_wings(x: Array, y: Array) -> float:
    """Wings fall by less in each doubling of the distance, at least as 1/x does. A band beneath falls by more."""
    reach, last_fall = REACHES[0], 0.5
    for further in REACHES[1:]:
        rings = _rings(x, reach)
        if len(rings) < 2 or len(_rings(x, further)) < 2:
            break
        inner, outer = (float(np.interp(0, *_background(x, y, each))) for each in (reach, further))
        noise = np.mean([robust_sigma(np.diff(y[ring], prepend=y[ring[0]])) / np.sqrt(2 * ring.size) for ring in rings])
        if not 2 * noise < inner - outer < last_fall / 2:
            break
        reach, last_fall = further, inner - outer
    return reach


def place(samples: LineSamples, name: Shape, curve: Curve) -> LineShape:
    """Return the position, width and height at which a given curve fits a line's core best."""
    core = np.abs(samples.x) < 1.5

    def misfit(parameters: Array) -> Array:
        return (LineShape(name, curve, *parameters).at(samples.x) - samples.y)[core]

    bounds = [-1, 0.3, 0], [1, 3, np.inf]
    return LineShape(name, curve, *optimize.least_squares(misfit, [0, 1, 1], bounds=bounds).x)


def analytic_shape(samples: LineSamples) -> LineShape | None:
    """Return the analytic shape that fits the core and the wings to within the noise or CLOSE_ENOUGH, if one does."""
    fits, count = [fit_analytic(samples, AnalyticLine(name)) for name in ANALYTIC], samples.x.size
    # Schwarz's criterion, by which Voigt pays for its fraction.
    line, chi2, _ = min(fits, key=lambda fit: fit[1] + np.log(count) * (fit[0].name == "voigt"))
    if chi2 > count + 3 * np.sqrt(2 * count):
        return None
    fwhm, height = np.exp([line.log_fwhm, line.log_height]).tolist()
    curve = partial(peak_profile, line.name, lorentz_fraction=line.fraction)
    return LineShape(line.name, curve, line.centre, fwhm, height, line.fraction)


def fit_analytic(samples: LineSamples, start: AnalyticLine, is_top: bool = False) -> tuple[AnalyticLine, float, float]:
    """Return the fitted line, its χ², and the standard error of its `log_height`.

    If the samples show only the top of the line, it may be lopsided, and the level under it is not fitted.
    """
    ranges = {"centre": (-1, 1), "log_fwhm": (-3, 1), "log_height": (start.log_height - 0.5, 5)}
    ranges |= {"skew": (-1, 1)} if is_top else {"fraction": (0, 1)} if start.name == "voigt" else {}
    sigma = np.hypot(samples.sigma, CLOSE_ENOUGH * samples.y)

    def line(parameters: Array) -> AnalyticLine:
        return replace(start, **dict(zip(ranges, parameters.tolist(), strict=True)))

    def misfit(parameters: Array) -> Array:
        # The background was read off the wings, so where they show, its level is fitted anew.
        residual = line(parameters).at(samples.x) - samples.y
        return np.asarray((residual - (0 if is_top else np.average(residual, weights=sigma**-2))) / sigma)

    first, bounds = [getattr(start, key) for key in ranges], tuple(np.transpose([*ranges.values()]))
    found = optimize.least_squares(misfit, first, bounds=bounds, max_nfev=60)
    return line(found.x), 2 * found.cost, float(np.sqrt(abs(np.linalg.pinv(found.jac.T @ found.jac)[2, 2])))


def tabulated_shape(samples: LineSamples) -> LineShape:
    """Return a curve through the samples.

    Its position is that of the Gaussian that fits it best, as for a lamp's lines.
    """
    x, y, kept = samples.x.copy(), np.maximum(samples.y, 0), np.ones(samples.x.size, bool)
    for side in (-1, 1):
        # A wing only falls; what rises again is noise or another line.
        wing = np.flatnonzero((side * x > 0.5) & (y < 0.5))[::side]
        if wing.size:
            found = optimize.isotonic_regression(y[wing], weights=samples.sigma[wing] ** -2, increasing=False)
            # Each level stretch becomes one point, since the steps between them would pass for lines.
            firsts = found.blocks[:-1]
            y[wing], kept[wing] = found.x, np.isin(np.arange(wing.size), [*firsts, wing.size - 1])
            x[wing[firsts]] = np.add.reduceat(x[wing], firsts) / np.diff(found.blocks)
    x, order = np.unique(x[kept], return_index=True)
    y = y[kept][order]
    y[[0, -1]] *= np.abs(x[[0, -1]]) < REACHES[0] / 2  # so would a step at either end
    # Akima's spline of the logarithm is exact for a Gaussian at any sampling, and does not ring beside a flat top.
    pedestal = float(samples.sigma.min())
    spline = interpolate.Akima1DInterpolator(x, np.log(y + pedestal))

    def line(at: Array) -> Array:
        return np.asarray(np.maximum(np.nan_to_num(np.exp(np.minimum(spline(at), 1)) - pedestal), 0))

    core = line(_CORE)
    height = float(core.max())
    if not height > 0:
        raise LampError("the one line does not rise above the background beside it; use a source with clearer lines")
    fwhm = float(np.ptp(_CORE[core >= height / 2]) + _CORE[1] - _CORE[0])
    centre = place(LineSamples(_CORE, core, np.ones(_CORE.size), 2), "gaussian", lambda u: 2 ** (-4 * u**2)).centre
    return LineShape("measured", lambda u: line(centre + fwhm * u) / height, centre, fwhm, height)
