"""Ends a command with one plain message, and an exit status that tells a failure from bad input."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from linestream.output.messages import complain

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def fail(message: object, status: int = FAILED) -> NoReturn:
    complain(message)
    sys.exit(status)


@contextmanager
def refusing(*errors: type[Exception]) -> Iterator[None]:
    """Turn these errors, whose messages name the file and the cause, into a refusal."""
    try:
        yield
    except errors as error:
        fail(error, BAD_INPUT)
