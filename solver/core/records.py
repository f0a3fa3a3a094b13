"""The core's plain records. Compiled, each is a C struct, so a copy taken from an array is never written to."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.primitives import Vector

# The kinds of component. A narrow line has the instrument's shape, and a broad one a width of its own.
NARROW: Final = 0
BROAD: Final = 1
SPIKE: Final = 2
STEP: Final = 3

# A component's parameters, in the order of its columns in the Jacobian. It has the first `parameters` of them.
AREA: Final = 0
POSITION: Final = 1
LOG_WIDTH: Final = 2
WINGS: Final = 3
SKEW: Final = 4
MAX_PARAMETERS: Final = 5


class Normal:
    """A normal distribution."""

    mean: float
    variance: float


class Component:
    """A line, a spike, or a step in the background."""

    kind: int
    parameters: int
    area: float  # of a spike or a step, its height
    position: float
    log_width: float  # the logarithm of the whole width over `fwhm`
    wings: float  # the Lorentzian share: of a narrow line's area, or of a broad line's own profile
    skew: float

    sample: int  # the nearest one; of a step, the first after it
    fwhm: float  # as calibrated there
    extra_error: float  # the error of shape that other lines cannot vouch for, in tolerances
    usual_log_width: Normal  # what a narrow line at this place may have
    usual_wings: Normal
    usual_skew: Normal

    # From the last fit of the whole scan
    information: float  # the χ² that it explains while all else stands still
    area_variance: float
    position_variance: float
    log_width_variance: float
    wings_variance: float
    skew_variance: float
    row: int  # of its first parameter in the normal equations

    # In a series of scans
    scans: int  # in which it has been fitted as the same kind of line
    significance: float  # in sigmas: the running mean over those scans, and the latest
    significance_now: float
    weighed_area: float  # when the samples' weights were last set

    width: float  # these two as last evaluated
    shape_cost: float
    damping: float
    pinned: int  # a bit for each parameter that the last step took to a bound
    seeded: bool  # a step that the samples showed before any fit
    rival_area: float  # the most by which a reading that fits nearly as well changes its area and its position
    rival_shift: float
    unresolved: bool  # one broad line would do about as well as this one and its neighbour


class Block:
    """A component's columns of the Jacobian, which cover the same samples."""

    low: int
    high: int
    start: int  # where the first column's values begin; the others follow it
    columns: int
    row: int  # of the first column in the normal equations
    interval: int  # the background's, at its last sample


class Site:
    """A place at which the search tries its moves."""

    position: float
    width: float
    misfit: float  # the most by which a new component could lower the objective there; 0 if none is wanted
    weakness: float  # if not 0, the line there may be one too many


class Peak:
    """A maximum that the samples show before any fit."""

    position: float
    width: float  # at half its height
    height: float  # over the higher of its two bases, which is its prominence
    left: float  # the positions of those bases
    right: float
    reach: float  # half the length over which the samples were averaged to find it
    distinct: bool  # it is more than the peaks of finer scales, smoothed


class Report:
    """The figures of one line, in the scan's own units."""

    position: float
    position_sigma: float
    intensity: float
    intensity_sigma: float
    flags: int
    height: float
    snr: float
    background: float
    extra_width: float
    position_noise: float
    intensity_noise: float
    extra_width_sigma: float
    width: float
    width_sigma: float


Normals = Vector[Normal]
Components = Vector[Component]
Blocks = Vector[Block]
Sites = Vector[Site]
Peaks = Vector[Peak]
Reports = Vector[Report]


def _dtype(record: type) -> np.dtype[Any]:
    scalars: dict[type, type] = {int: np.intp, float: np.float64, bool: np.intc}
    fields = [(name, scalars.get(kind) or _dtype(kind)) for name, kind in record.__annotations__.items()]
    return np.dtype(fields, align=True)


_DTYPES = {record.__name__: _dtype(record) for record in (Normal, Component, Block, Site, Peak, Report)}


def array_of(record: str, count: int) -> Any:
    """`count` zeroed records of the class with this name."""
    return np.zeros(count, _DTYPES[record])
