"""The names of the journal's files are its index, which a full disk can still update and no bad sector can hide.

NUMBER_FIRST_RUN.open.j2                              is being written
NUMBER_FIRST-LAST_EARLIEST-LATEST_RUN.STATE.j2        scans FIRST to LAST, taken between those Unix times
"""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self, cast, get_args
from urllib.parse import quote, unquote

from linestream.journal.frames import FORMAT_VERSION
from linestream.journal.model import JournalError

# The first three hold results. The others only name scans: those that a limit removed, and those never written.
State = Literal["open", "closed", "interrupted", "pruned", "unrecorded"]
SUFFIX = f".j{FORMAT_VERSION}"
# Lower numbers are for the results of format 1, which are converted while new ones are recorded.
FIRST_LIVE_NUMBER = 1_000_000
_NAME = re.compile(rf"(\d+)_(\d+)(?:-(\d+)_(\d+)-(\d+))?_(.+)\.({'|'.join(get_args(State))})\{SUFFIX}", re.ASCII)
_ANY_FORMAT = re.compile(r"\d+_.*\.j(\d+)", re.ASCII)
_LATEST_TIME = 10**11


@dataclass(frozen=True)
class Segment:
    """A segment is one file. Until it is closed, its last scan and its times are unknown."""

    path: Path
    number: int
    run: str
    first: int
    state: State = "open"
    last: int | None = None
    earliest: float = -math.inf
    latest: float = math.inf

    @classmethod
    def begin(cls, directory: Path, number: int, run: str, first: int) -> Self:
        return cls(directory / f"{number:07}_{first}_{quote(run, safe='')}.open{SUFFIX}", number, run, first)

    @classmethod
    def named(cls, path: Path) -> Self | None:
        """Parse a file's name. Return None if it is no segment's."""
        if not (match := _NAME.fullmatch(path.name)):
            return None
        number, first, last, earliest, latest, run, state = match.groups()
        segment = cls(path, int(number), unquote(run), int(first), cast(State, state))
        if last is None:
            return segment if state == "open" else None
        # A time that a name cannot hold stands at the end of its range.
        start = int(earliest) or -math.inf
        end = int(latest) if int(latest) < _LATEST_TIME else math.inf
        return replace(segment, last=int(last), earliest=start, latest=end)

    def ended(self, state: State, last: int, earliest: float, latest: float) -> Self:
        """Return the segment under its final name. The file is not renamed."""
        times = f"{math.floor(_nameable(earliest))}-{math.ceil(_nameable(latest))}"
        name = f"{self.number:07}_{self.first}-{last}_{times}_{quote(self.run, safe='')}.{state}{SUFFIX}"
        return replace(self, path=self.path.with_name(name), state=state, last=last, earliest=earliest, latest=latest)

    @property
    def holds_results(self) -> bool:
        return self.state not in ("pruned", "unrecorded")


def list_segments(directory: Path) -> list[Segment]:
    """List the segments, oldest first. Raises OSError, or JournalError for the files of a later release."""
    found: dict[tuple[int, str], Segment] = {}
    # A listing can miss a file that is being renamed, but two listings do not both miss it.
    for name in dict.fromkeys([*os.listdir(directory), *os.listdir(directory)]):  # noqa: PTH208 - names are quicker
        if (match := _ANY_FORMAT.fullmatch(name)) and int(match[1]) > FORMAT_VERSION:
            raise JournalError(f"format {match[1]} is newer than this release reads; upgrade linestream")
        if (segment := Segment.named(directory / name)) is None:
            continue
        # A segment's marker is made just before it is deleted.
        if segment.state != "pruned" or (segment.number, segment.run) not in found:
            found[segment.number, segment.run] = segment
    return [found[key] for key in sorted(found)]


def _nameable(time: float) -> float:
    return min(max(0, time), _LATEST_TIME)
