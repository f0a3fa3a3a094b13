"""Turns an axis column into strictly ordered runs, mending small flaws, or says at which line it cannot."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.samples.axis_flaws import stray_rows, unrounded, without_padding, wrong_cells
from linestream.drivers.formats.samples.disorder import disorder
from linestream.drivers.formats.table import (
    MIN_IN_RUN,
    MIN_ORDERED,
    Column,
    DataTable,
    has_even_steps,
    is_ordered,
    trend,
)

# Joined detectors differ less in their steps than this, and the prefixes of a unit differ more.
_MAX_STEP_RATIO = 100


@dataclass(frozen=True)
class AxisRun:
    """The rows of a table that make one scan.

    Attributes:
        positions: (samples,) strictly rising or falling.
        rows: in the order of `positions`. Several rows may share a position.
        starts: (samples,) where in `rows` those of each position begin.
    """

    positions: Array
    rows: Indices
    starts: Indices

    def samples(self, values: Array) -> Array:
        """Return a column's value at each position, which is the mean where several rows have one."""
        own = values[self.rows]
        if own.size == self.starts.size:
            return own
        return np.asarray(np.add.reduceat(np.where(np.isfinite(own), own, 0), self.starts) / self._counts(own))

    def sigma(self, errors: Array) -> Array:
        """Return the standard errors of those means."""
        return np.sqrt(self.samples(errors**2) / self._counts(errors[self.rows]))

    def _counts(self, own: Array) -> Array:
        return np.add.reduceat(np.isfinite(own).astype(float), self.starts)

    def part(self, samples: slice) -> "AxisRun":
        starts = self.starts[samples]
        stop = np.append(self.starts, self.rows.size)[samples.stop]
        return AxisRun(self.positions[samples], self.rows[starts[0] : stop], starts - starts[0])


def find_runs(axis: Column, table: DataTable, notes: list[str]) -> list[AxisRun]:
    """Return the runs of an axis. There are several where scans stand one below another, or where detectors overlap."""
    rows = np.flatnonzero(np.isfinite(axis.values))
    if rows.size < table.rows:
        notes.append(f"left out {table.rows - rows.size} of {table.rows} rows, which have no value on the axis")
    if rows.size < 2:
        raise ScanFileError("holds fewer than two samples")
    rows = without_padding(axis.values, rows, table, notes)
    direction = trend(axis.values[rows]) or int(np.sign(np.median(np.diff(axis.values[rows])))) or 1
    rows, rising = _mended(axis, direction, rows, table, notes)
    runs: list[Indices] | None = [np.arange(rows.size)]
    if not is_ordered(rising):
        runs = _interleaved(rising, rows, table, notes) or _there_and_back(rising, notes)
    if not runs and (even := unrounded(rising)) is not None:
        notes.append("the axis was saved with too few digits, so even steps were restored")
        return [_axis_run(direction * even, rows, table, notes)]
    if runs := runs or _one_below_another(rising, rows, table, notes):
        return [_axis_run(direction * rising[run], rows[run], table, notes) for run in runs]
    raise disorder(axis, table, *rows[int(np.argmax(np.diff(rising) <= 0)) :][:2])


def _mended(axis: Column, direction: int, rows: Indices, table: DataTable, notes: list[str]) -> tuple[Indices, Array]:
    """Return the rows that belong to the axis, and its values there times `direction`."""
    rising = direction * axis.values[rows]
    for wrong in wrong_cells(rising):
        rising[wrong] = (rising[wrong - 1] + rising[wrong + 1]) / 2
        notes.append(
            f"{table.place(rows[wrong])}: took the axis value {axis.values[rows[wrong]]:.10g} for a mistake, "
            f"and put {direction * rising[wrong]:.10g} in its place"
        )
    if not trend(rising):
        return rows, rising
    steps = np.diff(rising)
    start = stray_rows(steps)
    stop = rows.size - stray_rows(steps[start:][::-1])
    for row in (*rows[:start], *rows[stop:]):
        notes.append(f"left out {table.place(row)}, whose {axis.values[row]:.10g} does not continue the axis")
    return rows[start:stop], rising[start:stop]


