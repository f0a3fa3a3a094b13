"""A laser's modes: how many there are, how far apart, and by how much the strongest stands above the rest."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

from linestream.identity.fields import Reading, reading, unmeasured
from linestream.identity.survey import Survey
from linestream.identity.tables import WatchTable
from linestream.solver.refine.records import AREA, POSITION

DEFAULT_WITHIN_DB = 30.0  # a laser is commonly called single-mode from this suppression on
_DB_PER_SHARE = 10 / math.log(10)
# A side mode can hide best near the main one. These are the places, in its widths, at which that is judged.
_HIDING_PLACES = (-6.0, -2.0, 2.0, 6.0)
# The search finds half of all lines at about five sigmas, and nearly all at two more.
_FINDING_SIGMAS = 7
_ON_GRID = 0.1  # of a spacing; at random, one gap in five would come so near to a multiple
_UNEVEN_SIGMAS = 4  # of χ²'s own scatter


def read_laser(watch: WatchTable, survey: Survey) -> Reading:
    lines = survey.lines
    inside = survey.lines_between(*watch.range) if watch.range else range(len(lines))
    if not inside:
        return reading("laser", mode_count=0) if _is_seen(watch, survey) else unmeasured("laser")
    main, *others = sorted(inside, key=lambda k: lines[k].intensity, reverse=True)
    line = lines[main]
    least = line.intensity * 10 ** (-(watch.within_db or DEFAULT_WITHIN_DB) / 10)
    modes = [k for k in inside if lines[k].intensity >= least]
    suppression = _suppression(main, others[0], survey) if others else _least_suppression(main, watch, survey)
    spacing = _spacing(modes, survey) if len(modes) > 1 else {}
    flags = (*line.flags, *suppression.pop("flags", ()), *spacing.pop("flags", ()))
    return reading(
        "laser",
        detected=True,
        mode_count=len(modes),
        position=line.position,
        position_sigma=line.position_sigma,
        intensity=line.intensity,
        intensity_sigma=line.intensity_sigma,
        flags=tuple(dict.fromkeys(flags)),
        **suppression,
        **spacing,
    )


def _is_seen(watch: WatchTable, survey: Survey) -> bool:
    """Whether the scan was fitted, and covers some of the range."""
    if (axis := survey.result.axis) is None:
        return False
    return bool(survey.period or not watch.range or (watch.range[0] < axis.max() and axis.min() < watch.range[1]))


def _suppression(main: int, side: int, survey: Survey) -> Reading:
    strong, weak = survey.lines[main].intensity, survey.lines[side].intensity
    share, _ = survey.errors({(main, AREA): 1 / strong, (side, AREA): -1 / weak})
    return {
        "side_mode_suppression": 10 * math.log10(strong / weak),
        "side_mode_suppression_sigma": _DB_PER_SHARE * share,
        "flags": survey.lines[side].flags,
    }


def _least_suppression(main: int, watch: WatchTable, survey: Survey) -> Reading:
    """No side mode shows, so any is fainter than the faintest that would."""
    line = survey.lines[main]
    width = survey.widths[main] + line.extra_width
    # Further round a free spectral range, places would meet each other or the main mode.
    offsets = [step * width for step in _HIDING_PLACES if abs(step) * width < (survey.period or math.inf) / 2 - width]
    hidden = [_FINDING_SIGMAS * each[1] for each in survey.forced([line.position + x for x in offsets]) if each]
    hidden += [z for at, _, z, _ in survey.unreported() if not watch.range or survey.is_between(at, *watch.range)]
    limit = max(10 * math.log10(line.intensity / max(hidden)), 0.0) if hidden else None
    return {"side_mode_suppression": limit, "flags": ("lower_limit",)}


def _spacing(modes: list[int], survey: Survey) -> Reading:
    """The slope of the modes' positions against their orders, some of which may be empty."""
    gaps = [b - a for a, b in pairwise(survey.positions[k] for k in modes)]
    if survey.period:  # the comb ends at the widest gap, wherever that is
        gaps.append(survey.period - sum(gaps))
        first = gaps.index(max(gaps)) + 1
        modes, gaps = modes[first:] + modes[:first], (gaps[first:] + gaps[:first])[:-1]
    if not (step := _step(gaps)) > 0:
        return {}
    orders = list(accumulate((round(gap / step) for gap in gaps), initial=0))
    places = list(accumulate(gaps, initial=0.0))
    weights = [(step / survey.lines[k].position_sigma) ** 2 for k in modes]
    orders_off, places_off = _less_mean(orders, weights), _less_mean(places, weights)
    spread = sum(weight * order * order for weight, order in zip(weights, orders_off, strict=True))
    factors = [weight * order / spread for weight, order in zip(weights, orders_off, strict=True)]
    spacing = sum(factor * place for factor, place in zip(factors, places_off, strict=True))
    sigma, _ = survey.errors({(k, POSITION): factor for k, factor in zip(modes, factors, strict=True)})
    of_axis = survey.axis_error_between(survey.positions[modes[0]], survey.positions[modes[-1]]) / orders[-1]
    rows = zip(weights, orders_off, places_off, strict=True)
    chi2 = sum(weight * ((place - spacing * order) / step) ** 2 for weight, order, place in rows)
    freedom = max(len(modes) - 2, 1)
    is_uneven = chi2 > freedom + _UNEVEN_SIGMAS * math.sqrt(2 * freedom)
    if is_uneven:
        sigma = max(sigma, step * math.sqrt(chi2 / freedom / spread))
    return {"mode_spacing": spacing, "mode_spacing_sigma": math.hypot(sigma, of_axis), "flags": ("uneven",) * is_uneven}


def _step(gaps: list[float]) -> float:
    """The median gap, or a smaller one if only that has all the others as its multiples."""
    rising = sorted(gaps)
    trials = [rising[len(rising) // 2], rising[len(rising) // 4], rising[0]]
    fitting = (
        step for step in trials if step and all(abs(math.remainder(gap, step)) < _ON_GRID * step for gap in gaps)
    )
    return next(fitting, trials[0])


def _less_mean(values: Sequence[float], weights: Sequence[float]) -> list[float]:
    mean = sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)
    return [value - mean for value in values]
