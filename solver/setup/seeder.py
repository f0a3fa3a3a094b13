"""Builds the kernel A on a fine grid and the banded Cholesky factor of αI + AᵀA (the paper's Eq. 6)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.calibration.axis import fwhm_at
from linestream.solver.calibration.schema import Calibration, CalibrationError
from linestream.solver.core.numerics.gram import factorise_band, gram_band, solve_band
from linestream.solver.core.search.seeds import NODES_PER_FWHM
from linestream.solver.setup.factor_cache import MAX_IN_MEMORY, FactorCache
from linestream.solver.setup.optics import Columns, Tables, kernel_columns, lookup_for, make_tables
from linestream.solver.setup.sampling import Sampling, even_grid, fwhm_count

# A is scaled to a norm of about 1. The seeds need only be near, so one α serves every noise level, and no scan's
# result depends on those before it.
ALPHA = 3e-3
CUT = 3.0  # FWHM; longer tails are left out of the seed
WRAP = 8.0  # FWHM; how much of the next order is laid beside a folded scan
MIN_SHARING_DENSITY = 5.5  # samples per FWHM; from about here, binning them costs the seeds nothing
COVERING_PARTS = 2  # an axis is rounded outward to a power of two that is about this part of its span
WIDTH_PLACES = 1024  # places across that span at which the width is looked up; it changes slowly
RINGING_REACH = 8 * NODES_PER_FWHM


class Seeder(NamedTuple):
    edges: Array  # (bins + 1,) of the fixed bins into which a scan is gathered
    centres: Array  # (bins,)
    scale: Array  # (bins,) row weights that make A the same at any width and sampling
    nodes: Array  # (nodes,) the fine grid
    kernel: Columns  # A, bins by nodes
    factor: Array  # (nodes, band) rows of the Cholesky factor of αI + AᵀA; the last column is 1 / diagonal
    ringing: Array  # the false maxima at each distance in nodes from a line, as a share of its own
    unit: float  # prominence of a line of unit height
    noise_gain: float  # standard deviation of the solution for unit noise at one sample per FWHM


def _bins(optics: Tables) -> tuple[Array, Array]:
    """The centres of the bins that scans are gathered in, and the FWHM at each."""
    x, fwhm = optics.x, 1 / optics.inverse_fwhm
    if optics.period:  # the same for every sweep
        centres = np.arange(-WRAP, optics.period + WRAP, 1 / (2 * NODES_PER_FWHM))
        return centres, np.ones(centres.size)
    centres = x if optics.density.max() <= 16 else even_grid(x, fwhm, 2 * NODES_PER_FWHM, 0.0)
    return centres, np.interp(centres, x, fwhm)


def _entries(kernel: Columns) -> tuple[Indices, Indices]:
    """Return the row and the column of each of the kernel's values."""
    columns = np.repeat(np.arange(kernel.low.size), kernel.high - kernel.low)
    return np.arange(kernel.values.size) - kernel.origin[columns], columns


def _factorise(kernel: Columns, band: int) -> Array:
    gram = np.zeros((kernel.low.size, band + 1))
    gram_band(*kernel, band, gram.ravel())
    gram[:, -1] += ALPHA
    factorise_band(gram.ravel(), band)
    return gram


