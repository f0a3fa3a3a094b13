"""Turns a result into one flat row, with columns for each watch and each setting."""

from collections.abc import Mapping, Sequence
from typing import Any

from linestream.tracking.fields import TRAILING_FIELDS

# The keys that lead each row of a journal's tables.
RESULT_LABELS = ("instrument", "run", "sequence", "time", "calibration", "unit")


def wide_row(result: Mapping[str, Any], labels: Sequence[str]) -> dict[str, Any]:
    """`result` is a `lines` map, and `labels` those of its keys that lead the row."""
    row = {key: result.get(key) for key in labels}
    trailing: dict[str, Any] = {}
    for name, reading in result.get("watched", {}).items():
        for key, value in reading.items():
            if key != "kind":
                (trailing if key in TRAILING_FIELDS else row)[f"{name}.{key}"] = value
        row[f"{name}.flags"] = " ".join(reading["flags"])
    row["alarms"] = "; ".join(result.get("alarms", ()))
    row["axis_shift"] = result.get("axis_shift")
    row["line_count"] = len(result["lines"])
    row |= {key: result.get(key) for key in ("reduced_chi2", "width_ratio", "file")}
    row["scan_flags"] = " ".join(result["flags"])
    return row | {f"settings.{name}": value for name, value in result.get("settings", {}).items()} | trailing
