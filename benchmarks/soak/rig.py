"""The parts of the soak share these tools."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import msgpack
import msgspec
import zmq

from linestream import Status
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.sim_instrument.scenes import make_scene

PATIENCE = 600


class Figure(NamedTuple):
    name: str
    value: float
    below: float | None = None


@contextmanager
def grating_config(rate: float, fault_every: int = 0, **changes: object) -> Iterator[Path]:
    """Write a config for 2048 pixels and 60 lines in a temporary folder."""
    instrument = {"driver": "sim", "scene": "grating", "rate": rate, "fault_every": fault_every}
    with TemporaryDirectory(prefix="linestream-soak-") as folder:
        yield write_local_config(Path(folder), instrument, make_scene("grating").calibration, **changes)


@contextmanager
def bare_subscriber(address: str, topic: bytes, queue: int = 0) -> Iterator[zmq.Socket[bytes]]:
    """A queue of 0 messages has no limit."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvhwm, socket.rcvtimeo = 0, queue, 1000 * PATIENCE
        socket.subscribe(topic)
        socket.connect(address)
        yield socket


def next_map(socket: zmq.Socket[bytes]) -> Any:
    return msgpack.unpackb(socket.recv_multipart()[1])


def final_status(daemon: ChildDaemon) -> Status:
    """Stop the daemon, and return its last word."""
    with bare_subscriber(daemon.publish, b"status") as socket:
        next_map(socket)
        daemon.stop()
        while (status := next_map(socket))["state"] != "stopped":
            pass
    return msgspec.convert(status, Status)
