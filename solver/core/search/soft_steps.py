# Compiled by Cython.
"""Finds the components that only round off a step of the light itself, such as a filter's edge.

The instrument blurs such a step, so it is too soft for a step of the model, and often too sharp for the spline. Lines
at its upper corner make up the difference. The samples there rise once and stay up, where a true line would show a
maximum or a shoulder.
"""

from typing import Final

from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, floor, sqrt
from linestream.solver.core.records import BROAD
from linestream.solver.core.scan.samples import Samples
from linestream.solver.core.shape.kernel import width_of

REACH: Final = 2.5  # widths; a Lorentzian has fallen by 96 % there
MIN_OF_BACKGROUND: Final = 0.6  # of the step; with less, it is the flank of another line
MIN_HEIGHT: Final = 0.2  # of the step; a steep slope can hide the shoulder of a true line that is lower
NOISE_SIGMAS: Final = 3.0  # by which noise may break each of these rules somewhere along the step
MAX_FALL: Final = 0.25  # of the height: the overshoot that a sharp step is allowed
# Of height over width. Past a true line on an even slope, the slope comes back by twice this.
MAX_REBOUND: Final = 0.3


def end_of_blend(model: Model, first: int) -> int:
    """The component after the last that overlaps this one, directly or through others."""
    line = model.components.items[first]
    reached = line.position + width_of(line)
    end = first + 1
    while end < model.components.count:
        line = model.components.items[end]
        if line.position - width_of(line) > reached:
            break
        reached = max(reached, line.position + width_of(line))
        end += 1
    return end


def is_soft_step(model: Model, first: int, end: int, variance: Floats) -> bool:
    """Of the blend of components `first` to `end`, after `Model.trace_continuum`."""
    low = model.scan.size
    high: int = 0
    height = 0.0
    gentlest = 1e300
    narrowest = 1e300
    for j in range(first, end if model.background.is_spline else first):
        line = model.components.items[j]
        if line.kind <= BROAD:
            begin, stop = model.optics.span(line.position, REACH * width_of(line))
            low = min(low, begin)
            high = max(high, stop)
            height = max(height, model.optics.height(line))
            gentlest = min(gentlest, model.optics.height(line) / width_of(line))
            narrowest = min(narrowest, width_of(line))
    if not 0 < low < high < model.scan.size:
        return False
    run = max(floor(narrowest * model.optics.density[low] * model.optics.inverse_fwhm[low] + 0.5), 1)
    if high - low < 3 * run:
        return False
    side = max(run, (high - low) // 8)
    left = _mean(model.scan, low, side)
    right = _mean(model.scan, high - side, side)
    rise = model.continuum[high - 1] - model.continuum[low]
    if not (rise * (right - left) > MIN_OF_BACKGROUND * (right - left) ** 2 and height > MIN_HEIGHT * abs(rise)):
        return False
    # The difference between two runs is allowed its noise, but never so much that a line could hide in it.
    noise = min(NOISE_SIGMAS * sqrt(2 * variance[(low + high) // 2] / run), abs(right - left))
    for i in range(low, high - run):
        if _mean(model.scan, i, run) > max(left, right) + MAX_FALL * height + noise:
            return False
    return _rebound(model, low, high, run, right > left) < MAX_REBOUND * gentlest + 0.5 * noise / narrowest


def _mean(scan: Samples, first: int, run: int) -> float:
    """Of a run of samples. The model stands in for those that are not valid."""
    total = 0.0
    for i in range(first, first + run):
        total += scan.values[i] - (1 - scan.valid_mask[i]) * scan.residual[i]
    return total / run


def _rebound(model: Model, low: int, high: int, run: int, rises: bool) -> float:
    """The most by which the slope grows again on the way up the step, once it has fallen by as much."""
    steepest = -1e300
    slackest = -1e300  # since then
    rebound = 0.0
    last = high - 2 * run
    for step in range(last - low + 1):
        i = low + step if rises else last - step
        change = _mean(model.scan, i + run, run) - _mean(model.scan, i, run)
        slope = (change if rises else -change) / (model.optics.x[i + run] - model.optics.x[i])
        rebound = max(rebound, min(slope, steepest) - slackest)
        slackest = slope if slope > steepest else min(slackest, slope)
        steepest = max(steepest, slope)
    return rebound
