"""Which scans the queue drops."""

import time

import numpy as np

from linestream import Scan
from linestream.daemon.acquisition.scan_queue import Acquired, ScanQueue
from linestream.daemon.config.schema import PipelineTable
from linestream.daemon.health import Warnings
from linestream.daemon.statistics import Statistics


def queue_of(ages, **policy):
    statistics = Statistics()
    queue = ScanQueue(PipelineTable(**policy), statistics, Warnings())
    for age in ages:
        queue.put(Acquired(statistics.acquire(), Scan(np.arange(9.0), np.zeros(9)), None, 0.0, time.monotonic() - age))
    return queue, statistics


def test_the_oldest_and_the_stale_give_way_but_never_the_newest():
    queue, statistics = queue_of([0] * 5, overload="drop", queue=3, max_wait_seconds=100)
    assert (queue.get(0).sequence, statistics.counters().dropped["overload"]) == (3, 2)
    queue, statistics = queue_of([400, 300, 200], overload="drop", max_wait_seconds=100)
    assert (queue.get(0).sequence, statistics.counters().dropped["overload"]) == (3, 2)


def test_with_overload_wait_nothing_is_dropped():
    queue, _ = queue_of([400, 300], overload="wait", queue=1)
    assert not queue.has_room(0)
    assert [queue.get(0).sequence, queue.get(0).sequence] == [1, 2]
    assert queue.has_room(0)


def test_scans_left_at_shutdown_are_counted():
    queue, statistics = queue_of([0, 0], overload="drop")
    queue.close()
    queue.abandon()
    assert (statistics.counters().pending, statistics.counters().dropped["shutdown"]) == (0, 2)


def test_a_hold_keeps_scans_up_to_its_limit_and_counts_the_rest():
    queue, statistics = queue_of([400], overload="drop", queue=2, max_wait_seconds=1)
    megabyte = Scan(np.arange(62_500.0), np.zeros(62_500))
    with queue.holding(queue.get(0)):
        for _ in range(60):
            queue.put(Acquired(statistics.acquire(), megabyte, None, 0.0, time.monotonic() - 300))
    assert (queue.get(0).sequence, queue.get(0).sequence, statistics.counters().dropped["overload"]) == (1, 2, 0)
    for _ in range(20):
        queue.put(Acquired(statistics.acquire(), megabyte, None, 0.0, time.monotonic()))
    assert statistics.counters().dropped["overload"] == 79 - 63
