"""The stage after the solver, which keeps no memory itself: tracks, the hold on the axis, names, watches and alarms."""

from typing import Any, NamedTuple

import numpy as np

from linestream.daemon.config import Questions
from linestream.daemon.health import Warnings
from linestream.identity.alarms import Alarms
from linestream.identity.axis_hold import AxisHold
from linestream.identity.fields import Reading
from linestream.identity.names import Namer
from linestream.identity.survey import Survey
from linestream.identity.tracks import Tracker
from linestream.identity.watches import Watches
from linestream.solver.axis import fwhm_at, shifted
from linestream.solver.calibration import Axis, Calibration, CalibrationError
from linestream.solver.photometry import Photometer
from linestream.solver.result import Result


class Described(NamedTuple):
    """The result on the axis as it is held, and its map with all that this stage adds."""

    result: Result
    keys: dict[str, Any]


class Identifier:
    """The solver's thread calls `describe`. Another may replace `questions`."""

    def __init__(self, questions: Questions, warnings: Warnings) -> None:
        self.questions = questions
        self._warnings = warnings
        self._tracker = Tracker()
        self._photometer = Photometer()
        self._alarms = Alarms()
        self._namer: Namer | None = None
        self._watches = Watches(())
        self._hold = AxisHold(())
        self._in_use: Questions | None = None
        self._unit: str | None = None
        self._axis: Axis | None = None

    def describe(self, result: Result, calibration: Calibration, unit: str) -> Described:
        """For each scan of a series in turn."""
        questions = self.questions
        if questions is not self._in_use or unit != self._unit or calibration.axis is not self._axis:
            self._set_up(questions, unit, calibration.axis)
        widths = _widths(result, calibration)
        tracks = self._tracker.follow(result.lines, widths, calibration.response.fsr)
        shift = None
        if self._hold.anchors:
            shift = self._hold.shift(Survey(result, widths, tracks, calibration, self._photometer))
            result, order = shifted(result, shift, calibration.response.fsr)
            if order:
                widths, tracks = [widths[index] for index in order], [tracks[index] for index in order]
        keys = result.as_dict()
        for line, track in zip(keys["lines"], tracks, strict=True):
            line["track"] = track
        if self._namer:
            for line, name in zip(keys["lines"], self._namer.name(result.lines, widths), strict=True):
                line["name"] = name
        watched = {}
        if questions.watching.watches:
            watched = self._read_watches(Survey(result, widths, tracks, calibration, self._photometer))
        keys |= {"watched": watched, **self._alarms.judge(questions.watching.alarms, watched)}
        keys["axis_shift"] = shift.distance if shift else None
        return Described(result, keys)

    def _read_watches(self, survey: Survey) -> dict[str, Reading]:
        try:
            return self._watches.read(survey)
        except (ArithmeticError, ValueError, MemoryError) as error:  # No scan may end the service.
            self._warnings.note("watches", f"the watches could not be read in a scan: {type(error).__name__}: {error}")
            return self._watches.unmeasured()

    def _set_up(self, questions: Questions, unit: str, axis: Axis) -> None:
        if unit != self._unit:
            self._tracker.forget()
        hold = AxisHold(questions.watching.watches)
        if (hold.anchors, unit, axis) != (self._hold.anchors, self._unit, self._axis):
            self._hold = hold
        self._in_use, self._unit, self._axis = questions, unit, axis
        self._watches = Watches(questions.watching.watches)
        self._namer = None
        try:
            self._namer = questions.naming.namer(unit, axis.medium) if questions.naming else None
            self._warnings.clear("names")
        except ValueError as error:
            self._warnings.set("names", f"lines cannot be named: {error}")


def _widths(result: Result, calibration: Calibration) -> list[float]:
    """The instrument's FWHM at each line."""
    if result._model:
        return result._model.widths()
    response = calibration.response
    try:
        return list(fwhm_at(np.array([line.position for line in result.lines]), response.fwhm).tolist())
    except CalibrationError:  # Positions that count from a reference may lie where the width's law does not hold.
        return [response.gain * line.intensity / (abs(line.height) or 1) for line in result.lines]
