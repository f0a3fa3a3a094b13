"""Chooses how stiff the background is, from the samples between the lines."""

import math

import numpy as np

from linestream.solver.refine.compiled import Floats, compiled
from linestream.solver.refine.skyline import (
    Columns,
    add_penalty,
    backward,
    cholesky,
    dot,
    forward,
    normal_matrix,
    penalty_on,
)

SOFTEST, RUNG, RUNGS = 3e-3, 25.0, 7  # penalties tried, relative to the weight that one coefficient gathers
LOOSEST = 5.0  # prior on a coefficient, for a scan from 0 to 2: a comb could lift any background, however low
UNPENALISED = 3  # third differences leave a parabola free


@compiled
def fit_background(
    basis: Columns, roughness: Floats, target: Floats, weight: Floats, typical: float
) -> tuple[Floats, Floats]:
    """The penalty of greatest marginal likelihood among the multiples of `roughness`, and the coefficients.

    `typical` is the weight that one coefficient would gather if no line hid it.
    """
    count, band = roughness.shape
    layout, gram = normal_matrix(basis, weight, np.zeros((count, band)))
    weighted, projected = np.empty(weight.size), np.empty(count)
    for i in range(weight.size):
        weighted[i] = weight[i] * target[i]
    for j in range(count):
        low = basis.low[j]
        projected[j] = dot(weighted, low, basis.values, basis.origin[j] + low, basis.high[j] - low)
        gram[layout.origin[j] + j] += 1 / LOOSEST**2
    best_score, best_stiffness, best = math.inf, 0.0, np.zeros(count)
    for rung in range(RUNGS if band > 1 else 1):
        stiffness, matrix = typical * SOFTEST * RUNG**rung, gram.copy()
        add_penalty(layout, matrix, roughness, stiffness)
        factor = cholesky(layout, matrix, 0.0)
        trial = backward(layout, factor, forward(layout, factor, projected))
        # χ² is summed from the solution, since the shorter way through the factor is spoilt by a stiff penalty.
        score = stiffness * penalty_on(roughness, trial)
        score -= (count - UNPENALISED) * math.log(stiffness) + rung  # the stiffest wins where samples are silent
        for j in range(count):
            row, first = layout.origin[j], layout.first[j]
            beside = dot(gram, row + first, trial, first, j - first)
            score += trial[j] * (gram[row + j] * trial[j] + 2 * beside - 2 * projected[j])
            score -= 2 * math.log(factor[row + j])
        if score < best_score:
            best_score, best_stiffness, best = score, stiffness, trial
        elif score > best_score + 10:
            break
    penalty = np.empty((count, band))
    for j in range(count):
        for k in range(band):
            penalty[j, k] = best_stiffness * roughness[j, k] + (0.0 if k else 1 / LOOSEST**2)
    return penalty, best
