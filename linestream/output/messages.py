"""Prints the commands' messages on standard error."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from linestream.base.text import printable

if TYPE_CHECKING:
    from linestream.client.result import StreamResult

MAX_REPEATS = 3  # of one note


def complain(*lines: object) -> None:
    """Print a message. Its control characters are spelled out, since it may quote a file or an instrument."""
    print("linestream: " + "\n  ".join(map(printable, lines)), file=sys.stderr)


class Remarks:
    """Prints the notes and the failures of a batch, but not again and again."""

    def __init__(self) -> None:
        self.failures: set[str] = set()
        self._notes: Counter[str] = Counter()

    def note(self, file: Path, note: str) -> None:
        self._notes[note] += 1
        if self._notes[note] <= MAX_REPEATS:
            complain(f"{file}: {note}")

    def fail(self, message: str) -> None:
        if message not in self.failures:
            complain(message)
        self.failures.add(message)

    def sum_up(self) -> None:
        for note, count in self._notes.items():
            if count > MAX_REPEATS:
                complain(f"{count - MAX_REPEATS} more of the scans: {note}")


def file_names(files: Sequence[Path]) -> str:
    return ", ".join(map(str, files[:3])) + (f" and {len(files) - 3} more" if len(files) > 3 else "")


def report_losses(result: "StreamResult") -> None:
    if result.restarted:
        complain(f"{result.instrument}: restarted; this is run {result.run}")
    for gap in result.missed:
        complain(f"{result.instrument}: {gap}")
