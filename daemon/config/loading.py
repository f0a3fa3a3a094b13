"""Reads the daemon's config file, checks its addresses and keys, and fills in the defaults."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from linestream.base import toml_input
from linestream.base.errors import errors_at
from linestream.base.text import encodable
from linestream.daemon.config.instrument import InstrumentTable
from linestream.daemon.config.schema import (
    AcquisitionTable,
    ConfigFile,
    CorrectionTable,
    JournalTable,
    MetricsTable,
    PipelineTable,
    SecurityTable,
    StreamTable,
)
from linestream.drivers.driver import Driver
from linestream.processing.references import temperature_of
from linestream.protocol import addresses
from linestream.protocol.keys import KeyPair, load_key_pair, load_public_key
from linestream.tracking.config import AnalysisConfig

DEFAULT_MEMORY = 50


class ConfigError(ValueError):
    """The config is invalid. The message names the file, the key and the cause."""


@dataclass(frozen=True)
class Access:
    """Holds the daemon's keys, and the public keys of its clients."""

    key_file: Path
    own: KeyPair
    operators: frozenset[bytes]
    readers: frozenset[bytes]


@dataclass(frozen=True)
class Config:
    """The config is valid, and its paths are absolute, except for those of [correction]."""

    path: Path
    name: str
    calibration: Path | None
    instrument: InstrumentTable
    stream: StreamTable
    pipeline: PipelineTable
    journal: JournalTable | None
    access: Access | None
    insecure: bool
    metrics: MetricsTable | None
    acquisition: AcquisitionTable
    correction: CorrectionTable
    analysis: AnalysisConfig

    def make_driver(self) -> Driver:
        """Validate [instrument] and build its driver, touching no hardware. Raises ConfigError."""
        from linestream.drivers.registry import make_driver

        try:
            driver = make_driver(self.instrument, self.path.absolute().parent)
            if self.acquisition.auto_exposure and "exposure" not in driver.settings:
                raise ValueError("acquisition.auto_exposure: this driver has no setting `exposure`")
            return driver
        except ValueError as error:
            raise ConfigError(f"{self.path}: {self.instrument.without_secrets(error)}") from None

    @property
    def watches_folder(self) -> bool:
        """Such a driver reports a bad file once, so whoever else reads the folder hides that from the daemon."""
        return self.instrument.get("driver") == "folder"

    @property
    def key_file(self) -> Path | None:
        return self.access.key_file if self.access else None


def load_config(path: Path) -> Config:
    """Read and validate a config, with its key files. Raises ConfigError."""
    base = path.absolute().parent
    with _reading(path) as file:
        if file.instrument is None:
            raise ValueError("instrument: this key is required")
        if file.acquisition.auto_exposure and (file.correction.dark or file.correction.reference):
            raise ValueError("acquisition.auto_exposure: the files under [correction] suit only one exposure")
        # The files of a folder can wait and need not be a series. A live instrument's scans go stale, and are one.
        is_folder, pipeline = file.instrument.get("driver") == "folder", file.pipeline
        has_no_pace = file.instrument.get("driver") == "replay" and file.instrument.get("rate") == 0
        overload = pipeline.overload or ("wait" if is_folder or has_no_pace else "drop")
        memory = (0 if is_folder else DEFAULT_MEMORY) if pipeline.memory is None else pipeline.memory
        return Config(
            path=path,
            name=file.name or encodable(path.stem),
            calibration=base / file.calibration if file.calibration else None,
            instrument=InstrumentTable(file.instrument),
            stream=_checked_stream(file.stream, file.security, base),
            pipeline=replace(pipeline, overload=overload, memory=memory),
            journal=file.journal and replace(file.journal, directory=str(base / file.journal.directory)),
            access=_access(file.security, base),
            insecure=file.security.insecure,
            metrics=file.metrics and _checked_metrics(file.metrics),
            acquisition=file.acquisition,
            correction=file.correction,
            analysis=file.load(base),
        )


def load_analysis(path: Path) -> tuple[AnalysisConfig, Path | None]:
    """Return a config's names, watches and alarms, and the calibration that it names. Raises ConfigError."""
    base = path.absolute().parent
    with _reading(path) as file:
        return file.load(base), base / file.calibration if file.calibration else None


