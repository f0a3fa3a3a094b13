"""Defines what tracking makes of one scan's result."""

from typing import Any

import msgspec

from linestream.solver.line import Line
from linestream.solver.result import Result
from linestream.tracking.fields import Reading


class TrackedLine(Line, frozen=True, gc=False):
    """It is a `Line` that says which line it is.

    Attributes:
        track: stays with the line throughout the run.
        name: of the known line that it matches, or several joined by " or "; None if there is none.
    """

    track: int | None = None
    name: str | None = None


class AlarmEvent(msgspec.Struct, frozen=True):
    """An alarm was raised or cleared.

    Attributes:
        alarm, watch, when: as in the alarm's table of the config.
        value: of the field that `when` names, or else of the watch's main one. None if it has none.
    """

    alarm: str
    raised: bool
    watch: str
    when: str
    value: float | None


class TrackedResult(msgspec.Struct, frozen=True):
    """Holds a result with its tracks, names, watches and alarms.

    Attributes:
        result: the solver's result, on the axis as it is held. Its lines are `lines`.
        watched: the reading of each watch, by its name.
        alarms: the names of those that are raised.
        events: what this scan changed among the alarms.
        axis_shift: what has been added to all positions to hold the axis; None if no watch holds it.
    """

    result: Result
    lines: tuple[TrackedLine, ...]
    watched: dict[str, Reading]
    alarms: tuple[str, ...]
    events: tuple[AlarmEvent, ...]
    axis_shift: float | None

    def as_dict(self) -> dict[str, Any]:
        """Return the map that `--format jsonl` prints and the stream carries."""
        return self.result.as_dict() | {
            "watched": self.watched,
            "alarms": list(self.alarms),
            "events": [msgspec.structs.asdict(event) for event in self.events],
            "axis_shift": self.axis_shift,
        }
