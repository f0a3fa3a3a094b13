"""Holds what calibrate found, for the calibration file, the report and the plot."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.calibrate.scans.peaks import Verdict
from linestream.solver.calibration.schema import Calibration, Response

Curve = Callable[[Array], Array]  # a line shape of the offset in FWHM, with a peak of 1
MAX_STRETCH = 0.02  # of an axis that was in wavelengths already
CURVE_OFFSETS = np.linspace(-3, 3, 241)  # FWHM


@dataclass(frozen=True, eq=False)
class LineFit:
    """One line against the calibration, on the scan's own axis (for a Fabry-Pérot, `fwhm` is in the unit of the FSR).

    Attributes:
        fwhm: of this line alone.
        offsets: (samples,) from the line, in FWHM.
        data, model: (samples,) above the background, as a share of the peak.
        curve: the model at CURVE_OFFSETS.
    """

    position: float
    fwhm: float
    used: bool
    offsets: Array
    data: Array
    model: Array
    curve: Array


@dataclass(frozen=True, eq=False)
class MeasuredResponse:
    """A response on the scan's own axis, not yet rounded, and its evidence as Findings describes it."""

    response: Response
    lines: list[LineFit]
    errors: dict[str, float]
    samples_per_fwhm: float
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class AxisFit:
    """(lines,) where the lines were seen, and where they belong."""

    seen: Array
    true: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """A calibration and the evidence for it.

    Attributes:
        spectra: axis and mean values of each distinct exposure.
        peaks: the position of every peak, and what became of it.
        errors: for each shape tried, its rms error on lines left out of the fit, as a share of the peak; empty
            if the lines are too few for that.
        span: the part of the corrected axis that the lines cover.
        warnings: what the user should know before trusting the calibration.
    """

    calibration: Calibration
    spectra: list[tuple[Array, Array]]
    peaks: list[tuple[float, Verdict]]
    lines: list[LineFit]
    errors: dict[str, float]
    span: tuple[float, float]
    samples_per_fwhm: float
    axis_fit: AxisFit | None = None
    warnings: list[str] = field(default_factory=list)
