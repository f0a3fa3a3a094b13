"""Picks the peaks that may show the instrument, by what can be seen without a fit."""

from collections.abc import Container, Sequence

import numpy as np

from linestream.solver.calibrate.lamp.cutouts import neighbours_light
from linestream.solver.calibrate.scans.bands import bands_and_spikes, continuum_features
from linestream.solver.calibrate.scans.features import TOP, Features
from linestream.solver.calibrate.scans.peaks import LampPeak, Verdict, Verdicts, by_site, marked

MAX_LINES = 48
MAX_CUTOUTS = 96
MIN_SPAN = 6.0  # FWHM that the axis must hold, to show a line's background on both sides; a wider hump is a continuum
MONOCHROMATIC = 0.01  # FWHM over wavelength, below which a peak is a laser on an analyser, however small the span
MIN_SNR = 12.0
CROWDING = 0.07  # neighbours' light at a line's flanks, as a share of its height


def choose_peaks(
    exposures: Sequence[Features], saturation: float | None, artefacts: Container[LampPeak] = ()
) -> Verdicts:
    """Judge every peak by what can be seen without a fit. Those marked USED go on to it; `artefacts` never do."""
    verdicts = {}
    for number, features in enumerate(exposures):
        clipped = features.tops() >= (np.inf if saturation is None else saturation) - TOP * features.height / 3
        floor = float(np.percentile(features.baseline, 10))
        for index, (centre, width) in enumerate(zip(features.centre, features.width, strict=True)):
            core = features.near(index, 0.5)
            merged = max((core.stop - core.start) / 4, 1)
            snr = features.height[index] / features.noise[core.start] * np.sqrt(merged)
            verdict = Verdict.CLIPPED if clipped[index] else Verdict.WEAK if snr < MIN_SNR else None
            spacing, height = features.spacing(index), float(features.height[index])
            continuum = (features.level_around(index) - floor) / height
            is_hump = _is_hump(features, index)
            is_abrupt = bool(np.any(np.abs(np.diff(features.values[features.near(index, 1.5)])) > height / 2))
            peak = LampPeak(
                number, index, float(centre), float(width), spacing, height, float(snr), continuum, is_hump, is_abrupt
            )
            verdicts[peak] = Verdict.ODD if peak in artefacts else verdict or _surroundings(features, index)
    verdicts.update(bands_and_spikes(verdicts))
    faint = continuum_features(marked(verdicts, Verdict.USED))
    verdicts.update(dict.fromkeys(faint, Verdict.WEAK))
    usable = marked(verdicts, Verdict.USED)
    verdicts.update(dict.fromkeys(set(usable) - set(_best_spread(usable)), Verdict.SPARE))
    return verdicts


def stands_alone(exposures: Sequence[Features], peak: LampPeak) -> bool:
    features = exposures[peak.exposure]
    return _surroundings(features, peak.index) is Verdict.USED


def _is_hump(features: Features, index: int) -> bool:
    return bool(features.width[index] > max(np.ptp(features.axis) / MIN_SPAN, MONOCHROMATIC * features.centre[index]))


def _surroundings(features: Features, index: int) -> Verdict:
    centre, width, height = features.centre[index], features.width[index], features.height[index]
    if _is_hump(features, index):
        return Verdict.BROAD
    if not features.axis[0] + 1.2 * width < centre < features.axis[-1] - 1.2 * width:
        return Verdict.CUT
    present = np.isfinite(features.values[features.near(index, 1)])
    if present.mean() < 0.8:
        return Verdict.CUT
    flanks = centre + width * np.array([-0.5, 0.5])
    overshadowed = (features.height > 12 * height) & (np.abs(features.centre - centre) < 4 * features.width)
    if (
        features.is_lobe[index]
        or overshadowed.any()
        or neighbours_light(features, index, flanks, 0.25).max() > CROWDING * height
    ):
        return Verdict.BLENDED
    return Verdict.USED


def _best_spread(peaks: list[LampPeak]) -> list[LampPeak]:
    """Bound the work: drop the weaker of the closest lines, and keep the best few exposures of each."""
    copies = by_site(peaks)
    while len(copies) > MAX_LINES:
        pair = int(np.argmin(np.diff([copy[0].centre for copy in copies])))
        del copies[pair + (copies[pair + 1][0].snr < copies[pair][0].snr)]
    return [peak for copy in copies for peak in copy[: min(MAX_CUTOUTS // len(copies), 6)]]
