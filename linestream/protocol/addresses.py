"""Checks and converts ZeroMQ addresses, which must be tcp://HOST:PORT or ipc://PATH."""

import ipaddress
import re
from pathlib import Path

DEFAULT_PUBLISH = "tcp://127.0.0.1:5556"
DEFAULT_CONTROL = "tcp://127.0.0.1:5557"
_EVERY_INTERFACE = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def host_and_port(address: str) -> tuple[str, int]:
    """Split a TCP address. The port 0 stands for any free one. Raises ValueError."""
    match = re.fullmatch(r"tcp://(\*|\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\*|\d{1,5})", address, re.ASCII)
    if not match or (port := int(match[2].replace("*", "0"))) > 65535:
        raise ValueError(f"{address!r} is not an address like {DEFAULT_PUBLISH} or ipc:///run/linestream/lines")
    return match[1], port


def normalised(address: str, base: Path = Path()) -> str:
    """Check an address, and make an IPC path absolute against `base`. Raises ValueError."""
    if address.startswith("ipc://") and (path := address.removeprefix("ipc://")):
        return f"ipc://{(base / path).absolute()}"
    host, port = host_and_port(address)
    # ZeroMQ resolves no names when it binds.
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port or '*'}"


def is_local(address: str) -> bool:
    """Tell whether only this machine can reach the address."""
    if address.startswith("ipc://"):
        return True
    try:
        return ipaddress.ip_address(host_and_port(address)[0].strip("[]")).is_loopback
    except ValueError:
        return False


def from_this_machine(bound: str) -> str:
    """Return where a client on the daemon's machine finds a socket bound to `bound`."""
    if bound.startswith("ipc://"):
        return bound
    host, port = host_and_port(bound)
    return f"tcp://{_EVERY_INTERFACE.get(host, host)}:{port}"


def beside(stream: str, bound: str) -> str | None:
    """Return where a client that reads `stream` finds the same daemon's socket bound to `bound`, if it can.

    The host always comes from the client's own address, so a daemon cannot send a client elsewhere.
    """
    if stream.startswith("ipc://"):
        local = from_this_machine(bound)
        return local if is_local(local) else None
    if bound.startswith("ipc://"):
        return bound if is_local(stream) else None
    if is_local(bound) and not is_local(stream):
        return None
    return f"tcp://{host_and_port(stream)[0]}:{host_and_port(bound)[1]}"
