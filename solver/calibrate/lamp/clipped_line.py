"""Restores the top of a clipped line from its flanks, for scans in which no other line shows the instrument."""

from dataclasses import dataclass, replace

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.calibrate.lamp.families import ANALYTIC
from linestream.solver.calibrate.lamp.lone_line import AnalyticLine, LineSamples, cut_with_wings, fit_analytic
from linestream.solver.calibrate.scans.features import TOP, Features
from linestream.solver.calibrate.scans.peaks import LampPeak

MAX_OVERLOAD = 10.0  # of the height over the clipping level; beyond it, only wings are left, which any core may have
MAX_SIGMA = 0.15  # of the restored height
MIN_FLANK_SAMPLES = 6  # one more than the parameters of a Voigt line on a level
FLANK = 0.05  # of the clipping level, above which a sample lies on a flank
UPPER_FLANK = 0.3
CAP_ERROR = 0.4  # of the part that was cut off, by which a top of unknown shape may differ from a Gaussian's
PLAUSIBLE = 9.0  # χ² above the best, within which another shape's top shows the uncertainty
# A shape with a point has flanks like many a round one, so it would promise a top that no sample shows.
ROUND = tuple(name for name in ANALYTIC if name not in ("triangular", "exponential"))
_START = AnalyticLine("gaussian", log_fwhm=-0.3, log_height=0.5)


@dataclass(frozen=True, eq=False)
class Restored:
    """`values` (samples,) hold the line whole, and no other clipped one.

    Attributes:
        overload, narrowing: its height and FWHM, over those of the clipped peak.
        sigma: the relative error of that height.
    """

    values: Array
    overload: float
    narrowing: float
    sigma: float


def restored(features: Features, peak: LampPeak, level: float) -> Restored | None:
    """Return the line with its top, or None if the flanks do not settle that."""
    is_clipped = features.values >= level - TOP * peak.height / 3
    samples = cut_with_wings(replace(features, values=np.where(is_clipped, np.nan, features.values)), peak, 0)
    x = (features.axis - peak.centre) / peak.width
    is_own = is_clipped & (np.abs(x) < 1)
    if not (found := _whole_shape(samples) or _cap(samples, max(int(is_own.sum()) - 1, 0) / peak.samples)):
        return None
    top, sigma = found
    values = np.where(is_clipped, np.nan, features.values)
    values = np.where(is_own, level + peak.height * np.maximum(top.at(x) - 1, 0), values)
    return Restored(values, float(np.exp(top.log_height)), float(np.exp(top.log_fwhm)), sigma)


def _whole_shape(samples: LineSamples) -> tuple[AnalyticLine, float] | None:
    """Return the analytic shape that fits the flanks and the wings, and the relative error of its height."""
    if np.sum(samples.y > FLANK) < MIN_FLANK_SAMPLES:
        return None
    fits = [fit_analytic(samples, replace(_START, name=name)) for name in ROUND]
    best, least, sigma = min(fits, key=lambda fit: fit[1])
    # A misfit beyond the noise is smooth, so its samples do not average out.
    excess = max(least / samples.x.size, 1) ** 2
    rivals = [abs(top.log_height - best.log_height) for top, chi2, _ in fits if chi2 < least + PLAUSIBLE * excess]
    sigma = float(np.hypot(sigma * np.sqrt(excess), max(rivals) / 2))
    return (best, sigma) if best.log_height < np.log(MAX_OVERLOAD) and sigma < MAX_SIGMA else None


def _cap(samples: LineSamples, cut: float) -> tuple[AnalyticLine, float] | None:
    """Whatever its shape, a line that clips a little ends much as a lopsided Gaussian through its upper flanks."""
    upper = (samples.y > UPPER_FLANK) & (np.abs(samples.x) < 1)
    if upper.sum() < MIN_FLANK_SAMPLES or 2 * cut**2 >= 1:
        return None
    flanks = LineSamples(samples.x[upper], samples.y[upper], samples.sigma[upper], 1)
    top = fit_analytic(flanks, _START, is_top=True)[0]
    # The sharpest of tops, a Lorentzian's, would stand this high over a cut of that share of the clipped peak's width.
    sharpest = (1 - cut**2) / (1 - 2 * cut**2)
    sigma = float(np.hypot(CAP_ERROR * (1 - np.exp(-top.log_height)), (np.log(sharpest) - top.log_height) / 2))
    return (top, sigma) if sigma < MAX_SIGMA else None
