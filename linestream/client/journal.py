"""Reads a daemon's journal from Python."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from linestream.base.arrays import Array
from linestream.client import tables
from linestream.client.result import StreamResult, decode_result
from linestream.client.wide import RESULT_LABELS, wide_row
from linestream.drivers.scan import Scan
from linestream.journal.model import JournalError, Recorded
from linestream.journal.reader import JournalReader
from linestream.protocol.messages import Event, Gap, encode

Time = float | datetime | str | None


class RecordedScan(NamedTuple):
    """Holds a result, its scan as it was read, and the dark (samples,) that was subtracted from that, if any."""

    result: StreamResult
    scan: Scan
    dark: Array | None


class Journal:
    """Gives what a daemon has recorded, in the order of publishing. The daemon may be running; each call looks afresh.

    `since` and `until` select by since <= time < until. They are Unix seconds, datetimes or ISO dates such as
    "2026-03-01T14:00", which are local unless they have a zone. All that can be read is given, and each loss causes a
    UserWarning. Other faults raise JournalError.

    Args:
        path: the journal's directory, or one of its files.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self._path = Path(path)

    def results(self, since: Time = None, until: Time = None) -> Iterator[StreamResult]:
        """Yield each result as a subscriber would have got it, with `missed` and `restarted`."""
        for recorded, missed, restarted in self._read(since, until):
            yield _stream_result(recorded, missed, restarted)

    def scans(self, since: Time = None, until: Time = None) -> Iterator[RecordedScan]:
        """Yield the results that have a raw scan, which needs `scans = true` under [journal]."""
        for recorded, missed, restarted in self._read(since, until):
            if raw := recorded.raw():
                yield RecordedScan(_stream_result(recorded, missed, restarted), raw.scan, raw.corrections.dark)

    def lines(self, since: Time = None, until: Time = None) -> list[dict[str, Any]]:
        """Return a flat row for each line. A scan without lines has a row with only its own keys."""
        return [row for result in self._maps(since, until) for row in _line_rows(result)]

    def watched(self, since: Time = None, until: Time = None) -> list[dict[str, Any]]:
        """Return a flat row for each scan, with keys like `mg.intensity` and `settings.exposure`."""
        return [wide_row(result, RESULT_LABELS) for result in self._maps(since, until)]

    def events(self, since: Time = None, until: Time = None) -> Iterator[Event]:
        """Yield each raising and clearing of an alarm."""
        for recorded, missed, restarted in self._read(since, until):
            yield from _stream_result(recorded, missed, restarted).events

    def to_pandas(self, table: Literal["lines", "watches"] = "lines", since: Time = None, until: Time = None) -> Any:
        """Return the rows of `lines` or of `watched` as a pandas DataFrame, with `time` as dates in UTC."""
        results = self._maps(since, until)
        if table == "lines":
            return tables.data_frame((row for result in results for row in _line_rows(result)), RESULT_LABELS)
        if table == "watches":
            return tables.data_frame((wide_row(result, RESULT_LABELS) for result in results), RESULT_LABELS)
        raise ValueError(f'table: must be "lines" or "watches", not {table!r}')

    def to_xarray(self, since: Time = None, until: Time = None) -> Any:
        """Return the raw scans as an xarray Dataset, which `to_netcdf(path, engine="h5netcdf")` saves as HDF5.

        `signal` has the dimensions `scan` and `sample`. `axis`, `dark` and `reference` have only the second if all
        scans share them. The attribute `calibration.DIGEST` holds the text of each calibration.
        """
        without_scan = 0

        def scans() -> Iterator[Any]:
            nonlocal without_scan
            for recorded, _, _ in self._read(since, until):
                if raw := recorded.raw():
                    yield recorded.result(), raw
                else:
                    without_scan += 1

        dataset = tables.dataset(scans(), RESULT_LABELS)
        if without_scan and not dataset.sizes["scan"]:
            raise JournalError(f"{self._path}: these results have no raw scans; set scans = true under [journal]")
        if without_scan:
            warnings.warn(f"left out {without_scan} results that have no raw scan", stacklevel=2)
        with JournalReader(self._path) as reader:
            for digest in sorted(set(dataset["calibration"].values)):
                with suppress(JournalError):  # Damage has been warned of.
                    dataset.attrs[f"calibration.{digest}"] = reader.calibration(digest)
        return dataset

    def calibration(self, digest: str) -> str:
        """Return the text of the calibration that a result names, for `parse_calibration`."""
        with JournalReader(self._path) as reader:
            return reader.calibration(digest)

    def _maps(self, since: Time, until: Time) -> Iterator[dict[str, Any]]:
        return (recorded.result() for recorded, _, _ in self._read(since, until))

    def _read(self, since: Time, until: Time) -> Iterator[tuple[Recorded, tuple[Gap, ...], bool]]:
        """Yield each record, what is gone before it, and whether it begins another run."""
        missed: list[Gap] = []
        run = None
        with JournalReader(self._path) as reader:
            for item in reader.items(_seconds("since", since, -math.inf), _seconds("until", until, math.inf)):
                if not isinstance(item, Recorded):
                    warnings.warn(str(item), stacklevel=3)
                    missed += [item] if isinstance(item, Gap) else []
                    continue
                if item.previous + 1 < item.sequence:
                    missed.append(Gap(item.run, item.previous + 1, item.sequence - 1, "dropped"))
                yield item, tuple(missed), run not in (None, item.run)
                missed, run = [], item.run


def _stream_result(recorded: Recorded, missed: tuple[Gap, ...], restarted: bool) -> StreamResult:
    return msgspec.structs.replace(decode_result(encode(recorded.result())), missed=missed, restarted=restarted)


def _line_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    labels = {key: result[key] for key in RESULT_LABELS}
    of_scan = {"reduced_chi2": result["reduced_chi2"], "scan_flags": " ".join(result["flags"])}
    of_scan |= {"file": result.get("file"), "width_ratio": result.get("width_ratio", 1.0)}
    of_scan |= {f"settings.{name}": value for name, value in result["settings"].items()}
    rows = [{**labels, **line, "flags": " ".join(line["flags"]), **of_scan} for line in result["lines"]]
    return rows or [labels | of_scan]


def _seconds(name: str, time: Time, default: float) -> float:
    if time is None:
        return default
    try:
        is_date = isinstance(time, str) and not re.fullmatch(r"\d{9,}(\.\d*)?", time)
        moment = datetime.fromisoformat(str(time)) if is_date else time
        if isinstance(moment, datetime):
            # A pandas Timestamp without a zone would otherwise count as UTC.
            return datetime.timestamp(moment)
        if isinstance(moment, Real | str) and not math.isnan(float(moment)):
            return float(moment)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'{name}: must be Unix seconds, a datetime or a date such as "2026-03-01T14:00", not {time!r}')
