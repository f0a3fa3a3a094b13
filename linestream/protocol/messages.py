"""Defines the messages on the stream and the answers of the control socket, as in docs/reference/stream.md.

Unknown keys are ignored, so that a daemon of a later release can add some.
"""

from dataclasses import dataclass
from typing import Any, Literal, Self

import msgspec
import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.scan import Setting
from linestream.tracking.tracked import AlarmEvent, TrackedLine, TrackedResult

FORMAT_VERSION = 1
LINES, SCAN, STATUS, EVENT = b"lines", b"scan", b"status", b"event"
GapReason = Literal[
    "dropped", "unavailable", "unreachable", "pruned", "damaged", "missing", "unrecorded", "interrupted"
]
_EVENT_LABELS = ("version", "instrument", "run", "sequence", "time")
_RESULT_KEYS = ("reduced_chi2", "flags", "solve_seconds", "background", "noise", "width_ratio")


def _builtin(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(f"a message cannot hold {type(value).__name__}")


def as_array(_: type, numbers: Any) -> Array:
    """This is msgspec's `dec_hook` for the lists that `encode` has made of arrays."""
    return np.array(numbers, np.float64)


def encode(message: object) -> bytes:
    """Encode as msgpack, with arrays as plain lists, which any language reads."""
    return msgspec.msgpack.encode(message, enc_hook=_builtin)


class Gap(msgspec.Struct, frozen=True):
    """Scans `first` to `last` of a run will not arrive. `last` is None where it is unknown if, and how many, were lost.

    The reason is "dropped" if the daemon never published them, "unavailable" if it does not hold them, and
    "unreachable" if its control socket did not answer. A journal tells more: a limit "pruned" them, they are "damaged",
    their file is "missing", the disk left them "unrecorded", or a power cut "interrupted" the run.
    """

    run: str
    first: int
    last: int | None
    reason: GapReason

    def __str__(self) -> str:
        end = "onwards, if any," if self.last is None else f"to {self.last}"
        return f"scans {self.first} {end} of run {self.run} are gone ({self.reason})"


@dataclass(frozen=True, eq=False)
class StreamScan:
    """A `scan` message belongs to the result with the same run and sequence number.

    Attributes:
        axis: (samples,) positions in `unit`, with the calibration's correction.
        values: (samples,) the samples as read; NaN marks a missing one.
        fit: (samples,) lines plus background plus any dark, so that `values - fit` is the residual.
        continuum: (samples,) the same without the lines. Both are None if nothing could be fitted.
        fsr: the free spectral range, if the lines repeat along the axis.
        origin: the place on `axis` from which the lines' positions count.
    """

    instrument: str
    run: str
    sequence: int
    time: float
    unit: str
    axis: Array
    values: Array
    fit: Array | None
    continuum: Array | None
    fsr: float | None = None
    origin: float = 0.0


class Event(AlarmEvent, frozen=True, kw_only=True):
    """An `event` message says that an alarm was raised or cleared. These keys are those of the result that did so."""

    version: int = FORMAT_VERSION
    instrument: str = ""
    run: str = ""
    sequence: int = 0
    time: float = 0.0

    def as_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _EVENT_LABELS} | msgspec.structs.asdict(self)


class ResultMessage(msgspec.Struct, frozen=True, kw_only=True):
    """A `lines` message has the fields of `Result` and `TrackedResult`, and where they came from.

    Journals keep these messages for good, so a new key needs a default.

    Attributes:
        instrument: the name in the daemon's config.
        run: new at each start of the daemon.
        sequence: 1 for the run's first scan, and +1 for each scan acquired.
        previous: the sequence number of the result published before this one, or 0.
        time: Unix seconds at acquisition.
        calibration: the calibration's digest.
        settings: the instrument settings in force for the scan.
        dark, reference: whether a dark was subtracted, and whether the scan was divided by a reference.
        file: the name of the file that the scan was read from, if any.
        time_synchronised: whether a time service kept the daemon's clock right; None if that is not known.
        journaled: whether it was in the journal before it was sent.
        averaged: the number of reads of which its scan is the mean.
    """

    lines: tuple[TrackedLine, ...]
    reduced_chi2: float
    flags: tuple[str, ...]
    solve_seconds: float
    background: float
    noise: float
    width_ratio: float = 1.0
    watched: dict[str, dict[str, Any]] = {}
    alarms: tuple[str, ...] = ()
    events: tuple[AlarmEvent, ...] = ()
    axis_shift: float | None = None
    version: int
    instrument: str
    run: str
    sequence: int
    time: float
    unit: str
    calibration: str
    settings: dict[str, Setting]
    previous: int
    dark: bool
    reference: bool = False
    file: str | None = None
    time_synchronised: bool | None = None
    journaled: bool | None = None
    averaged: int = 1

    @classmethod
    def of(cls, tracked: TrackedResult, **labels: Any) -> Self:
        """Make the message of a result. `labels` are the keys from `version` on."""
        own = {name: getattr(tracked, name) for name in tracked.__struct_fields__ if name != "result"}
        return cls(**{name: getattr(tracked.result, name) for name in _RESULT_KEYS}, **own, **labels)

    def event_messages(self) -> tuple[Event, ...]:
        """Return the `event` messages that follow this one."""
        labels = {key: getattr(self, key) for key in _EVENT_LABELS} if self.events else {}
        return tuple(Event(**msgspec.structs.asdict(event) | labels) for event in self.events)


