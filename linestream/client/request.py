"""Sends requests to the control socket, and reads the replies."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import msgspec
import zmq

from linestream.protocol.keys import ClientKeys
from linestream.protocol.messages import encode
from linestream.protocol.requests import ControlError
from linestream.protocol.sockets import Context, connect


class _Reply(msgspec.Struct):
    ok: bool
    result: Any = None
    error: str = ""
    message: str = ""


def send_request(socket: zmq.Socket[bytes], request: Mapping[str, object]) -> None:
    """Send a request from a DEALER socket. One that cannot be sent is like one that gets no answer."""
    with suppress(zmq.Again):
        socket.send_multipart([b"", encode(request)])


def read_reply(socket: zmq.Socket[bytes]) -> Any:
    """Return the result in a reply that has arrived. Raises ControlError."""
    try:
        reply = msgspec.msgpack.decode(socket.recv_multipart()[-1], type=_Reply)
    except ValueError:
        raise ControlError("bad_reply", "the answer is not a linestream daemon's") from None
    if not reply.ok:
        raise ControlError(reply.error, reply.message)
    return reply.result


def ask(address: str, request: Mapping[str, object], timeout: float, keys: ClientKeys | None = None) -> Any:
    """Make one request and wait up to `timeout` seconds. Raises ControlError or TimeoutError."""
    with Context() as context, connect(context, zmq.DEALER, address, keys) as socket:
        send_request(socket, request)
        if socket.poll(int(1000 * timeout)):
            return read_reply(socket)
    raise TimeoutError(f"no answer from {address} within {timeout:g} s")


def order(address: str, request: Mapping[str, object], wait: float, timeout: float, keys: ClientKeys | None) -> Any:
    """Make a request that may take `wait` seconds. An absent daemon is noticed within `timeout` all the same."""
    ask(address, {"command": "health"}, timeout, keys)
    return ask(address, {**request, "wait": wait}, wait + timeout, keys)
