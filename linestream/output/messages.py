"""Prints the commands' messages on standard error."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from linestream.base.text import printable

if TYPE_CHECKING:
    from linestream.client.result import StreamResult


def complain(*lines: object) -> None:
    """Print a message. Its control characters are spelled out, since it may quote a file or an instrument."""
    print("linestream: " + "\n  ".join(map(printable, lines)), file=sys.stderr)


def print_notes(file: object, notes: Iterable[str]) -> None:
    """Tell the user what the reader picked or changed."""
    for note in notes:
        complain(f"{file}: {note}")


def file_names(files: Sequence[Path]) -> str:
    return ", ".join(map(str, files[:3])) + (f" and {len(files) - 3} more" if len(files) > 3 else "")


def report_losses(result: "StreamResult") -> None:
    if result.restarted:
        complain(f"{result.instrument}: restarted; this is run {result.run}")
    for gap in result.missed:
        complain(f"{result.instrument}: {gap}")
