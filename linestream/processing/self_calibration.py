"""Finds the calibration that scans give of themselves, when `solve` is given none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import msgspec
import numpy as np

from linestream.drivers.scan import Scan, SweepState
from linestream.processing.calibrating import calibrate
from linestream.processing.corrections import NO_CORRECTIONS, Corrections, correct
from linestream.processing.errors import RequestError
from linestream.signal.filters import filled, running_mean, running_median
from linestream.signal.peaks import POINTING_DOWN
from linestream.solver.calibrate.findings import Findings
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibration.schema import Detector

MAX_SCANS = 32
SAME_RANGE = 0.1  # of the axis, by which the ends of one instrument's scans may differ
Item = TypeVar("Item")


def spread(items: Sequence[Item], limit: int) -> list[Item]:
    """Return at most `limit` of the items, evenly spaced."""
    return list(items[:: -(-len(items) // limit)])


def check_one_instrument(scans: Sequence[Scan]) -> None:
    """Raise RequestError unless the scans, one from each file, cover about the same range."""
    low, high = scans[0].axis.min(), scans[0].axis.max()
    shifts = (max(abs(scan.axis.min() - low), abs(scan.axis.max() - high)) for scan in scans)
    if max(shifts) > SAME_RANGE * (high - low):
        raise RequestError("the axes differ, so solve the files apart, or give --calibration")


def self_calibrate(
    scans: Sequence[Scan],
    scale: SweepState | None = None,
    corrections: Corrections = NO_CORRECTIONS,
    absorption: bool = False,
    may_be_rough: bool = False,
) -> Findings:
    """Take the narrowest lines for the instrument's shape. Raises RequestError.

    The lines are dips if `absorption` says so, or if they point down after the division by a reference.
    With `may_be_rough`, one weak or wide peak will do if there is no better line.
    """
    scans = [correct(scan, corrections, Detector()) for scan in spread(scans, MAX_SCANS)]
    if corrections.reference is not None:
        absorption = not corrections.absorbance and (absorption or sum(map(_skew, scans)) < 0)
    if absorption:
        scans = [replace(scan, values=-scan.values, saturation=None) for scan in scans]
    findings = _measured(scans, scale, absorption, may_be_rough)
    calibration, change = findings.calibration, msgspec.structs.replace
    if absorption or corrections.reference is not None:  # What was measured of the detector is not in its counts.
        calibration = change(calibration, detector=Detector(), solver=change(calibration.solver, absorption=absorption))
    elif corrections.dark is not None:
        calibration = change(calibration, detector=change(calibration.detector, dark=0.0))
    return replace(findings, calibration=calibration)


def _measured(scans: Sequence[Scan], scale: SweepState | None, absorption: bool, may_be_rough: bool) -> Findings:
    try:
        return calibrate(scans, scale=scale)
    except LampError as error:
        if str(error).endswith(POINTING_DOWN) and not (scale or absorption):
            raise RequestError(f"{error}. For absorption lines, give --absorption") from error
        if may_be_rough and not scale:
            from linestream.solver.calibrate.lamp.rough import rough_calibration

            if findings := rough_calibration(scans[0].axis, scans[0].values, scans[0].unit):
                return findings
        advice = "Or give --calibration, so that the scans need not calibrate themselves"
        raise RequestError(f"{error}. {advice}") from error


def _skew(scan: Scan) -> float:
    """Return a number that is positive if the lines point up, since a line is sharper than the gap between two."""
    if scan.sigma is None or not (known := np.isfinite(scan.values) & (scan.sigma > 0)).any():
        return 0.0
    values, sigma = running_median(filled(scan.values), 3)[known], scan.sigma[known]
    sigma = running_mean(sigma, values.size // 8 | 1)  # or the noise on the lines themselves would decide
    lags = [lag for lag in (2, 4, 8, 16, 32, 64) if 8 * lag < values.size]
    peaks = [(2 * values[lag:-lag] - values[2 * lag :] - values[: -2 * lag]) / sigma[lag:-lag] for lag in lags]
    return sum(float(np.mean(each**3) / (np.mean(each**2) ** 1.5 or 1.0)) for each in peaks)
