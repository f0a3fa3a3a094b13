"""A peak as a candidate for showing the instrument, and what became of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from linestream.base.arrays import Indices


class Verdict(StrEnum):
    """Says what became of a peak."""

    USED = "used"
    BLENDED = "blended"
    BROAD = "broad"
    CLIPPED = "clipped"
    WEAK = "weak"
    CUT = "at an edge or gap"
    ODD = "unlike the rest"
    SPARE = "not needed"


@dataclass(frozen=True)
class LampPeak:
    """Peak number `index` of exposure number `exposure`, as measured at half its height.

    Attributes:
        centre, width, spacing: in the unit of the axis; `spacing` is that of the samples there.
        height: above the baseline, in the unit of the samples.
        snr: the height over the noise of a quarter of the width.
        continuum: the light under and beside it, above the darkest part of the scan, as a share of the height.
        is_hump: whether it fills so much of the scan that it is a part of the continuum.
        is_abrupt: whether it rises or falls by half its height from one sample to the next.
    """

    exposure: int
    index: int
    centre: float
    width: float
    spacing: float
    height: float
    snr: float
    continuum: float
    is_hump: bool
    is_abrupt: bool

    @property
    def samples(self) -> float:
        """Return the number of samples in one FWHM."""
        return self.width / self.spacing


Verdicts = dict[LampPeak, Verdict]


def marked(verdicts: Verdicts, *kinds: Verdict) -> list[LampPeak]:
    """Return the peaks that have one of these verdicts, in rising order."""
    return sorted((peak for peak, verdict in verdicts.items() if verdict in kinds), key=lambda peak: peak.centre)


def site_numbers(peaks: Sequence[LampPeak]) -> Indices:
    """Number peaks that stand in rising order from 0, with one number for the same line in different exposures."""
    centre, width = np.array([[peak.centre, peak.width] for peak in peaks]).T
    return np.concatenate([[0], np.cumsum(np.diff(centre) > np.minimum(width[1:], width[:-1]))])


def by_site(peaks: Sequence[LampPeak]) -> list[list[LampPeak]]:
    """Return the exposures of each line, the best measured first; the lines in rising order."""
    peaks = sorted(peaks, key=lambda peak: peak.centre)
    if not peaks:
        return []
    starts = np.flatnonzero(np.diff(site_numbers(peaks), prepend=-1)).tolist()
    return [
        sorted(peaks[start:stop], key=lambda peak: -peak.snr)
        for start, stop in zip(starts, [*starts[1:], len(peaks)], strict=True)
    ]
