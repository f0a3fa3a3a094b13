"""Gives a daemon orders from Python."""

from os import PathLike
from typing import Any

import msgspec

from linestream.client.request import ask, order
from linestream.client.result import StreamResult, decode_result
from linestream.drivers.scan import Setting
from linestream.protocol.addresses import DEFAULT_CONTROL, normalised
from linestream.protocol.keys import client_keys
from linestream.protocol.messages import Status, encode


class Control:
    """Talks to a daemon's control socket. It keeps no connection, so it needs no closing, and any thread may use it.

    Each call raises ControlError if the daemon refuses, and TimeoutError if it does not answer. An order that is not
    done within its `wait` seconds is withdrawn, and changes nothing.

    Args:
        address: the daemon's `control` address.
        timeout: seconds to wait for a sign of life.
        key: this client's .key_secret file, for CURVE.
        daemon_key: the daemon's public key, or its .key file.
    """

    def __init__(
        self,
        address: str = DEFAULT_CONTROL,
        *,
        timeout: float = 5.0,
        key: str | PathLike[str] | None = None,
        daemon_key: str | PathLike[str] | None = None,
    ) -> None:
        self._address = normalised(address)
        self._timeout = timeout
        self._keys = client_keys(key, daemon_key)

    def describe(self) -> dict[str, Any]:
        """Return the release, driver, identity, unit, calibration, topics and commands."""
        return dict(self._ask("describe"))

    def status(self) -> Status:
        return msgspec.convert(self._ask("status"), Status)

    def get(self) -> dict[str, Setting]:
        """Return the instrument's settings."""
        return dict(self._ask("get"))

    def set(self, *, wait: float = 10.0, **settings: Setting) -> dict[str, Setting]:
        """Change settings before the next scan, and return all of them, as they are then in force."""
        return dict(self._order("set", wait, settings=settings))

    def pause(self) -> None:
        """Stop taking scans, and close the instrument's port."""
        self._ask("pause")

    def resume(self) -> None:
        self._ask("resume")

    def scan(self, wait: float = 120.0) -> StreamResult:
        """Return the result of a scan that begins after this call, even while paused. It is published too."""
        return decode_result(encode(self._order("scan", wait)))

    def dark(self, scans: int = 16, wait: float = 120.0) -> None:
        """Average the next scans into a dark, even while paused. With 0 scans, forget the dark."""
        self._order("dark", wait, scans=scans)

    def reference(self, scans: int = 16, wait: float = 120.0) -> None:
        """Average the next scans into a reference, by which later ones are divided. With 0 scans, forget it."""
        self._order("reference", wait, scans=scans)

    def reload(self, wait: float = 60.0) -> list[str]:
        """Read the config and the calibration again, and return the keys whose changes need a restart."""
        return list(self._order("reload", wait)["needs_restart"])

    def _ask(self, command: str) -> Any:
        return ask(self._address, {"command": command}, self._timeout, self._keys)

    def _order(self, command: str, wait: float, **keys: object) -> Any:
        return order(self._address, {"command": command, **keys}, wait, self._timeout, self._keys)
