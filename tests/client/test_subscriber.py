import asyncio
import json
import random
import subprocess
import sys
from threading import Event, Thread

import msgpack
import msgspec
import pytest
import zmq
from made_journals import entry, write, writer_in
from matplotlib.figure import Figure

from linestream import Gap, Subscriber
from linestream.client import backfill, live
from linestream.client.result import decode_result
from linestream.daemon.recording.pages import history_page
from linestream.journal.reader import JournalReader
from linestream.protocol import requests
from linestream.protocol.messages import encode


class Stage:
    """A stream on which the test decides what gets through, and a control socket that serves a real journal."""

    def __init__(self, bench, answers=True):
        self.folder = bench.folder
        self.stream, self.control = bench.socket(zmq.XPUB), bench.socket(zmq.REP)
        self.stream.xpub_verbose = True
        self.address, self.control_address = (
            f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}" for socket in (self.stream, self.control)
        )
        self.stack, self.done = bench.stack, Event()
        if answers:
            (thread := Thread(target=self.serve)).start()
            bench.stack.callback(thread.join)
            bench.stack.callback(self.done.set)

    def subscribe(self, **options):
        subscriber = self.stack.enter_context(Subscriber(self.address, control=self.control_address, **options))
        self.await_subscription()
        return subscriber

    def await_subscription(self):
        while self.stream.recv() != b"\x01lines":
            pass

    def send(self, made):
        self.stream.send_multipart([b"lines", made.body])

    def journal(self, run):
        return writer_in(self.folder, run)

    def serve(self):
        while not self.done.is_set():
            if self.control.poll(10):
                asked = msgpack.unpackb(self.control.recv())
                with JournalReader(self.folder) as reader:
                    history, _ = history_page(reader, msgspec.convert(asked, requests.HistoryRequest))
                self.control.send(encode({"ok": True, "result": history}))


@pytest.mark.parametrize("seed", range(8))
def test_whatever_is_lost_each_scan_is_delivered_once_in_order_or_reported_gone(bench, seed):
    stage, rng = Stage(bench), random.Random(seed)
    subscriber = stage.subscribe(since=("run0", 0))
    obtainable, everything = [], []
    for run in ("run0", "run1", "run2", "run3"):
        gets_through, is_journaled, previous = rng.choice([0, 0.5, 0.9]), rng.choice([0, 0.7, 1]), 0
        with stage.journal(run) as journal:
            for sequence in range(1, 21):
                everything.append((run, sequence))
                if sequence < 20 and rng.random() < 0.2:
                    continue
                made, previous = entry(sequence, run, previous), sequence
                if journaled := rng.random() < is_journaled:
                    write(journal, made)
                if sent := rng.random() < gets_through or (run, sequence) == ("run3", 20):
                    stage.send(made)
                obtainable += [(run, sequence)] * (journaled or sent)
            journal.note_unrecorded(previous)
    results = [subscriber.receive(60) for _ in obtainable]
    assert [(result.run, result.sequence) for result in results] == obtainable
    story = []
    for result in results:
        story += [(gap.run, number) for gap in result.missed for number in range(gap.first, gap.last + 1)]
        story.append((result.run, result.sequence))
    assert story == everything
    with pytest.raises(TimeoutError):
        subscriber.receive(0)


def test_a_silent_control_socket_delays_the_stream_but_does_not_stop_it(bench, monkeypatch):
    monkeypatch.setattr(backfill, "ATTEMPT_SECONDS", (0.01, 0.01))
    stage = Stage(bench, answers=False)
    subscriber = stage.subscribe()
    stage.stream.send_multipart([b"lines", b"\xc1"])
    for made in (entry(7), entry(7), entry(10), entry(2, "next")):
        stage.send(made)
    assert [subscriber.receive(60).missed for _ in range(3)] == [
        (),
        (Gap("run", 8, 9, "unreachable"),),
        (Gap("run", 11, None, "unreachable"), Gap("next", 1, 1, "unreachable")),
    ]


def test_a_silent_stream_is_subscribed_to_afresh(bench, monkeypatch):
    stage = Stage(bench)
    subscriber = stage.subscribe()
    with monkeypatch.context() as patch:
        patch.setattr(live, "_SILENT_SECONDS", 0)
        with pytest.raises(TimeoutError):
            subscriber.receive(0)
    stage.await_subscription()
    stage.send(entry(1))
    assert subscriber.receive(60).sequence == 1


