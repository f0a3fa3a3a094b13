"""Keeps a calibration together with its text, as the journal does."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from linestream.base import toml_input
from linestream.base.errors import errors_at
from linestream.solver.calibration.schema import Axis, Calibration, CalibrationError, Response, parse_calibration


@dataclass(frozen=True)
class CalibrationFile:
    """A calibration with its text. A learned one `replaces` the user's, which it names by digest."""

    content: Calibration
    text: str
    digest: str
    replaces: str = ""

    @classmethod
    def of(cls, content: Calibration) -> Self:
        """Wrap a calibration that no journal will keep, and that so needs no text."""
        return cls(content, "", content.digest)


# It stands in wherever a calibration must be named. No scan is ever solved with it.
UNCALIBRATED = CalibrationFile(Calibration(Response("gaussian", 1.0)), "# There was no calibration yet.\n", "none")


def corrected_unit(scan_unit: str, axis: Axis) -> str:
    """Return the unit of a scan's positions under a calibration, whose correction may turn pixels into another."""
    return (axis.unit if axis.correction else "") or scan_unit or axis.unit


def read_calibration_file(path: Path) -> CalibrationFile:
    """Read and validate a calibration. Raises CalibrationError."""
    with errors_at(path, raised=CalibrationError):
        text = toml_input.read_text(path)
    content = parse_calibration(text, str(path))
    return CalibrationFile(content, text, content.digest)
