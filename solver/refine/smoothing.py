"""Tells whether a scan was smoothed, from the frequencies that the instrument cannot pass.

At lower frequencies, smoothed noise and a forest of faint lines look alike. Up there, lines leave white noise white.
"""

import cmath
import math

import numpy as np

from linestream.solver.refine.compiled import Floats, Mask, compiled
from linestream.solver.refine.kernel import Optics
from linestream.solver.refine.misfit import improbable

BLOCK = 17  # runs in each periodogram; odd, so that no bin is real
BAND = 1.1  # cycles per FWHM, above which lines have a thousandth of their power
RUNS_PER_FWHM = 7.0  # at least; smoothing on a finer scale is harmless
LOG_VARIANCE = math.pi**2 / 6  # of the logarithm of a periodogram's bin


@compiled
def is_smoothed(optics: Optics, values: Floats, usable: Mask, sigmas: float) -> bool:
    """Whether the mean log periodogram departs from flat by this many sigmas. False under 2.9 samples a FWHM."""
    density = min(optics.density[values.size // 8], optics.density[values.size // 2], optics.density[-values.size // 8])
    length = max(int(density / RUNS_PER_FWHM), 1)
    lowest = max(math.ceil(BLOCK * BAND * length / density + 0.5), 3)  # the window leaks from half a bin away
    bins = BLOCK // 2 + 1 - lowest
    if bins < 2:
        return False
    waves, runs, logs, blocks = np.empty((bins, BLOCK), np.complex128), np.zeros(BLOCK), np.zeros(bins), 0
    for t in range(BLOCK):
        turn = cmath.exp(2j * math.pi * t / BLOCK)
        for k in range(bins):
            waves[k, t] = waves[k - 1, t] * turn if k else (1 - turn.real) * turn**lowest  # under Hann's window
    for begin in range(0, values.size - BLOCK * length + 1, BLOCK // 2 * length):
        whole, change = True, 0.0
        for t in range(BLOCK):
            runs[t] = 0.0
            for i in range(begin + t * length, begin + (t + 1) * length):
                runs[t], whole = runs[t] + values[i], whole and usable[i]
            change += (runs[t] - runs[max(t - 1, 0)]) ** 2
        if whole and change > 0:
            blocks += 1
            for k in range(bins):
                amplitude = 0j
                for t in range(BLOCK):
                    amplitude += waves[k, t] * runs[t]
                logs[k] += math.log(amplitude.real**2 + amplitude.imag**2 + 1e-6 * change)
    mean = chi2 = 0.0
    for k in range(bins):
        mean += logs[k] / bins
    for k in range(bins):
        chi2 += (logs[k] - mean) ** 2 / (LOG_VARIANCE * max(blocks, 1))
    return improbable(chi2, bins - 1.0, sigmas)