def test_latest_gives_the_newest_even_if_it_came_before_the_subscriber(shared_bench):
    bench = shared_bench
    early = bench.subscribe()
    early.receive(60)
    bench.published(5)
    bench.ask("pause")
    bench.until(lambda: (bench.folder / "calls").read_text().endswith("close\n"))
    newest = bench.status_when(lambda status: not status["counters"]["pending"])["sequence"]
    bench.until(lambda: early.status(60).sequence == newest)
    late = bench.subscribe()
    assert [early.latest(60).sequence, early.latest(0).sequence, late.latest(60).sequence] == [newest] * 3
    bench.ask("resume")
    assert early.receive(60).previous == late.receive(60).previous == newest


def test_asyncio_with_several_daemons_loses_nothing_to_cancellation(shared_bench, bench):
    stage = Stage(bench)

    async def collect(subscriber):
        results = []
        while len(results) < 20:
            try:
                results.append(await asyncio.wait_for(subscriber.receive_async(), 0.003))
            except TimeoutError:
                continue
        async for result in subscriber:
            return [*results, result], await subscriber.status_async(60, instrument="shared")
        return None

    with Subscriber(shared_bench.daemon.publish, stage.address) as subscriber:
        stage.await_subscription()
        stage.send(entry(1))
        shared_bench.result_when(subscriber, lambda result: result.instrument == "made-up")
        stage.send(entry(2))
        results, status = asyncio.run(collect(subscriber))
    own = [result for result in results if result.instrument == "shared"]
    assert [result.previous for result in own[1:]] == [result.sequence for result in own[:-1]]
    assert (len(own), status.state) == (20, "running")


def test_asyncio_gives_the_latest_result_and_scan(shared_bench):
    async def newest(subscriber):
        return await subscriber.latest_scan_async(60), await subscriber.latest_async(60)

    with Subscriber(shared_bench.daemon.publish, scans=True) as subscriber:
        scan, result = asyncio.run(newest(subscriber))
    assert result.run == scan.run
    assert result.sequence >= scan.sequence > 0
    assert scan.values.shape == scan.axis.shape


def test_each_live_result_comes_with_its_own_scan(shared_bench):
    subscriber = shared_bench.subscribe(scans=True)
    shared_bench.result_when(subscriber, lambda result: result.scan)
    results = [subscriber.receive(60) for _ in range(60)]
    assert [result.scan.sequence for result in results] == [result.sequence for result in results]
    assert shared_bench.subscribe().receive(60).scan is None


def test_a_result_never_gets_another_scan_and_does_not_wait_for_ever_for_its_own(bench):
    stage = Stage(bench)
    subscriber = stage.subscribe(scans=True)
    arrays = {"axis": [0.0], "values": [1.0], "fit": None, "continuum": None}
    # Scan 2 and result 3 are lost, and the daemon dies before scan 5.
    for topic, sequence in zip("lslslsl", (1, 1, 2, 3, 4, 4, 5), strict=True):
        body = entry(sequence, previous=2 if sequence == 4 else None).body
        stage.stream.send_multipart(
            [b"lines", body] if topic == "l" else [b"scan", encode(msgpack.unpackb(body) | arrays)]
        )
    results = [subscriber.receive(60) for _ in range(4)]
    assert [result.scan and result.scan.sequence for result in results] == [1, None, 4, None]


def test_importing_the_subscriber_does_not_load_scipy():
    code = "import sys, json; from linestream import Subscriber; print(json.dumps(list(sys.modules)))"
    assert "scipy" not in set(json.loads(subprocess.check_output([sys.executable, "-c", code])))


def test_subscribers_that_come_and_go_do_no_harm(shared_bench):
    for _ in range(300):
        with shared_bench.context.socket(zmq.SUB) as socket:
            socket.linger = 0
            socket.subscribe(b"")
            socket.connect(shared_bench.daemon.publish)
            socket.poll(2)
    shared_bench.daemon.check_alive()
    assert shared_bench.bare_subscriber(b"lines")()["lines"]


def test_a_live_result_gives_a_table_and_with_its_scan_a_plot(shared_bench):
    with Subscriber(shared_bench.daemon.publish, scans=True) as subscriber:
        result = shared_bench.result_when(subscriber, lambda result: result.scan)
    assert result.to_pandas().track.tolist() == [line.track for line in result.lines] != []
    drawn = [list(curve.get_ydata()) for curve in result.plot(Figure().subplots()).lines]
    assert list(result.scan.values) in drawn
    with pytest.raises(ValueError, match="scans=True"):
        decode_result(entry(1).body).plot()
