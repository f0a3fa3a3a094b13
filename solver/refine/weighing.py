"""Poses the whole scan as a problem: which samples count, how much, and how stiff the background is."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.background import fit_background
from linestream.solver.refine.compiled import Floats, Mask, compiled, inlined
from linestream.solver.refine.damage import Crest
from linestream.solver.refine.fit import Problem
from linestream.solver.refine.kernel import POSITION, WIDTH, Optics, fwhm_at, span, wrapped
from linestream.solver.refine.noise import Detector, detector_variance, shape_variance
from linestream.solver.refine.records import by_reference
from linestream.solver.refine.skyline import Columns, add_columns, add_scaled

COVERED = 1.3  # FWHM on either side of a line in which the background is hidden
CLIPPED_DOUBT = 0.2  # of the level; the tolerance on a far taller line would excuse leaving it out altogether
LEAST_GAP = 2.0  # FWHM; a shorter gap in a crowd may hold a line that is not yet found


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
    values: Floats  # from 0 to 2, lines pointing up; 0 where missing
    present: Mask
    clipped: Mask
    detector: Detector
    least: float  # lower limit on the variance


class Weighed(NamedTuple):
    scan: Problem
    noise: Floats  # the detector's variance at each sample
    freedom: float  # its degrees of freedom
    excess: float  # the factor by which it had to be raised


@compiled
def sound(samples: Samples, spikes: Mask) -> Mask:
    usable, present, clipped = np.empty(spikes.size, np.bool_), samples.present, samples.clipped
    for i in range(spikes.size):
        usable[i] = present[i] & (not clipped[i]) & (not spikes[i])
    return usable


@compiled
def between_lines(optics: Optics, lines: Floats, usable: Mask) -> Mask:
    between, x, period, covered = usable.copy(), optics.x, optics.period, -math.inf
    for j in range(lines.shape[0]):
        position, fwhm = lines[j, POSITION], fwhm_at(optics, lines[j, POSITION])
        left, right = position - COVERED * (lines[j, WIDTH] or fwhm), position + COVERED * (lines[j, WIDTH] or fwhm)
        left, covered = min(left, covered) if left - covered < LEAST_GAP * fwhm else left, max(right, covered)
        low, high = span(optics, left, right)
        for i in range(low, high):
            between[i] &= abs(wrapped(x[i] - 0.5 * (left + right), period)) > 0.5 * (right - left)
    return between


@compiled
def pose(
    optics: Optics, setup: Setup, samples: Samples, variance: Floats, bare: Floats, between: Mask, like: Problem
) -> tuple[Problem, Floats]:
    """The problem, and the background that suits `bare`, the scan less its lines. Work carries on from `like`."""
    weight, trust, present = np.empty(variance.size), np.empty(variance.size), samples.present
    total, least = 0.0, math.inf
    for i in range(variance.size):
        weight[i] = present[i] / variance[i]
        trust[i], total, least = weight[i] * between[i], total + weight[i], min(least, variance[i])
    _distrust_sharp(optics, bare, weight, trust)
    penalty, background = fit_background(setup.basis, setup.roughness, bare, trust, 0.5 * total / setup.basis.low.size)
    negligible = 1e-3 * math.sqrt(least)
    scan = Problem(0, samples.values, weight, samples.clipped, setup.basis, penalty, negligible, like.work, False)
    return by_reference(scan), background


@compiled
def _distrust_sharp(optics: Optics, bare: Floats, weight: Floats, trust: Floats) -> None:
    """Leave out what looks like a line that is not yet found, or the background would soften to follow it."""
    density = optics.density
    for i in range(bare.size):
        lag = max(int(0.6 * density[i] + 0.5), 1)
        if 2 * lag <= i < bare.size - 2 * lag:
            bend = 6 * bare[i] - 4 * (bare[i - lag] + bare[i + lag]) + bare[i - 2 * lag] + bare[i + 2 * lag]
            if bend > 0 and bend * bend * min(weight[i], weight[i - lag], weight[i + lag]) > 70 * 3.5**2:
                for k in range(i - 2 * lag, i + 2 * lag + 1):
                    trust[k] = 0.0


@inlined
def weigh(
    optics: Optics,
    setup: Setup,
    samples: Samples,
    last: Problem,
    lines: Floats,
    background: Floats,
    residual: Floats,
    spikes: Mask,
) -> Weighed:
    """The problem with the weights and the stiffness that suit the present model."""
    usable, values = sound(samples, spikes), samples.values
    between, model, bare = between_lines(optics, lines, usable), np.empty(residual.size), residual.copy()
    for i in range(model.size):
        model[i] = values[i] - residual[i]
    add_columns(bare, setup.basis, background, 1.0)
    variance = shape_variance(optics, lines, setup.tolerance, last.negligible)
    for i in range(variance.size):
        variance[i] = min(variance[i], (CLIPPED_DOUBT * values[i]) ** 2) if samples.clipped[i] else variance[i]
    noise, freedom, excess = detector_variance(
        optics, samples.detector, residual, model, variance, usable, between, samples.least
    )
    add_scaled(variance, 0, 1.0, noise, 0, noise.size)
    return Weighed(pose(optics, setup, samples, variance, bare, between, last)[0], noise, freedom, excess)
