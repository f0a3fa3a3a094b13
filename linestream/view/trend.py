"""The trends that the page draws: of the chosen line and of watches, with alarms and changes of settings."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from linestream.view.sample import LINE_COLUMNS, Sample


class Track(NamedTuple):
    """The daemon numbers its tracks anew in each run."""

    run: str
    number: int


def trends(
    samples: list[Sample], chosen: Track | None, watches: Sequence[tuple[str, str]], reach: float
) -> dict[str, Any]:
    """`watches` are pairs of a name and a key. `reach` is how far a line may move while the daemon restarts."""
    lines = np.full((len(samples), len(LINE_COLUMNS)), np.nan)
    for index, row in rows_of(samples, chosen, reach).items():
        lines[index] = samples[index].lines[row]
    return {
        "time": [sample.time for sample in samples],
        "line": {
            "position": {"value": lines[:, 0], "error": lines[:, 1]},
            "intensity": {"value": lines[:, 2], "error": lines[:, 3]},
        },
        "watches": [_series(samples, *watch) for watch in watches],
        "alarms": list(_alarms(samples)),
        "marks": list(_marks(samples)),
    }


def rows_of(samples: list[Sample], chosen: Track | None, reach: float) -> dict[int, int]:
    """For each sample that has the chosen line, by its index, the line's row."""
    if chosen is None:
        return {}
    for index in reversed(range(len(samples))):
        if samples[index].run == chosen.run and (row := samples[index].row_of(chosen.number)) is not None:
            earlier = _follow(samples, range(index, -1, -1), row, reach)
            return earlier | _follow(samples, range(index, len(samples)), row, reach)
    return {}


def _follow(samples: list[Sample], indices: range, row: int, reach: float) -> dict[int, int]:
    """By its track within a run, and from one run to the next by its position."""
    seen, rows = samples[indices[0]], {}
    for index in indices:
        sample, track = samples[index], int(seen.tracks[row])
        found = sample.row_of(track) if sample.run == seen.run and track else _counterpart(seen, row, sample, reach)
        if found is not None:
            seen, row, rows[index] = sample, found, found
    return rows


def _counterpart(seen: Sample, row: int, other: Sample, reach: float) -> int | None:
    """The line of another run that is nearest to this one, if this one is also the nearest to it."""
    if not other.tracks.size:
        return None
    ours, theirs = seen.lines[:, 0], other.lines[:, 0]
    nearest = int(np.abs(theirs - ours[row]).argmin())
    distances = np.abs(ours - theirs[nearest])
    return nearest if distances.argmin() == row and distances[row] <= reach else None


def _series(samples: list[Sample], watch: str, key: str) -> dict[str, Any]:
    """A trend shows drift, so its error is the scatter from scan to scan, where that is known."""
    value, noise, sigma, detected = (
        np.array([sample.value(watch, column) for sample in samples])
        for column in (key, f"{key}_noise", f"{key}_sigma", "detected")
    )
    is_whole = bool(np.isnan(noise).all() and np.isfinite(sigma).any())
    error = sigma if is_whole else noise
    return {"value": value, "error": error, "has_whole_errors": is_whole, "detected": detected == 1}


def _alarms(samples: list[Sample]) -> Iterator[dict[str, Any]]:
    judged = {alarm: watch for sample in samples for alarm, watch in sample.judged.items()}
    for name in dict.fromkeys(name for sample in samples for name in sample.alarms):
        yield {"name": name, "watch": judged.get(name), "spells": list(_spells(samples, name))}


def _spells(samples: list[Sample], alarm: str) -> Iterator[tuple[float, float, bool]]:
    """When it was raised, until when, and whether it was then cleared. If not, it stands, or its run ended."""
    start = None
    for sample, after in zip(samples, [*samples[1:], None], strict=True):
        if alarm not in sample.alarms:
            continue
        start = sample.time if start is None else start
        if after is None or after.run != sample.run:
            yield start, sample.time, False
            start = None
        elif alarm not in after.alarms:
            yield start, after.time, True
            start = None


def _marks(samples: list[Sample]) -> Iterator[dict[str, Any]]:
    for before, sample in pairwise(samples):
        changed = {name: value for name, value in sample.settings.items() if before.settings.get(name) != value}
        if changed or sample.run != before.run:
            yield {"time": sample.time, "restart": sample.run != before.run, "settings": changed}
