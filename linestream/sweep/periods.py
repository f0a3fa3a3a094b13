"""Chooses among the periods at which the peaks could repeat. A multiple of the true one fits too, and so may a part."""

from itertools import combinations

import numpy as np

from linestream.sweep.pairing import MAX_MISMATCH, SLIGHT_MISMATCH, USUAL_STRAIN, Repeats

PERIOD_RATIO = 1.3  # between the period and the one expected
CONFIDENCE = 0.99  # that a longer period fits better by more than chance
MORE_LIGHT = 1.3  # a period that explains so much more of the trace is the better one, unless the ramp turns
FILLED = 0.8  # of the trace: a period that is seen over this much of it is no mere spacing of a laser's modes
STRANGE_HEIGHT = 0.015  # the mismatch of heights that differ by a fifth


def shortest_fitting(fitting: list[Repeats]) -> Repeats:
    """Let pairings that claim the same peaks compete. Of those that win, on different slopes, return the widest."""
    fitting = sorted(fitting, key=lambda each: each.period)
    losses = np.zeros(len(fitting))
    for (first, shorter), (second, longer) in combinations(enumerate(fitting), 2):
        starts, stops = np.transpose([shorter.span, longer.span])
        if stops.min() - starts.max() > (stops - starts).min() / 4:
            losses[first if _is_better(longer, shorter, fitting) else second] += 1
    winners = [each for each, lost in zip(fitting, losses, strict=True) if lost == losses.min()]
    return max(winners, key=lambda each: np.ptp(each.span))


def _is_better(longer: Repeats, shorter: Repeats, fitting: list[Repeats]) -> bool:
    """The shorter period holds, unless the longer one explains more peaks, or the same ones clearly better."""
    period = longer.period
    if period < PERIOD_RATIO * shorter.period:
        return longer.merit > shorter.merit
    # Three peaks are too few for an F test. The middle one is another line if both its place and its height say so.
    is_stranger = shorter.mismatch > STRANGE_HEIGHT and shorter.curve.strain > USUAL_STRAIN / 2
    if shorter.early.size == 2 and is_stranger and longer.whole and longer.mismatch < SLIGHT_MISMATCH:
        return True
    # The modes of a laser repeat evenly too, but not all the way to the next order.
    is_local = np.ptp(shorter.span) < period or (longer.whole and not shorter.whole)
    if is_local and longer.merit > MORE_LIGHT * shorter.merit:
        briefer = [each for each in fitting if PERIOD_RATIO * each.period < period]
        return not _fill_the_trace(briefer, longer)
    return longer.light * MORE_LIGHT > shorter.light and _is_clearly_better(longer, shorter)


def _is_clearly_better(longer: Repeats, shorter: Repeats) -> bool:
    """Apply an F test, since the few pairs of a long period may agree by chance."""
    chance = _f_quantile(shorter.early.size, longer.early.size)
    by_tall_peaks = shorter.misfit > SLIGHT_MISMATCH + chance * longer.misfit
    # Two like lines half an order apart are betrayed by a faint steady one that only one of them has beside it.
    has_low_pairs = longer.light > shorter.light and longer.low_mismatch < MAX_MISMATCH
    by_low_peaks = has_low_pairs and shorter.low_mismatch > MAX_MISMATCH + chance * longer.low_mismatch
    return bool(by_tall_peaks or by_low_peaks)


def _f_quantile(upper: int, lower: int) -> float:
    """Return the CONFIDENCE quantile of F for these degrees of freedom. SciPy's would add 25 MB to a daemon."""
    edges = np.linspace(0, np.pi / 2, 1001)  # F is tan² of this angle, times lower / upper
    angles = (edges[1:] + edges[:-1]) / 2
    mass = np.cumsum(np.sin(angles) ** (upper - 1) * np.cos(angles) ** (lower - 1))
    return float(np.tan(np.interp(CONFIDENCE * mass[-1], mass, edges[1:])) ** 2 * lower / upper)


def _fill_the_trace(pairings: list[Repeats], rival: Repeats) -> bool:
    """Return whether steady repeats cover nearly all of a rival's stretch, as those on the slopes of a ramp do."""
    places = np.linspace(rival.span[0], rival.span[1], 100)
    covered = np.zeros(places.size, bool)
    for pairing in pairings:
        if pairing.curve.strain < USUAL_STRAIN and np.isin(pairing.late, pairing.early).any():
            low, high = pairing.span + np.array([-0.5, 0.5]) * pairing.period
            covered |= (places >= low) & (places <= high)
    return bool(covered.mean() > FILLED)