class Timing(msgspec.Struct, frozen=True):
    """One stage took so many seconds, over the last thousand scans."""

    median: float
    p99: float
    max: float


class Counters(msgspec.Struct, frozen=True, kw_only=True):
    """These are the totals for this run. In every status, acquired = published + pending + the sum of dropped."""

    acquired: int
    published: int
    pending: int
    dropped: dict[str, int]
    unjournaled: int = 0
    instrument_faults: int = 0
    dark_scans: int = 0
    reference_scans: int = 0
    refused_clients: int = 0
    refused_requests: int = 0
    published_unwritten: int = 0
    clock_jumps: int = 0


class JournalStatus(msgspec.Struct, frozen=True, kw_only=True):
    """Says what the journal holds, and how fast it grows.

    Attributes:
        oldest, newest: Unix seconds of its first and its last result, or None while it is empty.
        bytes_per_day: at the rate of the last hour.
        backlog: results that wait in memory for the disk.
        pruned: scans removed in this run, by reason: size, age or disk.
    """

    oldest: float | None
    newest: float | None
    bytes: int
    max_bytes: int
    bytes_per_day: int
    backlog: int
    pruned: dict[str, int]


class Raised(msgspec.Struct, frozen=True):
    """An alarm on this watch stands, since the time of the scan that raised it."""

    watch: str
    since: float


class ScanProgress(msgspec.Struct, frozen=True):
    """A slow scan has `done` of its `total` points, and needs about `seconds_left` more."""

    done: int
    total: int
    seconds_left: float | None


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """A `status` message says how the daemon is doing.

    Attributes:
        state: starting, connecting, running, paused, taking_dark, taking_reference, finished or stopped.
        warnings: what is wrong now, as a sentence under a short code. Empty when all is well.
        sequence: that of the newest result published, or 0.
        identity: the instrument's own name for itself, or "" before it has answered.
        dark, reference: Unix seconds at which the one in force was taken or read from its file, or None.
        progress: that of a scan that is taken point by point, while one is under way.
        stages: time for read, queue, solve, journal and publish, and `latency`, the sum of the last four.
        control: the address to which the control socket is bound, or None.
        time_synchronised: whether a time service keeps the clock right; None if the system does not tell.
        journal: None without one.
        alarms: the names of those that are raised. They concern the light, so they do not count against `healthy`.
        raised: more about each of those, by its name.
    """

    version: int
    instrument: str
    run: str
    time: float
    uptime: float
    state: str
    warnings: dict[str, str]
    sequence: int
    identity: str
    calibration: str
    settings: dict[str, Setting]
    dark: float | None
    reference: float | None = None
    progress: ScanProgress | None = None
    counters: Counters
    stages: dict[str, Timing]
    memory_bytes: int
    control: str | None
    time_synchronised: bool | None
    journal: JournalStatus | None
    alarms: tuple[str, ...]
    raised: dict[str, Raised] = {}

    @property
    def healthy(self) -> bool:
        return self.state == "running" and not self.warnings


class History(msgspec.Struct, frozen=True):
    """The control socket answers `history` with this.

    Attributes:
        results: the bodies of the next `lines` messages that the daemon holds; empty once there are no more.
        last: the last sequence number known to have been published in that run, or None if that is unknown.
        next_run: the next run with results that began before the request's `towards`, if any.
    """

    results: list[bytes]
    last: int | None = None
    next_run: str | None = None


class Overview(msgspec.Struct, frozen=True):
    """The control socket answers `overview` with this.

    Attributes:
        results: the bodies of some `lines` messages, in the order of publishing.
        next: the `run` and `after` with which to ask for more, or None at the end.
    """

    results: list[bytes]
    next: tuple[str, int] | None = None


def decode_scan(body: bytes) -> StreamScan:
    """Decode a `scan` message. Raises ValueError."""
    return msgspec.msgpack.decode(body, type=StreamScan, dec_hook=as_array)
