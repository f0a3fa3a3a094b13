"""Chooses how stiff the background is, from the samples between the lines."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, compiled
from linestream.solver.refine.skyline import Columns, backward, cholesky, dot, forward, normal_matrix

SOFTEST, RUNG, RUNGS = 3e-3, 25.0, 9  # penalties tried, relative to the weight that one coefficient gathers
UNPENALISED = 3  # third differences leave a parabola free


@compiled
def fit_background(basis: Columns, roughness: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The penalty of greatest marginal likelihood among the multiples of `roughness`, and the coefficients."""
    count, band = roughness.shape
    layout, gram = normal_matrix(basis, weight, np.zeros((count, band)))
    weighted, projected, typical = np.empty(weight.size), np.empty(count), 0.0
    for i in range(weight.size):
        weighted[i] = weight[i] * target[i]
    for j in range(count):
        low = basis.low[j]
        projected[j] = dot(weighted, low, basis.values, basis.origin[j] + low, basis.high[j] - low)
        typical += gram[layout.origin[j] + j] / count
    best_score, best_stiffness, best = math.inf, 0.0, np.zeros(count)
    for rung in range(RUNGS if band > 1 else 1):
        stiffness, matrix = typical * SOFTEST * RUNG**rung, gram.copy()
        for j in range(count):
            for k in range(min(j + 1, band)):
                matrix[layout.origin[j] + j - k] += stiffness * roughness[j, k]
        factor = cholesky(layout, matrix, 0.0)
        half = forward(layout, factor, projected)
        score = -dot(half, 0, half, 0, count) - (count - UNPENALISED) * math.log(stiffness)
        for j in range(count):
            score -= 2 * math.log(factor[layout.origin[j] + j])
        if score < best_score:
            best_score, best_stiffness, best = score, stiffness, backward(layout, factor, half)
        elif score > best_score + 10:
            break
    penalty = np.empty((count, band))
    for j in range(count):
        for k in range(band):
            penalty[j, k] = best_stiffness * roughness[j, k]
    return penalty, best
