"""Remembers, across restarts, which files the `folder` driver has read."""

import json
import logging
import stat
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import NamedTuple, Self

from linestream.base.files import write_atomically
from linestream.drivers.driver import InstrumentError

HEADER = "linestream folder ledger 1"
log = logging.getLogger(__name__)


class Version(NamedTuple):
    """A file as it is now. One that is saved again under the same name is a new version."""

    modified_ns: int
    name: str
    size: int

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Return None for a file that is gone, empty or not a plain file."""
        try:
            status = path.stat()
        except OSError:
            return None
        is_usable = stat.S_ISREG(status.st_mode) and status.st_size
        return cls(status.st_mtime_ns, path.name, status.st_size) if is_usable else None

    def refused(self, options_key: str) -> Self:
        """Return the ledger's entry for a file that these reader's options make no sense of, though others may."""
        return self._replace(name=f"{self.name}/{options_key}")


class FilesRead:
    """The ledger: a header, then one JSON line for each version. Any thread may call any method.

    If the disk fails, it goes on in memory, and says so once.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._versions: set[Version] = set()
        self._lock = Lock()
        self.is_loaded = self._warned = False

    def __contains__(self, version: Version) -> bool:
        return version in self._versions

    def load(self) -> None:
        if self.is_loaded:  # Asked first, since a stalled disk can keep the lock taken.
            return
        with self._lock:
            try:
                lines = self.path.read_text(errors="replace").splitlines()
            except (FileNotFoundError, NotADirectoryError):
                lines = []
            except OSError as error:
                raise InstrumentError(f"instrument.ledger: {self.path}: {error.strerror}") from None
            if lines and lines[0] != HEADER:
                raise InstrumentError(f"instrument.ledger: {self.path} is not a ledger that this release can read")
            for line in lines[1:]:
                with suppress(ValueError, TypeError):  # a power cut can leave half a line
                    self._versions.add(Version(*json.loads(line)))
            self.is_loaded = True
            self._rewrite()

    def add(self, version: Version) -> None:
        with self._lock:
            self._versions.add(version)
            if not self.path.exists():
                self._rewrite()
                return
            try:
                with self.path.open("a") as file:
                    # The line before may have been cut short by a full disk.
                    file.write("\n" * self._warned + json.dumps(version) + "\n")
            except OSError as error:
                self._warn(error)

    def forget_all_but(self, present: set[Version]) -> None:
        """Bound the ledger. An empty folder may be a share that is not mounted, and proves nothing."""
        if present and len(self._versions) > 2 * len(present) + 1000:
            with self._lock:
                self._versions = {
                    each for each in self._versions if each._replace(name=each.name.partition("/")[0]) in present
                }
                self._rewrite()

    def _rewrite(self) -> None:
        try:
            write_atomically(self.path, "".join(f"{line}\n" for line in [HEADER, *map(json.dumps, self._versions)]))
        except OSError as error:
            self._warn(error)

    def _warn(self, error: OSError) -> None:
        if not self._warned:
            log.warning("cannot write %s (%s), so a restart will read the files again", self.path, error.strerror)
        self._warned = True
