# Compiled by Cython.
"""Raises and clears alarms on the readings of watches."""

from collections.abc import Sequence
from typing import Any

from linestream.tracking.fields import HOP, MAIN_FIELD, UNMEASURED, Reading
from linestream.tracking.tables import STATES, AlarmTable
from linestream.tracking.tracked import AlarmEvent


class Alarms:
    """All alarms begin cleared."""

    _raised: dict[str, AlarmTable]
    _names: tuple[str, ...]  # of those, in the tables' order
    _streaks: dict[AlarmTable, int]  # scans in a row that speak against the present state
    _tables: Sequence[AlarmTable]

    def __init__(self) -> None:
        self._raised, self._names, self._streaks, self._tables = {}, (), {}, ()

    def judge(
        self, tables: Sequence[AlarmTable], watched: dict[str, Reading]
    ) -> tuple[tuple[str, ...], tuple[AlarmEvent, ...]]:
        """Return the alarms that are raised, and the changes. If the tables are new, a state goes with its name."""
        is_new = tables is not self._tables
        events = self._adopt(tables) if is_new else []
        for alarm in tables:
            reading = watched[alarm.watch]
            if UNMEASURED in reading["flags"]:
                continue
            holds: bool = _holds(alarm, reading)
            streak: int = self._streaks.pop(alarm, 0) + 1 if self._streaks else 1
            # A hop lasts for one scan, so each raises its alarm at once, even if that still stands.
            if not (holds and alarm.when == HOP):
                if holds == (alarm.name in self._raised):
                    continue
                if streak < alarm.scans:
                    self._streaks[alarm] = streak
                    continue
            if holds:
                self._raised[alarm.name] = alarm
            else:
                del self._raised[alarm.name]
            field = "hops" if alarm.when == HOP else MAIN_FIELD[reading["kind"]] if alarm.when in STATES else alarm.when
            events.append(AlarmEvent(alarm.name, holds, alarm.watch, alarm.when, reading[field]))
        if events or is_new:
            self._names = tuple([alarm.name for alarm in tables if alarm.name in self._raised])
        return self._names, tuple(events)

    def _adopt(self, tables: Sequence[AlarmTable]) -> list[AlarmEvent]:
        """Return the clearing of those that are gone, which nobody would otherwise hear of."""
        self._tables = tables
        self._streaks = {alarm: streak for alarm, streak in self._streaks.items() if alarm in tables}
        names = {alarm.name for alarm in tables}
        gone = [self._raised.pop(name) for name in list(self._raised) if name not in names]
        return [AlarmEvent(alarm.name, False, alarm.watch, alarm.when, None) for alarm in gone]


def _holds(alarm: AlarmTable, reading: Reading) -> Any:
    if (when := alarm.when) in ("detected", "missing"):
        return reading["detected"] == (when == "detected")
    if when == HOP:
        return HOP in reading["flags"]
    if (value := reading[when]) is None:
        return False
    return bool((alarm.above is not None and value > alarm.above) or (alarm.below is not None and value < alarm.below))
