# Compiled by Cython.
"""Forms, factorises and solves symmetric banded systems. SciPy could, but loading it costs a daemon over 20 MB.

Row j of a matrix holds `band` + 1 numbers, from column j − band to the diagonal.
"""

from linestream.solver.core.numerics.primitives import Floats, Indices, add_scaled, dot, sqrt


def gram_band(low: Indices, high: Indices, origin: Indices, values: Floats, band: int, out: Floats) -> None:
    """Writes row j of AᵀA from column j − band to its diagonal. Column j of A is values[origin[j] + i] on its run."""
    for j in range(len(low)):
        for k in range(max(j - band, 0), j + 1):
            begin = max(low[j], low[k])
            overlap = max(min(high[j], high[k]) - begin, 0)
            out[j * (band + 1) + band + k - j] = dot(values, origin[j] + begin, values, origin[k] + begin, overlap)


def factorise_band(matrix: Floats, band: int) -> None:
    """Replace a positive definite matrix by its Cholesky factor, with reciprocals on the diagonal."""
    for j in range(len(matrix) // (band + 1)):
        first, row = max(j - band, 0), (j + 1) * band  # entry (j, k) is at row + k
        for k in range(first, j + 1):
            other = (k + 1) * band
            rest = matrix[row + k] - dot(matrix, row + first, matrix, other + first, k - first)
            matrix[row + k] = rest * matrix[other + k] if k < j else 1 / sqrt(rest)


def solve_band(factor: Floats, band: int, vector: Floats) -> None:
    """Replace a right-hand side by the solution."""
    for j in range(len(vector)):
        first, row = max(j - band, 0), (j + 1) * band
        vector[j] = (vector[j] - dot(factor, row + first, vector, first, j - first)) * factor[row + j]
    for j in range(len(vector) - 1, -1, -1):
        first, row = max(j - band, 0), (j + 1) * band
        vector[j] *= factor[row + j]
        add_scaled(vector, first, -vector[j], factor, row + first, j - first)