def _axis_run(positions: Array, rows: Indices, table: DataTable, notes: list[str]) -> AxisRun:
    is_new = np.append(True, np.diff(positions) != 0)
    if not is_new.all():
        first = int(is_new.argmin())
        others = rows.size - is_new.sum() - 1
        notes.append(
            f"{table.place(rows[first])}: the axis repeats {positions[first]:.10g}"
            + f" (and {others} more)" * bool(others)
            + ", so the samples there were averaged"
        )
    return AxisRun(positions[is_new], rows, np.flatnonzero(is_new))


def _interleaved(rising: Array, rows: Indices, table: DataTable, notes: list[str]) -> list[Indices] | None:
    """Part a series that is sorted by position, in which each position comes once for each value of a label."""
    count = int(np.argmax(rising != rising[0]))
    if count < 2 or rising.size % count:
        return None
    grid = np.arange(rising.size).reshape(-1, count)
    if not is_ordered(rising[grid[:, 0]]) or (rising[grid] != rising[grid[:, :1]]).any():
        return None
    for labels in (*(column.values for column in table.columns), *([np.array(table.labels)] if table.labels else [])):
        cycles = labels[rows[grid]]
        if (cycles == cycles[0]).all() and np.unique(cycles[0]).size == count:
            notes.append(f"each position comes {count} times, so the table holds as many scans")
            return list(grid.T)
    return None


def _there_and_back(rising: Array, notes: list[str]) -> list[Indices] | None:
    """Return the legs of an axis that is stepped up and down. Hysteresis keeps them from being one scan."""
    steps = np.diff(rising)
    moves = np.flatnonzero(steps)
    turns = moves[1:][np.diff(np.sign(steps[moves])) != 0]
    if not turns.size or not has_even_steps(rising):
        return None
    legs = np.split(np.arange(rising.size), turns + 1)
    if not all(leg.size >= MIN_ORDERED // 2 and has_even_steps(rising[leg]) for leg in legs):
        return None
    notes.append(f"the axis turns back, so the table holds {len(legs)} scans, up and down")
    return legs


def _one_below_another(rising: Array, rows: Indices, table: DataTable, notes: list[str]) -> list[Indices] | None:
    """Return the runs between the places where the axis steps back, if each could be a scan."""
    breaks = np.flatnonzero(np.diff(rising) < 0) + 1
    if breaks.size * MIN_IN_RUN > rising.size:
        return None
    runs = np.split(np.arange(rising.size), breaks)
    if not all(_is_whole_run(rising[run]) for run in runs) or any(_is_ragged(rising, *pair) for pair in pairwise(runs)):
        return None
    return _scans_among(runs, rising, table.place(rows[breaks[0]]), notes) if breaks.size else runs


def _is_whole_run(rising: Array) -> bool:
    return bool(np.count_nonzero(np.diff(rising)) + 1 >= MIN_IN_RUN and trend(rising))


def _is_ragged(rising: Array, earlier: Indices, later: Indices) -> bool:
    """Tell whether a leap leads into the step back or out of it, as around a row that is out of place."""
    ends = (np.diff(rising[earlier[-MIN_ORDERED:]])[::-1], np.diff(rising[later[:MIN_ORDERED]]))
    return any(steps[0] > 4 * steps[1:].max() for steps in ends)


def _scans_among(runs: list[Indices], rising: Array, place: str, notes: list[str]) -> list[Indices]:
    """Runs that barely overlap are one scan. Others stay apart, since two detectors seldom agree on a level."""
    ends = np.array([rising[run[[0, -1]]] for run in runs])
    if ends[:, 1].min() - ends[:, 0].max() > 0.8 * np.ptp(ends):
        notes.append(f"the axis starts again, so the table holds {len(runs)} scans, one below another")
        return runs
    steps = [np.ptp(rising[run]) / run.size for run in runs]
    if max(steps) > _MAX_STEP_RATIO * min(steps):
        raise ScanFileError(
            f"{place}: the axis steps back, and its steps differ {max(steps) / min(steps):.0f} times in size, as if "
            "its unit changed; write it in one unit"
        )
    ends = ends[ends[:, 0].argsort()]
    overlap = (ends[:-1, 1] - ends[1:, 0]).max()
    if overlap < 1.25 * np.median(np.diff(rising)):
        notes.append(f"{place}: the axis steps back, so the rows were sorted")
        return [rising.argsort(kind="stable")]
    notes.append(f"{place}: the axis steps back, so its {len(runs)} overlapping segments were read as a scan each")
    return runs