def _characterise(kernel: Columns, factor: Array, node: int, peak: float) -> tuple[Array, float, float]:
    """The solution for a line on one node gives the seeder's `ringing`, `unit` and `noise_gain`."""
    (rows, columns), solution = _entries(kernel), (np.arange(len(factor)) == node).astype(float)
    solve_band(factor.ravel(), factor.shape[1] - 1, solution)
    row = np.bincount(rows, kernel.values * solution[columns])
    z = np.bincount(columns, kernel.values * row[rows], len(factor))
    z = np.pad(z, RINGING_REACH)[node : node + 2 * RINGING_REACH + 1]
    outward = np.maximum(np.abs(z[RINGING_REACH:]), np.abs(z[RINGING_REACH::-1]))
    prominence = z.max() - z.min()
    ringing = 2 * np.maximum.accumulate(outward[::-1])[::-1] / prominence
    ringing = np.minimum(ringing, -2 * z.min() / prominence)
    ringing[: NODES_PER_FWHM * 3 // 4] = 0
    return ringing, float(prominence * np.sqrt(NODES_PER_FWHM) / peak), float(np.linalg.norm(row))


def _build(optics: Tables, cache: FactorCache) -> Seeder:
    centres, fwhm = _bins(optics)
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
    scale = np.sqrt(np.minimum(np.gradient(fwhm_count(centres, fwhm)), 1.0))
    nodes = even_grid(centres, fwhm, NODES_PER_FWHM, 1.0)
    binned = optics._replace(x=centres, lookup=lookup_for(centres), inverse_fwhm=1 / fwhm, period=0.0)
    columns = kernel_columns(binned, nodes, min(float(optics.fade[6]), CUT))
    columns.values[:] *= (scale * fwhm)[_entries(columns)[0]] / np.sqrt(NODES_PER_FWHM)
    overlapping = np.searchsorted(np.minimum.accumulate(columns.low[::-1])[::-1], columns.high)
    band = int(np.clip((overlapping - np.arange(nodes.size)).max() - 1, 1, nodes.size - 1))
    inputs = [np.array([ALPHA]), columns.low.astype(float), columns.high.astype(float), columns.values]
    factor = cache.get(inputs, (nodes.size, band + 1), lambda: _factorise(columns, band))
    central = int(np.searchsorted(nodes, centres[centres.size // 2]))
    return Seeder(edges, centres, scale, nodes, columns, factor, *_characterise(columns, factor, central, optics.peak))


def _covering_axis(calibration: Calibration, sampling: Sampling, tables: Tables) -> Array | None:
    """A round span that holds a finely sampled axis, and so also others like it; None if it needs its own."""
    if tables.period or np.median(tables.density) < MIN_SHARING_DENSITY:
        return None
    low, high = sampling.origin, sampling.origin + sampling.unit * sampling.x[-1]
    quantum = 2.0 ** np.ceil(np.log2((high - low) / COVERING_PARTS))
    # A third off the multiples, since axes tend to end at round numbers.
    ends = quantum * (np.array([np.floor(low / quantum - 1 / 3), np.ceil(high / quantum - 1 / 3)]) + 1 / 3)
    places = np.linspace(ends[0], ends[1], WIDTH_PLACES)
    try:
        return even_grid(places, fwhm_at(places, calibration.response.fwhm), 2 * NODES_PER_FWHM, 0.0)
    except CalibrationError:  # the law of the width ends there
        return None


class Seeders:
    """Gives each axis a seeder that depends on that axis alone, and yet one factor to sweeps that differ a little."""

    def __init__(self, calibration: Calibration, factors: FactorCache, *, for_many_axes: bool) -> None:
        self._for_many_axes = for_many_axes
        self._calibration = calibration
        self._factors = factors
        self._shared: dict[tuple[float, ...], Seeder] = {}

    def for_axis(self, sampling: Sampling, tables: Tables) -> Seeder:
        if tables.period:
            return self._kept((tables.period,), lambda: tables)
        covering = _covering_axis(self._calibration, sampling, tables) if self._for_many_axes else None
        if covering is None:
            return _build(tables, self._factors)
        fwhm = fwhm_at(covering, self._calibration.response.fwhm)
        origin, unit = float(covering[0]), float(np.median(fwhm))
        seeder = self._kept(
            (origin, float(covering[-1])),
            lambda: make_tables(self._calibration, (covering - origin) / unit, fwhm / unit, origin, unit),
        )
        edges, centres, nodes = (
            (origin - sampling.origin + unit * places) / sampling.unit
            for places in (seeder.edges, seeder.centres, seeder.nodes)
        )
        return seeder._replace(edges=edges, centres=centres, nodes=nodes)

    def _kept(self, key: tuple[float, ...], tables: Callable[[], Tables]) -> Seeder:
        if key not in self._shared:
            if len(self._shared) == MAX_IN_MEMORY:
                del self._shared[next(iter(self._shared))]
            self._shared[key] = _build(tables(), self._factors)
        return self._shared[key]
