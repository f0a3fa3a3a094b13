"""Works out the trends of the chosen line and of watches, with alarms and changes of settings."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from linestream.protocol.messages import Raised
from linestream.view.sample import LINE_COLUMNS, Sample

# Over a restart a line is followed only if no other, in either run, is within this many times the distance.
_CLEARANCE = 3.0


class Track(NamedTuple):
    """The daemon numbers its tracks anew in each run."""

    run: str
    number: int


class Spell(NamedTuple):
    """An alarm stood for this time.

    Attributes:
        is_cleared: if not, it still stands, or its run ended.
        has_start: if not, it was raised at some time before `start`.
    """

    start: float
    end: float
    is_cleared: bool
    has_start: bool


def trends(
    samples: list[Sample],
    chosen: Track | None,
    watches: Sequence[tuple[str, str]],
    reach: float,
    raised: Mapping[str, Raised],
) -> dict[str, Any]:
    """`watches` are pairs of a name and a key. `reach` is how far a line may move while the daemon restarts."""
    lines, rows = np.full((len(samples), len(LINE_COLUMNS)), np.nan), rows_of(samples, chosen, reach)
    for index, row in rows.items():
        lines[index] = samples[index].lines[row]
    columns = dict(zip(LINE_COLUMNS, lines.T, strict=True))
    return {
        "time": [sample.time for sample in samples],
        "line": {
            key: {"value": columns[key], "error": columns[f"{key}_noise"], "error_kind": "noise"}
            for key in ("position", "intensity")
        },
        "line_title": samples[max(rows)].titles[rows[max(rows)]] if rows else "",
        "watches": [_series(samples, *watch) for watch in watches],
        "alarms": list(_alarms(samples, raised)),
        "marks": list(_marks(samples)),
    }


def rows_of(samples: list[Sample], chosen: Track | None, reach: float) -> dict[int, int]:
    """Return the chosen line's row in each sample that has it, by the sample's index."""
    if chosen is None:
        return {}
    for index in reversed(range(len(samples))):
        if samples[index].run == chosen.run and (row := samples[index].row_of(chosen.number)) is not None:
            earlier = _follow(samples, range(index, -1, -1), row, reach)
            return earlier | _follow(samples, range(index, len(samples)), row, reach)
    return {}


def _follow(samples: list[Sample], indices: range, row: int, reach: float) -> dict[int, int]:
    """Follow a line by its track within a run, and from one run to the next by its position."""
    seen, rows = samples[indices[0]], {}
    for index in indices:
        sample, track = samples[index], int(seen.tracks[row])
        found = sample.row_of(track) if sample.run == seen.run and track else _counterpart(seen, row, sample, reach)
        if found is not None:
            seen, row, rows[index] = sample, found, found
    return rows


def _counterpart(seen: Sample, row: int, other: Sample, reach: float) -> int | None:
    if not other.tracks.size:
        return None
    ours, theirs = seen.lines[:, 0], other.lines[:, 0]
    nearest = int(np.abs(theirs - ours[row]).argmin())
    distance = abs(theirs[nearest] - ours[row])
    near = np.abs(np.append(theirs - ours[row], ours - theirs[nearest])) <= _CLEARANCE * distance
    return nearest if distance <= reach and near.sum() == 2 else None


def _series(samples: list[Sample], watch: str, key: str) -> dict[str, Any]:
    """A trend shows drift, so its error is the scatter from scan to scan, where that is known."""
    value, noise, sigma, detected = (
        np.array([sample.value(watch, column) for sample in samples])
        for column in (key, f"{key}_noise", f"{key}_sigma", "detected")
    )
    error, kind = (sigma, "sigma") if np.isnan(noise).all() else (noise, "noise")
    return {"value": value, "error": error, "error_kind": kind, "detected": detected == 1}


def _alarms(samples: list[Sample], raised: Mapping[str, Raised]) -> Iterator[dict[str, Any]]:
    watches = {alarm: watch for sample in samples for alarm, watch in sample.judged.items()}
    watches |= {alarm: state.watch for alarm, state in raised.items()}
    for name in dict.fromkeys(name for sample in samples for name in sample.alarms):
        spells = list(_spells(samples, name))
        if name in raised and not spells[0].has_start and raised[name].since <= spells[0].start:
            spells[0] = spells[0]._replace(start=raised[name].since, has_start=True)
        yield {"name": name, "watch": watches.get(name), "spells": spells}


def _spells(samples: list[Sample], alarm: str) -> Iterator[Spell]:
    first = None
    for sample, after in zip(samples, [*samples[1:], None], strict=True):
        if alarm not in sample.alarms:
            continue
        first = first or sample
        is_cleared = after is not None and after.run == sample.run and alarm not in after.alarms
        if after is None or after.run != sample.run or is_cleared:
            end = after.time if after and is_cleared else sample.time
            yield Spell(first.time, end, is_cleared, alarm in first.judged)
            first = None


def _marks(samples: list[Sample]) -> Iterator[dict[str, Any]]:
    for before, sample in pairwise(samples):
        changed = {name: value for name, value in sample.settings.items() if before.settings.get(name) != value}
        if changed or sample.run != before.run:
            yield {"time": sample.time, "restart": sample.run != before.run, "settings": changed}
