"""One scan, from samples to lines: seed, then rounds of weighing, fitting and searching until nothing changes."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.background import fit_background
from linestream.solver.refine.broad import test_combs
from linestream.solver.refine.compiled import Floats, Mask, by_reference, compiled, entry
from linestream.solver.refine.damage import Crest, find_clipped, find_spikes
from linestream.solver.refine.fit import Fit, Problem, fit, subtract_lines
from linestream.solver.refine.kernel import AREA, POSITION, WIDTH, Optics, fwhm_at, span, wrapped
from linestream.solver.refine.lines import in_order, is_in_order, omitting
from linestream.solver.refine.maxima import Seeder, seed, seed_clipped
from linestream.solver.refine.moves import cost_of
from linestream.solver.refine.noise import (
    LEAST_VARIANCE,
    UNKNOWN,
    Detector,
    detector_variance,
    first_variance,
    least_variance,
    shape_variance,
)
from linestream.solver.refine.search import search
from linestream.solver.refine.skyline import Columns, add_columns, order_by, variances
from linestream.solver.refine.verdict import goodness, improbable, judge
from linestream.solver.refine.window import Progress

MOST_ROUNDS, ROUNDS_THAT_REWEIGH = 20, 4
WORK_PER_SCAN, WORK_PER_SAMPLE = 3e7, 3e4  # samples evaluated; an ordinary scan uses about a hundredth

# Bit k of a scan's flags stands for SCAN_FLAGS[k].
SCAN_FLAGS = ("saturated", "spikes", "missing_samples", "excess_noise", "poor_fit", "incomplete", "no_data", "edge")
SATURATED, SPIKES, MISSING_SAMPLES, EXCESS_NOISE, POOR_FIT, INCOMPLETE, NO_DATA, EDGE = (1 << k for k in range(8))


class Setup(NamedTuple):
    """All that is worked out once for a calibration and an axis, beside the optics and the seeder."""

    basis: Columns  # of the background
    roughness: Floats  # its penalty, up to a factor
    crest: Crest
    grid: Floats
    probes: Columns  # lines at the positions `grid`, to scan the residual with
    trials: float  # the number of independent chances that noise has to imitate a line
    false_alarm: float
    tolerance: float
    most_lines: int


class Samples(NamedTuple):
    values: Floats  # scaled to ±1, lines pointing up; 0 where missing
    present: Mask
    clipped: Mask
    detector: Detector
    least: float  # lower limit on the variance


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


@compiled
def _sound(samples: Samples, spikes: Mask) -> Mask:
    usable = np.empty(spikes.size, np.bool_)
    for i in range(spikes.size):
        usable[i] = samples.present[i] and not samples.clipped[i] and not spikes[i]
    return usable


@compiled
def _between(optics: Optics, lines: Floats, usable: Mask) -> Mask:
    between = usable.copy()
    for j in range(lines.shape[0]):
        position = lines[j, POSITION]
        half = 1.3 * (lines[j, WIDTH] or fwhm_at(optics, position))
        low, high = span(optics, position - half, position + half)
        for i in range(low, high):
            between[i] &= abs(wrapped(optics.x[i] - position, optics.period)) > half
    return between


@compiled
def _pose(
    setup: Setup,
    samples: Samples,
    noise: Floats,
    slack: Floats,
    bare: Floats,
    usable: Mask,
    between: Mask,
    work: Floats,
) -> tuple[Problem, Floats]:
    """The whole scan as a problem, and the background that suits `bare`, the scan less its lines."""
    weight, trust, least = np.empty(noise.size), np.empty(noise.size), math.inf
    for i in range(noise.size):
        weight[i] = samples.present[i] / (noise[i] + slack[i])
        trust[i] = weight[i] * (1.0 if between[i] else 1e-6 if usable[i] else 0.0)
        least = min(least, noise[i])
    penalty, background = fit_background(setup.basis, setup.roughness, bare, trust)
    negligible = 1e-3 * math.sqrt(least)
    scan = Problem(0, samples.values, weight, samples.clipped, setup.basis, penalty, negligible, work)
    return by_reference(scan), background


@compiled
def _fit_all(optics: Optics, scan: Problem, spikes: Mask, lines: Floats, background: Floats, steps: int) -> Fit:
    weight = np.empty(spikes.size)
    for i in range(spikes.size):
        weight[i] = 0.0 if spikes[i] else scan.weight[i]
    return fit(optics, scan, weight, lines, background, steps, math.inf)


@compiled
def _note_background_variance(progress: Progress, basis: Columns, current: Fit) -> None:
    variance, total = variances(current.layout, current.factor), progress.background_variance
    for i in range(total.size):
        total[i] = 1e-300
    for j in range(basis.low.size):
        for i in range(basis.low[j], basis.high[j]):
            total[np.uint64(i)] += variance[j] * basis.values[np.uint64(basis.origin[j] + i)] ** 2


@compiled
def _strongest(lines: Floats, most: int) -> Floats:
    if lines.shape[0] <= most:
        return lines
    return in_order(omitting(lines, order_by(lines[:, AREA].copy())[:-most]), 0.0)


@compiled
def _start(
    optics: Optics, seeder: Seeder, setup: Setup, samples: Samples, work: Floats
) -> tuple[Problem, Floats, Floats, Mask]:
    """The seeds, and a first problem, background and set of spikes to go with them."""
    values, usable = samples.values, _sound(samples, samples.clipped)
    noise = first_variance(optics, samples.detector, values, usable, samples.least)
    spikes = find_spikes(optics, values, noise, usable)
    seen = samples.present.copy()
    for i in range(seen.size):
        seen[i] &= not spikes[i]
    lines = seed_clipped(optics, seed(optics, seeder, values, noise, seen), values, samples.clipped)
    lines, usable = _strongest(lines, setup.most_lines), _sound(samples, spikes)
    rough = Problem(0, values, noise, samples.clipped, setup.basis, setup.roughness, 1e-4, work)
    bare = values.copy()
    subtract_lines(optics, by_reference(rough), lines, bare)
    # Seeds are rough, so they get a tolerance of their own; without it the background would bend to mend them.
    slack = shape_variance(optics, lines, max(setup.tolerance, 0.02), 1e-3 * math.sqrt(noise[0]))
    scan, background = _pose(setup, samples, noise, slack, bare, usable, _between(optics, lines, usable), work)
    return scan, lines, background, spikes


@compiled
def _reweigh(
    optics: Optics,
    setup: Setup,
    samples: Samples,
    scan: Problem,
    lines: Floats,
    last: Fit,
    residual: Floats,
    spikes: Mask,
) -> tuple[Problem, Floats, float, float]:
    """The problem with weights and stiffness that suit the present model; and what `detector_variance` returns."""
    usable = _sound(samples, spikes)
    between, model, bare = _between(optics, lines, usable), np.empty(residual.size), residual.copy()
    for i in range(model.size):
        model[i] = samples.values[i] - residual[i]
    add_columns(bare, setup.basis, last.background, 1.0)
    slack = shape_variance(optics, lines, setup.tolerance, scan.negligible)
    noise, freedom, excess = detector_variance(
        optics, samples.detector, residual, model, slack, usable, between, samples.least
    )
    return _pose(setup, samples, noise, slack, bare, usable, between, scan.work)[0], noise, freedom, excess


@compiled
def _shrinkage(current: Fit, earlier: Floats) -> float:
    weight, residual, total = current.weight, current.residual, 0.0
    for i in range(weight.size):
        total += weight[i] * (earlier[i] - residual[i]) ** 2
    return total


@compiled
def _conclude(
    optics: Optics, samples: Samples, scan: Problem, final: Fit, noise: Floats, spikes: Mask, flags: int
) -> Outcome:
    usable = _sound(samples, spikes)
    model, continuum, typical = np.empty(noise.size), np.zeros(noise.size), 0.0
    add_columns(continuum, scan.basis, final.background, 1.0)
    for i in range(noise.size):
        model[i], typical = samples.values[i] - final.residual[i], typical + 1 / noise[i]
        flags |= SATURATED * samples.clipped[i] | SPIKES * spikes[i] | MISSING_SAMPLES * (not samples.present[i])
    chi2, freedom = goodness(scan, final, usable)
    flags |= POOR_FIT if chi2 > 1.5 * freedom and improbable(chi2, freedom, 4.0) else 0
    table = judge(optics, scan, final, noise, continuum)
    flags |= EDGE if table.shape[0] < final.lines.shape[0] else 0
    return Outcome(table, model, continuum, chi2 / freedom, math.sqrt(noise.size / typical), flags)


@compiled
def _converge(
    optics: Optics, setup: Setup, samples: Samples, scan: Problem, current: Fit, spikes: Mask
) -> tuple[Fit, Problem, Floats, int]:
    """Returns the final fit, its problem, the detector's variance and the scan's flags so far."""
    lines, residual, notes = current.lines, current.residual, np.zeros((3, spikes.size))
    frozen, best, flags = False, math.inf, INCOMPLETE
    for count in range(MOST_ROUNDS):
        if not frozen:
            scan, noise, freedom, excess = _reweigh(optics, setup, samples, scan, lines, current, residual, spikes)
        current = _fit_all(optics, scan, spikes, in_order(lines, optics.period), current.background, 8)
        price = _price(setup, current.lines.shape[0], freedom)
        if scan.work[0] <= 0 or count == MOST_ROUNDS - 1:
            break
        if frozen:
            cost = cost_of(scan, current, price)
            if cost > best - 1:
                flags = 0
                break
            best = cost
        # Noise that was measured on a residual which the fit has since reduced must be measured again.
        steady = _shrinkage(current, residual) < 0.05 * spikes.size
        trusted = steady or (excess == 1 and samples.detector.floor != UNKNOWN)
        # A marginal line can come and go with the weights that it causes. With fixed weights the search must end.
        frozen = frozen or (steady and count >= ROUNDS_THAT_REWEIGH)
        residual = current.residual.copy()
        progress = by_reference(Progress(residual, spikes, notes[0], notes[1], notes[2]))
        _note_background_variance(progress, setup.basis, current)
        lines = in_order(current.lines, optics.period)
        lines, changed = search(optics, scan, progress, lines, setup.grid, setup.probes, price, setup.most_lines)
        lines, replaced = test_combs(optics, scan, progress, lines, price)
        if trusted and not changed and not replaced and is_in_order(current.lines, optics.period):
            flags = 0
            break
    flags |= INCOMPLETE if scan.work[0] <= 0 or lines.shape[0] >= setup.most_lines else 0
    return current, scan, noise, flags | (EXCESS_NOISE if excess > 2 else 0)


@entry
def refine(
    optics: Optics, seeder: Seeder, setup: Setup, values: Floats, present: Mask, detector: Detector, saturation: float
) -> Outcome:
    """Solve a scan that is scaled to ±1 with its lines pointing up. `saturation` is infinite if it is not known."""
    optics, seeder, setup = by_reference(optics), by_reference(seeder), by_reference(setup)
    clipped = find_clipped(optics, values, present, saturation, setup.crest)
    least = least_variance(values, present) if detector.floor == UNKNOWN else LEAST_VARIANCE
    samples = by_reference(Samples(values, present, clipped, detector, least))
    if _sound(samples, clipped).sum() < max(8, values.size // 20):
        return Outcome(np.zeros((0, 9)), values, values, 0.0, 0.0, NO_DATA | (SATURATED if clipped.any() else 0))
    work = np.full(1, WORK_PER_SCAN + WORK_PER_SAMPLE * values.size)
    scan, lines, background, spikes = _start(optics, seeder, setup, samples, work)
    current = _fit_all(optics, scan, spikes, lines, background, 3)
    current, scan, noise, flags = _converge(optics, setup, samples, scan, current, spikes)
    return _conclude(optics, samples, scan, current, noise, spikes, flags)
