"""Turns the status and the newest result into metrics. This needs the extra `metrics`."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from linestream.daemon.serve.newest import Published
from linestream.protocol.messages import Status
from linestream.tracking.tables import Watching


def metrics_handler(state: Callable[[], tuple[Status, Published | None, Watching]]) -> type[MetricsHandler]:
    class StateCollector(Collector):
        def collect(self) -> Iterator[Metric]:
            status, newest, watching = state()
            yield from _families(status)
            yield from _watch_families(newest, watching)

    class Handler(MetricsHandler):
        registry = CollectorRegistry()
        timeout = 2

    Handler.registry.register(StateCollector())
    ProcessCollector(registry=Handler.registry)
    return Handler


def _families(status: Status) -> Iterator[Metric]:
    about = {key: getattr(status, key) for key in ("instrument", "run", "identity", "calibration")}
    yield InfoMetricFamily("linestream", "The daemon and its instrument.", about)
    counters = asdict(status.counters)
    yield GaugeMetricFamily("linestream_pending", "Scans acquired and not yet published.", counters.pop("pending"))
    dropped = CounterMetricFamily("linestream_dropped", "Scans dropped, by reason.", labels=["reason"])
    for reason, count in counters.pop("dropped").items():
        dropped.add_metric([reason], count)
    yield dropped
    for name, count in counters.items():
        yield CounterMetricFamily(f"linestream_{name}", f"The status counter {name}.", count)
    yield _gauge("state", "1 for the present state.", ["state"], [(status.state, 1)])
    yield _gauge("warning", "1 for each standing warning.", ["code"], [(code, 1) for code in status.warnings])
    if status.time_synchronised is not None:
        yield GaugeMetricFamily(
            "linestream_time_synchronised", "1 if a time service keeps the clock.", status.time_synchronised
        )
    if journal := status.journal:
        for name, meaning, value in (
            ("oldest_timestamp_seconds", "The time of the journal's first result.", journal.oldest),
            ("newest_timestamp_seconds", "The time of the journal's last result.", journal.newest),
            ("bytes", "The size of the journal.", journal.bytes),
            ("growth_bytes_per_second", "The journal's growth in the last hour.", journal.bytes_per_day / 86_400),
            ("backlog", "Results that wait for the disk.", journal.backlog),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"linestream_journal_{name}", meaning, value)
    timings = [(stage, *each) for stage, timing in status.stages.items() for each in asdict(timing).items()]
    yield _gauge("stage_seconds", "Time for each stage.", ["stage", "statistic"], timings)


def _watch_families(newest: Published | None, watching: Watching) -> Iterator[Metric]:
    """Names are labels, so they need no limits. A number that was not measured has no sample."""
    alarms = [(alarm.name, alarm.watch, bool(newest and alarm.name in newest.raised)) for alarm in watching.alarms]
    yield _gauge("alarm", "1 while an alarm is raised.", ["alarm", "watch"], alarms)
    if newest is None:
        return
    result = newest.message
    yield GaugeMetricFamily("linestream_result_timestamp_seconds", "The newest result's time.", result.time)
    if result.axis_shift is not None:
        yield GaugeMetricFamily("linestream_axis_shift", "What holding the axis adds to it.", result.axis_shift)
    fields: dict[str, list[tuple[str, float]]] = {}
    for name, reading in result.watched.items():
        for key, value in reading.items():
            if isinstance(value, int | float):
                fields.setdefault(key, []).append((name, value))
    for key, rows in fields.items():
        # The ending _count is reserved for summaries and histograms.
        yield _gauge("watch_" + re.sub("_count$", "s", key), f"A watch's {key}.", ["watch"], rows)


def _gauge(name: str, meaning: str, labels: list[str], rows: Iterable[Sequence[Any]]) -> Metric:
    """Each row holds the values of the labels, and then the number."""
    family = GaugeMetricFamily(f"linestream_{name}", meaning, labels=labels)
    for *values, number in rows:
        family.add_metric(values, number)
    return family
