"""Tests whether the narrow peaks that were taken for lines are artefacts.

Cosmic rays, ghosts and the stumps of overflowed lines are narrowest, so the true lines pass for bands. But bands seldom
have one shape, so a shape that most bright peaks share is the instrument's.
"""

from collections.abc import Sequence

import numpy as np

from linestream.solver.calibrate.findings import MeasuredResponse
from linestream.solver.calibrate.lamp.many_lines import measure_many_lines
from linestream.solver.calibrate.lamp.selection import choose_peaks
from linestream.solver.calibrate.scans.bands import FOCUS_STEP, SAME_WIDTH, is_dominant
from linestream.solver.calibrate.scans.features import Features
from linestream.solver.calibrate.scans.peaks import LampPeak, Verdict, Verdicts, by_site, marked
from linestream.solver.calibrate.tolerance import LARGE_TOLERANCE

BRIGHT_PEAKS = 9
ONE_SHAPE = 0.03  # the most tolerance; the bands of a fluorescent tube agree to 0.05
MIN_BRIGHT_PEAKS = 5  # a Brillouin spectrum has four that are alike


def without_artefacts(
    features: Sequence[Features],
    measured: MeasuredResponse,
    verdicts: Verdicts,
    saturation: float | None,
    shot: float | None,
) -> tuple[MeasuredResponse, Verdicts]:
    """Return the response and the verdicts of the wider peaks if those agree better, and otherwise the given ones."""
    used, broad, tolerance = (
        marked(verdicts, Verdict.USED),
        marked(verdicts, Verdict.BROAD),
        measured.response.tolerance,
    )
    bright = sorted((best for best, *_ in by_site(used + broad)), key=lambda peak: -peak.height)[:BRIGHT_PEAKS]
    if not bright:
        return measured, verdicts
    typical = max(np.percentile([peak.samples for peak in group], 80) for group in (used + broad, bright))

    def explains_most(verdicts: Verdicts) -> bool:
        return 2 * sum(verdicts[peak] in (Verdict.USED, Verdict.SPARE) for peak in bright) > len(bright)

    def leaving_out(artefacts: set[LampPeak]) -> tuple[MeasuredResponse, Verdicts] | None:
        if not (narrow := [peak.samples for peak in used if peak in artefacts]):
            return None
        others = choose_peaks(features, saturation, artefacts)
        wide = [peak.samples for peak in marked(others, Verdict.USED)]
        rival = (
            wide and np.median(wide) >= FOCUS_STEP * np.median(narrow) and measure_many_lines(features, others, shot)
        )
        return (rival, others) if rival else None

    # Abrupt peaks are suspect in themselves, so it is enough that the rest are more, or agree much better.
    is_in_doubt = 2 * len(broad) >= len(used) or tolerance >= 1.5 * LARGE_TOLERANCE or not explains_most(verdicts)
    if is_in_doubt and (
        rival := leaving_out({p for p in verdicts if p.is_abrupt and SAME_WIDTH * p.samples < typical})
    ):
        is_larger = len(marked(rival[1], Verdict.USED)) > len(used)
        if rival[0].response.tolerance < max(tolerance / 2, LARGE_TOLERANCE * is_larger):
            return rival
    if len(bright) >= MIN_BRIGHT_PEAKS and not explains_most(verdicts) and not is_dominant(bright[0], bright):
        rival = leaving_out({peak for peak in verdicts if FOCUS_STEP * peak.samples < typical})
        if rival and rival[0].response.tolerance < ONE_SHAPE and explains_most(rival[1]):
            return rival
    return measured, verdicts
