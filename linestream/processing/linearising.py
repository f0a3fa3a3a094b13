"""The second step of the path: gives a Fabry–Pérot trace its frequency axis."""

from dataclasses import replace

import msgspec
import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.scan import Scan, SweepHints, SweepState
from linestream.processing.corrections import clipping_level
from linestream.solver.calibration.axis import corrected, fwhm_at
from linestream.solver.calibration.schema import Calibration, Detector
from linestream.sweep.ambiguity import half_period_warning
from linestream.sweep.linearise import Scale, at_even_steps, find_sweep, linearise
from linestream.sweep.orders import FINESSE_RATIO
from linestream.sweep.periods import PERIOD_RATIO
from linestream.sweep.sweep import Sweep, SweepError

STORED_ERROR = 0.02  # of a period: a piezo's curve is taken to repeat this well from one sweep to another


def for_linearised(calibration: Calibration) -> Calibration:
    """Return the calibration under which the scans from `linearised` are solved."""
    if calibration.sweep is None:
        return calibration
    axis = msgspec.structs.replace(calibration.axis, correction=None, error=())
    detector = msgspec.structs.replace(calibration.detector, hot_pixels=())
    return msgspec.structs.replace(calibration, axis=axis, detector=detector, sweep=None)


def linearised(scan: Scan, calibration: Calibration | None = None) -> Scan:
    """Return a Fabry–Pérot trace against frequency, and any other scan as it is.

    A scan is such a trace if its source says so, or if the calibration has a [sweep] table. If its axis cannot be
    found, its `sweep.problem` says why.
    """
    state = scan.sweep or SweepState()
    if state.linearised:
        return scan
    if state.hints is None and calibration and calibration.sweep:
        return _by_calibration(scan, state, calibration)
    # A trace without hints is left to the calibration that is yet to be learned from it, which will have a [sweep].
    is_due = calibration and (state.sidebands or calibration.response.fsr) and scan.unit != state.unit
    if (state.fsr or state.sidebands) and (state.hints or is_due):
        return _by_hints(scan, state, state.hints or SweepHints(), calibration)
    return scan


def _by_hints(scan: Scan, state: SweepState, hints: SweepHints, calibration: Calibration | None) -> Scan:
    scale, trace = Scale(state.fsr, state.sidebands), _evenly_spaced(scan)
    period = hints.period and hints.period / float(trace.axis[1] - trace.axis[0])
    try:
        if hints.problem:
            raise SweepError(hints.problem)
        sweep = find_sweep(trace.values, scale, hints.step, period, hints.finesse, one_slope=state.one_slope)
    except (SweepError, np.linalg.LinAlgError) as error:
        return _without_samples(replace(scan, unit=state.unit, sweep=replace(state, problem=str(error))), scale)
    if calibration and calibration.response.fsr and not (period or hints.finesse or sweep.warning):
        sweep = sweep._replace(warning=half_period_warning(sweep, _finesse(calibration, scale)))
    origin = trace.axis.mean() if hints.origin is None else hints.origin
    zero = float(np.interp(origin, trace.axis, sweep.orders))
    return _on_frequency_axis(replace(trace, unit=state.unit), state, sweep, scale, zero, Detector())


def _by_calibration(scan: Scan, state: SweepState, calibration: Calibration) -> Scan:
    assert calibration.sweep
    scan = replace(scan, unit=calibration.axis.unit)
    scale, trace = Scale(calibration.response.fsr, calibration.sweep.sidebands), _evenly_spaced(scan)
    period = calibration.sweep.period / float(trace.axis[1] - trace.axis[0])
    try:
        # An axis that is nearly frequency already cannot turn.
        one_slope = state.one_slope or 1 / PERIOD_RATIO < calibration.sweep.period / scale.size < PERIOD_RATIO
        sweep = _search(trace.values, scale, period, calibration, one_slope)
    except (SweepError, np.linalg.LinAlgError) as error:
        return _by_stored_curve(replace(scan, sweep=replace(state, problem=str(error))), calibration, scale)
    # Zero frequency stays where the calibration put it on the ramp, so that drift shows as drift.
    correction = calibration.axis.correction
    anchor = np.clip([correction.centre if correction else 0.0], trace.axis[0], trace.axis[-1])
    zero = float((np.interp(anchor, trace.axis, sweep.orders) - corrected(anchor, correction) / scale.size)[0])
    return _on_frequency_axis(trace, state, sweep, scale, zero, calibration.detector)


def _evenly_spaced(scan: Scan) -> Scan:
    axis, values = at_even_steps(scan.axis, scan.values)
    sigma = None if scan.sigma is None else at_even_steps(scan.axis, scan.sigma)[1]
    return replace(scan, axis=axis, values=values, sigma=sigma)


def _search(values: Array, scale: Scale, period: float, calibration: Calibration, one_slope: bool) -> Sweep:
    """Find the sweep at the calibration's `period` in samples or, if the ramp has been changed since, at any."""
    # No peak is narrower than the cavity makes it, so a higher finesse means that two orders were taken for one.
    highest = FINESSE_RATIO * _finesse(calibration, scale)
    try:
        sweep = find_sweep(values, scale, period=period, one_slope=one_slope)
        if sweep.finesse < highest:
            return sweep
    except SweepError:
        pass
    sweep = find_sweep(values, scale, one_slope=one_slope)
    if len(sweep.pairs) < 2 and not 1 / PERIOD_RATIO < sweep.period / period < PERIOD_RATIO:
        raise SweepError("two like peaks lie at another distance than in the calibration, and may be two modes")
    return sweep


def _finesse(calibration: Calibration, scale: Scale) -> float:
    return scale.size / float(fwhm_at(np.zeros(1), calibration.response.fwhm)[0])


def _on_frequency_axis(
    trace: Scan, state: SweepState, sweep: Sweep, scale: Scale, zero: float, detector: Detector
) -> Scan:
    falling = bool(state.hints and state.hints.falling)
    found = linearise(trace.values, sweep, scale, zero, clipping_level(trace, detector), falling=falling)
    finesse = float(sweep.finesse) if scale.fsr else None
    return replace(
        trace.part(sweep.trusted),
        axis=found.axis,
        values=found.values,
        flags=(*trace.flags, *found.flags),
        axis_error=found.error,
        sweep=replace(state, sigma=float(sweep.sigma * scale.size), finesse=finesse, warning=sweep.warning),
    )


def _by_stored_curve(scan: Scan, calibration: Calibration, scale: Scale) -> Scan:
    """Put the trace on the axis of the calibration's own sweep, if it lies within that."""
    correction = calibration.axis.correction
    if not correction or np.abs(scan.axis - correction.centre).max() > correction.scale * (1 + 1 / scan.axis.size):
        return _without_samples(scan, scale)
    floor = STORED_ERROR * scale.size
    error = tuple((at, float(np.hypot(sigma, floor))) for at, sigma in calibration.axis.error or ((0.0, 0.0),))
    return replace(
        scan, axis=corrected(scan.axis, correction), flags=(*scan.flags, "imprecise_sweep"), axis_error=error
    )


def _without_samples(scan: Scan, scale: Scale) -> Scan:
    """Any lines found on a guessed axis would have wrong frequencies, so the solver is given no samples."""
    axis, nothing = scale.blank()
    return replace(scan, axis=axis, values=nothing, sigma=None, flags=(*scan.flags, "uncalibrated_sweep"))
