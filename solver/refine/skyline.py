"""Linear algebra for columns that each cover a short run of samples. Its cost is linear in the scan's length."""

import math
from typing import NamedTuple

import numpy as np

from linestream.solver.refine.compiled import Floats, Indices, compiled, leaf


class Columns(NamedTuple):
    """Column j is values[origin[j] + i] at samples low[j] <= i < high[j], and zero elsewhere."""

    low: Indices
    high: Indices
    origin: Indices
    values: Floats


class Skyline(NamedTuple):
    """The layout of a lower triangle: entry (i, j) is stored at origin[i] + j for first[i] <= j <= i."""

    rank: Indices  # the row that each column takes
    first: Indices
    origin: Indices
    size: int


@leaf
def dot(a: Floats, a_start: int, b: Floats, b_start: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        # Unsigned indices spare the test for negative ones, which would stop the loop from vectorising.
        total += a[np.uint64(a_start + i)] * b[np.uint64(b_start + i)]
    return total


@leaf
def add_scaled(a: Floats, a_start: int, factor: float, b: Floats, b_start: int, count: int) -> None:
    for i in range(count):
        a[np.uint64(a_start + i)] += factor * b[np.uint64(b_start + i)]


@leaf
def add_columns(target: Floats, columns: Columns, amounts: Floats, sign: float) -> None:
    low, high, origin, values = columns
    for j in range(amounts.size):
        add_scaled(target, low[j], sign * amounts[j], values, origin[j] + low[j], high[j] - low[j])


@compiled
def order_by(keys: Floats) -> Indices:
    """A stable argsort by insertion, which is quick because the keys come nearly in order."""
    order = np.empty(keys.size, np.int64)
    for j in range(keys.size):
        place = j
        while place and keys[order[place - 1]] > keys[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j
    return order


@leaf
def _order_by_end(high: Indices, split: int, order: Indices) -> None:
    """Merge the columns before and after `split`, each part nearly in order already, then finish by insertion."""
    a, b = 0, split
    for j in range(high.size):
        if b == high.size or (a < split and high[a] <= high[b]):
            column, a = a, a + 1
        else:
            column, b = b, b + 1
        place = j
        while place and high[order[place - 1]] > high[column]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = column


@leaf
def penalty_on(penalty: Floats, coefficients: Floats) -> float:
    """cᵀSc, where penalty[j, 0] is the sum of row j of the symmetric S, and penalty[j, k] is S[j, j − k].

    In this form a stiff penalty multiplies only differences, and its rounding errors stay under the noise.
    """
    total = 0.0
    for j in range(coefficients.size):
        total += penalty[j, 0] * coefficients[j] ** 2
        for k in range(1, min(j + 1, penalty.shape[1])):
            total -= penalty[j, k] * (coefficients[j - k] - coefficients[j]) ** 2
    return total


@leaf
def subtract_pull(gradient: Floats, penalty: Floats, coefficients: Floats) -> None:
    """Take Sc off the start of `gradient`."""
    for j in range(coefficients.size):
        gradient[j] -= penalty[j, 0] * coefficients[j]
        for k in range(1, min(j + 1, penalty.shape[1])):
            pull = penalty[j, k] * (coefficients[j - k] - coefficients[j])
            gradient[j] -= pull
            gradient[j - k] += pull


@leaf
def add_penalty(layout: Skyline, matrix: Floats, penalty: Floats, factor: float) -> None:
    rank, _, origin, _ = layout
    for j in range(penalty.shape[0]):
        matrix[origin[rank[j]] + rank[j]] += factor * penalty[j, 0]
        for k in range(1, min(j + 1, penalty.shape[1])):
            matrix[origin[rank[j]] + rank[j - k]] += factor * penalty[j, k]
            matrix[origin[rank[j]] + rank[j]] -= factor * penalty[j, k]
            matrix[origin[rank[j - k]] + rank[j - k]] -= factor * penalty[j, k]


@compiled
def normal_matrix(columns: Columns, weight: Floats, penalty: Floats) -> tuple[Skyline, Floats]:
    """JᵀWJ plus a penalty on the leading columns, given as for `penalty_on`.

    Ordering the columns by their last sample keeps each row short, and a Cholesky factor fills in nothing more.
    """
    low, high, start, values = columns
    order, rank, first, origin = np.empty((4, high.size), np.int64)
    _order_by_end(high, penalty.shape[0], order)
    size = 0
    for row, column in enumerate(order):
        rank[column] = first[row] = row
        while first[row] and high[order[first[row] - 1]] > low[column]:
            first[row] -= 1
        if column < penalty.shape[0]:
            first[row] = min(first[row], rank[max(column - penalty.shape[1] + 1, 0)])
        origin[row] = size - first[row]
        size += row + 1 - first[row]
    matrix, weighted = np.empty(size), np.empty(weight.size)
    for row, a in enumerate(order):
        for i in range(low[a], high[a]):
            weighted[np.uint64(i)] = weight[np.uint64(i)] * values[np.uint64(start[a] + i)]
        for j in range(first[row], row + 1):
            b = order[j]
            shared = max(low[a], low[b])
            matrix[origin[row] + j] = dot(weighted, shared, values, start[b] + shared, high[b] - shared)
    layout = Skyline(rank, first, origin, size)
    add_penalty(layout, matrix, penalty, 1.0)
    return layout, matrix


@compiled
def cholesky(layout: Skyline, matrix: Floats, damping: float) -> Floats:
    """The factor of the matrix with its diagonal raised by the share `damping`; the diagonal is stored inverted."""
    _, first, origin, size = layout
    factor = np.empty(size)
    for i in range(first.size):
        row = origin[i]
        for j in range(first[i], i):
            total = matrix[row + j]
            for k in range(max(first[i], first[j]), j):
                total -= factor[np.uint64(row + k)] * factor[np.uint64(origin[j] + k)]
            factor[row + j] = total * factor[origin[j] + j]
        pivot = matrix[row + i] * (1 + damping) - dot(factor, row + first[i], factor, row + first[i], i - first[i])
        # A parameter that the samples do not determine gets a huge variance, and spoils no other.
        factor[row + i] = 1 / math.sqrt(max(pivot, 1e-13 * matrix[row + i], 1e-60))
    return factor


@leaf
def forward_into(layout: Skyline, factor: Floats, vector: Floats, out: Floats) -> None:
    rank, first, origin, _ = layout
    for j in range(vector.size):
        out[rank[j]] = vector[j]
    for i in range(out.size):
        out[i] = (out[i] - dot(factor, origin[i] + first[i], out, first[i], i - first[i])) * factor[origin[i] + i]


@compiled
def forward(layout: Skyline, factor: Floats, vector: Floats) -> Floats:
    """L⁻¹ vector. The argument is in the order of the columns, the result in that of the rows."""
    out = np.empty(vector.size)
    forward_into(layout, factor, vector, out)
    return out


@compiled
def backward(layout: Skyline, factor: Floats, vector: Floats) -> Floats:
    """L⁻ᵀ vector, back in the order of the columns. Overwrites its argument."""
    rank, first, origin, _ = layout
    for i in range(vector.size - 1, -1, -1):
        vector[i] *= factor[origin[i] + i]
        for j in range(first[i], i):
            vector[j] -= vector[i] * factor[origin[i] + j]
    out = np.empty(vector.size)
    for j in range(vector.size):
        out[j] = vector[rank[j]]
    return out


@compiled
def variances(layout: Skyline, factor: Floats) -> Floats:
    """The diagonal of the inverse, by Takahashi's recurrence, which needs no entry outside the skyline."""
    rank, first, origin, size = layout
    inverse = np.empty(size)
    below = np.empty(first.size, np.int64)  # the rows with an entry in column j
    count = 0
    for j in range(first.size - 1, -1, -1):
        kept = 0
        for a in range(count):
            if first[below[a]] <= j:
                below[kept] = below[a]
                kept += 1
        pivot = factor[origin[j] + j]
        diagonal = pivot * pivot
        for a in range(kept):
            i, total = below[a], 0.0
            for b in range(kept):
                k = below[b]
                total -= inverse[origin[max(i, k)] + min(i, k)] * factor[origin[k] + j]
            inverse[origin[i] + j] = total * pivot
            diagonal -= total * pivot * pivot * factor[origin[i] + j]
        inverse[origin[j] + j] = diagonal
        below[kept] = j
        count = kept + 1
    out = np.empty(rank.size)
    for j in range(rank.size):
        out[j] = abs(inverse[origin[rank[j]] + rank[j]])
    return out
