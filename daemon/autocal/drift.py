"""Looks, in microseconds, for signs that a scan departs from the calibration though its fit may look good."""

import math
from collections.abc import Set

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linestream.base.arrays import Array
from linestream.drivers.scan import Scan
from linestream.processing.scan_solver import Solved
from linestream.signal.filters import running_mean
from linestream.signal.noise import difference_noise, local_noise
from linestream.solver.calibration.axis import fwhm_at
from linestream.solver.line import Line
from linestream.solver.result import Result

MAX_WIDTH_RATIO = 1.25  # Beyond this, the solver's own fit of the width no longer stands in for a calibration.
CLEAR_SIGMAS, FAINT_SIGMAS = 10.0, 4.0
MAX_RESIDUAL = 0.5  # This share of the tallest line is more than any error of shape leaves.
MIN_SAMPLES = 8
BRIGHT_SNR = 20.0  # From here on, a line shows its width to a tenth.
MIN_BRIGHT, MAX_BRIGHT = 5, 16
MISSHAPEN_SHARE = 0.4  # Under a good calibration, blends and bands are a smaller share of the bright lines.
SPLIT_FLAGS = frozenset({"poor_fit", "unresolved"})
# Between scans of one source, a continuum changes by less than the first share, and a line by less than the second.
CONTINUUM_CHANGE, LINE_CHANGE = 0.02, 0.3
MAX_EXAMPLES = 8


def departs(values: Array, result: Result) -> bool:
    """Tell whether the lines have another width than calibrated, or the tallest were missed."""
    if result.fit is None:
        return False
    if "shape_mismatch" in result.flags or abs(math.log(result.width_ratio)) > math.log(MAX_WIDTH_RATIO):
        return True
    # Where the focus is lost, some lines pass for broad and others split. A sample's own bands do not split.
    if looks_wider(result) and min(_count(result, SPLIT_FLAGS), _count(result, {"broad"})) > 1:
        return True
    return _misses_tallest(values - result.fit, result)


def refutes(solved: Solved) -> bool:
    """Tell whether a scan shows that the calibration is too wide, or of another instrument, so that lines are lost."""
    result = solved.result
    if result.fit is None or result.axis is None:
        return "calibration_mismatch" in result.flags
    residual = np.nan_to_num(solved.shown.values - result.fit, posinf=0, neginf=0)
    if result.width_ratio < 1 / MAX_WIDTH_RATIO or _misses_tallest(residual, result):
        return True
    # No source can make a peak that is much narrower than the instrument's shape.
    middle = result.axis.size // 2
    fwhm = fwhm_at(result.axis[middle : middle + 1], solved.calibration.content.response.fwhm)[0]
    samples = int(min(fwhm / abs(result.axis[middle] - result.axis[middle - 1]), middle))
    if samples < MIN_SAMPLES or "saturated" in result.flags:
        return False
    return shows_peak(residual - running_mean(residual, samples // 2), CONTINUUM_CHANGE * _tallest(result))


def looks_wider(result: Result) -> bool:
    """Tell whether many bright lines are broad or split. That is worth a trial, though the sample may be the cause."""
    bright = len(_brightest(result))
    return bright >= MIN_BRIGHT and _count(result, SPLIT_FLAGS | {"broad"}) >= MISSHAPEN_SHARE * bright


def resembles(scan: Scan, example: Scan) -> bool:
    """Tell whether a scan shows the same source as an example, about as bright, and no new line."""
    if scan.axis.shape != example.axis.shape or scan.unit != example.unit:
        return False
    present = np.isfinite(scan.values) & np.isfinite(example.values)
    step = abs(scan.axis[-1] - scan.axis[0]) / scan.axis.size
    if present.sum() < MIN_SAMPLES or np.abs(scan.axis - example.axis).max() > step:
        return False
    values, known = (each[present] - each[present].mean() for each in (scan.values, example.values))
    if not (power := known @ known) or not 0.5 < (scale := values @ known / power) < 2:
        return False
    known = scale * known
    local_range = np.ptp(sliding_window_view(np.pad(known, 3, "edge"), 7), axis=1)
    excess = np.abs(values - known) - CONTINUUM_CHANGE * (known - known.min()) - LINE_CHANGE * local_range
    return _highest_pair(excess - FAINT_SIGMAS * local_noise(values - known)) < 0


def shows_signal(values: Array) -> bool:
    """Tell whether there may be a line, however faint. A continuum passes too; only calibrating tells them apart."""
    return shows_peak(values, sigmas=FAINT_SIGMAS) or shows_peak(-values)


def shows_peak(values: Array, min_height: float = 0.0, sigmas: float = CLEAR_SIGMAS) -> bool:
    """Tell whether two samples in a row, unlike a spike, rise above `min_height` and the noise."""
    values = values[np.isfinite(values)]
    if values.size < MIN_SAMPLES or (top := _highest_pair(values)) < (min_height or -math.inf):
        return False
    return top - float(np.median(values)) > max(sigmas * difference_noise(values), min_height)


def _misses_tallest(residual: Array, result: Result) -> bool:
    return "saturated" not in result.flags and shows_peak(np.abs(residual), MAX_RESIDUAL * _tallest(result))


def _highest_pair(values: Array) -> float:
    return float(np.minimum(values[1:], values[:-1]).max())


def _tallest(result: Result) -> float:
    return max((abs(line.height) for line in result.lines), default=0.0)


def _brightest(result: Result) -> list[Line]:
    return sorted((line for line in result.lines if line.snr > BRIGHT_SNR), key=lambda line: -line.snr)[:MAX_BRIGHT]


def _count(result: Result, flags: Set[str]) -> int:
    return sum(not flags.isdisjoint(line.flags) for line in _brightest(result))
