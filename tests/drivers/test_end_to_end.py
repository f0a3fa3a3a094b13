"""Simulator, driver, daemon and subscriber, as separate processes."""

import json
import signal
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from linestream import InstrumentError, Subscriber, load_calibration
from linestream.cli import app
from linestream.client.request import ask
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.drivers.registry import make_driver
from linestream.sim_instrument.scenes import SCENES
from linestream.sim_instrument.simulation import DEVICES, simulate

from .driver_kit import PATIENCE, WIRED, assert_shows, assert_true_lines, inject_until_noticed, next_scan, until

DRIVERS = ["sim", *WIRED]
# test_contract.py gives every driver every fault. The daemon treats all drivers alike, so here each fault comes once.
FAULTS = {
    "ocean-sts": ("flipped-bit", "unplug", "stale"),
    "yokogawa-osa": ("garbage", "late", "unplug"),
    "rigol-scope": ("cut", "silence", "missed-trigger"),
}


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))


@pytest.mark.parametrize("name", DRIVERS)
def test_the_demo_gives_the_true_lines(name, serve):
    handler = signal.getsignal(signal.SIGTERM)
    outcome = CliRunner().invoke(app, ["demo", "--instrument", name, "--scans", "3", "--format", "jsonl"])
    signal.signal(signal.SIGTERM, handler)
    results = [json.loads(row) for row in outcome.stdout.splitlines()]
    assert (outcome.exit_code, len(results)) == (0, 3), outcome.output
    for result in results:
        assert_true_lines([(line["position"], line["intensity"]) for line in result["lines"]], serve(name))


def outlast_every_fault(name, folder):
    folder.mkdir()
    with simulate(name) as simulation:
        table = simulation.instrument | {"timeout": 0.4} if simulation.device else simulation.instrument
        with (
            ChildDaemon(write_local_config(folder, table, simulation.calibration)) as daemon,
            Subscriber(daemon.publish, since="start") as subscriber,
        ):

            def counters():
                return ask(daemon.control, {"command": "status"}, PATIENCE)["counters"]

            def receive():
                """Check every result up to one that is acquired from now on."""
                acquired, sequence = counters()["acquired"], 0
                while sequence <= acquired:
                    result = subscriber.receive(PATIENCE)
                    assert_true_lines([(line.position, line.intensity) for line in result.lines], simulation)
                    sequence = result.sequence
                return True

            receive()
            for fault in FAULTS[name]:
                before = counters()["instrument_faults"]
                inject_until_noticed(simulation, fault, lambda n=before: counters()["instrument_faults"] > n, receive)
                receive()
            return counters()


def test_the_daemon_resumes_after_each_fault_and_publishes_only_true_lines(tmp_path):
    assert set().union(*FAULTS.values()) == set().union(*(device.faults for device in DEVICES.values()))
    with ThreadPoolExecutor(len(FAULTS)) as pool:  # they mostly wait
        outcomes = {name: pool.submit(outlast_every_fault, name, tmp_path / name) for name in FAULTS}
    for name, outcome in outcomes.items():
        assert outcome.result()["dropped"]["damaged"] >= 1, name


def test_a_slow_scan_shows_its_progress_feeds_the_watchdog_outlasts_a_fault_and_stops_at_once(serve, tmp_path):
    simulation = serve("monochromator")
    config = write_local_config(tmp_path, simulation.instrument | {"settle": 0.02}, simulation.calibration)
    with (
        ChildDaemon(config, {"WATCHDOG_USEC": "1000000"}) as daemon,
        Subscriber(daemon.publish, since="start") as subscriber,
    ):

        def status():
            return ask(daemon.control, {"command": "status"}, PATIENCE)

        progress = until(lambda: (now := status()["progress"]) and now["done"] > 10 and now, pause=0.02)
        assert (progress["total"], progress["seconds_left"] > 0) == (101, True)
        simulation.inject("unplug", 0.2)
        assert_true_lines([(line.position, line.intensity) for line in subscriber.receive(PATIENCE).lines], simulation)
        counters = status()["counters"]
        assert (counters["instrument_faults"] > 0, counters["dropped"]["damaged"]) == (True, 0)
        simulation.device.detector.panel["OFLT"] = 17  # each point now takes hours
        for _ in range(3):
            daemon.notification("WATCHDOG", PATIENCE)
        assert daemon.stop() == 0


def test_simulate_prints_a_working_config_injects_faults_and_cleans_up(stack, serve, tmp_path):
    command = [sys.executable, "-m", "linestream", "simulate", "scpi", "--fault", "garbage", "--every", "1"]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    lines = []
    while not (lines and lines[-1].startswith("timeout")):
        lines.append(process.stdout.readline())
        assert lines[-1], process.stderr.read()
    config = tomllib.loads("".join(lines))
    assert load_calibration(config["calibration"]).response.shape == "lorentzian"
    driver, scene = make_driver(config["instrument"], tmp_path), serve("scpi").scene
    stack.callback(driver.close)
    driver.open()
    with pytest.raises(InstrumentError):
        until(lambda: assert_shows(next_scan(driver), scene))
    process.terminate()
    assert process.wait(PATIENCE) == 0
    with pytest.raises(ValueError, match="No such file"):
        load_calibration(config["calibration"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["toaster"], "no simulator for 'toaster'"),
        (["ocean-sts", "--scene", "moon"], "unknown scene 'moon'"),
        (["rigol-scope", "--scene", "neon"], "needs a Fabry"),
        (["ascii-serial", "--fault", "stale"], "has no fault 'stale'"),
    ],
)
def test_simulate_refuses_bad_arguments(arguments, message):
    outcome = CliRunner().invoke(app, ["simulate", *arguments])
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_the_help_names_every_scene():
    words = "".join(CliRunner().invoke(app, ["simulate", "--help"]).stdout.split())
    assert [name for name in SCENES if name not in words] == []
