"""One thread keeps a connection to the broker, so that no wait for the network holds up the daemon's stream."""

import hashlib
import logging
import secrets
import time
from contextlib import closing
from threading import Event, Thread

from linestream.base.backoff import Backoff
from linestream.mqtt.broker import Broker
from linestream.mqtt.connection import BrokerConnection, BrokerError
from linestream.mqtt.outbox import MqttMessage, Outbox

log = logging.getLogger(__name__)
_MAX_RETRY_SECONDS = 10.0
_MAX_BRIEF_CONNECTIONS = 3
DRAIN_SECONDS = 3.0


class Sender:
    """Connects again and again, unless its very first connection is refused for good; `failure` then says why."""

    def __init__(self, broker: Broker, will: MqttMessage, outbox: Outbox) -> None:
        self.failure: Exception | None = None
        self.connections = 0
        self._broker, self._will, self._outbox = broker, will, outbox
        # The same name ends a half-dead earlier connection, whose will would otherwise follow the new "online".
        self._name = broker.client_id or f"linestream{hashlib.sha256(will.topic.encode()).hexdigest()[:12]}"
        self._stopping = Event()
        self._thread = Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Send what is left, within a deadline, and then the will."""
        self._stopping.set()
        self._thread.join(2 * DRAIN_SECONDS + 1)

    def _run(self) -> None:
        try:
            self._keep_connected()
        except Exception as error:  # The main thread ends the process with it.
            self.failure = error

    def _keep_connected(self) -> None:
        backoff, said, brief = Backoff(0.25, _MAX_RETRY_SECONDS), "", 0
        while not self._stopping.is_set():
            connected = None
            try:
                with closing(BrokerConnection(self._broker, self._name, self._will, self._outbox)) as connection:
                    connection.open()
                    connected, said = time.monotonic(), ""
                    self.connections += 1
                    log.info("connected to %s", self._broker)
                    self._serve(connection)
                    return
            except BrokerError as error:
                if error.is_lasting and not self.connections:
                    raise
                if str(error) != said:
                    log.warning("%s: %s; trying again", self._broker, error)
                said = str(error)
            # A broker that hangs up at once, each time, earns no quicker retries than one that is down.
            if connected and time.monotonic() - connected > 2 * _MAX_RETRY_SECONDS:
                backoff.reset()
                brief = 0
            elif connected and (brief := brief + 1) == _MAX_BRIEF_CONNECTIONS:
                self._give_way()
            self._stopping.wait(backoff.fail())

    def _give_way(self) -> None:
        """A broker lets a name connect only once, so two bridges with one name would evict each other for ever."""
        cure = "give each its own --client-id" if self._broker.client_id else "give each daemon its own name"
        log.warning("%s keeps hanging up; another bridge may be using the same name, so %s", self._broker, cure)
        self._name = self._broker.client_id or f"linestream{secrets.token_hex(6)}"

    def _serve(self, connection: BrokerConnection) -> None:
        while not self._stopping.is_set():
            connection.step()
        _drain(connection)
        self._outbox.put(self._will)
        if _drain(connection):
            connection.disconnect()


def _drain(connection: BrokerConnection) -> bool:
    deadline = time.monotonic() + DRAIN_SECONDS
    while not connection.is_idle and time.monotonic() < deadline:
        connection.step()
    return connection.is_idle
