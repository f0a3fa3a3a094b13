"""The curve through the lines that were matched with a list, and how far it can be trusted along the axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from linestream.base.arrays import Array
from linestream.signal.noise import STUDENT_FREEDOM
from linestream.solver.calibrate.findings import AxisFit
from linestream.solver.calibrate.rounding import error_table, significant
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.wavelength.search import AxisPrior
from linestream.solver.calibration.schema import Correction, ErrorTable

MARGIN = 0.05  # of the lines' span, by which the curve is carried past them
ERROR_ROWS = 7  # across the lines, and on either side of them
# The true errors of the positions over the stated ones, and the log-normal prior of that ratio.
NOISE_SCALES = np.geomspace(0.003, 6, 23)
NOISE_LOG_PRIOR = -0.5 * (np.log(NOISE_SCALES / 0.7) / 0.8) ** 2
REWEIGHTINGS = 4
# The search needs only the curve's main terms. The finer ones, which spliced scans have, set its error past the lines.
FINE_DEGREE, SPLICED_SHAPE = 11, (0.05, 0.002, 0.75)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """(lines,) where the lines were seen and where they belong.

    `curve` gives true − seen, `error_at` the sigma of that fit, and `rivals_at` what other ways to match the lines add.
    Those may part from it at any of the `peaks`, which include the ones that were not matched.
    """

    seen: Array
    true: Array
    curve: Chebyshev
    error_at: Callable[[Array], Array]
    rivals_at: Callable[[Array], Array] = np.zeros_like
    peaks: Sequence[float] = ()


def fit_dispersion(seen: Array, true: Array, sigma: Array, prior: AxisPrior) -> Dispersion:
    """Average the curve over the prior's shapes and over the scale of the noise, each weighted by its evidence."""
    prior = replace(prior, shapes=(*prior.shapes, SPLICED_SHAPE), degree=FINE_DEGREE)
    basis, error, weight = prior.basis(seen), true - seen, 1 / sigma
    scales = np.array([prior.sigmas(*shape) for shape in prior.shapes])[:, None]
    noise = NOISE_SCALES[:, None] ** 2
    for _ in range(REWEIGHTINGS):
        # All arrays have the axes (shapes, noise scales, ...). The terms count in their prior sigmas.
        design = (basis * weight[:, None]) * scales[:, :, None]
        covariance = np.linalg.inv(design.mT @ design / noise[..., None] + np.eye(basis.shape[1]))
        terms = (covariance @ (design.mT @ (error * weight) / noise)[..., None])[..., 0]
        squares = ((error - (terms * scales) @ basis.T) * weight) ** 2 / noise
        cost = squares.sum(axis=-1) + np.sum(terms**2, axis=-1) + seen.size * np.log(noise[:, 0])
        log_evidence = NOISE_LOG_PRIOR + (np.linalg.slogdet(covariance)[1] - cost) / 2
        share = np.exp(log_evidence - log_evidence.max())
        share /= share.sum()
        squares = np.tensordot(share, squares, 2) / (weight * sigma) ** 2
        # Hidden blends are outliers, so the residuals follow Student's t.
        weight = np.sqrt((STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + squares)) / sigma
    mean = np.tensordot(share, terms * scales, 2)
    apart = terms * scales - mean
    total = covariance * scales[..., None] * scales[:, :, None] + apart[..., None] * apart[:, :, None]
    spread = np.tensordot(share, total, 2)

    # Misses beyond the stated errors may be the axis's own ripple, which no number of lines averages away.
    ripple = max(share.sum(axis=0) @ NOISE_SCALES**2 - 1, 0) * np.median(sigma) ** 2

    def error_at(positions: Array) -> Array:
        values = prior.basis(positions)
        return np.asarray(np.sqrt(np.abs(np.sum(values @ spread * values, axis=1)) + ripple))

    order = np.argsort(seen)
    return Dispersion(seen[order], true[order], Chebyshev(mean, prior.ends).trim(1e-3 * sigma.min()), error_at)


def corrected_axis(
    found: Dispersion, to_list: Polynomial, extent: tuple[float, float]
) -> tuple[Correction, ErrorTable, AxisFit]:
    """Correct an axis that is in wavelengths already. Beyond the lines, the correction is held and its error grows."""
    curve, scale = found.curve, float(to_list.coef[1])
    margin = MARGIN * np.ptp(found.seen)
    low, high = float(found.seen[0] - margin), float(found.seen[-1] + margin)
    reach = min(to_list(extent[0]), 2 * low - high), max(to_list(extent[1]), 2 * high - low)
    positions = _error_rows(low, high, reach, found.peaks)
    held = np.clip(positions, low, high)
    spans_beyond = np.abs(positions - held) / (high - low)
    # The error may change as fast as it did among the lines, and a span away the maker's axis may as well be right.
    drift = np.ptp(curve(held)) * spans_beyond
    needless = curve(held) * np.minimum(spans_beyond, 1)
    rivals = found.rivals_at(np.clip(positions, *curve.domain))
    sigma = np.sqrt(found.error_at(held) ** 2 + rivals**2 + drift**2 + needless**2)
    error = error_table((positions + curve(held)) / scale, sigma / scale)
    change = curve.convert([low, high], Polynomial) / scale
    return _correction(change, low / scale, high / scale), error, AxisFit(found.seen / scale, found.true / scale)


def scaled_axis(
    found: Dispersion, to_list: Polynomial, extent: tuple[float, float]
) -> tuple[Correction, ErrorTable, AxisFit]:
    """Give wavelengths to an axis in pixels. It has none to fall back on, so the curve is followed to its ends."""
    pixel = Polynomial.identity(domain=extent)
    rough = to_list(pixel)
    true = rough + found.curve(rough)
    slopes = true.deriv()(np.linspace(*extent, 100))
    if slopes.min() * slopes.max() <= 0:
        raise LampError(
            "the matched lines cover too little of the axis to give wavelengths to all of it; add scans of a second "
            "lamp, or choose a part with --range"
        )
    positions = _error_rows(found.seen[0], found.seen[-1], (found.curve.domain[0], found.curve.domain[1]), found.peaks)
    sigma = np.hypot(found.error_at(positions), found.rivals_at(positions))
    error = error_table(positions + found.curve(positions), sigma)
    fit = AxisFit((found.seen - to_list.coef[0]) / to_list.coef[1], found.true)
    return _correction(true - pixel, *extent), error, fit


def _error_rows(low: float, high: float, reach: tuple[float, float], peaks: Sequence[float]) -> Array:
    stretches = (reach[0], low), (low, high), (high, reach[1])
    return np.union1d([np.linspace(*ends, ERROR_ROWS) for ends in stretches], peaks)


def _correction(change: Polynomial, low: float, high: float) -> Correction:
    centre, scale = (significant(value, 8) for value in ((low + high) / 2, (high - low) / 2))
    return Correction(centre, scale, tuple(significant(value, 8) for value in change.coef.astype(float)))
