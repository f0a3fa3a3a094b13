"""Turns a Fabry–Pérot sweep's sample numbers into interference orders.

A line comes again exactly one order later. Each way in which one of the tallest peaks could repeat is followed along
the trace, and the shortest period that fits is taken. Its pairs are then measured.
"""

from contextlib import suppress

import numpy as np

from linestream.base.arrays import Array
from linestream.sweep.ambiguity import period_warning
from linestream.sweep.fringe_hum import MAX_FINESSE, hum_on_fringes
from linestream.sweep.measuring import finesse_of, measure
from linestream.sweep.mirrors import (
    Mirror,
    find_mirrors,
    height_scatter,
    is_even,
    is_turn,
    joins_two_lines,
    repeats_of_its_own,
    slopes_between,
)
from linestream.sweep.pairing import (
    FEW_PAIRS,
    MAX_MISMATCH,
    MAX_STRAIN,
    SLIGHT_MISMATCH,
    TALL,
    Repeats,
    alike,
    pair_up,
)
from linestream.sweep.peaks import find_sweep_peaks
from linestream.sweep.periods import PERIOD_RATIO, shortest_fitting
from linestream.sweep.sweep import Peaks, Sweep, SweepError
from linestream.sweep.turns import find_slopes

FINESSE_RATIO = 1.5
LOCAL_RATIO = 1.4  # between the period at one place on a bent sweep and its mean
ANCHORS, PARTNERS = 5, 16  # tall peaks, and the nearest like ones to each, that are tried as repeats
MAX_SLOPES = 3
COMPLETE = 0.9  # of all the light; a steady pairing that explains this much, at the known period, ends the search
LONE_PAIR_SIGMA = 0.005  # an error this large means that no second pair has measured the curvature


def find_orders(
    values: Array, step: float, period: float | None = None, finesse: float | None = None, *, one_slope: bool = False
) -> Sweep:
    """Calibrate one sweep, or raise SweepError. If the ramp turns, its longest slope is taken.

    Args:
        values: (samples,) the detector's signal at even times; `step` is that of the digitiser.
        period: roughly how many samples one FSR takes.
        finesse: without `period`, tells one FSR from half or two. With neither, the shortest period that fits holds.
        one_slope: the user has cut the trace to one slope, so no period can be the drive's own.
    """
    peaks = find_sweep_peaks(values, step)
    if (hum := _hum(values, peaks, period, finesse)) is not None:
        peaks = find_sweep_peaks(values - hum, step)
    if one_slope and (period or finesse):
        return _by_repeats(peaks, period, finesse)
    sweep = _clear_of_turns(peaks, period, finesse)
    return sweep._replace(warning=period_warning(sweep, one_slope))


def _hum(values: Array, peaks: Peaks, period: float | None, finesse: float | None) -> Array | None:
    """On broad fringes, hum moves the peaks, and its crests pass for more. The tall ones give an axis to find it by."""
    tall = peaks.only(peaks.heights >= TALL * peaks.heights.max())
    if tall.centres.size < 2 or (period or np.diff(tall.centres).max()) > MAX_FINESSE * np.median(tall.widths):
        return None
    try:
        return hum_on_fringes(values, _by_repeats(tall, period, finesse))
    except SweepError:
        return None


