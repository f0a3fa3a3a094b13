"""Turns the commands' notes and errors into Python's."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class LinestreamWarning(UserWarning):
    """Something that the commands would print as a note."""


def warn(message: str) -> None:
    """Warn, in the name of the first caller outside this package."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_with_keywords(message), LinestreamWarning, level)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Let an error that names a command's option name the keyword instead."""
    try:
        yield
    except ValueError as error:
        error.args = (_with_keywords(str(error)),)
        raise


def _with_keywords(message: str) -> str:
    message = message.replace(", or `invert = true` in a config", " to `read`")
    message = re.sub(r"--(invert|absorption|absorbance|vacuum)\b(?!:)", r"\1=True", message)
    message = re.sub(r"--(scale|layout|axis) (linear|db|rows|columns|none)\b", r'\1="\2"', message)
    message = re.sub(r"--(axis|column) (\d)", r"\1=\2", message)
    return re.sub(r"(?<![\w/-])--([a-z]+(?:-[a-z]+)*)(:?)", lambda m: m[1].replace("-", "_") + (m[2] or "="), message)
