"""The background's basis and the search's probes for one axis."""

import numpy as np
from scipy.sparse import diags_array

from linestream.solver.axis import Array
from linestream.solver.calibration import Calibration
from linestream.solver.optics import crest, steepness
from linestream.solver.refine.kernel import Optics, kernel_columns
from linestream.solver.refine.skyline import Columns
from linestream.solver.refine.weighing import Setup
from linestream.solver.sampling import Sampling, even_grid, fwhm_count

KNOT_SPACING = 4.0  # FWHM; the penalty, not the knots, sets how closely the background follows
PROBES_PER_FWHM, PROBE_CUT = 3, 1.5


def _polynomials(position: Array, degree: int) -> tuple[Columns, Array]:
    values = np.polynomial.legendre.legvander(2 * (position - position.min()) / np.ptp(position) - 1, degree)
    index = np.arange(degree + 1)
    columns = Columns(0 * index, 0 * index + position.size, index * position.size, values.T.flatten())
    return columns, np.zeros((degree + 1, 1))


def _splines(count: Array) -> tuple[Columns, Array]:
    """Cubic B-splines along `count` (in FWHM), and their third-difference penalty, whose rows sum to zero."""
    intervals = round(count[-1] / KNOT_SPACING)
    place = np.minimum(count / count[-1], 1 - 1e-12) * intervals
    low = np.searchsorted(place, np.arange(-3, intervals))
    high = np.searchsorted(place, np.arange(1, intervals + 4))
    origin = np.cumsum(high - low) - high
    spline = np.repeat(np.arange(low.size), high - low)
    distance = np.abs(place[np.arange(spline.size) - origin[spline]] - (spline - 1))
    values = ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    differences = diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(intervals, intervals + 3))
    penalty = differences.T @ differences
    band = np.column_stack([np.zeros(low.size), *(np.r_[np.zeros(k), penalty.diagonal(k)] for k in (1, 2, 3))])
    return Columns(low, high, origin, values), band


def _background(calibration: Calibration, sampling: Sampling, count: Array) -> tuple[Columns, Array]:
    position, fsr = sampling.axis[sampling.order], calibration.response.fsr
    if calibration.background.model == "constant":
        return _polynomials(position, 0)
    if fsr:  # the background does not repeat with the orders, and within one it could not be told from the lines
        return _polynomials(position, min(int(np.ptp(position) / fsr), 3))
    return _splines(count) if count[-1] > 3 * KNOT_SPACING else _polynomials(position, 1)


def make_setup(calibration: Calibration, sampling: Sampling, optics: Optics) -> Setup:
    count = fwhm_count(sampling.x, sampling.fwhm)
    grid = even_grid(sampling.x, sampling.fwhm, PROBES_PER_FWHM, 0.0)
    settings = calibration.solver
    return Setup(
        *_background(calibration, sampling, count),
        crest=crest(optics),
        grid=grid,
        probes=kernel_columns(optics, grid, PROBE_CUT),
        trials=float(count[-1] * steepness(optics) / (2 * np.pi) + 1),
        false_alarm=float(settings.false_alarm),
        tolerance=float(calibration.response.tolerance),
        most_lines=settings.max_lines,
    )
