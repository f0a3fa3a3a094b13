"""The stage after the solver numbers the lines, holds the axis, names the lines, and reads watches and alarms."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import msgspec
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
from linestream.tracking.scan_lines import ScanLines
from linestream.tracking.tables import Watching
from linestream.tracking.tracked import TrackedResult
from linestream.tracking.tracks import Tracks
from linestream.tracking.watches import Watches

# An axis without a unit is taken to be in nm, unless it starts below this.
_MIN_UNSTATED_NM = 100.0
_NEEDS_FOCUS = 'uses a line\'s own width, which needs focus = "fixed" under [solver] in the calibration'


class LineTracker:
    """Follows one series of scans. One thread calls `track`, and another may replace `config`.

    `warn` gets the code of a warning with its sentence, or with None once the warning no longer stands.
    """

    def __init__(self, config: AnalysisConfig, warn: Callable[[str, str | None], None] = lambda *_: None) -> None:
        self.config = config
        self._warn = warn
        self._photometer = Photometer()
        self._table, self._tracks = LineTable(), Tracks()
        self._alarms = Alarms()
        self._hold = AxisHold(())
        self._watches = Watches(Watching())
        self._namer: Namer | None = None
        self._has_failed = False
        self._in_use: AnalysisConfig | None = None
        self._calibration: Calibration | None = None
        self._axis: tuple[str | None, Axis | None, str | None, bool] = None, None, None, False

    def track(
        self,
        result: Result,
        calibration: Calibration,
        unit: str = "",
        settings: Mapping[str, object] | None = None,
        medium: str | None = None,
    ) -> TrackedResult:
        """Take the next scan's result. `settings` and `medium` are the scan's own."""
        self._follow_config(calibration, unit, medium, result)
        if known := self._watches.known:
            shifted = [line._replace(position=line.position - self._hold.last_distance) for line in known]
            result = refit(result, calibration, shifted)
        widths, period = self._widths(result, calibration), calibration.response.fsr or 0.0
        table, flags, held_axis = self._table, result.flags, result.axis
        table.read(result.lines, widths, period)
        tracks = self._tracks.follow(table)
        shift = self._hold.shift(result.lines, table, tracks) if self._hold.anchors else None
        if shift:
            if period:  # Lines may have crossed the end of an order.
                order = np.argsort([table.folded(line.position + shift.distance) for line in result.lines]).tolist()
                result, widths, tracks = result.reordered(order), [widths[k] for k in order], [tracks[k] for k in order]
                shift = msgspec.structs.replace(shift, anchors=tuple(map(order.index, shift.anchors)))
                table.read(result.lines, widths, period)
            table.shift(shift)
            flags = flags if shift.anchors else (*flags, "axis_not_held")
            held_axis = None if held_axis is None else held_axis + shift.distance
        lines = table.tracked(tracks, self._names())
        scan = ScanLines(result, lines, table, shift.distance if shift else 0.0, calibration, self._photometer)
        watched = self._read_watches(scan, settings or {})
        alarms, events = self._alarms.judge(self._watches.alarms, watched)
        held = replace(result, lines=lines, flags=flags, axis=held_axis)
        return TrackedResult(held, lines, watched, alarms, events, shift.distance if shift else None)

    def _names(self) -> list[str | None]:
        if not self._namer:
            return [None] * self._table.count
        offset, names = self._namer.offset, self._namer.name(self._table)
        if self._namer.offset != offset:
            self._warn("names", self._namer.warning)
        return names

    def _widths(self, result: Result, calibration: Calibration) -> list[float]:
        """Return the instrument's FWHM at each line."""
        if (widths := self._photometer.widths(result)) is not None:
            return widths
        try:
            return list(fwhm_at(np.array([line.position for line in result.lines]), calibration.response.fwhm).tolist())
        except CalibrationError:  # Positions that count from a reference may lie where the width's law does not hold.
            return [calibration.response.gain * line.intensity / (abs(line.height) or 1) for line in result.lines]

    def _read_watches(self, scan: ScanLines, settings: Mapping[str, object]) -> dict[str, Reading]:
        try:
            watched = self._watches.read(scan, settings)
        except (ArithmeticError, ValueError, MemoryError) as error:  # No scan may end the service.
            self._has_failed = True
            self._warn("watches", f"the watches could not be read in a scan: {type(error).__name__}: {error}")
            return {watch.name: unmeasured(watch.kind) for watch in self._watches.tables}
        if self._has_failed:
            self._has_failed = False
            self._warn("watches", None)
        return watched

    def _follow_config(self, calibration: Calibration, unit: str, medium: str | None, result: Result) -> None:
        config, is_pixels = self.config, self._axis[-1]
        if config is not self._in_use or calibration is not self._calibration:
            self._calibration, users = calibration, config.watching.using_own_widths()
            is_in_vain = users and calibration.solver.focus != "fixed"
            self._warn("widths", f"{users[0]!r} {_NEEDS_FOCUS}" if is_in_vain else None)
        if result.axis is not None:
            is_pixels = not unit and min(result.axis[0], result.axis[-1]) < _MIN_UNSTATED_NM
        axis = unit, calibration.axis, calibration.axis.medium or medium, is_pixels
        if config is not self._in_use or axis != self._axis:
            self._set_up(config, *axis)

    def _set_up(self, config: AnalysisConfig, unit: str, axis: Axis, medium: str | None, is_pixels: bool) -> None:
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
