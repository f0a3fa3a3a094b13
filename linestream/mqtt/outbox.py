"""Messages wait for the broker in an outbox, which one thread fills and another empties."""

import math
import time
from collections import Counter, deque
from enum import Enum, auto
from threading import Condition
from typing import NamedTuple

MAX_EVENTS = 10_000
MAX_MEASUREMENT_BYTES = 16_000_000
# A broker may hang up on a certain message each time, or refuse it for no stated reason.
MAX_ATTEMPTS = 3
_UNPACED_SECONDS = 60.0
_BOOKKEEPING_BYTES = 200  # what Python needs for a message, beside its text


class MessageKind(Enum):
    STATE = auto()  # retained; only the newest of a topic counts
    EVENT = auto()  # sent until the broker has confirmed it
    MEASUREMENT = auto()  # given up after MAX_ATTEMPTS


class MqttMessage(NamedTuple):
    topic: str
    payload: bytes
    kind: MessageKind
    failures: int = 0
    after: tuple[str, int] | None = None  # the run and sequence number of the result before its own

    @property
    def size(self) -> int:
        return len(self.topic.encode()) + len(self.payload) + _BOOKKEEPING_BYTES


class OutboxCounters(NamedTuple):
    """Counts the confirmed messages, the events and measurements that wait, and those lost, by reason."""

    sent: int
    queued: int
    dropped: dict[str, int]


class Outbox:
    """Events go first, then states, then measurements. Each kind has its own limit, past which its oldest give way."""

    def __init__(self) -> None:
        self._changed = Condition()
        self._states: dict[str, MqttMessage] = {}
        self._unsent_states: dict[str, MqttMessage] = {}
        self._events: deque[MqttMessage] = deque()
        self._measurements: deque[MqttMessage] = deque()
        self._bytes = 0
        self._sent = 0
        self._unsettled: Counter[tuple[str, int]] = Counter()
        self._gave_up_at = -math.inf
        self._dropped: Counter[str] = Counter()

    def __len__(self) -> int:
        with self._changed:
            return len(self._events) + len(self._unsent_states) + len(self._measurements)

    def counters(self) -> OutboxCounters:
        with self._changed:
            return OutboxCounters(self._sent, len(self._events) + len(self._measurements), dict(self._dropped))

    def resume_point(self) -> tuple[str, int] | None:
        """Return the `after` of the oldest message that is neither confirmed nor dropped, if there is one."""
        with self._changed:
            return next(iter(self._unsettled), None)

    def put(self, message: MqttMessage) -> None:
        with self._changed:
            if message.after:
                self._unsettled[message.after] += 1
            if message.kind is MessageKind.EVENT:
                self._events.append(message)
            elif message.kind is MessageKind.MEASUREMENT:
                self._measurements.append(message)
                self._bytes += message.size
            elif self._states.get(message.topic) != message:
                self._states[message.topic] = self._unsent_states[message.topic] = message
            self._trim()
            self._changed.notify_all()

    def take(self) -> MqttMessage | None:
        """Hand out the next message. The caller then calls `confirm`, `drop`, `put_back` or `connection_ended`."""
        with self._changed:
            self._changed.notify_all()
            if self._events:
                return self._events.popleft()
            if self._unsent_states:
                return self._unsent_states.pop(next(iter(self._unsent_states)))
            return self._oldest_measurement() if self._measurements else None

    def wait(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(self.__len__, seconds)

    def wait_for_room(self, seconds: float) -> bool:
        """Wait until it is under half full, and tell whether to go on filling it.

        A broker that hangs up on measurements would hold up all later events, so then there is no wait.
        """

        def has_room() -> bool:
            is_low = len(self._events) < MAX_EVENTS / 2 and self._bytes < MAX_MEASUREMENT_BYTES / 2
            return is_low or time.monotonic() - self._gave_up_at < _UNPACED_SECONDS

        with self._changed:
            return self._changed.wait_for(has_room, seconds)

    def confirm(self, message: MqttMessage) -> None:
        with self._changed:
            self._settle(message)
            self._sent += 1

    def drop(self, message: MqttMessage, reason: str) -> None:
        with self._changed:
            self._settle(message)
            self._dropped[reason] += 1

    def put_back(self, messages: list[MqttMessage]) -> None:
        """Have messages that were taken sent again, first and in this order."""
        with self._changed:
            for message in reversed(messages):
                if message.kind is MessageKind.EVENT:
                    self._events.appendleft(message)
                elif message.kind is MessageKind.MEASUREMENT:
                    self._measurements.appendleft(message)
                    self._bytes += message.size
                elif (newest := self._states[message.topic]).payload == message.payload:
                    self._unsent_states[message.topic] = newest._replace(failures=message.failures)
            self._trim()

    def connection_ended(self, unconfirmed: list[MqttMessage]) -> None:
        """Send those again, and every state, since the broker may have restarted or published the last will."""
        with self._changed:
            for message in reversed(unconfirmed):
                if message.kind is not MessageKind.MEASUREMENT:
                    self.put_back([message])
                elif message.failures + 1 < MAX_ATTEMPTS:
                    self.put_back([message._replace(failures=message.failures + 1)])
                else:
                    self._gave_up_at = time.monotonic()
                    self.drop(message, "unconfirmed")
            self._unsent_states = dict(self._states)

    def _settle(self, message: MqttMessage) -> None:
        if message.after:
            self._unsettled[message.after] -= 1
            if not self._unsettled[message.after]:
                del self._unsettled[message.after]

    def _oldest_measurement(self) -> MqttMessage:
        self._bytes -= self._measurements[0].size
        return self._measurements.popleft()

    def _trim(self) -> None:
        while len(self._events) > MAX_EVENTS:
            self.drop(self._events.popleft(), "event_overflow")
        while self._bytes > MAX_MEASUREMENT_BYTES:
            self.drop(self._oldest_measurement(), "overflow")
