"""Reads and writes CURVE keys in ZeroMQ's certificate files."""

import os
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

_MAX_BYTES = 2**16


@dataclass(frozen=True)
class KeyPair:
    """Each half of a key is 40 characters of Z85."""

    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class ClientKeys:
    """A client needs these to reach a daemon that uses CURVE."""

    own: KeyPair
    daemon: bytes


def create_key_files(stem: Path) -> tuple[Path, Path, bytes]:
    """Write STEM.key and STEM.key_secret, which only its owner may read. Return both and the public key.

    Raises ValueError.
    """
    if os.path.isdir(stem):  # noqa: PTH112 - Path.is_dir() can raise
        raise ValueError(f"{stem} is a folder; give the key a name, such as {stem / 'daemon'}")
    public, secret = zmq.curve_keypair()
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise ValueError(f"{path} exists already; a key is never overwritten")
    text = f'curve\n    public-key = "{public.decode()}"\n'
    # pyzmq's own writer overwrites files, and leaves the secret readable by all.
    _create(paths[1], 0o600, f'# Keep this file private.\n{text}    secret-key = "{secret.decode()}"\n')
    _create(paths[0], 0o644, f"# A public key, to hand out.\n{text}")
    return *paths, public


def load_key_pair(path: str | PathLike[str]) -> KeyPair:
    """Read a .key_secret file. Raises ValueError."""
    public, secret = _read(Path(path))
    if secret is None:
        raise ValueError(f"{path}: holds no secret key; name the .key_secret file")
    if not _is_key(secret) or zmq.curve_public(secret) != public:
        raise ValueError(f"{path}: the secret key does not belong to the public key")
    return KeyPair(public, secret)


def load_public_key(key: str | PathLike[str], base: Path = Path()) -> bytes:
    """Read a public key, given as its 40 characters or as the path of a .key file. Raises ValueError."""
    if isinstance(key, str) and not key.endswith(".key") and _is_key(key.encode()):
        return key.encode()
    return _read(base / key)[0]


def client_keys(key: str | PathLike[str] | None, daemon_key: str | PathLike[str] | None) -> ClientKeys | None:
    """Read a client's secret key and the daemon's public one, or return None without both. Raises ValueError."""
    if key is None and daemon_key is None:
        return None
    if key is None or daemon_key is None:
        raise ValueError("CURVE needs both the client's secret key and the daemon's public key")
    return ClientKeys(load_key_pair(key), load_public_key(daemon_key))


def _create(path: Path, mode: int, text: str) -> None:
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(text)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


def _read(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path) if path.stat().st_size < _MAX_BYTES else (b"", None)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or 'not a file'}") from None
    except (ValueError, IndexError):
        public, secret = b"", None
    if not _is_key(public):
        raise ValueError(f"{path}: not a key file; make one with linestream keygen")
    return public, secret


def _is_key(text: bytes) -> bool:
    return len(text) == 40 and set(text) <= set(z85.Z85CHARS)
