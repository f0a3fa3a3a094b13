"""The calibration file: all that the solver is told about an instrument. See docs/reference/calibration.md."""

import hashlib
from collections.abc import Iterable
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from linestream.base import toml_input
from linestream.base.files import write_atomically

FORMAT_VERSION = 1

Positive = Annotated[float, Meta(gt=0)]
NonNegative = Annotated[float, Meta(ge=0)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Coefficients = Annotated[tuple[float, ...], Meta(min_length=1, max_length=12)]
ErrorTable = Annotated[tuple[tuple[float, NonNegative], ...], Meta(max_length=256)]
Shape = Literal[
    "rectangular", "triangular", "sinc2", "gaussian", "lorentzian", "exponential", "voigt", "airy", "measured"
]


class CalibrationError(ValueError):
    """A calibration is invalid, or does not suit the axis. The message names the key and the cause."""


class CalibrationTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A table of the file."""


class Correction(CalibrationTable, frozen=True):
    """True position = x + Σ coefficients[k] · t^k, with t = (x − centre) / scale held within ±1."""

    centre: float
    scale: Positive
    coefficients: Coefficients


class Axis(CalibrationTable, frozen=True):
    unit: str = ""
    medium: Literal["air", "vacuum"] | None = None
    correction: Correction | None = None
    reference: Literal["strongest"] | float | None = None
    error: ErrorTable = ()

    def __post_init__(self) -> None:
        if any(right[0] <= left[0] for left, right in pairwise(self.error)):
            raise ValueError("the rows of `error` must stand in rising order of position")


class WidthLaw(CalibrationTable, frozen=True):
    """FWHM as a function of the corrected axis."""

    proportional: Positive | None = None
    inverse: Positive | None = None
    table: Annotated[tuple[tuple[float, Positive], ...], Meta(min_length=1)] | None = None
    squared: Coefficients | None = None

    def __post_init__(self) -> None:
        if sum(law is not None for law in msgspec.structs.astuple(self)) != 1:
            raise ValueError("give exactly one of proportional, inverse, table and squared")
        if self.table and len({x for x, _ in self.table}) < len(self.table):
            raise ValueError("the table gives two widths for one position")


class Profile(CalibrationTable, frozen=True):
    """The measured shape of a line at position `at`, on any scale.

    values[k] is the response at start + k · step FWHM from the line. A cubic spline joins the values, and the
    response is zero beyond them. Between two profiles the shape changes linearly with the line's position.
    """

    at: float
    start: Annotated[float, Meta(ge=-64, lt=0)]
    step: Annotated[float, Meta(ge=0.005, le=1)]
    values: Annotated[tuple[float, ...], Meta(min_length=5, max_length=4096)]

    def __post_init__(self) -> None:
        if not 0 < self.start + self.step * (len(self.values) - 1) <= 64:
            raise ValueError("the values must end between 0 and 64 FWHM past the line")
        if sum(self.values) <= 0:
            raise ValueError("the values must enclose a positive area")


class Response(CalibrationTable, frozen=True):
    shape: Shape
    fwhm: Positive | WidthLaw
    gain: Positive = 1.0
    tolerance: Fraction = 0.03
    lorentz_fraction: Fraction = 0.5
    fsr: Positive | None = None
    pixel_width: Annotated[float, Meta(ge=0, le=16)] = 0.0
    profiles: Annotated[tuple[Profile, ...], Meta(max_length=64)] = ()

    def __post_init__(self) -> None:
        if self.shape != "measured" and (self.shape == "airy") != (self.fsr is not None):
            raise ValueError('shape = "airy" needs fsr, and no other shape but "measured" takes it')
        if (self.shape == "measured") != bool(self.profiles):
            raise ValueError('shape = "measured" needs profiles (run linestream calibrate); no other shape takes them')
        if self.pixel_width and self.shape in ("airy", "measured"):
            raise ValueError(f'pixel_width does not apply to shape = "{self.shape}"')
        if any(right.at <= left.at for left, right in pairwise(self.profiles)):
            raise ValueError("profiles must stand in rising order of `at`")


class BackgroundSettings(CalibrationTable, frozen=True):
    model: Literal["smooth", "constant"] = "smooth"


class Detector(CalibrationTable, frozen=True):
    noise: NonNegative | None = None
    shot: NonNegative | None = None
    adapt: bool = False
    saturation: float | None = None
    dark: float = 0.0
    hot_pixels: tuple[Annotated[int, Meta(ge=0)], ...] = ()


class Settings(CalibrationTable, frozen=True):
    method: Literal["refine", "paper"] = "refine"
    false_alarm: Annotated[float, Meta(ge=1e-12, le=0.5)] = 0.01
    absorption: bool = False
    max_lines: Annotated[int, Meta(ge=1, le=20_000)] = 5000
    min_snr: NonNegative = 0.0
    min_relative_height: Fraction = 0.0
    focus: Literal["free", "fixed"] = "free"

    def __post_init__(self) -> None:
        if self.focus == "fixed" and self.method == "paper":
            raise ValueError('focus = "fixed" needs method = "refine"')


class Paper(CalibrationTable, frozen=True):
    """The free choices of `method = "paper"`; the defaults are those of the paper's first example."""

    maxima: Annotated[int, Meta(ge=1, le=500)] = 12
    density: Annotated[int, Meta(ge=1, le=16)] = 4
    alpha: Positive | None = None
    p: NonNegative = 1.0


class SweepSearch(CalibrationTable, frozen=True):
    """Each scan is a Fabry-Pérot sweep whose axis is found anew: from its repeats, or from a line's `sidebands`.

    `period` is roughly how far one free spectral range, or one sideband spacing, reaches on the scans' own axis.
    """

    period: Positive
    sidebands: Positive | None = None


class Calibration(CalibrationTable, frozen=True):
    """An instrument's response, background and noise, and the solver's settings."""

    response: Response
    version: Annotated[int, Meta(ge=1)] = 1
    axis: Axis = Axis()
    background: BackgroundSettings = BackgroundSettings()
    detector: Detector = Detector()
    solver: Settings = Settings()
    paper: Paper = Paper()
    sweep: SweepSearch | None = None

    def __post_init__(self) -> None:
        if self.version > FORMAT_VERSION:
            raise ValueError(f"version: format {self.version} is newer than this release reads; upgrade linestream")
        if self.axis.reference is not None and self.response.fsr is None:
            raise ValueError('axis.reference applies only to shape = "airy", or another with fsr')
        if self.sweep and (self.sweep.sidebands is None) == (self.response.fsr is None):
            raise ValueError("sweep: needs either response.fsr or sweep.sidebands, to give the axis its scale")

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `load_calibration` reads back as the same calibration. Raises OSError."""
        write_atomically(Path(path), self.to_toml())

    def to_toml(self, remarks: Iterable[str] = ()) -> str:
        """Return the text of the file, headed by the remarks as comments."""
        from linestream.solver.calibration.writing import calibration_text  # Solving needs no TOML writer.

        return calibration_text(self, FORMAT_VERSION, remarks)

    @property
    def digest(self) -> str:
        """16 hexadecimal digits that identify the content, whatever the file's comments and layout."""
        return hashlib.sha256(msgspec.json.encode(_stated(self), order="sorted")).hexdigest()[:16]


def _stated(table: CalibrationTable) -> dict[str, object]:
    """The keys that differ from their defaults, so that a key added in a later release leaves digests as they are."""
    values = ((field, getattr(table, field.name)) for field in msgspec.structs.fields(table))
    return {
        field.name: _stated(value) if isinstance(value, CalibrationTable) else value
        for field, value in values
        if value != field.default
    }


def parse_calibration(text: str, source: str = "calibration") -> Calibration:
    """Validate TOML text. Raises CalibrationError, whose message starts with `source`."""
    try:
        return toml_input.decode(text, Calibration)
    except ValueError as error:
        raise CalibrationError(f"{source}: {error}") from None


def load_calibration(path: str | PathLike[str]) -> Calibration:
    """Read and validate a calibration file. Raises CalibrationError."""
    try:
        return toml_input.decode(toml_input.read_text(Path(path)), Calibration)
    except ValueError as error:
        raise CalibrationError(f"{path}: {error}") from None
