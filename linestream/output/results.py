"""Prints result maps, which are `Result.as_dict()` plus labels such as the file or the sequence number."""

import json
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from enum import StrEnum
from itertools import repeat
from typing import Any
from urllib.parse import urlencode

import msgspec

from linestream.base.rounding import with_sigma
from linestream.base.text import printable
from linestream.client.wide import wide_row
from linestream.output.csv_rows import csv_cell, csv_row, number_cells
from linestream.output.wide_table import LiveTable, print_as_one_table
from linestream.tracking.fields import summary_of

# The columns of `--format csv`, after a command's labels. Programs rely on their order, so new ones go at the end.
COLUMNS = (
    *("position", "position_sigma", "intensity", "intensity_sigma", "height", "snr", "background", "extra_width"),
    *("flags", "reduced_chi2", "scan_flags", "position_noise", "intensity_noise", "extra_width_sigma", "width_ratio"),
    *("file", "time_synchronised", "settings", "track", "name", "scan_file", "dark_file"),
    *("width", "width_sigma", "reference_file"),
    *("lorentz_width", "lorentz_width_sigma", "gauss_width", "gauss_width_sigma"),
)
DAEMON_COLUMNS = ("file", "time_synchronised", "settings")
SAVED_SCAN_COLUMNS = ("scan_file", "dark_file", "reference_file")
_SCAN_COLUMNS = {"reduced_chi2", "width_ratio", *DAEMON_COLUMNS, *SAVED_SCAN_COLUMNS}
_EVENT_KEYS = ("alarm", "raised", "watch", "when", "value")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    jsonl = "jsonl"
    wide = "wide"


