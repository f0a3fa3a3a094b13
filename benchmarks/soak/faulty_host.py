"""Gives one daemon on Linux a clock that jumps, or a disk that stalls or fills. The tests use this too."""

import errno
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_FAULTS = struct.Struct("=qqq")
_BLOCK_BYTES = 4096


class UnavailableError(Exception):
    """This machine cannot stage the fault."""


class FaultyHost:
    """A process with `environment` has the clock that is set here, and its writes under `folder` can be stalled."""

    def __init__(self, folder: Path) -> None:
        library = folder / "faulty_host.so"
        source = Path(__file__).with_suffix(".c")
        try:
            subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True, timeout=120)
        except FileNotFoundError:
            raise UnavailableError("needs a C compiler") from None
        self._file = folder / "faults"
        self._file.write_bytes(bytes(_FAULTS.size))
        self.environment = {
            "LD_PRELOAD": str(library),
            "FAULTS_FILE": str(self._file),
            "STALLED_FOLDER": str(folder.resolve()),
        }

    def set(self, days_ahead: int = 0, is_synchronised: bool = False, is_stalled: bool = False) -> None:
        with self._file.open("r+b") as file:
            file.write(_FAULTS.pack(86_400 * days_ahead, is_synchronised, is_stalled))


@contextmanager
def small_disk(mount_point: Path, megabytes: int) -> Iterator[Path]:
    """Mount a real file system of this size in a namespace of its own, which ends with this process."""
    mount_point.mkdir()
    script = 'mount -t tmpfs -o "size=$1" none "$2" && echo mounted && exec cat'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", f"{megabytes}m", str(mount_point)]
    try:
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    except FileNotFoundError:
        raise UnavailableError("needs unshare") from None
    with holder:
        if not (holder.stdout and holder.stdout.readline()):
            raise UnavailableError("needs user namespaces, to mount a small disk")
        yield Path(f"/proc/{holder.pid}/root{mount_point.resolve()}")


def fill(file: Path) -> None:
    """Append to a file until its disk is full."""
    with file.open("ab", buffering=0) as filler:
        try:
            while True:
                filler.write(bytes(_BLOCK_BYTES))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
