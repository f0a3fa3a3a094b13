"""Fixtures for the tests that need a daemon. Each folder of such tests names them in its conftest.py."""

import json
import os
import time
from contextlib import ExitStack
from pathlib import Path

import msgpack
import pytest
import zmq
from click.testing import CliRunner

from benchmarks.soak.faulty_host import FaultyHost, UnavailableError, small_disk
from linestream import Subscriber
from linestream.cli import app
from linestream.client.request import ask
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.protocol.requests import ControlError

PLUGIN = Path(__file__).parent / "daemon" / "plugin"
PATIENCE = 60
CALIBRATION = '[response]\nshape = "gaussian"\nfwhm = 1.0\ntolerance = 0.0\n[solver]\nfalse_alarm = 1e-9\n'


class Bench:
    """A folder with a config, and the daemon, clients and sockets that a test opens on it."""

    calibration = CALIBRATION

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.keys = None
        self.context = stack.enter_context(zmq.Context())
        folder.mkdir(exist_ok=True)
        self.script("light")

    def script(self, word):
        """Tell the scripted driver what to do."""
        (self.folder / "draft").write_text(word)
        (self.folder / "draft").replace(self.folder / "script")

    def configure(self, instrument=None, calibration=CALIBRATION, **changes):
        self.settings = {"instrument": instrument or {"driver": "scripted"}, "calibration": calibration, **changes}
        self.config = write_local_config(self.folder, **self.settings)
        return self.config

    def reconfigure(self, **changes):
        self.configure(**self.settings | changes)

    def start(self, instrument=None, **changes):
        self.configure(instrument, **changes)
        return self.launch()

    def launch(self, environment=None, **options):
        path = os.pathsep.join(filter(None, [str(PLUGIN), os.environ.get("PYTHONPATH")]))
        usual = {"PYTHONPATH": path, "WATCHDOG_USEC": "400000", "CACHE_DIRECTORY": str(self.folder / "cache")}
        environment = usual | (environment or {})
        self.daemon = self.stack.enter_context(ChildDaemon(self.config, environment, **options))
        return self.daemon

    def restart(self, environment=None):
        """On the same ports."""
        self.reconfigure(stream={"publish": self.daemon.publish, "control": self.daemon.control or None})
        return self.launch(environment)

    def subscribe(self, **options):
        return self.stack.enter_context(Subscriber(self.daemon.publish, **options))

    def socket(self, kind):
        socket = self.stack.enter_context(self.context.socket(kind))
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE
        return socket

    def bare_subscriber(self, topic):
        socket = self.socket(zmq.SUB)
        socket.subscribe(topic)
        socket.connect(self.daemon.publish)
        return lambda: msgpack.unpackb(socket.recv_multipart()[1])

    def ask(self, command, **arguments):
        return ask(self.daemon.control, {"command": command, **arguments}, PATIENCE, self.keys)

    def refusal(self, command, **arguments):
        with pytest.raises(ControlError) as caught:
            self.ask(command, **arguments)
        return caught.value.code, str(caught.value)

    def status_when(self, condition):
        return self.until(lambda: condition(status := self.ask("status")) and status)

    def published(self, count):
        """Wait for so many more results."""
        goal = self.ask("status")["counters"]["published"] + count
        return self.status_when(lambda status: status["counters"]["published"] >= goal)

    def result_when(self, subscriber, condition):
        return self.until(lambda: condition(result := subscriber.receive(PATIENCE)) and result, pause=0)

    def kill(self):
        self.daemon.process.kill()
        self.daemon.stop()

    def stop(self):
        """Returns the last status."""
        statuses = self.bare_subscriber(b"status")
        statuses()
        assert self.daemon.stop() == 0
        return self.until(lambda: (status := statuses())["state"] == "stopped" and status, pause=0)

    def export(self, *options, path=None):
        """The results, the exit status and the complaints."""
        outcome = CliRunner().invoke(app, ["export", str(path or self.config), *options], catch_exceptions=False)
        return [json.loads(row) for row in outcome.stdout.splitlines()], outcome.exit_code, outcome.stderr

    def recorded(self):
        return [result["sequence"] for result in self.export()[0]]

    @staticmethod
    def until(condition, pause=0.03):
        deadline = time.monotonic() + PATIENCE
        while not (outcome := condition()):
            assert time.monotonic() < deadline, "the awaited event did not come"
            time.sleep(pause)
        return outcome

    def log(self):
        return self.daemon.log_path.read_text()


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))


@pytest.fixture
def bench(tmp_path):
    with ExitStack() as stack:
        yield Bench(tmp_path, stack)


@pytest.fixture(scope="module")
def module_bench(tmp_path_factory):
    with ExitStack() as stack:
        yield Bench(tmp_path_factory.mktemp("shared"), stack)


@pytest.fixture(scope="module")
def shared_bench(module_bench):
    """A running daemon for the tests of one module, which leave it as they found it."""
    module_bench.configure(name="shared", metrics={"listen": "127.0.0.1:0"})
    # glibc then scrambles freed memory, so that a use of it inside libzmq crashes at once.
    module_bench.launch({"MALLOC_PERTURB_": "165"})
    module_bench.published(1)
    return module_bench


@pytest.fixture
def cli(monkeypatch):
    """Runs a command in this process."""
    monkeypatch.syspath_prepend(PLUGIN)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def host(bench):
    """The clock and the disk of a daemon that is launched with `host.environment`."""
    try:
        host = FaultyHost(bench.folder)
    except UnavailableError as error:
        pytest.skip(str(error))
    yield host
    host.set()


@pytest.fixture
def disk(bench):
    """A folder on a disk of 2 MiB."""
    try:
        return bench.stack.enter_context(small_disk(bench.folder / "disk", 2))
    except UnavailableError as error:
        pytest.skip(str(error))
