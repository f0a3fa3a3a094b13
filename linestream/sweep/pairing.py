"""From a guess that two peaks are one order apart, pairs the others with their repeats and judges how well they agree.

The pairs whose places the curve predicts best join first, and the curve is fitted again. So it follows a bent sweep
outwards, and stops where the ramp turns.
"""

from typing import NamedTuple

import numpy as np

from linestream.base.arrays import Array, Indices, Mask
from linestream.sweep.curve import LEEWAY, PiezoCurve, fit_curve, terms
from linestream.sweep.sweep import Peaks

HEIGHT_RATIO = 2.0  # between a peak and its repeat; as much for their widths
TALL = 0.35  # of the tallest peak. Lower ones may be transverse modes, which come and go from one order to the next
SLIGHT_MISMATCH, MAX_MISMATCH = 0.004, 0.07  # heights that differ by 9 % and by 45 % give these
USUAL_STRAIN, MAX_STRAIN = 4.0, 40.0  # χ² of a curve's terms
TURN_GAIN = 5.0  # pairs lie past a turn of the ramp if the misfit is so many times less without them
FEW_PAIRS = 4  # so few may fit by chance
GATE_SIGMAS = 4.0
WIDEST_GATE = 0.3  # orders; a repeat that is further than this from its place may as well be another line
SURE = 0.02  # orders; all pairs whose places are known this well join at once
MAX_RIVALS = 32
CENTRE_ERROR = 0.05  # FWHM, of the tallest peak's centre at half height
JITTER = 0.001  # orders, by which vibration moves a peak
_GRID, _ACROSS_PEAK = np.linspace(-1, 1, 400), np.linspace(-1, 1, 21)


class Repeats(NamedTuple):
    """Peaks `early` repeat as peaks `late`.

    Attributes:
        mismatch: Σ (a − b)² / Σ (a² + b²) of the tall peaks' heights and the trace one order away, between the
            outermost pairs. 0 is the same, 1 unrelated.
        low_mismatch: the same for the other peaks; 0 if there are none.
        whole: whether every tall peak beyond the pairs would have its repeat outside the trace.
        light: the sum of the paired peaks' heights.
        period: the mean number of samples from a peak to its repeat.
        span: (2,) the sample numbers of the outermost paired peaks.
    """

    early: Indices
    late: Indices
    curve: PiezoCurve
    mismatch: float
    low_mismatch: float
    whole: bool
    light: float
    period: float
    span: Array

    @property
    def misfit(self) -> float:
        """Return the mismatch, to which a curve that bends more than usual adds."""
        return self.mismatch + SLIGHT_MISMATCH * max(self.curve.strain / USUAL_STRAIN - 1, 0)

    @property
    def merit(self) -> float:
        return self.light / (1 + self.misfit / MAX_MISMATCH)


def along(peaks: Peaks) -> Array:
    """Return the centres, from -1 to 1 over the trace."""
    return peaks.centres * 2 / (peaks.trace.size - 1) - 1


def alike(peaks: Peaks) -> Mask:
    """Return which of the (peaks, peaks) may be repeats of each other."""
    ratios = (np.abs(np.log(sizes / sizes[:, None])) for sizes in (peaks.heights, peaks.widths))
    return np.asarray(np.maximum(*ratios) < np.log(HEIGHT_RATIO))


def pair_up(peaks: Peaks, similar: Mask, first: int, second: int) -> Repeats | None:
    """Pair all peaks from one guessed pair. Return None if the curve that they ask for does not rise steadily."""
    tall = peaks.heights >= TALL * peaks.heights[[first, second]].mean()
    firm = _grown(peaks, similar & tall[:, None] & tall, np.array([first]), np.array([second]), tall)
    firm = firm and _before_any_turn(peaks, firm, tall)
    if firm is None or tall.all() or firm.mismatch > MAX_MISMATCH:
        return firm
    # Low peaks help if they are steady. Among unsteady ones, some would find a partner by chance.
    low = ~tall[:, None] | ~tall
    full = _grown(peaks, similar & low, firm.early, firm.late, tall)
    full = full and _without_strays(peaks, full, firm, tall)
    is_steady = full and full.low_mismatch < MAX_MISMATCH and full.curve.strain < firm.curve.strain + MAX_STRAIN / 4
    return full if is_steady else firm


