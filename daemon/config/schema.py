"""Defines the tables of the daemon's config file. docs/reference/config.md describes each key."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from linestream.base.toml_input import Table, Text
from linestream.solver.calibration.schema import Positive
from linestream.tracking.config import AnalysisTables


class StreamTable(Table, frozen=True):
    publish: Text = ""  # load_config fills in the default
    control: Text | None = None
    backlog: Annotated[int, Meta(ge=4, le=1_000_000)] = 100


class PipelineTable(Table, frozen=True):
    overload: Literal["drop", "wait"] | None = None
    queue: Annotated[int, Meta(ge=1, le=10_000)] = 64
    max_wait_seconds: Positive = 2.0
    poor_fit_chi2: Positive = 3.0
    poor_fit_seconds: Annotated[float, Meta(ge=0)] = 60.0
    recalibrate: bool = False
    memory: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None


class AcquisitionTable(Table, frozen=True):
    average: Annotated[int, Meta(ge=1, le=100_000)] = 1
    auto_exposure: tuple[Positive, Positive] | None = None
    paused: bool = False

    def __post_init__(self) -> None:
        if self.auto_exposure and self.auto_exposure[0] >= self.auto_exposure[1]:
            raise ValueError("auto_exposure: give the shortest and then the longest exposure, in seconds")


class CorrectionTable(Table, frozen=True):
    dark: Text | None = None
    reference: Text | None = None
    reference_source: Text | None = None
    absorbance: bool = False

    def __post_init__(self) -> None:
        if self.absorbance and self.reference_source:
            raise ValueError("an absorbance does not depend on reference_source; give one of the two")


class JournalTable(Table, frozen=True):
    directory: Text
    scans: bool = False
    max_megabytes: Annotated[float, Meta(ge=1, le=1e9)] = 1000.0
    max_days: Positive | None = None
    sync_seconds: Annotated[float, Meta(ge=0, le=3600)] = 5.0

    def __post_init__(self) -> None:
        if self.directory.startswith("~"):
            raise ValueError("directory: ~ does not stand for a home folder here; write the whole path")


class SecurityTable(Table, frozen=True):
    key: Text | None = None
    allow: tuple[Text, ...] = ()
    read_only: tuple[Text, ...] = ()
    insecure: bool = False

    def __post_init__(self) -> None:
        if bool(self.key) != bool(self.allow or self.read_only):
            raise ValueError("CURVE needs both key, the daemon's secret key file, and allow or read_only, the clients")
        if self.key and self.insecure:
            raise ValueError("give either key or insecure = true")


class MetricsTable(Table, frozen=True):
    listen: Text = "127.0.0.1:9556"
    insecure: bool = False


class ConfigFile(AnalysisTables, frozen=True, kw_only=True):
    """Where no daemon is to run, [instrument] may be left out."""

    instrument: dict[str, Any] | None = None
    calibration: Text | None = None
    name: Annotated[str, Meta(min_length=1, max_length=100)] | None = None
    stream: StreamTable = StreamTable()
    pipeline: PipelineTable = PipelineTable()
    journal: JournalTable | None = None
    security: SecurityTable = SecurityTable()
    metrics: MetricsTable | None = None
    acquisition: AcquisitionTable = AcquisitionTable()
    correction: CorrectionTable = CorrectionTable()
