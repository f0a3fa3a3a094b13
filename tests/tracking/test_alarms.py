import pytest

from linestream.tracking.alarms import Alarms
from linestream.tracking.fields import BLANKS, unmeasured
from linestream.tracking.tables import AlarmTable
from linestream.tracking.tracked import AlarmEvent

READINGS = {
    "x": BLANKS["line"] | {"detected": True, "intensity": 9.0, "position": 5.0},
    "X": BLANKS["line"] | {"detected": True, "intensity": 99.0, "position": 7.0},
    ".": BLANKS["line"] | {"intensity": 0.1},
    "?": unmeasured("line"),
}


def judged(alarms, tables, scans):
    return [alarms.judge(tables, {"w": READINGS[scan]}) for scan in scans]


@pytest.mark.parametrize(
    ("keys", "scans", "raised"),
    [
        ({"when": "detected", "scans": 3}, "xx.xxx..x...x", "_____######__"),
        ({"when": "missing"}, "x.x", "_#_"),
        ({"when": "missing", "scans": 2}, "??.?.???xx", "____#####_"),
        ({"when": "intensity", "above": 9}, "xX.", "_#_"),
        ({"when": "intensity", "below": 1, "above": 50}, "x.xX", "_#_#"),
        ({"when": "position", "above": 6}, "X?.x", "##__"),
    ],
)
def test_an_alarm_changes_after_so_many_scans_in_a_row(keys, scans, raised):
    results = judged(Alarms(), (AlarmTable("a", "w", **keys),), scans)
    assert "".join("#" if names == ("a",) else "_" for names, _ in results) == raised
    changes = [[now == "#"] * (now != before) for before, now in zip("_" + raised, raised, strict=False)]
    assert [[event.raised for event in events] for _, events in results] == changes


def test_a_reload_keeps_the_state_and_clears_what_it_removes():
    alarms, on, high = Alarms(), AlarmTable("on", "w", "detected"), AlarmTable("high", "w", "position", above=1)
    (first,) = judged(alarms, (on, high), "x")
    assert [(event.alarm, event.value) for event in first[1]] == [("on", 9), ("high", 5)]
    (second,) = judged(alarms, (AlarmTable("on", "w", "detected", scans=2),), "x")
    assert second == (("on",), (AlarmEvent("high", False, "w", "position", None),))
