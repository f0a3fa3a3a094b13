"""Finds the samples that cannot be taken at their word: clipped runs, filler at the ends, and plain spikes."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import Optics, respond

RIPPLE = 0.03  # of the scan's range; how far under the clipping level the rough top of a clipped line may lie
SHOULDER = 0.25  # FWHM


class Crest(NamedTuple):
    """The top of a sound line."""

    width: float  # in FWHM, within RIPPLE of the peak
    shoulder: float  # share of the peak that is left SHOULDER beyond that


@compiled
def find_clipped(optics: Optics, values: Floats, present: Mask, level: float, crest: Crest) -> Mask:
    """The samples at or near `level` (infinite if unknown), or on a top at the scan's maximum that no line has."""
    lowest, highest = math.inf, -math.inf
    for i in range(values.size):
        lowest = min(lowest, values[i] if present[i] else math.inf)
        highest = max(highest, values[i] if present[i] else -math.inf)
    clipped = np.zeros(values.size, np.bool_)
    stated = not math.isinf(level) and highest >= level - RIPPLE * (level - lowest)
    level = level if stated else highest
    if not stated and (optics.cells.size or highest == lowest):  # flat by nature
        return clipped
    # With few samples to a line, tops show no shape. But sound ones do not line up at one height.
    near = level - RIPPLE / 2 * (level - lowest)
    if not stated and optics.density[values.size // 2] < 4 and _tops_line_up(values, present, near):
        for i in range(values.size):
            clipped[i] = present[i] and values[i] >= near
        return clipped
    near, begin, proven = level - RIPPLE * (level - lowest), 0, stated
    for end in range(values.size + 1):
        if end < values.size and present[end] and values[end] >= near:
            continue
        if end > begin:
            # A sound peak can come near the level too, but it is narrow there.
            rough = end - begin >= max((crest.width + 0.3) * optics.density[begin], 3.0)
            proven = proven or _tied(values, begin, end, level, max(3.0, 0.25 * optics.density[begin]))
            proven = proven or (rough and _cornered(optics, values, begin, end, lowest, crest))
            for i in range(begin, end):
                clipped[i] = rough or values[i] >= level
        begin = end + 1
    return clipped if proven else np.zeros(values.size, np.bool_)


@compiled
def _tops_line_up(values: Floats, present: Mask, near: float) -> bool:
    """Whether several tops reach `near`, and differ too much in length to be repeats of one blend."""
    tops = length = longest = covered = 0
    shortest = values.size
    for i in range(values.size + 1):
        if i < values.size and present[i] and values[i] >= near:
            length, covered = length + 1, covered + 1
        elif length:
            tops, shortest, longest, length = tops + 1, min(shortest, length), max(longest, length), 0
    return tops >= 4 and longest >= shortest + 2 and 4 * covered < values.size


@compiled
def padding(values: Floats) -> int:
    """How many samples at the start are filler: equal, and ending in a step that dwarfs the changes after it."""
    count = 1
    while count < values.size - 8 and values[count] == values[0]:
        count += 1
    change = 0.0
    for i in range(count + 1, min(count + 8, values.size)):
        change += abs(values[i] - values[i - 1]) / 7
    return count if 3 <= count < values.size - 8 and abs(values[count] - values[0]) > 5 * change > 0 else 0


@compiled
def _tied(values: Floats, begin: int, end: int, level: float, least: float) -> bool:
    """Whether `least` samples in a row equal `level`, beside a fall too large to be the converter's step."""
    ties, fall = 0, 0.0
    for i in range(begin, end):
        ties = ties + 1 if values[i] == level else 0
        if ties >= least:
            fall = max(fall, level - values[min(i + 1, values.size - 1)], level - values[max(i - ties, 0)])
    finest = math.inf
    for i in range(1, values.size if fall else 0):
        finest = min(finest, abs(values[i] - values[i - 1]) or math.inf)
    return fall > 2.5 * finest


@compiled
def _cornered(optics: Optics, values: Floats, begin: int, end: int, lowest: float, crest: Crest) -> bool:
    """Whether a long top falls away on both sides faster than any blend of lines could."""
    step = math.ceil(SHOULDER * optics.density[begin]) + 1
    if end - begin < max((crest.width + 0.5) * optics.density[begin], 4.0) or optics.density[begin] < 4:
        return False
    if begin < step or end + step > values.size:
        return False
    stretched = (step / optics.density[begin] / SHOULDER) ** 2  # for the rounding to whole samples
    beside = max(values[begin - step + 1], values[end + step - 2]) - lowest
    return bool(beside < 0.95 * crest.shoulder ** min(stretched, 1.5) * (values[begin] - lowest))


@compiled
def find_spikes(optics: Optics, values: Floats, variance: Floats, usable: Mask) -> Mask:
    """The samples that stand out further from their neighbours than lines could. The search finds subtler ones."""
    spikes = np.zeros(values.size, np.bool_)
    response, slope = np.empty((2, 3))
    for i in range(1, values.size - 1):
        beside = 0.5 * (values[i - 1] + values[i + 1])
        if (values[i] - beside) ** 2 < 49 * variance[i] or not (usable[i - 1] and usable[i] and usable[i + 1]):
            continue
        sigma, near = math.sqrt(variance[i]), 3 if values[i] > beside else int(3 * optics.density[i]) + 2
        base = beside
        for k in range(max(i - near, 0), min(i + near + 1, values.size)):
            base = min(base, values[k]) if usable[k] and k != i else base
        if values[i] < beside:  # no gap between lines goes below the background
            spikes[i] = values[i] < base - 5 * sigma
        else:
            respond(optics, optics.x[i], i - 1, i + 2, response, slope)
            least_share = min(0.5 * (response[0] + response[2]) / response[1], 0.6)
            spikes[i] = beside - base + 3 * sigma < 0.5 * least_share * (values[i] - base)
    for end, inward in ((0, 1), (values.size - 1, -1)):  # there, the steepest flank is that of a line just outside
        low = min(end, end + inward)
        respond(optics, optics.x[end] - inward / optics.inverse_fwhm[end], low, low + 2, response, slope)
        base, sigma = min(values[end + inward], values[end + 2 * inward]), math.sqrt(variance[end])
        least_share = min(response[end + inward - low] / response[end - low], 0.6) if response[end - low] > 0 else 0.0
        spikes[end] = usable[end] and values[end + inward] - base + 3 * sigma < 0.3 * least_share * (values[end] - base)
    return spikes
