"""Tabulates a calibration's instrument function on an axis, in the form that compiled code takes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from linestream.solver.axis import Array
from linestream.solver.calibration import Profile, Response
from linestream.solver.refine.compiled import Indices
from linestream.solver.refine.damage import RIPPLE, SHOULDER, Crest
from linestream.solver.refine.kernel import PIECES_PER_FWHM, Optics
from linestream.solver.shapes import unit_profile

# Offset in FWHM at which each table ends: where the shape is zero, or under a millionth of its peak.
EXTENT = {"rectangular": 1, "triangular": 1, "gaussian": 4, "exponential": 16}
LONG_EXTENT = 512
FADE_LEVELS = 10.0 ** (-np.arange(26) / 2)
# Points inside a piece, never on its ends, so that a kink or a step between two pieces is kept exactly.
FIT_POINTS = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


def _tabulate(profile: Callable[[Array], Array], extent: int) -> Array:
    """(pieces, 4) coefficients of cubics over ±extent FWHM, lowest power first."""
    starts = np.arange(-extent * PIECES_PER_FWHM, extent * PIECES_PER_FWHM)
    values = profile((starts[:, None] + FIT_POINTS) / PIECES_PER_FWHM)
    return np.asarray(values @ np.linalg.inv(np.vander(FIT_POINTS, increasing=True)).T)


def _averaged(pieces: Array, pixel: float) -> Array:
    """The shape as a pixel that is `pixel` FWHM wide sees it."""
    from scipy.interpolate import PPoly  # SciPy loads only where it is needed, to keep a daemon small

    extent = len(pieces) // (2 * PIECES_PER_FWHM)
    edges = np.linspace(-extent, extent, len(pieces) + 1)
    integral = PPoly((pieces * float(PIECES_PER_FWHM) ** np.arange(4)).T[::-1], edges).antiderivative()

    def mean(u: Array) -> Array:
        right, left = (integral(np.clip(u + side * pixel / 2, -extent, extent)) for side in (1, -1))
        return np.asarray((right - left) / pixel)

    return _tabulate(mean, extent + 8)


def _measured(profile: Profile, extent: int) -> Array:
    from scipy.interpolate import CubicSpline

    offsets = profile.start + profile.step * np.arange(len(profile.values))
    spline = CubicSpline(offsets, profile.values, extrapolate=False)
    return _tabulate(lambda u: np.nan_to_num(spline(u)) / spline.integrate(offsets[0], offsets[-1]), extent)


@lru_cache(maxsize=8)
def _tables(response: Response, pixels: tuple[float, ...]) -> tuple[Array, Array, float]:
    """The pieces at each anchor, the offsets at which they fade, and their peak."""
    if response.shape == "measured":
        extent = max(max(-p.start, p.start + p.step * len(p.values)) for p in response.profiles)
        tables = [_measured(profile, int(extent) + 1) for profile in response.profiles]
    else:
        shape = "lorentzian" if response.shape == "airy" else response.shape
        table = _tabulate(lambda u: unit_profile(shape, u, response.lorentz_fraction), EXTENT.get(shape, LONG_EXTENT))
        tables = [_averaged(table, pixel) for pixel in pixels] or [table]
    pieces = np.ascontiguousarray(tables)
    size = np.maximum(np.abs(pieces[..., 0]), np.abs(pieces.sum(axis=2)))
    peak, half = float(size.max(axis=1).mean()), pieces.shape[1] // 2
    outward = np.maximum(size[:, half:], size[:, half - 1 :: -1]).max(axis=0)
    beyond = np.maximum.accumulate(outward[::-1])[::-1] / peak
    # A tenth more, since a line's width is taken at its centre but changes along its wings.
    fade = 1.1 * (np.searchsorted(-beyond, -FADE_LEVELS) + 1) / PIECES_PER_FWHM
    return pieces, fade, peak


def _airy_terms(x: Array, fwhm: Array, period: float) -> Array:
    finesse = 1 / np.sin(np.pi * fwhm / (2 * period)) ** 2
    return np.array([np.sin(np.pi * x / period), np.cos(np.pi * x / period), finesse, np.sqrt(1 + finesse) / period])


def _density(x: Array, fwhm: Array, period: float) -> Array:
    """Samples per FWHM."""
    if not period:
        step = np.diff(x)
        # The smaller of the two steps, so that a gap in the axis does not count as coarse sampling.
        return np.asarray(fwhm / np.minimum(np.r_[step[0], step], np.r_[step, step[-1]]).clip(1e-6 * fwhm))
    count = np.searchsorted(np.r_[x - period, x, x + period], [x - fwhm, x + fwhm])
    return np.asarray(np.maximum((count[1] - count[0]) / 2, 1.0))


def lookup_for(x: Array) -> Indices:
    return np.searchsorted(x, np.linspace(x[0], x[-1], x.size + 1))


def make_optics(response: Response, x: Array, fwhm: Array, origin: float, unit: float) -> Optics:
    """`x` (rising) and `fwhm` are (samples,), in multiples of `unit`, with x = 0 at `origin` on the true axis."""
    period = (response.fsr or 0.0) / unit
    density = _density(x, fwhm, period).round(4)
    anchors, pixels = np.zeros(1), np.zeros(0)
    if response.profiles:
        anchors = (np.array([profile.at for profile in response.profiles]) - origin) / unit
    elif response.pixel_width:
        chosen = np.unique(np.linspace(0, x.size - 1, 1 if np.ptp(density) < 1e-3 * density[0] else 8).astype(int))
        anchors, pixels = x[chosen], np.minimum(response.pixel_width / density[chosen], 16)
    pieces, fade, peak = _tables(response, tuple(pixels))
    airy, cells = np.zeros((4, 0)), np.zeros(0)
    if period:
        airy = _airy_terms(x, fwhm, period)
        peak = float(np.mean(airy[3] * fwhm))
    if response.shape == "rectangular" and not response.pixel_width:
        fwhm = fwhm * (1 + 1e-7)  # a sample exactly on an edge lies inside
        cells = np.unique([x - fwhm / 2, x + fwhm / 2])
    return Optics(x, lookup_for(x), 1 / fwhm, density, pieces, anchors, fade, peak, period, airy, cells)


def crest(optics: Optics) -> Crest:
    values = optics.pieces[..., 0] / optics.pieces[..., 0].max(axis=1, keepdims=True)
    step, tops = int(SHOULDER * PIECES_PER_FWHM), [np.flatnonzero(row >= 1 - RIPPLE) for row in values]
    beside = [row.take([top[0] - step, top[-1] + step], mode="clip") for row, top in zip(values, tops, strict=True)]
    return Crest(max(int(np.ptp(top)) + 1 for top in tops) / PIECES_PER_FWHM, max(float(np.min(beside)), 0.0))


def steepness(optics: Optics) -> float:
    """sqrt(∫P′² / ∫P²) per FWHM, as far as the sampling resolves it: how fast a matched filter's noise varies."""
    values = optics.pieces[0, :, 0]
    lag = int(np.clip(PIECES_PER_FWHM / optics.density[optics.x.size // 2], 1, PIECES_PER_FWHM / 4))
    return float(np.linalg.norm(values[lag:] - values[:-lag]) / np.linalg.norm(values)) * PIECES_PER_FWHM / lag
