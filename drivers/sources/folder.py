"""The `folder` driver: files that other software saves into a folder, each once, and only when complete."""

import hashlib
import json
import os
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from linestream.base.toml_input import Text
from linestream.drivers.bases.config import ConfiguredDriver
from linestream.drivers.driver import BadFileError, InstrumentError
from linestream.drivers.formats import ScanFileError
from linestream.drivers.formats.reader import load_bytes, parse_scans
from linestream.drivers.scan import Scan
from linestream.drivers.sources.ledger import FilesRead, Version
from linestream.drivers.sources.settling import Overwritten, Settling
from linestream.drivers.sources.source_config import NoteLog, SourceConfig

MAX_FILES = 200_000
_RETRY_SECONDS = 60.0
_CHUNK_BYTES = 2**20
# The folder is listed this often while a file changes, and otherwise; but listing may take only a share of the time.
_BUSY_SECONDS, _IDLE_SECONDS, _MAX_IDLE_SECONDS = 0.02, 0.1, 5.0
_LISTING_SHARE = 0.02
_DRAFTS = (".*", "~*", "*~", "*.tmp", "*.temp", "*.part", "*.partial", "*.filepart", "*.crdownload")


class FolderConfig(SourceConfig, frozen=True):
    path: Text
    pattern: Text = "*"
    settle: Annotated[float, Meta(ge=0, le=3600)] = 1.0
    ledger: Text | None = None


class FolderDriver(ConfiguredDriver[FolderConfig]):
    """Polls, because inotify misses what another machine writes to a network share."""

    model = FolderConfig
    adjustable = ("settle",)
    example = """\
path = "incoming"       # the folder, relative to this file
pattern = "*.txt"
settle = 1.0            # seconds for which a file must stay unchanged
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        self._folder = (base / self.config.path).absolute()
        self._key = key = hashlib.sha256(os.fsencode(self._folder / self.config.pattern)).hexdigest()[:12]
        state = Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or base)
        self._ledger = FilesRead(base / self.config.ledger if self.config.ledger else state / f".folder-{key}.ledger")
        self._options_key = hashlib.sha256(repr(self.config.reading).encode()).hexdigest()[:12]
        self._settling = Settling(self._folder)
        # A file enters the ledger only when all its scans have been acknowledged. Until then it is in these.
        self._handed_over: set[Version] = set()
        self._recorded: dict[Version, set[int]] = {}
        self._ready: deque[Overwritten | Version] = deque()
        self._scans: deque[Scan] = deque()
        self._idle_seconds = 0.0
        self._notes = NoteLog()

    def open(self) -> str:
        self._listing()
        self._ledger.load()
        return f"folder {self._folder}"

    def read(self) -> Scan | None:
        if not self._scans:
            if not self._ready:
                self._look()
            if not self._ready:
                self._pause(self._idle_seconds)
                return None
            self._take(self._ready.popleft())
        return self._scans.popleft() if self._scans else None

    def acknowledge(self, receipt: str) -> None:
        key, _, rest = receipt.partition(" ")
        # A ledger that has been deleted asks for everything to be read again.
        if key != self._key or not (self._ledger.is_loaded or self._ledger.path.exists()):
            return
        self._ledger.load()
        *fields, number, count = json.loads(rest)
        if (version := Version(*fields)) in self._ledger:
            return
        recorded = self._recorded.setdefault(version, set())
        recorded.add(number)
        if len(recorded) >= count:
            self._ledger.add(version)

    def _listing(self) -> set[Version]:
        versions: set[Version] = set()
        try:
            with os.scandir(self._folder) as entries:
                for entry in entries:
                    if self._is_wanted(entry.name) and (version := Version.of(self._folder / entry.name)):
                        versions.add(version)
                    if len(versions) > MAX_FILES:
                        raise InstrumentError(f"{self._folder}: more than {MAX_FILES} files; move the old ones away")
        except OSError as error:
            raise InstrumentError(f"{self._folder}: {error.strerror}") from None
        return versions

    def _is_wanted(self, name: str) -> bool:
        # The software that saves the files mostly runs on Windows, where case means nothing.
        matches = fnmatchcase(name.lower(), self.config.pattern.lower())
        is_draft = any(fnmatchcase(name.lower(), draft) for draft in _DRAFTS)
        return matches and not is_draft and name != self._ledger.path.name

    def _look(self) -> None:
        began, present = time.monotonic(), self._listing()
        self._ledger.forget_all_but(present)
        self._forget_progress(present)
        unread = [each for each in present if not (each in self._handed_over or self._is_done(each))]
        self._ready.extend(self._settling.update(unread, self.config.settle))
        self.warning = self._settling.warning
        usual = _BUSY_SECONDS if self._settling.is_busy else _IDLE_SECONDS
        self._idle_seconds = min(max(usual, (time.monotonic() - began) / _LISTING_SHARE), _MAX_IDLE_SECONDS)

    def _is_done(self, version: Version) -> bool:
        return version in self._ledger or version.refused(self._options_key) in self._ledger

    def _take(self, file: Overwritten | Version) -> None:
        """Queue the scans of a file. Raises BadFileError."""
        version, raw = file if isinstance(file, Overwritten) else (file, None)
        path = self._folder / version.name
        if isinstance(file, Version):
            raw = self._load(version)
        elif raw is None:
            raise BadFileError.logged(f"{path}: was saved again before it could be read; give each scan its own name")
        if raw is None:
            return
        try:
            content = parse_scans(raw, path, self.config.reading)
        except ScanFileError as error:
            self._ledger.add(version.refused(self._options_key))
            raise BadFileError.logged(error) from None
        scans, notes = content.scans, content.notes
        self._handed_over.add(version)
        self._notes.add(path, notes)
        name = os.fsencode(version.name).decode(errors="backslashreplace")
        saved = min(version.modified_ns / 1e9, time.time())
        for number, scan in enumerate(scans):
            if number not in self._recorded.get(version, ()):
                receipt = f"{self._key} {json.dumps([*version, number, len(scans)])}"
                self._scans.append(replace(scan, time=saved, identity=name, file=name, receipt=receipt))

    def _load(self, version: Version) -> bytes | None:
        """Return the bytes of a settled file, or None if it has changed since. Raises BadFileError."""
        path = self._folder / version.name
        try:
            raw = load_bytes(path)
        except ScanFileError as error:
            if Version.of(path) != version:
                return None
            if _can_be_read(path):
                self._ledger.add(version.refused(self._options_key))
            else:
                self._settling.postpone(version, _RETRY_SECONDS)
            raise BadFileError.logged(error) from None
        if Version.of(path) != version:
            return None
        self._settling.forget(version)
        return raw

    def _forget_progress(self, present: set[Version]) -> None:
        """Forget the files that are done or gone. An empty folder may be a share that is not mounted."""
        for version in [*self._handed_over, *self._recorded]:
            if version in self._ledger or (present and version not in present):
                self._handed_over.discard(version)
                self._recorded.pop(version, None)


def _can_be_read(path: Path) -> bool:
    """Tell a file that the reader refuses from a fault of the share or of a permission, which may pass."""
    try:
        with path.open("rb") as file:
            while file.read(_CHUNK_BYTES):
                pass
    except OSError:
        return False
    return True
