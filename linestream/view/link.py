"""Connects the view to one daemon's stream and control socket."""

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import zmq
import zmq.asyncio

from linestream.client.request import read_reply, send_request
from linestream.client.subscriber import Subscriber
from linestream.protocol import addresses
from linestream.protocol.keys import client_keys
from linestream.protocol.messages import Status
from linestream.protocol.sockets import Context, connect

Key = str | PathLike[str] | None


class DaemonLink:
    """Making one raises ValueError for a bad address or key.

    Attributes:
        results: every result, without its scan.
        scans: the `scan` topic, which is open only while the control socket does not give the scans.
    """

    def __init__(self, address: str, control: str | None, key: Key, daemon_key: Key) -> None:
        self.address = address
        self._control = control and addresses.normalised(control)
        self._keys, self._key_files = client_keys(key, daemon_key), (key, daemon_key)
        self.results = Subscriber(address, control=control, key=key, daemon_key=daemon_key)
        self.scans: Subscriber | None = None
        self._context = Context()

    def subscribe_to_scans(self, is_wanted: bool) -> None:
        if is_wanted and self.scans is None:
            key, daemon_key = self._key_files
            self.scans = Subscriber(self.address, scans=True, control=self._control, key=key, daemon_key=daemon_key)
        elif self.scans is not None and not is_wanted:
            self.scans.close()
            self.scans = None

    async def ask(self, status: Status, request: Mapping[str, object], timeout: float) -> Any:
        """Return the control socket's answer. Raises ControlError, TimeoutError or ValueError."""
        address = self._control or (status.control and addresses.beside(self.address, status.control))
        if not address:
            raise ValueError("there is no control socket within reach")
        with connect(self._context, zmq.DEALER, address, self._keys) as socket:
            send_request(socket, request)
            poller = zmq.asyncio.Poller()
            poller.register(socket, zmq.POLLIN)
            if not await poller.poll(math.ceil(1000 * timeout)):
                raise TimeoutError
            return read_reply(socket)

    def close(self) -> None:
        self.subscribe_to_scans(False)
        self.results.close()
        self._context.term()
