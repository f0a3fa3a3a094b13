"""Steps 2 and 3 of the paper for one scan: Aᵀu, two substitutions with the cached factor, and the maxima."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import AREA, FIELDS, POSITION, Optics, fwhm_at, new_line, sample_at
from linestream.solver.refine.lines import in_order, joined, omitting
from linestream.solver.refine.skyline import Columns, dot

NODES_PER_FWHM = 4


class Seeder(NamedTuple):
    edges: Floats  # (bins + 1,) of the fixed bins into which a scan is gathered
    centres: Floats  # (bins,)
    scale: Floats  # (bins,) row weights that make A the same at any width and sampling
    nodes: Floats  # (nodes,) the fine grid
    kernel: Columns  # A, bins by nodes
    factor: Floats  # (nodes, band) rows of the Cholesky factor of αI + AᵀA; the last column is 1 / diagonal
    ringing: Floats  # the false maxima at each distance in nodes from a line, as a share of its own
    unit: float  # prominence of a line of unit height
    noise_gain: float  # standard deviation of the solution for unit noise at one sample per FWHM


@compiled
def _gather(optics: Optics, seeder: Seeder, values: Floats, usable: Mask) -> Floats:
    """The mean of the scan in each bin, interpolated where a bin is empty."""
    x, period = optics.x, optics.period
    edges, centres = seeder.edges, seeder.centres
    binned, sample, lap = np.empty(centres.size), 0, -period * math.ceil(-edges[0] / period) if period else 0.0
    known, known_x, known_value = -1, -math.inf, 0.0
    for k in range(centres.size):
        total, place, count = 0.0, 0.0, 0
        while sample < x.size and x[sample] + lap < edges[k + 1]:
            if usable[sample] and x[sample] + lap >= edges[k]:
                total, place, count = total + values[sample], place + x[sample] + lap, count + 1
            sample += 1
            if period and sample == x.size:
                sample, lap = 0, lap + period
        if count:
            binned[k], place = total / count, place / count
            for gap in range(known + 1, k):
                share = (centres[gap] - known_x) / (place - known_x) if known >= 0 else 1.0
                binned[gap] = known_value + share * (binned[k] - known_value)
            known, known_x, known_value = k, place, binned[k]
    for gap in range(known + 1, centres.size):
        binned[gap] = known_value
    return binned


@compiled
def regularised(seeder: Seeder, binned: Floats) -> Floats:
    """z from (αI + AᵀA) z = Aᵀu, the paper's Eq. 6."""
    (low, high, origin, values), factor = seeder.kernel, seeder.factor.ravel()
    band = seeder.factor.shape[1] - 1
    z = np.zeros(low.size + band)  # padded in front, so that every row has the same length
    for j in range(low.size):
        projected = dot(binned, low[j], values, origin[j] + low[j], high[j] - low[j])
        z[band + j] = (projected - dot(factor, j * (band + 1), z, j, band)) * factor[j * (band + 1) + band]
    for j in range(low.size - 1, -1, -1):
        solved = z[band + j] = z[band + j] * factor[j * (band + 1) + band]
        for k in range(band):
            z[np.uint64(j + k)] -= solved * factor[np.uint64(j * (band + 1) + k)]
    return z[band:]


@compiled
def _level(binned: Floats, centres: Floats, scale: Floats) -> None:
    """Take off a straight line through the two ends, where a step would ring, and weight the rows."""
    first, last = binned[0], binned[-1]
    for k in range(min(3 * NODES_PER_FWHM, binned.size)):
        first, last = min(first, binned[k]), min(last, binned[-1 - k])
    rise = (last - first) / max(centres[-1] - centres[0], 1e-300)
    for k in range(binned.size):
        binned[k] = (binned[k] - first - rise * (centres[k] - centres[0])) * scale[k]


@compiled
def _prominences(z: Floats) -> Floats:
    """At each maximum, its height over the higher of the lowest points within two FWHM on either side."""
    prominence = np.zeros(z.size)
    for j in range(1, z.size - 1):
        if z[j - 1] < z[j] >= z[j + 1]:
            left = right = z[j]
            for k in range(1, 2 * NODES_PER_FWHM + 1):
                left, right = min(left, z[max(j - k, 0)]), min(right, z[min(j + k, z.size - 1)])
            prominence[j] = z[j] - max(left, right)
    return prominence


@compiled
def seed(optics: Optics, seeder: Seeder, values: Floats, variance: Floats, usable: Mask) -> Floats:
    """First guesses at the lines: the maxima that neither noise nor a neighbour's ringing explains."""
    binned = _gather(optics, seeder, values, usable)
    _level(binned, seeder.centres, seeder.scale)
    z, nodes, ringing = regularised(seeder, binned), seeder.nodes, seeder.ringing
    prominence = _prominences(z)
    lines, count = np.zeros((z.size // 2 + 1, FIELDS)), 0
    for j in range(1, z.size - 1):
        if not prominence[j] or (optics.period and not 0 <= nodes[j] < optics.period):
            continue
        sample = sample_at(optics, nodes[j])
        bar = 6.5 * seeder.noise_gain * math.sqrt(variance[sample] / optics.density[sample])
        if prominence[j] <= bar:
            continue
        for k in range(max(j + 1 - ringing.size, 0), min(j + ringing.size, z.size)):
            bar += prominence[k] * ringing[abs(k - j)]
        if prominence[j] > bar:
            vertex = 0.5 * (z[j + 1] - z[j - 1]) / (2 * z[j] - z[j - 1] - z[j + 1])
            lines[count, POSITION] = nodes[j] + vertex * 0.5 * (nodes[j + 1] - nodes[j - 1])
            lines[count, AREA] = prominence[j] / seeder.unit / optics.inverse_fwhm[sample] / optics.peak
            count += 1
    return lines[:count]


@compiled
def seed_clipped(optics: Optics, lines: Floats, values: Floats, clipped: Mask) -> Floats:
    """The corners of a flat top look like two lines, so start each clipped run with one line at its centre."""
    begin, lowest = 0, math.inf
    for i in range(values.size):
        lowest = min(lowest, values[i])
    for end in range(values.size + 1):
        if end < values.size and clipped[end]:
            continue
        if end > begin + 1:
            centre, half = 0.5 * (optics.x[begin] + optics.x[end - 1]), 0.5 * (optics.x[end - 1] - optics.x[begin])
            fwhm, inside, count = fwhm_at(optics, centre), np.empty(lines.shape[0], np.int64), 0
            for j in range(inside.size):
                inside[count], count = j, count + (abs(lines[j, POSITION] - centre) < half + 0.5 * fwhm)
            area = (values[begin] - lowest) * fwhm / optics.peak * (1 + (2 * half / fwhm) ** 2)
            lines = joined(omitting(lines, inside[:count]), new_line(centre, area))
        begin = end + 1
    return in_order(lines, optics.period)
