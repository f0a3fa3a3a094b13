"""Holds what a subscriber received against what the journal has, or says is gone."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack
import zmq

from linestream import Gap
from linestream.journal.model import Recorded, is_damage
from linestream.journal.reader import JournalReader
from linestream.journal.segments import list_segments

from .rig import Figure, next_map

Key = tuple[str, int]
_QUIET_MILLISECONDS = 200


class Audit:
    def __init__(self, state: Path) -> None:
        self._state = state
        self.heard: dict[Key, int] = {}
        self.flagged: set[Key] = set()
        self.held: set[Key] = set()
        self._verified: set[Key] = set()
        self._altered: set[Key] = set()
        self._damage: set[str] = set()
        self._gaps: set[Gap] = set()

    def hear(self, socket: zmq.Socket[bytes]) -> dict[str, Any]:
        result: dict[str, Any] = next_map(socket)
        key = result["run"], result["sequence"]
        self.heard[key] = _fingerprint(result)
        if not result["journaled"]:
            self.flagged.add(key)
        return result

    def listen(self, socket: zmq.Socket[bytes], seconds: float) -> int:
        """Listen for so long, and return the number of results."""
        before = len(self.heard)
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            if socket.poll(math.ceil(1000 * left)):
                self.hear(socket)
        return len(self.heard) - before

    def drain(self, socket: zmq.Socket[bytes]) -> None:
        """Take what a daemon that has ended left on the way."""
        while socket.poll(_QUIET_MILLISECONDS):
            self.hear(socket)

    def compare(self, since: float = -math.inf, until: float = math.inf) -> None:
        """Compare with the results that the journal holds of this time."""
        self.held = set()
        with JournalReader(self._state) as reader:
            for item in reader.items(since, until):
                if isinstance(item, Recorded):
                    key = item.run, item.sequence
                    self.held.add(key)
                    if key in self.heard:
                        is_same = self.heard[key] == _fingerprint(item.result())
                        (self._verified if is_same else self._altered).add(key)
                elif is_damage(item):
                    self._damage.add(str(item))
                elif isinstance(item, Gap):
                    self._gaps.add(item)

    def figures(self, may_prune: bool = False) -> Iterator[Figure]:
        """Compare a last time. A result that the journal lacks is accounted for if a limit pruned it."""
        self.compare()
        markers = [segment for segment in list_segments(self._state) if segment.state == "pruned"]
        pruned_until = {marker.run: marker.last or 0 for marker in markers}
        absent = self.heard.keys() - self.held
        pruned = {(run, sequence) for run, sequence in absent if sequence <= pruned_until.get(run, 0)}
        yield Figure("results received", len(self.heard))
        yield Figure("of those, flagged as not yet in the journal", len(self.flagged))
        yield Figure("found in the journal unaltered, at the end or before", len(self._verified))
        yield Figure("pruned since, as the journal says", len(pruned), None if may_prune else 1)
        yield Figure("missing from the journal", len(absent - pruned), 1)
        yield Figure("altered", len(self._altered), 1)
        yield Figure("reports of damage", len(self._damage), 1)
        yield Figure("other gaps named", len(self._gaps))


def _fingerprint(result: dict[str, Any]) -> int:
    """The journal's own copy always says that it is journaled."""
    return hash(msgpack.packb(result | {"journaled": True}))
