"""Reads what a config asks of each scan's lines: [names], [[watch]] and [[alarm]]."""

from dataclasses import dataclass, field
from pathlib import Path

from linestream.base.errors import errors_at
from linestream.base.toml_input import Table, Text
from linestream.catalogue.line_lists import KnownLine, built_in_lines, read_line_list
from linestream.solver.calibration.schema import Positive
from linestream.tracking.names import Namer
from linestream.tracking.tables import AlarmTable, Watching, WatchTable


class NamesTable(Table, frozen=True):
    species: tuple[Text, ...] = ()
    file: Text | None = None
    vacuum: bool | None = None
    tolerance: Positive | None = None

    def __post_init__(self) -> None:
        if not (self.species or self.file):
            raise ValueError("give species, file or both")


@dataclass(frozen=True)
class Naming:
    """[names] stands for these lines in each medium."""

    in_air: tuple[KnownLine, ...]
    in_vacuum: tuple[KnownLine, ...]
    vacuum: bool | None = None
    tolerance: float | None = None

    def namer(self, unit: str, medium: str | None) -> Namer:
        """Return a namer for an axis, whose `medium` holds unless the config says otherwise. Raises ValueError."""
        vacuum = medium == "vacuum" if self.vacuum is None else self.vacuum
        return Namer(self.in_vacuum if vacuum else self.in_air, unit, self.tolerance)


@dataclass(frozen=True)
class AnalysisConfig:
    naming: Naming | None = None
    watching: Watching = field(default_factory=Watching)


class AnalysisTables(Table, frozen=True, kw_only=True):
    """The tables stand like this in a config file."""

    names: NamesTable | None = None
    watch: tuple[WatchTable, ...] = ()
    alarm: tuple[AlarmTable, ...] = ()

    def load(self, base: Path) -> AnalysisConfig:
        """Read the list of lines, whose path starts at `base`. Raises ValueError, whose message starts with the key."""
        naming = None
        if names := self.names:
            in_air, in_vacuum = (_known_lines(names, base, vacuum) for vacuum in (False, True))
            naming = Naming(in_air, in_vacuum, names.vacuum, names.tolerance)
        return AnalysisConfig(naming, Watching(self.watch, self.alarm))


def _known_lines(names: NamesTable, base: Path, vacuum: bool) -> tuple[KnownLine, ...]:
    with errors_at("names.species"):
        built_in = built_in_lines(names.species, vacuum)
    with errors_at("names.file"):
        return (*built_in, *(read_line_list(base / names.file, vacuum) if names.file else ()))