def _clear_of_turns(peaks: Peaks, period: float | None, finesse: float | None) -> Sweep:
    """Return the sweep that the repeats give, unless it reaches across a turn; then that of one slope."""
    try:
        sweep = _by_repeats(peaks, period, finesse)
    except SweepError:
        if slope := _between(find_mirrors(peaks), peaks, period, finesse):
            return slope
        raise
    # Pairs fit across a turn by chance, which does not last, or because the drive repeats, which it does evenly.
    if len(sweep.pairs) > 2 * FEW_PAIRS and not is_even(sweep):
        return sweep
    mirrors = find_mirrors(peaks, height_scatter(sweep))
    if not (crossed := [each for each in mirrors if sweep.pairs.min() < each.place < sweep.pairs.max()]):
        return sweep
    if any(is_turn(each, sweep) for each in crossed):
        if slope := _between(mirrors, peaks, period, finesse):
            return slope
        raise SweepError(
            "the peaks come mirrored, so the ramp turns, and no line is seen to repeat on one slope. Let the ramp "
            "span more FSR, better three, and keep one slope with --ramp or --range"
        )
    suspects = [each for each in crossed if joins_two_lines(each, sweep) and not each.on_peak]
    if not suspects or not (slope := _between(mirrors, peaks, period, finesse)):
        return sweep
    # Half an order of a symmetric spectrum holds no repeat at a known period, and seldom one among unlike lines.
    if period:
        return slope if slope.sigma < sweep.sigma or len(sweep.pairs) <= FEW_PAIRS else sweep
    is_likely = any(each.before.size > 1 for each in suspects) and not any(each.on_peak for each in crossed)
    return slope if is_likely and repeats_of_its_own(slope, sweep) else sweep


def _between(mirrors: list[Mirror], peaks: Peaks, period: float | None, finesse: float | None) -> Sweep | None:
    """Return the sweep of the longest slope on which the peaks repeat."""
    for slope in slopes_between(mirrors, peaks)[:MAX_SLOPES] if mirrors else ():
        with suppress(SweepError):
            if (sweep := _on_one_slope(peaks.within(slope), period, finesse)).whole:
                return _within_trace(sweep, slope, peaks)
    return None


def _by_repeats(peaks: Peaks, period: float | None, finesse: float | None) -> Sweep:
    whole_trace = slice(0, peaks.trace.size)
    if period is not None:  # The usual case of a running instrument needs no search for turns.
        with suppress(SweepError):
            if (sweep := _on_one_slope(peaks, period, finesse)).whole:
                return sweep
    for slope in find_slopes(peaks)[:MAX_SLOPES]:
        bounds = (0.0, np.inf) if finesse else (slope.shortest / PERIOD_RATIO, slope.longest * PERIOD_RATIO)
        with suppress(SweepError):
            sweep = _on_one_slope(peaks.within(slope.samples), period, finesse, bounds)
            return sweep if slope.samples == whole_trace else _within_trace(sweep, slope.samples, peaks)
    return _on_one_slope(peaks, period, finesse)


def _within_trace(sweep: Sweep, slope: slice, peaks: Peaks) -> Sweep:
    """Return the sweep of one slope, counted in the samples of the whole trace.

    Beyond the slope its axis runs straight on.
    """
    first, last = np.diff(sweep.orders)[[0, -1]]
    before, after = np.arange(-slope.start, 0), np.arange(1, peaks.trace.size - slope.stop + 1)
    orders = np.concatenate([sweep.orders[0] + first * before, sweep.orders, sweep.orders[-1] + last * after])
    trusted = slice(slope.start + sweep.trusted.start, slope.start + sweep.trusted.stop)
    return sweep._replace(orders=orders, trusted=trusted, pairs=sweep.pairs + slope.start, peaks=peaks, whole=False)


