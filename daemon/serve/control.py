"""Limits, reads and answers the requests to the control socket. commands.py gives them their meaning."""

import logging
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

import zmq

from linestream.base.text import encodable
from linestream.daemon.replies import Reply
from linestream.daemon.serve.gate import Gate
from linestream.daemon.statistics import Statistics
from linestream.daemon.token_bucket import TokenBucket
from linestream.protocol.messages import encode
from linestream.protocol.requests import ControlError, Order, Request, decode_request
from linestream.protocol.sockets import bind

log = logging.getLogger(__name__)
_CLIENT_RATE, _TOTAL_RATE = 50, 200
_CLIENTS_REMEMBERED = 256
_MAX_WAITING = 64
_TOO_LATE = "not done in time, so nothing was changed; long scans need a longer wait (ctl --timeout)"


class _Waiting(NamedTuple):
    envelope: list[bytes]
    answer: Reply
    deadline: float


class ControlSocket:
    """Runs on the main thread, and never waits for the instrument or a client."""

    def __init__(self, gate: Gate, address: str, handle: Callable[[Request], object], statistics: Statistics) -> None:
        """`handle` returns the result, or a Future of it for a request with a `wait`; or raises ControlError."""
        self._gate, self._handle, self._statistics = gate, handle, statistics
        self._everybody = TokenBucket(_TOTAL_RATE, 2 * _TOTAL_RATE)
        self._clients: dict[bytes, TokenBucket] = {}
        self._waiting: list[_Waiting] = []
        # A byte in this pipe wakes the main loop when an answer is ready.
        self.wake_pipe, self._wake_end = os.pipe()
        os.set_blocking(self._wake_end, False)
        self.socket = gate.guarded_socket(zmq.ROUTER, address)
        self.socket.sndhwm = 16
        self.address = bind(self.socket, address, "stream.control")

    def serve(self) -> None:
        """Handle one waiting request."""
        *routing, body = self.socket.recv_multipart(copy=False)
        envelope = [frame.bytes for frame in routing[:3]]
        request = None
        try:
            request = self._admit(envelope[0], body)
            result = self._handle(request)
        except Exception as error:
            if request is None:
                self._statistics.count("refused_requests")
            self._refuse(envelope, error)
            return
        if isinstance(result, Future):
            self._waiting.append(_Waiting(envelope, result, time.monotonic() + getattr(request, "wait", 0)))
            result.add_done_callback(self._wake)
        else:
            self._send(envelope, {"ok": True, "result": result})

    def send_late_answers(self) -> None:
        for waiting in list(self._waiting):
            if time.monotonic() > waiting.deadline and waiting.answer.cancel():
                self._refuse(waiting.envelope, ControlError("timeout", _TOO_LATE))
            elif not waiting.answer.done():
                continue
            elif error := waiting.answer.exception():
                self._refuse(waiting.envelope, error)
            else:
                self._send(waiting.envelope, {"ok": True, "result": waiting.answer.result()})
            self._waiting.remove(waiting)

    def wake_up(self) -> None:
        """Call when `wake_pipe` can be read."""
        os.read(self.wake_pipe, _MAX_WAITING)
        self.send_late_answers()

    def _wake(self, _: object) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_end, b"!")

    def _admit(self, client: bytes, body: zmq.Frame) -> Request:
        bucket = self._clients[client] = self._clients.pop(client, TokenBucket(_CLIENT_RATE, 2 * _CLIENT_RATE))
        if len(self._clients) > _CLIENTS_REMEMBERED:
            del self._clients[next(iter(self._clients))]
        if not (bucket.take() and self._everybody.take()):
            raise ControlError("rate_limited", f"too many requests; a client may make {_CLIENT_RATE} a second")
        request = decode_request(body.bytes)
        if isinstance(request, Order):
            self._gate.check_operator(body)
        if hasattr(request, "wait") and len(self._waiting) >= _MAX_WAITING:
            raise ControlError("busy", "too many orders are waiting")
        return request

    def _refuse(self, envelope: list[bytes], error: BaseException) -> None:
        if not isinstance(error, ControlError):
            log.error("a control request failed", exc_info=error)
            error = ControlError("internal", "the request failed; see the daemon's log")
        self._send(envelope, {"ok": False, "error": error.code, "message": encodable(error)})

    def _send(self, envelope: list[bytes], reply: dict[str, object]) -> None:
        self.socket.send_multipart([*envelope, encode(reply)])
