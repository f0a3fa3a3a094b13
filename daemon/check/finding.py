"""A finding is one line of the report."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    verdict: Literal["ok", "note", "problem"]
    text: str
