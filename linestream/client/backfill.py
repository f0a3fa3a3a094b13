"""Asks for missed results, and tries again until it is answered or hopeless. Nothing here blocks."""

import time
from collections.abc import Callable

import msgspec

from linestream.client.request import read_reply, send_request
from linestream.protocol.messages import History
from linestream.protocol.requests import ControlError
from linestream.protocol.sockets import Socket, has_message

# Half a minute in all, which outlasts a restart.
ATTEMPT_SECONDS = (2.0, 4.0, 8.0, 16.0)
_RATE_LIMIT_SECONDS = 0.1


class Backfill:
    def __init__(self, connect: Callable[[], Socket | None], request: dict[str, object]) -> None:
        """`connect` makes a socket to the daemon's control address, or gives None while that is unknown."""
        self._connect = connect
        self._request = {"command": "history", **request}
        self._attempts = iter(ATTEMPT_SECONDS)
        self._due = time.monotonic() + next(self._attempts)
        self._send_at: float | None = 0.0
        self.socket: Socket | None = None

    def answer(self) -> History | None:
        """Return the answer, or None while it is awaited. Raises TimeoutError after the last attempt."""
        if self.socket is not None and has_message(self.socket):
            try:
                return msgspec.convert(read_reply(self.socket), History)
            except (ControlError, ValueError) as error:
                if getattr(error, "code", "") in ("rate_limited", "busy"):
                    # The daemon is alive, and will answer in the end, so this costs no attempt.
                    self._send_at = time.monotonic() + _RATE_LIMIT_SECONDS
                    self._due = max(self._due, self._send_at + ATTEMPT_SECONDS[0])
        if time.monotonic() > self._due:
            if (seconds := next(self._attempts, None)) is None:
                raise TimeoutError
            self.close()
            self._due, self._send_at = time.monotonic() + seconds, 0.0
        if self._send_at is not None and time.monotonic() >= self._send_at:
            self._send()
        return None

    def close(self) -> None:
        if self.socket is not None:
            self.socket.close()
            self.socket = None

    def _send(self) -> None:
        if self.socket is None:
            self.socket = self._connect()
        if self.socket is not None:
            self._send_at = None
            send_request(self.socket, self._request)
