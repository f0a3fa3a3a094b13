# Compiled by Cython.
"""The stage after the solver numbers the lines, holds the axis, names the lines, and reads watches and alarms."""

from collections.abc import Callable, Mapping
from typing import Any, Final

import numpy as np

from linestream.solver.calibration.axis import fwhm_at
from linestream.solver.calibration.schema import Axis, Calibration, CalibrationError
from linestream.solver.photometry.photometer import Photometer
from linestream.solver.refit.refit import refit
from linestream.solver.result import Result
from linestream.tracking.alarms import Alarms
from linestream.tracking.axis_hold import AxisHold
from linestream.tracking.config import AnalysisConfig
from linestream.tracking.fields import Reading, unmeasured
from linestream.tracking.line_table import LineTable
from linestream.tracking.names import Namer
from linestream.tracking.readings import Readings
from linestream.tracking.tables import Watching
from linestream.tracking.tracked import TrackedResult
from linestream.tracking.tracks import Tracks
from linestream.tracking.watches import Watches

# An axis without a unit is taken to be in nm, unless it starts below this.
MIN_UNSTATED_NM: Final = 100.0
_NEEDS_FOCUS = 'uses a line\'s own width, which needs focus = "fixed" under [solver] in the calibration'


class LineTracker:
    """Follows one series of scans. One thread calls `track`, and another may replace `config`.

    `warn` gets the code of a warning with its sentence, or with None once the warning no longer stands.
    """

    config: AnalysisConfig
    _warn: Callable[[str, str | None], None]
    _photometer: Photometer
    _table: LineTable
    _tracks: Tracks
    _alarms: Alarms
    _hold: AxisHold
    _watches: Watches
    _namer: Namer | None
    _has_failed: bool
    _in_use: AnalysisConfig | None
    _calibration: Calibration | None
    _axis: tuple[str | None, Axis | None, str | None, bool]  # as given to `_set_up`

    def __init__(self, config: AnalysisConfig, warn: Callable[[str, str | None], None] = lambda *_: None) -> None:
        self.config, self._warn, self._has_failed = config, warn, False
        self._photometer, self._table, self._tracks, self._alarms = Photometer(), LineTable(), Tracks(), Alarms()
        self._hold, self._watches = AxisHold(()), Watches(Watching())
        self._namer, self._in_use, self._calibration, self._axis = None, None, None, (None, None, None, False)

    def track(
        self, result: Result, calibration: Calibration, unit: str, settings: Mapping[str, object], medium: str | None
    ) -> TrackedResult:
        """Take the next scan's result. `settings` and `medium` are the scan's own."""
        self._follow_config(calibration, unit, medium, result)
        if known := self._watches.known:
            shifted = [line._replace(position=line.position - self._hold.distance) for line in known]
            result = refit(result, calibration, shifted)
        table, hold, flags, axis, shift = self._table, self._hold, result.flags, result.axis, None
        self._read(result, calibration)
        tracks = self._tracks.follow(table)
        if hold.anchors:
            anchors, shift = hold.follow(result.lines, table, tracks), hold.distance
            if table.period:  # Lines may have crossed the end of an order.
                order = np.argsort([table.folded(line.position + shift) for line in result.lines]).tolist()
                result, tracks = result.reordered(order), [tracks[k] for k in order]
                anchors = [order.index(k) for k in anchors]
                self._read(result, calibration)
            table.shift(shift, hold.sigma, hold.noise, hold.misfit, set(anchors))
            flags = flags if anchors else (*flags, "axis_not_held")
            axis = None if axis is None else axis + shift
        lines = table.tracked(tracks, self._names())
        scan = Readings(result, lines, table, hold.distance, calibration, self._photometer)
        watched = self._read_watches(scan, settings)
        alarms, events = self._alarms.judge(self._watches.watching.alarms, watched)
        held = object.__new__(Result)  # This is `dataclasses.replace`, at a fifth of its cost.
        vars(held).update(vars(result), lines=lines, flags=flags, axis=axis)
        return TrackedResult(held, lines, watched, alarms, events, shift)

    def _names(self) -> list[str | None]:
        if not self._namer:
            return [None] * self._table.count
        warning, names = self._namer.warning, self._namer.name(self._table)
        if self._namer.warning != warning:
            self._warn("names", self._namer.warning)
        return names

    def _read(self, result: Result, calibration: Calibration) -> Any:
        """Fill the table with the lines, and the instrument's FWHM at each."""
        lines, response = result.lines, calibration.response
        self._table.read(lines, response.fsr or 0.0)
        if not self._photometer.read_widths(result, self._table.width):
            widths = np.asarray(self._table.width)
            try:
                widths[:] = fwhm_at(np.array([line.position for line in lines]), response.fwhm)
            except CalibrationError:  # Positions that count from a reference may lie where the law does not hold.
                widths[:] = [response.gain * line.intensity / (abs(line.height) or 1) for line in lines]

    def _read_watches(self, scan: Readings, settings: Mapping[str, object]) -> dict[str, Reading]:
        try:
            watched = self._watches.read(scan, settings)
        except (ArithmeticError, ValueError, MemoryError) as error:  # No scan may end the service.
            self._has_failed = True
            self._warn("watches", f"the watches could not be read in a scan: {type(error).__name__}: {error}")
            return {watch.name: unmeasured(watch.kind) for watch in self._watches.watching.watches}
        if self._has_failed:
            self._has_failed = False
            self._warn("watches", None)
        return watched

    def _follow_config(self, calibration: Calibration, unit: str, medium: str | None, result: Result) -> Any:
        config, is_pixels = self.config, self._axis[3]
        if config is not self._in_use or calibration is not self._calibration:
            self._calibration, users = calibration, config.watching.using_own_widths()
            is_in_vain = users and calibration.solver.focus != "fixed"
            self._warn("widths", f"{users[0]!r} {_NEEDS_FOCUS}" if is_in_vain else None)
        if result.axis is not None:
            is_pixels = not unit and min(result.axis[0], result.axis[len(result.axis) - 1]) < MIN_UNSTATED_NM
        axis = unit, calibration.axis, calibration.axis.medium or medium, is_pixels
        if config is not self._in_use or axis != self._axis:
            self._set_up(config, unit, axis[1], axis[2], is_pixels)

    def _set_up(self, config: AnalysisConfig, unit: str, axis: Axis, medium: str | None, is_pixels: bool) -> Any:
        is_same_unit = unit == self._axis[0]
        if not is_same_unit:
            self._tracks.forget()
        hold = AxisHold(config.watching.watches)
        if hold.anchors != self._hold.anchors or (unit, axis) != self._axis[:2]:
            self._hold = hold
        self._watches = Watches(config.watching, self._watches if is_same_unit else None)
        self._in_use, self._axis, self._namer = config, (unit, axis, medium, is_pixels), None
        try:
            self._namer = config.naming.namer("pixels" if is_pixels else unit, medium) if config.naming else None
            self._warn("names", None)
        except ValueError as error:
            self._warn("names", f"lines cannot be named: {error}")