def load_correction(path: Path | None) -> CorrectionTable:
    """Return the [correction] of a config, if there is one, with whole paths. Raises ConfigError."""
    if path is None:
        return CorrectionTable()
    with _reading(path, "correction") as file:
        table, base = file.correction, path.absolute().parent
        names = {key: getattr(table, key) for key in ("dark", "reference", "reference_source")}
        files = {key: str(base / name) for key, name in names.items() if name and not temperature_of(name)}
    return replace(table, **files)


def load_addresses(path: Path) -> tuple[StreamTable, Path | None]:
    """Return a daemon's addresses and its key file, whatever is wrong in other tables. Raises ConfigError."""
    base = path.absolute().parent
    with _reading(path, "stream", "security", advice="name the daemon by its address") as file:
        key = file.security.key
        return _checked_stream(file.stream, file.security, base), base / key if key else None


def load_journal_directory(path: Path) -> Path:
    """Return the directory of a daemon's journal, whatever is wrong in other tables. Raises ConfigError."""
    with _reading(path, "journal", advice="name the journal by its directory") as file:
        journal = file.journal
    if journal is None:
        raise ConfigError(f"{path}: has no [journal], so nothing was recorded")
    return path.absolute().parent / journal.directory


@contextmanager
def _reading(path: Path, *only: str, advice: str = "") -> Iterator[ConfigFile]:
    """Read a config, or `only` some of its tables, and turn any ValueError meanwhile into a ConfigError.

    A daemon goes on while its config has a mistake, and that is just when people ask it.
    """
    try:
        tables = toml_input.decode(toml_input.read_text(path), dict[str, Any])
        # A table that is absent may be misspelt, or its keys may stand under another. Only a whole check tells.
        if only and only[0] in tables:
            tables = {name: tables[name] for name in only if name in tables}
        yield toml_input.convert(tables, ConfigFile)
    except ValueError as error:
        raise ConfigError(f"{path}: {error}{advice and f'; until that is mended, {advice}'}") from None


def _checked_stream(stream: StreamTable, security: SecurityTable, base: Path) -> StreamTable:
    def checked(key: str, text: str) -> str:
        with errors_at(f"stream.{key}"):
            address = addresses.normalised(text, base)
            if not (addresses.is_local(address) or security.key or security.insecure):
                raise ValueError(
                    f"other machines can reach {text}; set key and allow under [security] (see linestream keygen), "
                    "or insecure = true there"
                )
            return address

    publish = checked("publish", stream.publish or addresses.DEFAULT_PUBLISH)
    # Beside a port of the user's choice, the default one may well belong to another daemon.
    control = stream.control or (None if stream.publish else addresses.DEFAULT_CONTROL)
    control = control and checked("control", control)
    if publish == control and not publish.endswith(":*"):
        raise ValueError("stream.control: must differ from stream.publish")
    return replace(stream, publish=publish, control=control)


def _access(security: SecurityTable, base: Path) -> Access | None:
    if security.key is None:
        return None
    with errors_at("security.key"):
        own = load_key_pair(base / security.key)
    with errors_at("security.allow"):
        # Whoever holds the daemon's own key is its administrator, so commands given the config can connect.
        operators = frozenset([own.public, *(load_public_key(key, base) for key in security.allow)])
    with errors_at("security.read_only"):
        readers = frozenset(load_public_key(key, base) for key in security.read_only)
    return Access(base / security.key, own, operators, readers)


def _checked_metrics(metrics: MetricsTable) -> MetricsTable:
    try:
        address = addresses.normalised(f"tcp://{metrics.listen}")
    except ValueError:
        raise ValueError(f"metrics.listen: {metrics.listen!r} is not an address like 127.0.0.1:9556") from None
    if not (addresses.is_local(address) or metrics.insecure):
        raise ValueError(
            f"metrics.listen: other machines can reach {metrics.listen}, and metrics are plain HTTP; "
            "set insecure = true under [metrics] to allow that"
        )
    return replace(metrics, listen=address.removeprefix("tcp://"))
