"""The way into compiled code: takes a scan out of its units and its own order, and the outcome back in."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, Mask, compiled, entry
from linestream.solver.refine.damage import padding
from linestream.solver.refine.kernel import Optics
from linestream.solver.refine.maxima import Seeder
from linestream.solver.refine.noise import UNKNOWN, Detector
from linestream.solver.refine.records import borrowed
from linestream.solver.refine.rounds import MISSING_SAMPLES, Outcome, refine
from linestream.solver.refine.weighing import Setup


class Frame(NamedTuple):
    order: Indices  # the scan's sample at each place of the solver's axis
    hot: Mask  # in the scan's own order
    origin: float  # true position = origin + unit · x
    unit: float
    gain: float
    polarity: float  # −1 for absorption
    noise: float  # or UNKNOWN
    shot: float  # or UNKNOWN
    dark: float


@compiled
def _has_holes(values: Floats, hot: Mask) -> bool:
    """Whether samples are missing, other than the known hot pixels and runs at the ends."""
    begun = pending = False
    for i in range(values.size):
        if math.isfinite(values[i]):
            if pending:
                return True
            begun = True
        else:
            pending |= begun and not hot[i]
    return False


@compiled
def _detector(frame: Frame, offset: float, size: float) -> Detector:
    floor = UNKNOWN if frame.noise == UNKNOWN else min(frame.noise / size, 1e15) ** 2
    shot = UNKNOWN if frame.shot == UNKNOWN else min(frame.shot / size, 1e15)
    return Detector(floor, shot, frame.polarity, (offset - frame.dark) / size)


@compiled
def _restore_table(frame: Frame, table: Floats, offset: float, size: float) -> None:
    unit, per_area = frame.unit, size * frame.unit / frame.gain
    factors = (unit, unit, per_area, per_area, 1.0, size, 1.0, frame.polarity * size, unit)
    for j in range(table.shape[0]):
        for k in range(len(factors)):
            table[j, k] *= factors[k]
        table[j, 0] += frame.origin
        table[j, 7] += offset


@entry
def solve_scan(
    optics: Optics, seeder: Seeder, setup: Setup, frame: Frame, values: Floats, saturation: float
) -> tuple[Floats, Floats, Floats, float, float, float, int]:
    """The fields of an `Outcome` in the scan's units and order, with the mean background before the noise."""
    order, scaled, present = frame.order, np.zeros(values.size), np.empty(values.size, np.bool_)
    # A clipped sample is a lower bound, which the fit can use only if the lines point up.
    ceiling, level = (saturation, math.inf) if frame.polarity < 0 else (math.inf, saturation)
    first, last = (0, 0) if optics.cells.size else (padding(values), padding(values[::-1]))
    low, high = math.inf, -math.inf
    for i in range(values.size):
        value = values[order[i]]
        present[i] = -math.inf < value < ceiling and not frame.hot[order[i]] and first <= order[i] < values.size - last
        if present[i]:
            low, high = min(low, 0.5 * value), max(high, 0.5 * value)
    offset, size = (2 * low, high - low or abs(high) or 1.0) if low <= high else (0.0, 1.0)
    offset, size = offset if frame.polarity > 0 or low > high else 2 * high, max(size, 1e-290)
    for i in range(values.size):
        scaled[i] = frame.polarity * (values[order[i]] - offset) / size if present[i] else 0.0
    outcome: Outcome = refine(
        borrowed(optics),
        borrowed(seeder),
        borrowed(setup),
        scaled,
        present,
        _detector(frame, offset, size),
        (level - offset) / size,
    )
    fit, continuum, mean = np.empty(values.size), np.empty(values.size), 0.0
    for i in range(values.size):
        fit[order[i]] = offset + frame.polarity * size * outcome.model[i]
        continuum[order[i]] = offset + frame.polarity * size * outcome.continuum[i]
        mean += continuum[order[i]] / values.size
    _restore_table(frame, outcome.table, offset, size)
    flags = outcome.flags | MISSING_SAMPLES * _has_holes(values, frame.hot)
    return outcome.table, fit, continuum, outcome.reduced_chi2, mean, size * outcome.noise, flags
