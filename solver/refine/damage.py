"""Finds the samples that cannot be taken at their word: clipped runs and plain spikes."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import Optics, respond

RIPPLE = 0.03  # of the scan's range; how far under the clipping level the rough top of a clipped line may lie


@compiled
def find_clipped(optics: Optics, values: Floats, present: Mask, level: float) -> Mask:
    """The samples at or near `level`. With no level known (infinity), those on a flat top at the scan's maximum."""
    lowest, highest, ties = math.inf, -math.inf, 0
    for i in range(values.size):
        if present[i]:
            lowest, highest = min(lowest, values[i]), max(highest, values[i])
    clipped = np.zeros(values.size, np.bool_)
    if highest < level - RIPPLE * (level - lowest) or math.isinf(level):
        for i in range(values.size):
            ties += present[i] and values[i] == highest
        # A rectangular line is flat by nature; and coarse steps make ties among the tops of sound lines.
        if ties < 3 or optics.cells.size or not _steep_beside(values, present, highest, lowest):
            return clipped
        level = highest
    begin = 0
    for end in range(values.size + 1):
        if end < values.size and present[end] and values[end] >= level - RIPPLE * (level - lowest):
            continue
        # A sound peak can come near the level too, but it is narrow there.
        rough = end > begin and end - begin >= max(0.4 * optics.density[begin], 3.0) and level - lowest > 0
        for i in range(begin, end):
            clipped[i] = rough or values[i] >= level
        begin = end + 1
    return clipped


@compiled
def _steep_beside(values: Floats, present: Mask, highest: float, lowest: float) -> bool:
    """Whether two equal maxima in a row border on a fall that is larger than the finest step in the scan."""
    finest, fall = math.inf, 0.0
    for i in range(1, values.size):
        change = abs(values[i] - values[i - 1])
        if present[i] and present[i - 1] and change:
            finest = min(finest, change)
            top, inner = (i, i + 1) if values[i] > values[i - 1] else (i - 1, i - 2)
            if values[top] == highest and 0 <= inner < values.size and values[inner] == highest:
                fall = max(fall, change)
    return fall > 2.5 * finest


@compiled
def find_spikes(optics: Optics, values: Floats, variance: Floats, usable: Mask) -> Mask:
    """The samples that stand higher over their neighbours than any line could. The search finds subtler ones."""
    spikes = np.zeros(values.size, np.bool_)
    response, slope = np.empty((2, 3))
    for i in range(3, values.size - 3):
        sigma, beside = math.sqrt(variance[i]), 0.5 * (values[i - 1] + values[i + 1])
        if values[i] - beside > 7 * sigma and usable[i - 1] and usable[i] and usable[i + 1]:
            base = min(values[i - 3], values[i - 2], values[i + 2], values[i + 3], beside)
            respond(optics, optics.x[i], i - 1, i + 2, response, slope)
            least_share = min(0.5 * (response[0] + response[2]) / response[1], 0.6)
            spikes[i] = beside - base + 3 * sigma < 0.5 * least_share * (values[i] - base)
    return spikes
