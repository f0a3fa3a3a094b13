"""Turns the options of `solve`, as a command or as a function, into a calibration and corrections."""

from functools import lru_cache
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, Protocol, Self

from msgspec import Struct
from msgspec.structs import replace

from linestream.base import toml_input
from linestream.base.errors import errors_at
from linestream.drivers.scan import Scan, SweepState
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.cavity_scale import scale_request
from linestream.processing.corrections import Corrections
from linestream.processing.errors import RequestError
from linestream.processing.references import Source, make_corrections
from linestream.solver.calibration.schema import Calibration, CalibrationError, parse_calibration
from linestream.tracking.config import AnalysisConfig

FilePath = str | PathLike[str]


class Inputs(Protocol):
    """The scans that are to be solved, which a command has in files and a function in its arguments."""

    def blanks(self, kind: str, given: Any) -> list[Scan]:
        """Return the scans that were `given` as their "dark" or their "reference"."""

    def calibrate(self, scale: SweepState | None, corrections: Corrections, absorption: bool) -> Calibration:
        """Return the calibration that they give of themselves, and tell the user what it assumes."""


class SolveSettings(Struct, frozen=True, kw_only=True):
    """`linestream.solve` describes these."""

    calibration: Calibration | FilePath | None = None
    dark: Any = None
    reference: Any = None
    reference_source: Source | None = None
    absorbance: bool = False
    absorption: bool = False
    fsr: float | str | None = None
    sidebands: float | str | None = None
    method: str | None = None
    analysis: AnalysisConfig = AnalysisConfig()

    def with_config(self, path: FilePath | None) -> Self:
        """Add a config's names, watches and alarms. Its calibration and corrections are the defaults."""
        if path is None:
            return self
        from linestream.daemon.config.loading import ConfigError, load_analysis, load_correction

        try:
            (analysis, calibration), table = load_analysis(Path(path)), load_correction(Path(path))
        except ConfigError as error:
            raise RequestError(error) from None
        settings = replace(self, analysis=analysis, calibration=self.calibration or calibration)
        if self.dark is not None or self.reference is not None:
            return settings
        return replace(
            settings,
            dark=table.dark and Path(table.dark),
            reference=table.reference and Path(table.reference),
            reference_source=self.reference_source or table.reference_source,
            absorbance=self.absorbance or table.absorbance,
        )

    def resolve(self, inputs: Inputs) -> tuple[CalibrationFile, Corrections]:
        """Read the files that the settings name, and calibrate if need be. Raises ValueError or TypeError."""
        scale = scale_request(self.fsr, self.sidebands, is_calibrated=self.calibration is not None)
        calibration = _loaded(self.calibration)
        darks = [] if self.dark is None else inputs.blanks("dark", self.dark)
        references = [] if self.reference is None else inputs.blanks("reference", self.reference)
        corrections = make_corrections(darks, references, self.reference_source, self.absorbance, calibration)
        calibration = calibration or inputs.calibrate(scale, corrections, self.absorption)
        return _overridden(calibration, self.method, self.absorption), corrections


def _loaded(given: Calibration | FilePath | None) -> Calibration | None:
    if isinstance(given, Calibration | None):
        return given
    if not isinstance(given, str | PathLike):
        raise TypeError(f"calibration: must be a Calibration or a path, not {type(given).__name__}")
    with errors_at(given, raised=CalibrationError):
        text = toml_input.read_text(Path(expanduser(given)))  # noqa: PTH111 - Path's fails on "~a.toml"
    return _parsed(text, str(given))


# A loop over `linestream.solve` would spend more time on these two than on a small scan.
_parsed = lru_cache(maxsize=4)(parse_calibration)


@lru_cache(maxsize=4)
def _overridden(calibration: Calibration, method: str | None, absorption: bool) -> CalibrationFile:
    old = calibration.solver
    new = replace(old, method=method or old.method, absorption=absorption or old.absorption)
    return CalibrationFile.of(replace(calibration, solver=new))
