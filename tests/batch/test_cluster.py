"""--scheduler, against a real Dask scheduler and workers on loopback. The scheduler cannot import linestream."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
from made_journals import CALIBRATION, entry, write, writer_in

from linestream.batch import cluster
from linestream.batch.engine import solve_scans
from linestream.batch.opening import open_workers
from linestream.batch.workers import ClusterError
from linestream.drivers.formats import read_scans
from linestream.processing.calibration_file import read_calibration_file
from linestream.processing.corrections import NO_CORRECTIONS
from linestream.processing.scan_solver import ScanSolver

X = np.linspace(500, 520, 201)


class Nodes:
    def __init__(self, stack, folder):
        self._stack = stack
        self._environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder), "CACHE_DIRECTORY": str(folder)}
        self.scheduler, self.address = self._start("--no-linestream")

    def worker(self, *flags):
        return self._start(self.address, *flags)

    def _start(self, *arguments):
        command = [sys.executable, Path(__file__).with_name("dask_node.py"), *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        process = self._stack.enter_context(subprocess.Popen(command, env=self._environment, text=True, **pipes))
        self._stack.callback(process.kill)
        address = process.stdout.readline().strip()
        assert address.startswith("tcp://127.0.0.1:")
        return process, address


@pytest.fixture
def nodes(tmp_path):
    with ExitStack() as stack:
        yield Nodes(stack, tmp_path)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with ExitStack() as stack:
        nodes = Nodes(stack, tmp_path_factory.mktemp("dask"))
        nodes.worker()
        yield nodes.address


@pytest.fixture
def impatient():
    with dask.config.set({cluster.PATIENCE_KEY: "2s"}):
        yield


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The workers run elsewhere, so these relative paths lead them nowhere."""
    monkeypatch.chdir(tmp_path)
    Path("cal.toml").write_text(CALIBRATION)


def save(files, scans):
    generator = np.random.default_rng(1)
    for number in range(files):
        lines = 100 * 16 ** -((X - generator.uniform(503, 517, (scans, 1))) ** 2)
        table = np.column_stack([X, *generator.normal(10 + lines, 0.5)])
        np.savetxt(f"{number}.csv", table, delimiter=",", header="x" + ",y" * scans)
    return [Path(f"{number}.csv") for number in range(files)]


def solved(files, workers):
    scans = (
        ((str(path), k), scan, NO_CORRECTIONS) for path in files for k, scan in enumerate(read_scans(path).scans, 1)
    )
    return solve_scans(scans, ScanSolver(read_calibration_file(Path("cal.toml"))), workers)


def untimed(rows):
    return [json.loads(row) | {"solve_seconds": 0} for row in rows]


@pytest.mark.parametrize(("files", "scans"), [(1, 70), (12, 3)])
def test_solve_gives_the_same_results_and_complaints(cli, address, files, scans):
    Path("bad.csv").write_text("no numbers\n")
    arguments = "solve", "bad.csv", *save(files, scans), "absent.csv", "-c", "cal.toml", "--format", "jsonl"
    here, there = cli(*arguments), cli(*arguments, "--scheduler", address)
    assert len(here.stdout.splitlines()) == files * scans
    assert untimed(there.stdout.splitlines()) == untimed(here.stdout.splitlines())
    assert (there.stderr, there.exit_code) == (here.stderr, 2)


def test_with_memory_the_results_do_not_depend_on_the_workers(cli, address):
    arguments = "solve", *save(12, 4), "-c", "cal.toml", "--format", "jsonl", "--memory", "10"
    here = untimed(cli(*arguments).stdout.splitlines())
    assert len(here) == 48
    for workers in ("--jobs", "2"), ("--scheduler", address):
        assert untimed(cli(*arguments, *workers).stdout.splitlines()) == here


