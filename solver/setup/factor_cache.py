"""Keeps Cholesky factors in memory and on disk, under a hash of all that they depend on."""

import hashlib
import logging
import os
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from linestream.base.arrays import Array
from linestream.base.files import write_atomically

MAGIC = b"linestream factor 2\n"
MAX_IN_MEMORY, MAX_ON_DISK = 4, 32

log = logging.getLogger(__name__)


def default_cache_directory() -> Path:
    """The directory that systemd gives the service, or else one in the user's cache."""
    if given := os.environ.get("CACHE_DIRECTORY"):
        return Path(given.split(":")[0]) / "factors"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - Path.home() can raise
    return Path(home, "linestream", "factors")


class FactorCache:
    """A file holds a checksum over its key and its content, so a stale, renamed or damaged one is never used."""

    def __init__(self, directory: Path | None) -> None:
        self.factorisations = 0
        self._directory = directory
        self._memory: OrderedDict[str, Array] = OrderedDict()

    def get(self, inputs: list[Array], shape: tuple[int, int], factorise: Callable[[], Array]) -> Array:
        """The factor for these inputs, calling `factorise` only if it is not at hand."""
        digest = hashlib.sha256(MAGIC + repr([shape, [array.shape for array in inputs]]).encode())
        for array in inputs:
            digest.update(np.ascontiguousarray(array, "<f8").data)
        key = digest.hexdigest()[:32]
        factor = self._memory.pop(key, None)
        if factor is None:
            factor = self._load(key, shape)
        if factor is None:
            factor = factorise()
            self.factorisations += 1
            if self.factorisations <= MAX_IN_MEMORY:  # An axis that differs in every scan must not wear out the disk.
                self._store(key, factor)
        self._memory[key] = factor
        if len(self._memory) > MAX_IN_MEMORY:
            self._memory.popitem(last=False)
        return factor

    def _load(self, key: str, shape: tuple[int, int]) -> Array | None:
        if self._directory is None:
            return None
        path, size = self._directory / f"{key}.factor", 8 * shape[0] * shape[1]
        try:
            with path.open("rb") as file:
                header, content = file.read(len(_header(key, b""))), file.read(size + 1)
        except OSError:
            return None
        if len(content) != size or header != _header(key, content):
            log.warning("%s is damaged, and is being rebuilt", path)
            return None
        return np.frombuffer(content, "<f8").reshape(shape).astype(float)

    def _store(self, key: str, factor: Array) -> None:
        if self._directory is None:
            return
        content = factor.astype("<f8").tobytes()
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            write_atomically(self._directory / f"{key}.factor", _header(key, content) + content)
            for old in sorted(self._directory.glob("*.factor"), key=lambda path: path.stat().st_mtime)[:-MAX_ON_DISK]:
                old.unlink(missing_ok=True)
        except OSError as error:
            log.warning("the factor is kept in memory only, since %s cannot be written: %s", self._directory, error)


def _header(key: str, content: bytes) -> bytes:
    return MAGIC + hashlib.sha256(key.encode() + content).digest()
