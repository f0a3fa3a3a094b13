"""Keeps one connection to an MQTT broker from the handshake to its end, and sends what an outbox holds, at QoS 1."""

import logging
import math
import socket
import ssl
import time
from typing import Any

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from linestream.base.backoff import Backoff
from linestream.mqtt.broker import Broker
from linestream.mqtt.outbox import MAX_ATTEMPTS, MessageKind, MqttMessage, Outbox

log = logging.getLogger(__name__)
CONNECT_SECONDS = 5.0
KEEPALIVE_SECONDS = 20  # the broker publishes the last will after one and a half times as long a silence
CONFIRM_SECONDS = 60.0
_POLL_SECONDS = 0.1
_MAX_IN_FLIGHT = 20  # Mosquitto's default, for brokers that state no limit
_PASSING_REFUSALS = ("Server unavailable", "Server busy", "Quota exceeded", "Connection rate exceeded")
_VAGUE_REFUSALS = ("Unspecified error", "Implementation specific error", "Packet identifier in use")


class BrokerError(Exception):
    """There is no connection, or no longer. If it `is_lasting`, trying again is unlikely to help."""

    def __init__(self, cause: str, is_lasting: bool = False) -> None:
        super().__init__(cause)
        self.is_lasting = is_lasting


class BrokerConnection:
    """Each has a client of its own, so that the outbox alone, and not paho's queue, decides what is lost."""

    def __init__(self, broker: Broker, name: str, will: MqttMessage, outbox: Outbox) -> None:
        self._broker, self._outbox = broker, outbox
        self._in_flight: dict[int, tuple[MqttMessage, float]] = {}
        self._max_in_flight, self._max_bytes = _MAX_IN_FLIGHT, math.inf
        self._answer: ReasonCode | None = None
        self._farewell = ""
        self._reported: set[str] = set()
        self._turned_away: list[MqttMessage] = []
        self._pause = Backoff(0.1, 10.0)
        protocol = MQTTv5 if broker.speaks_5 else MQTTv311
        client = self._client = Client(CallbackAPIVersion.VERSION2, name, protocol=protocol, reconnect_on_failure=False)
        client.connect_timeout = CONNECT_SECONDS
        client.will_set(will.topic, will.payload, qos=1, retain=True)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)  # type: ignore[arg-type]  # it takes bytes too
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_publish = self._on_publish
        client.on_disconnect = self._on_disconnect

    @property
    def is_idle(self) -> bool:
        return not (self._in_flight or self._turned_away or self._outbox)

    def open(self) -> None:
        """Connect, and wait for the broker's answer. Raises BrokerError."""
        try:
            self._client.connect(self._broker.host, self._broker.port, KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            raise BrokerError(f"its certificate is not trusted: {error.verify_message}; see --ca-file", True) from None
        except (ssl.SSLError, ConnectionResetError) as error:
            raise BrokerError(f"the TLS handshake failed; does that port speak TLS? ({error})") from None
        except OSError as error:
            raise BrokerError(error.strerror or str(error)) from None
        deadline = time.monotonic() + CONNECT_SECONDS
        while self._answer is None:
            has_ended = self._client.loop(_POLL_SECONDS)
            if self._answer is None and (has_ended or time.monotonic() > deadline):
                wish = "a --cert" if self._broker.tls else "mqtts://"
                raise BrokerError(f"it gives no MQTT answer; does it want {wish}, or another --protocol?")
        if self._answer.is_failure:
            raise BrokerError(f"it refuses this client: {self._answer}", str(self._answer) not in _PASSING_REFUSALS)

    def step(self) -> None:
        """Send what may be sent, and wait a moment for more or for confirmations. Raises BrokerError."""
        if self._turned_away and not self._in_flight:
            self._outbox.put_back(self._turned_away)
            self._turned_away = []
            self._pause.fail()
        is_paused = bool(self._turned_away or self._pause.remaining)
        if not (self._in_flight or is_paused):
            self._outbox.wait(_POLL_SECONDS)
        while not is_paused and len(self._in_flight) < self._max_in_flight and (message := self._outbox.take()):
            self._send(message)
        if self._client.socket() is None or self._client.loop(_POLL_SECONDS if self._in_flight or is_paused else 0.0):
            raise BrokerError(f"the connection was lost{self._farewell}")
        if any(time.monotonic() - sent > CONFIRM_SECONDS for _, sent in self._in_flight.values()):
            raise BrokerError(f"it confirmed nothing for {CONFIRM_SECONDS:g} s")

    def disconnect(self) -> None:
        """End the connection in good order, so that the broker forgets the will."""
        self._client.disconnect()

    def close(self) -> None:
        if link := self._client.socket():
            link.close()
        self._outbox.connection_ended([message for message, _ in self._in_flight.values()])
        self._outbox.put_back(self._turned_away)
        # These hold a cycle, which would keep the client's own sockets open until the next garbage collection.
        self._client.on_socket_open = self._client.on_connect = None
        self._client.on_publish = self._client.on_disconnect = None

    def _send(self, message: MqttMessage) -> None:
        if message.size > self._max_bytes:
            self._drop(message, "too_large", f"takes no message over {self._max_bytes} bytes, as on {message.topic}")
            return
        receipt = self._client.publish(message.topic, message.payload, qos=1, retain=message.kind is MessageKind.STATE)
        self._in_flight[receipt.mid] = message, time.monotonic()

    def _drop(self, message: MqttMessage, reason: str, explanation: str) -> None:
        self._outbox.drop(message, reason)
        self._warn_once(reason, explanation)

    def _warn_once(self, reason: str, explanation: str) -> None:
        if reason not in self._reported:
            log.warning("%s %s", self._broker, explanation)
        self._reported.add(reason)

    def _on_socket_open(self, _client: Client, _data: object, link: Any) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(self, _client: Client, _data: object, _flags: object, answer: ReasonCode, limits: object) -> None:
        self._answer = answer
        self._max_in_flight = min(_MAX_IN_FLIGHT, getattr(limits, "ReceiveMaximum", _MAX_IN_FLIGHT))
        self._max_bytes = getattr(limits, "MaximumPacketSize", math.inf)

    def _on_publish(self, _client: Client, _data: object, number: int, answer: ReasonCode, _: object) -> None:
        message, _ = self._in_flight.pop(number)
        if not answer.is_failure:
            self._outbox.confirm(message)
            self._pause.reset()
        elif str(answer) in _PASSING_REFUSALS:
            self._turned_away.append(message)
            self._warn_once("busy", f"turns messages away for now: {answer}; they will be sent again")
        elif str(answer) in _VAGUE_REFUSALS and message.failures + 1 < MAX_ATTEMPTS:
            self._turned_away.append(message._replace(failures=message.failures + 1))
        else:
            self._drop(message, "refused", f"refuses messages on {message.topic}: {answer}")

    def _on_disconnect(self, _client: Client, _data: object, flags: Any, reason: ReasonCode, _: object) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self._farewell = f": {reason}"