def test_export_gives_the_same_results(cli, address, tmp_path):
    (journal := tmp_path / "journal").mkdir()
    with writer_in(journal) as writer:
        for sequence in range(1, 101):
            write(writer, entry(sequence, samples=0 if sequence == 40 else 60))
    arguments = "export", journal, "-c", "cal.toml"
    here, there = cli(*arguments), cli(*arguments, "--scheduler", address)
    assert len(here.stdout.splitlines()) == 99
    assert untimed(there.stdout.splitlines()) == untimed(here.stdout.splitlines())
    assert (there.stderr, there.exit_code) == (here.stderr, 0)
    assert untimed(cli(*arguments, "--jobs", "2").stdout.splitlines()) == untimed(here.stdout.splitlines())
    assert "applies only with --calibration" in cli("export", journal, "--scheduler", address).stderr


def test_a_result_comes_back_with_its_model(address):
    with open_workers(scheduler=address) as workers:
        ((_, item),) = solved(save(1, 1), workers)
    curves = sum(item.result.curve(index) for index in range(len(item.result.lines)))
    assert item.result.continuum + curves == pytest.approx(item.result.fit, abs=0.1)
    assert item.result.covariance(0, 0)[0, 0] == pytest.approx(item.result.lines[0].position_sigma ** 2)


@pytest.mark.parametrize(("size", "most_ahead"), [(1, 5), (600_000, 2)])
def test_tasks_are_taken_only_a_little_ahead(address, monkeypatch, size, most_ahead):
    monkeypatch.setattr(cluster, "MAX_BYTES_SENT", 1_000_000)
    taken = []
    with open_workers(scheduler=address) as workers:
        answers = workers.map(len, (taken.append(number) or bytes(size) for number in range(12)))
        assert max(len(taken) - done for done, _ in enumerate(answers)) == most_ahead


def test_a_killed_worker_costs_no_result(cli, nodes):
    victim, _ = nodes.worker()
    files = save(40, 2)
    expected = untimed(cli("solve", *files, "-c", "cal.toml", "--format", "jsonl").stdout.splitlines())
    with open_workers(scheduler=nodes.address) as workers:
        items = solved(files, workers)
        found = [next(items)]
        victim.kill()  # it is the only one, so it holds all the tasks and answers that are under way
        nodes.worker()
        found += items
    lines = [(*label, [line.position for line in item.result.lines]) for label, item in found]
    assert lines == [(row["file"], row["scan"], [line["position"] for line in row["lines"]]) for row in expected]


def test_a_killed_process_gives_a_message():
    with open_workers(jobs=2) as workers, pytest.raises(ClusterError, match="a process was killed"):
        list(workers.map(os._exit, [1]))


def refusal(cli, address):
    done = cli("solve", *save(1, 1), "-c", "cal.toml", "--scheduler", address)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    return done.stderr


def test_no_scheduler(cli, impatient):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert "no Dask scheduler answered within 2 s" in refusal(cli, f"127.0.0.1:{unheard.getsockname()[1]}")
    assert "cannot connect" in refusal(cli, "pigeon://127.0.0.1:1")
    assert "needs an address" in refusal(cli, "")


@pytest.mark.parametrize(
    ("flag", "fault"), [("--no-linestream", "has no linestream"), ("--other-build", "has linestream 0.0.9")]
)
def test_an_unsuitable_worker_is_refused_whenever_it_joins(cli, nodes, flag, fault):
    with open_workers(scheduler=nodes.address) as workers:
        _, worker = nodes.worker(flag)
        with pytest.raises(ClusterError, match=f"a worker {fault}"):
            list(workers.map(abs, [1]))
    assert f"the worker at {worker} {fault}" in refusal(cli, nodes.address)


def test_every_wait_ends(cli, nodes, impatient, monkeypatch):
    assert "has had no worker for 2 s" in refusal(cli, nodes.address)
    monkeypatch.setattr(cluster, "PATIENCES_PER_TASK", 0.5)
    with open_workers(scheduler=nodes.address) as workers:
        nodes.worker()[0].send_signal(signal.SIGSTOP)
        with pytest.raises(ClusterError, match="no worker finished"):
            list(workers.map(abs, [1]))
        nodes.scheduler.kill()
        with pytest.raises(ClusterError, match="connection to the scheduler was lost"):
            list(workers.map(abs, [1]))