class ResultPrinter:
    """Writes each result to standard output as it comes.

    `labels` are the keys that tell results apart: they lead each CSV row and head each table. JSON has every key.
    `without` names the columns that the command has nothing for. With `only_events`, it writes just those.
    """

    def __init__(
        self,
        form: Format,
        labels: Sequence[str],
        without: Collection[str] = SAVED_SCAN_COLUMNS,
        only_events: bool = False,
    ) -> None:
        self._form, self._labels, self._only_events = form, labels, only_events
        self._columns = _EVENT_KEYS if only_events else [column for column in COLUMNS if column not in without]
        self._wide = LiveTable()
        if form is Format.wide and only_events:
            self._form = Format.csv
        if self._form is Format.csv:
            sys.stdout.write(csv_row([*labels, *self._columns]))

    def print(self, result: Mapping[str, Any]) -> None:
        labels = {key: result.get(key, "") for key in self._labels}
        if self._only_events:
            sys.stdout.writelines(self._event(event, labels) for event in result.get("events", ()))
        elif self._form is Format.jsonl:
            print(_json(result))
        elif self._form is Format.csv:
            sys.stdout.write(_csv(result, labels, self._columns))
        elif self._form is Format.wide:
            self._wide.print(self._wide_row(result))
        else:
            print(as_table(result, labels | ({"file": result["file"]} if result.get("file") else {})))
        sys.stdout.flush()

    def print_all(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Print them as `print` would, except that wide rows wait, so as to make one table."""
        if self._form is Format.wide:
            print_as_one_table(map(self._wide_row, results))
        else:
            for result in results:
                self.print(result)

    def _wide_row(self, result: Mapping[str, Any]) -> dict[str, Any]:
        return wide_row(result, self._labels) | {key: result[key] for key in SAVED_SCAN_COLUMNS if key in result}

    def _event(self, event: dict[str, Any], labels: dict[str, Any]) -> str:
        if self._form is Format.jsonl:
            return json.dumps(labels | event) + "\n"
        if self._form is Format.table:
            return printable(f"{_title(labels)}: {_sentence(event)}") + "\n"
        return csv_row([*labels.values(), *(event[key] for key in _EVENT_KEYS)])


def _json(result: Mapping[str, Any]) -> str:
    """Return ASCII, as `json.dumps` does. That is slow with numbers, so msgspec writes the lines if it can."""
    lines = msgspec.json.format(msgspec.json.encode(result["lines"]), indent=0)
    if not lines.isascii():
        return json.dumps(result)
    others = json.dumps({key: value for key, value in result.items() if key != "lines"})
    return f'{others[:-1]}, "lines": {lines.decode()}}}'


def _csv(result: Mapping[str, Any], labels: Mapping[str, Any], columns: Sequence[str]) -> str:
    # A scan without lines still gets a row, so that it cannot be mistaken for a scan that was lost.
    lines = result["lines"] or [{}]
    cells: list[Iterable[str]] = [repeat(csv_row(labels.values())[:-1])]
    for column in columns:
        if column == "scan_flags":
            cells.append(repeat(csv_cell(" ".join(result["flags"]))))
        elif column in _SCAN_COLUMNS:
            value = result.get(column)
            # A map is written as in a URL, without the commas on which readers such as NumPy's would split it.
            cells.append(repeat(csv_cell(urlencode(value) if isinstance(value, dict) else value)))
        elif column == "flags":
            cells.append([csv_cell(" ".join(line.get("flags", ()))) for line in lines])
        elif column == "name":
            cells.append([csv_cell(line.get("name")) for line in lines])
        else:
            cells.append(number_cells([line.get(column) for line in lines]))
    return "\n".join(map(",".join, zip(*cells, strict=False))) + "\n"


def as_table(result: Mapping[str, Any], labels: Mapping[str, Any]) -> str:
    """Return a result as text for people, with each value rounded at its error."""
    lines, title = result["lines"], _title(labels)
    summary = [f"{len(lines)} line{'s' * (len(lines) != 1)}", f"reduced chi2 {result['reduced_chi2']:.2f}"]
    summary += [f"{1e3 * result['solve_seconds']:.2f} ms", *result["flags"]]
    text = [f"{title}: " * bool(title) + ", ".join(summary)]
    if lines:
        unit = f" ({printable(result['unit'])})" if result.get("unit") else ""
        rows = [
            (f"position{unit}", "sigma", "intensity", "sigma", "width", "sigma", "snr", "flags"),
            *map(_cells, lines),
        ]
        # Laid out by hand: Rich takes a millisecond a row, which a live stream outruns.
        widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]) - 1)]
        text += ["  ".join(["", *map(str.rjust, numbers, widths), flags]).rstrip() for *numbers, flags in rows]
    text += [f"  watch {name}: {summary_of(reading)}" for name, reading in result.get("watched", {}).items()]
    text += [f"  {_sentence(event)}" for event in result.get("events", ())]
    if result.get("alarms"):
        text.append(f"  ALARMS: {', '.join(result['alarms'])}")
    return "\n".join(map(printable, text)) + "\n"


def _sentence(event: Mapping[str, Any]) -> str:
    value = "" if event["value"] is None else f", with {event['watch']} at {event['value']:.7g}"
    return f"alarm {event['alarm']} {'raised' if event['raised'] else 'cleared'}{value}"


def _title(labels: Mapping[str, Any]) -> str:
    return ", ".join(_label(key, value) for key, value in labels.items())


def _label(key: str, value: Any) -> str:
    if key == "time" and isinstance(value, float):
        return datetime.fromtimestamp(value, UTC).isoformat(" ", "milliseconds")
    return value if isinstance(value, str) else f"{key} {value}"


def _cells(line: Mapping[str, Any]) -> tuple[str, ...]:
    name = [f"({line['name']})"] if line.get("name") else []
    return (
        *with_sigma(line["position"], line["position_sigma"]),
        *with_sigma(line["intensity"], line["intensity_sigma"]),
        *with_sigma(line.get("width", 0), line.get("width_sigma", 0)),
        f"{line.get('snr', 0):.1f}",
        " ".join([*line["flags"], *name]),
    )
