"""Makes ZeroMQ sockets with the options that an unattended link needs."""

import errno
import socket as stdlib_socket
from pathlib import Path
from typing import cast

import zmq

from linestream.protocol.keys import ClientKeys

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]


class StartError(Exception):
    """Something that the daemon needs is taken or forbidden. The message names it."""


def new_socket(context: Context, kind: int, address: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = address.startswith("tcp://[")
    # TCP keepalive frees a peer that vanished. ZeroMQ's own heartbeats can abort a process whose queue is full.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 60
    socket.tcp_keepalive_intvl = 10
    socket.tcp_keepalive_cnt = 6
    return socket


def connect(context: Context, kind: int, address: str, keys: ClientKeys | None) -> Socket:
    """Return a client's socket. Raises ValueError for an address that ZeroMQ refuses."""
    if address.startswith("tcp://") and ("*" in address or address.endswith(":0")):
        raise ValueError(f"{address}: a client needs a definite host and port; the daemon's log names its port")
    socket = new_socket(context, kind, address)
    # A peer of the wrong kind can leave a socket unable to send, for ever.
    socket.sndtimeo = 0
    try:
        if keys:
            socket.curve_publickey, socket.curve_secretkey = keys.own.public, keys.own.secret
            socket.curve_serverkey = keys.daemon
        socket.connect(address)
    except zmq.ZMQError as error:
        socket.close()
        raise ValueError(f"{address}: {zmq.strerror(error.errno or 0)}") from None
    return socket


def bind(socket: Socket, address: str, key: str) -> str:
    """Bind, and return the address with any free port filled in. Raises StartError, naming the config's `key`."""
    try:
        if address.startswith("ipc://"):
            _refuse_taken_path(Path(address.removeprefix("ipc://")))
        socket.bind(address)
    except zmq.ZMQError as error:
        hint = {
            errno.EADDRINUSE: "; is another daemon running?",
            errno.ENODEV: "; give an IP address or interface of this machine",
        }.get(error.errno or 0, "")
        raise StartError(f"{key}: cannot bind {address}: {zmq.strerror(error.errno or 0)}{hint}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def has_message(socket: Socket) -> bool:
    """Tell whether a message waits. Unlike a poll, this keeps the GIL, which a busy process is slow to get back."""
    return bool(cast(int, socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN)


def _refuse_taken_path(path: Path) -> None:
    """ZeroMQ would delete whatever is at the path, be it a document or another daemon's socket."""
    with stdlib_socket.socket(stdlib_socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            if path.exists() and (not path.is_socket() or probe.connect_ex(str(path)) == 0):
                raise zmq.ZMQError(errno.EADDRINUSE)
        except OSError as error:
            raise zmq.ZMQError(error.errno) from None