def _without_strays(peaks: Peaks, full: Repeats, firm: Repeats, tall: Mask) -> Repeats:
    """A low peak may have been paired with its repeat's neighbour. The tall peaks' curve then misses it widely."""
    u, (widths, errors) = along(peaks), _widths_and_errors(peaks, full.early, full.late)
    steps = terms(u[full.late]) - terms(u[full.early])
    kept = np.abs(steps @ firm.curve.series - 1) < GATE_SIGMAS * firm.curve.sigma(steps) + widths[full.early]
    if kept.all() or not kept.any():
        return full
    early, late = full.early[kept], full.late[kept]
    return _judged(peaks, early, late, fit_curve(u[early], u[late], errors[early], LEEWAY), tall)


def _widths_and_errors(peaks: Peaks, early: Indices, late: Indices) -> tuple[Array, Array]:
    """Return the FWHM of each peak, and the error of the distance to its repeat, in orders."""
    periods = np.interp(np.arange(peaks.centres.size), early, peaks.centres[late] - peaks.centres[early])
    widths = peaks.widths / periods
    return widths, np.hypot(CENTRE_ERROR * widths * peaks.heights.max() / peaks.heights, JITTER)


def _before_any_turn(peaks: Peaks, pairing: Repeats, tall: Mask) -> Repeats:
    """Past a turn the peaks come mirrored, and some may fall near enough to where repeats were due."""
    if pairing.misfit < SLIGHT_MISMATCH:
        return pairing
    u, count = along(peaks), pairing.early.size
    has_gaps = np.setdiff1d(np.flatnonzero(tall[: pairing.early[-1]]), pairing.early).max(initial=-1) > pairing.early[0]
    max_dropped = max(count - max(FEW_PAIRS, count // 3), 0)
    for dropped in range(1, max_dropped + 1, 1 + max_dropped // MAX_RIVALS):
        for kept in (slice(dropped, count), slice(0, count - dropped)):
            early, late = pairing.early[kept], pairing.late[kept]
            curve = fit_curve(u[early], u[late], _widths_and_errors(peaks, early, late)[1][early], LEEWAY)
            trimmed = _judged(peaks, early, late, curve, tall)
            if trimmed.misfit * TURN_GAIN < pairing.misfit and (has_gaps or not trimmed.whole):
                return _before_any_turn(peaks, trimmed, tall)
    return pairing


def _grown(peaks: Peaks, similar: Mask, early: Indices, late: Indices, tall: Mask) -> Repeats | None:
    u, each = along(peaks), np.arange(peaks.centres.size)
    basis, later = terms(u), similar & (each > each[:, None])
    while True:
        widths, errors = _widths_and_errors(peaks, early, late)
        curve = fit_curve(u[early], u[late], errors[early], LEEWAY)
        orders = basis @ curve.series
        misses = np.where(later, np.abs(orders - orders[:, None] - 1), np.inf)
        nearest = misses.argmin(axis=1)
        sigma = np.hypot(curve.sigma(basis[nearest] - basis), errors)
        gate = np.minimum(GATE_SIGMAS * sigma + widths / 2, WIDEST_GATE)
        misses[early], misses[:, late] = np.inf, np.inf
        misses[late.max() + 1 :], misses[:, : early.min()] = np.inf, np.inf  # a pair must overlap those found
        is_open = misses[each, nearest] < gate
        if not is_open.any():
            break
        is_next = is_open & (sigma <= max(SURE, 1.5 * sigma[is_open].min()))
        joining, repeats = np.nonzero(is_next[:, None] & (misses < gate[:, None]))
        if joining.size > min(len({*joining.tolist()}), len({*repeats.tolist()})):
            best = _best_supported(peaks, curve, later, joining, repeats, errors, widths)
            joining, repeats = joining[[best]], repeats[[best]]
        joined = np.hstack([[early, late], [joining, repeats]])
        early, late = joined[:, np.argsort(joined[0])]
    if curve.slope(np.linspace(u[early.min()], u[late.max()], 50)).min() <= 0:
        return None
    return _judged(peaks, early, late, curve, tall)


def _best_supported(
    peaks: Peaks, curve: PiezoCurve, later: Mask, early: Indices, late: Indices, errors: Array, widths: Array
) -> int:
    """Among rival pairs, as close modes of one height offer, choose the one whose curve pairs up the most light."""
    basis, scores = terms(along(peaks)), []
    for first, second in zip(early[:MAX_RIVALS], late, strict=False):
        step = basis[second] - basis[first]
        pull, miss = step @ curve.spread, 1 - step @ curve.series
        variance = pull @ pull + errors[first] ** 2
        orders = basis @ (curve.series + curve.spread @ pull * miss / variance)
        misses = np.where(later, np.abs(orders - orders[:, None] - 1), np.inf).min(axis=1)
        support = np.maximum(1 - misses / (SURE + widths / 2), 0) @ peaks.heights / peaks.heights[first]
        scores.append(support - miss**2 / variance / GATE_SIGMAS**2)
    return int(np.argmax(scores))


def extended(curve: PiezoCurve, low: float, high: float, u: Array) -> Array:
    """Return the orders at u. Past the pairs, between `low` and `high`, the curve runs on at its slope there."""
    held = np.clip(u, low, high)
    slopes = curve.slope(np.array([low, high]))
    return np.asarray(curve.at(held) + (u - held) * np.where(u < low, slopes[0], slopes[1]))


def _judged(peaks: Peaks, early: Indices, late: Indices, curve: PiezoCurve, tall: Mask) -> Repeats:
    u, paired = along(peaks), np.union1d(early, late)
    ends = float(u[paired[0]]), float(u[paired[-1]])
    orders, scale = extended(curve, *ends, u), extended(curve, *ends, _GRID)
    low, high = orders[paired[[0, -1]]]
    inside = (orders >= low) & (orders <= high)
    sums, whole = np.zeros((2, 2)), True
    for shift, has_partner in ((1, early), (-1, late)):
        places = (np.interp(orders + shift, scale, _GRID) + 1) * (peaks.trace.size - 1) / 2
        there = _highest_near(peaks, places)
        is_paired = np.bincount(has_partner, minlength=u.size) > 0
        checked = inside & (is_paired | ((orders + shift > low) & (orders + shift < high)))
        groups = checked & tall, checked & ~tall
        errors = np.maximum((peaks.heights - there) ** 2 - 2 * peaks.height_noise**2, 0)
        sums += [[errors[rows].sum(), (peaks.heights**2 + there**2)[rows].sum()] for rows in groups]
        # The curve is a guess out there, so a repeat that would fall close to an end of the trace may lie beyond it.
        in_view = (orders + shift > scale[0] + WIDEST_GATE / 2) & (orders + shift < scale[-1] - WIDEST_GATE / 2)
        main = peaks.heights > peaks.heights[paired].max() / np.sqrt(HEIGHT_RATIO)
        whole &= not np.any(main & in_view & ~checked & (there < peaks.heights / HEIGHT_RATIO))
    mismatch, low_mismatch = (sums[:, 0] / np.maximum(sums[:, 1], np.finfo(float).tiny)).tolist()
    light, period = float(peaks.heights[paired].sum()), float((peaks.centres[late] - peaks.centres[early]).mean())
    span = peaks.centres[[early.min(), late.max()]]
    return Repeats(early, late, curve, mismatch, low_mismatch, whole, light, period, span)


def _highest_near(peaks: Peaks, places: Array) -> Array:
    """Return the top of the trace within half a FWHM of each place, which finds a merged peak too."""
    reach = (peaks.widths / 2 + 1)[:, None] * _ACROSS_PEAK
    samples = np.clip(np.rint(places[:, None] + reach), 0, peaks.trace.size - 1).astype(np.intp)
    return np.asarray(peaks.trace[samples].max(axis=1))