def _on_one_slope(
    peaks: Peaks, period: float | None, finesse: float | None, bounds: tuple[float, float] = (0.0, np.inf)
) -> Sweep:
    """Find the sweep on a slope without turns. The `bounds` hold for the period unless that is given."""
    shortest, longest = bounds if period is None else (period / PERIOD_RATIO, period * PERIOD_RATIO)
    fitting = _pairings(peaks, shortest / LOCAL_RATIO, longest * LOCAL_RATIO, period)
    if not (fitting := [each for each in fitting if shortest < each.period < longest]):
        raise SweepError("no single period of the peaks agrees with volts_per_fsr or seconds_per_fsr")
    if period is not None:
        return measure(peaks, max(fitting, key=lambda each: each.merit))
    if finesse is None:
        return measure(peaks, shortest_fitting(fitting))
    fitting = [each for each in fitting if finesse_of(peaks, each) < FINESSE_RATIO * finesse]
    if not any(finesse_of(peaks, each) > finesse / FINESSE_RATIO for each in fitting):
        raise SweepError("no period of the peaks agrees with finesse; correct it, or set volts_per_fsr")
    sweep = measure(peaks, shortest_fitting(fitting))
    if sweep.finesse < finesse / FINESSE_RATIO:
        raise SweepError("the peaks may repeat at half the FSR; align the cavity, or set volts_per_fsr")
    if sweep.sigma > LONE_PAIR_SIGMA:
        raise SweepError("two peaks alone may be two modes; let the ramp span more FSR, or set volts_per_fsr")
    return sweep


def _pairings(peaks: Peaks, shortest: float, longest: float, period: float | None) -> list[Repeats]:
    """Return each fitting way in which one of the tallest peaks could repeat within these many samples."""
    similar = alike(peaks)
    found: list[Repeats] = []
    tried: set[tuple[int, int]] = set()
    for anchor in _anchors(peaks):
        gaps = np.abs(peaks.centres - peaks.centres[anchor])
        likely = similar[anchor] & (gaps > max(shortest, peaks.widths[anchor])) & (gaps < longest)
        for partner in sorted(np.flatnonzero(likely), key=np.abs(gaps - (period or 0)).__getitem__)[:PARTNERS]:
            first, second = sorted((int(anchor), int(partner)))
            if (first, second) in tried or not (pairing := pair_up(peaks, similar, first, second)):
                continue
            if period and _is_beyond_rivals(peaks, pairing, period):
                return [pairing]
            found.append(pairing)
            tried.add((first, second))
            if pairing.misfit < SLIGHT_MISMATCH:
                tried |= set(zip(pairing.early.tolist(), pairing.late.tolist(), strict=True))
    if fitting := [each for each in found if _fits(each)]:
        return fitting
    raise SweepError(f"the peaks do not repeat as expected: {_why_no_repeat(found)}")


def _is_beyond_rivals(peaks: Peaks, pairing: Repeats, period: float) -> bool:
    is_complete = pairing.whole and pairing.misfit < SLIGHT_MISMATCH and pairing.light > COMPLETE * peaks.heights.sum()
    return bool(is_complete and 1 / PERIOD_RATIO < pairing.period / period < PERIOD_RATIO)


def _anchors(peaks: Peaks) -> list[int]:
    """Return the tallest peak in each part of the trace, so that each slope of a ramp has one; the tallest first."""
    tall = np.flatnonzero(peaks.heights >= TALL * peaks.heights.max())
    tall = tall[np.argsort(-peaks.heights[tall])]
    _, firsts = np.unique((peaks.centres[tall] * ANCHORS / peaks.trace.size).astype(int), return_index=True)
    return [int(anchor) for anchor in tall[np.sort(firsts)]]


def _fits(pairing: Repeats) -> bool:
    """A lone pair proves nothing unless the rest of the trace agrees with it."""
    is_plausible = pairing.mismatch < MAX_MISMATCH and pairing.curve.strain < MAX_STRAIN
    return is_plausible and (pairing.whole or pairing.early.size > 1)


def _why_no_repeat(found: list[Repeats]) -> str:
    if not found:
        return "the tallest has no like one in view. Let the ramp span more than one FSR, better three"
    best = max(found, key=lambda each: each.light * (1 - each.mismatch))
    if best.mismatch >= MAX_MISMATCH and best.whole:
        return "their heights change from one order to the next. Use a laser that holds still, or a faster ramp"
    return (
        "like peaks are unevenly spaced, so the ramp turns or the laser hops. Keep one slope with --ramp or --range, "
        "and let it span more than one FSR"
    )
