"""One scan, from samples to lines: seed, then rounds of weighing, fitting and searching until nothing changes."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.broad import contest_combs
from linestream.solver.refine.compiled import Floats, Mask, compiled, inlined
from linestream.solver.refine.damage import find_clipped, find_spikes
from linestream.solver.refine.excess import may_hide_crowd
from linestream.solver.refine.fit import Fit, Problem, fit, subtract_lines
from linestream.solver.refine.kernel import AREA, POSITION, Optics
from linestream.solver.refine.lines import in_order, is_in_order, omitting
from linestream.solver.refine.maxima import Seeder, seed, seed_clipped
from linestream.solver.refine.misfit import improbable, robust_weight
from linestream.solver.refine.moves import cost_of
from linestream.solver.refine.noise import (
    LEAST_VARIANCE,
    UNKNOWN,
    Detector,
    first_variance,
    least_variance,
    shape_variance,
)
from linestream.solver.refine.records import by_reference
from linestream.solver.refine.search import search, suspects
from linestream.solver.refine.skyline import add_columns, add_scaled, order_by
from linestream.solver.refine.verdict import goodness, judge, unproven
from linestream.solver.refine.weighing import Samples, Setup, Weighed, between_lines, pose, sound, weigh
from linestream.solver.refine.window import progress_after

MOST_ROUNDS, ROUNDS_THAT_REWEIGH = 20, 4
# A crowd that passes for noise is admitted at a share of the price. It stays only if the noise then proves lower.
ROUNDS_ON_CREDIT, CREDIT = 3, 0.12
WORK_PER_SCAN, WORK_PER_SAMPLE = 3e7, 3e4  # samples evaluated; an ordinary scan uses about a hundredth

# Bit k of a scan's flags stands for SCAN_FLAGS[k].
SCAN_FLAGS = ("saturated", "spikes", "missing_samples", "excess_noise", "poor_fit", "incomplete", "no_data", "edge")
SATURATED, SPIKES, MISSING_SAMPLES, EXCESS_NOISE, POOR_FIT, INCOMPLETE, NO_DATA, EDGE = (1 << k for k in range(8))


class Outcome(NamedTuple):
    table: Floats  # see `judge`
    model: Floats
    continuum: Floats
    reduced_chi2: float
    noise: float
    flags: int


@compiled
def _price(setup: Setup, count: int, freedom: float) -> float:
    """The χ² that a line must explain. Noise passes it trials · exp(−χ²/2) times a scan (Rice's formula); each line
    adds chances of a false split; and an estimated noise widens the normal distribution to Student's."""
    price = 2 * math.log((setup.trials + 1.5 * count) / setup.false_alarm)
    return price if math.isinf(freedom) else max(freedom, 8.0) * math.expm1(price / max(freedom, 8.0))


@inlined
def _start(optics: Optics, seeder: Seeder, setup: Setup, samples: Samples) -> tuple[Problem, Floats, Floats, Mask]:
    """The seeds, and a first problem, background and set of spikes to go with them."""
    values, usable = samples.values, sound(samples, samples.clipped)
    noise = first_variance(optics, samples.detector, values, usable, samples.least)
    spikes, seen = find_spikes(optics, values, noise, usable), samples.present.copy()
    for i in range(seen.size):
        seen[i] &= not spikes[i]
    lines = seed_clipped(optics, seed(optics, seeder, values, noise, seen), values, samples.clipped)
    if lines.shape[0] > setup.most_lines:
        lines = omitting(lines, order_by(lines[:, AREA].copy())[: -setup.most_lines])
    work, bare = np.full(1, WORK_PER_SCAN + WORK_PER_SAMPLE * values.size), values.copy()
    rough = by_reference(Problem(0, values, noise, samples.clipped, setup.basis, setup.roughness, 1e-4, work, False))
    subtract_lines(optics, rough, lines, bare)
    # Seeds are rough, so they get a tolerance of their own; without it the background would bend to mend them.
    variance = shape_variance(optics, lines, max(setup.tolerance, 0.02), 1e-2 * math.sqrt(noise[0]))
    add_scaled(variance, 0, 1.0, noise, 0, noise.size)
    between = between_lines(optics, lines, sound(samples, spikes))
    scan, background = pose(optics, setup, samples, variance, bare, between, rough)
    return scan, lines, background, spikes


@compiled
def _shrinkage(current: Fit, earlier: Floats) -> float:
    weight, residual, total = current.weight, current.residual, 0.0
    for i in range(weight.size):
        total += weight[i] * (earlier[i] - residual[i]) ** 2
    return total


@compiled
def _area(lines: Floats) -> float:
    total = 0.0
    for j in range(lines.shape[0]):
        total += lines[j, AREA]
    return total


@inlined
def _converge(
    optics: Optics, setup: Setup, samples: Samples, scan: Problem, current: Fit, spikes: Mask
) -> tuple[Fit, Weighed, bool]:
    """Returns the last fit, its weights, and whether the search came to its end."""
    lines, residual, notes = in_order(current.lines, optics.period), current.residual, np.zeros((3, spikes.size))
    frozen, best = False, math.inf
    for count in range(MOST_ROUNDS):
        if not frozen:
            weighed = weigh(optics, setup, samples, scan, lines, current.background, residual, spikes)
            scan = weighed.scan
        weight = robust_weight(optics, scan, spikes, lines, current.background, residual)
        current = fit(optics, scan, weight, lines, current.background, 4 if count else 2, math.inf)
        price = _price(setup, current.lines.shape[0], weighed.freedom)
        if scan.work[0] <= 0 or count == MOST_ROUNDS - 1:
            break
        if frozen:
            if cost_of(scan, current, price) > best - 1:
                return current, weighed, True
            best = cost_of(scan, current, price)
        # Noise that was measured on a residual which the fit has since reduced must be measured again.
        steady = _shrinkage(current, residual) < 0.05 * spikes.size
        trusted = steady or (weighed.excess == 1 and samples.detector.floor != UNKNOWN)
        # A marginal line can come and go with the weights that it causes. With fixed weights the search must end.
        frozen = frozen or (steady and count >= ROUNDS_THAT_REWEIGH)
        on_credit = count < ROUNDS_ON_CREDIT and (weighed.excess > 1 or samples.detector.floor == UNKNOWN)
        on_credit = on_credit and may_hide_crowd(optics, current.residual, sound(samples, spikes))
        price, trusted = price * CREDIT if on_credit else price, trusted and not on_credit
        progress, lines = progress_after(scan, current, spikes, notes), in_order(current.lines, optics.period)
        residual, most = progress.residual, setup.most_lines
        # The known lines go first, so that the misfit of one is not taken for new lines beside it.
        lines, changed = search(optics, scan, progress, lines, lines[:, POSITION].copy(), price, most)
        lines, replaced = contest_combs(optics, scan, progress, lines, price, 4 if changed else 2, not setup.tolerance)
        places = suspects(scan, progress, setup.grid, setup.probes, price)
        lines, added = search(optics, scan, progress, lines, places[: 0 if replaced else places.size], price, most)
        for i in range(spikes.size * on_credit):  # lines taken on credit must be tested again
            progress.judged_weight[i] = 0.0
        frozen = frozen and abs(_area(lines) - _area(current.lines)) < 0.2 * _area(current.lines)
        best = best if frozen else math.inf
        if trusted and not (changed or replaced or added) and is_in_order(current.lines, optics.period):
            return current, weighed, scan.work[0] > 0
    return current, weighed, False


@inlined
def _conclude(optics: Optics, samples: Samples, weighed: Weighed, final: Fit, spikes: Mask, flags: int) -> Outcome:
    scan, noise, noise_freedom, excess = weighed
    values, clipped, residual = samples.values, samples.clipped, final.residual
    model, continuum, precision, struck = np.empty(noise.size), np.zeros(noise.size), 0.0, 0
    add_columns(continuum, scan.basis, final.background, 1.0)
    for i in range(noise.size):
        model[i], precision, struck = values[i] - residual[i], precision + 1 / noise[i], struck + spikes[i]
        flags |= SATURATED * clipped[i]
    table, typical = judge(optics, scan, final, noise, noise_freedom, continuum), noise.size / precision
    chi2, plain, freedom = goodness(scan, final, sound(samples, spikes), noise)
    # Rubbish can pass for noise if that is estimated; but then it is much rougher than its size explains.
    ragged = samples.detector.floor == UNKNOWN and typical > 4 * samples.least and plain * excess < 0.35 * freedom
    poor = (chi2 > 1.5 * freedom and improbable(chi2, freedom, 4.0)) or struck > 5 + 0.02 * noise.size
    flags |= POOR_FIT * (poor or (ragged and freedom > 50)) | SPIKES * (struck > 0) | EXCESS_NOISE * (excess > 2)
    flags |= EDGE * (table.shape[0] < final.lines.shape[0])
    return Outcome(table, model, continuum, chi2 / freedom, math.sqrt(typical), flags)


@inlined
def _prune(optics: Optics, setup: Setup, weighed: Weighed, current: Fit, spikes: Mask) -> Fit:
    """Remove the lines that the whole scan does not bear out, and leave weights that suit the final residual."""
    for attempt in range(5):
        weight = robust_weight(optics, weighed.scan, spikes, current.lines, current.background, current.residual)
        used, stale, too_low = current.weight, 0, 0
        for i in range(weight.size):
            stale += abs(weight[i] - used[i]) > 0.2 * weight[i]
            too_low += weight[i] > 2 * used[i]
        rows = unproven(optics, weighed.scan, current, _price(setup, current.lines.shape[0], weighed.freedom))
        if current.converged and not rows.size and not stale and is_in_order(current.lines, optics.period):
            break
        # Weights that were lowered for a misfit which has since gone would condemn sound lines.
        lines = in_order(omitting(current.lines, rows[: 0 if too_low and attempt < 2 else rows.size]), optics.period)
        current = fit(optics, weighed.scan, weight, lines, current.background, 8, math.inf)
    return current


@inlined
def refine(
    optics: Optics, seeder: Seeder, setup: Setup, values: Floats, present: Mask, detector: Detector, saturation: float
) -> Outcome:
    """Solve a scan that runs from 0 to 2, with its lines pointing up. `saturation` is infinite if unknown."""
    clipped = find_clipped(optics, values, present, saturation, setup.crest)
    least = least_variance(values, present) if detector.floor == UNKNOWN else LEAST_VARIANCE
    samples = by_reference(Samples(values, present, clipped, detector, least))
    if sound(samples, clipped).sum() < max(8, values.size // 20):
        return Outcome(np.zeros((0, 9)), values, values, 0.0, 0.0, NO_DATA | (SATURATED if clipped.any() else 0))
    scan, lines, background, spikes = _start(optics, seeder, setup, samples)
    weight = robust_weight(optics, scan, spikes, lines[:0], background, np.zeros(values.size))
    current = fit(optics, scan, weight, lines, background, 2, math.inf)
    current, weighed, complete = _converge(optics, setup, samples, scan, current, spikes)
    flags = 0 if complete and current.lines.shape[0] < setup.most_lines else INCOMPLETE
    return _conclude(optics, samples, weighed, _prune(optics, setup, weighed, current, spikes), spikes, flags)
