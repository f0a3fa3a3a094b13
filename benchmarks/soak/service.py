"""Measures the start, the latency, the memory and the endurance."""

import os
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from linestream import StreamResult, Subscriber
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.sim_instrument.scenes import make_scene
from linestream.sim_instrument.simulation import simulate

from .rig import PATIENCE, Figure, bare_subscriber, final_status, grating_config, next_map

# By then the frozen subscriber's backlog has filled.
SETTLING_SCANS = 2000


def process_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def stolen_seconds() -> float:
    """Return how long, since boot, the host of a virtual machine has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, field: str) -> float:
    """Return one of the kernel's figures for a process's memory."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def start() -> Iterator[Figure]:
    ready, first = [], []
    with grating_config(rate=100) as config:
        # The first start fills the caches, and does not count.
        for _ in range(6):
            began = time.monotonic()
            with ChildDaemon(config) as daemon, bare_subscriber(daemon.publish, b"lines") as socket:
                ready.append(time.monotonic() - began)
                next_map(socket)
                first.append(time.monotonic() - began)
        yield Figure("seconds to READY, worst of 5", max(ready[1:]), 3)
        yield Figure("seconds to the first result, worst of 5", max(first[1:]), 3)
        absent = {"driver": "ocean-sts", "port": str(config.parent / "unplugged")}
        write_local_config(config.parent, absent, make_scene("grating").calibration)
        with ChildDaemon(config) as daemon, bare_subscriber(daemon.publish, b"status") as socket:
            while "instrument" not in next_map(socket)["warnings"]:
                pass
            began, used = time.monotonic(), process_seconds(daemon.process.pid)
            time.sleep(20)
            share = (process_seconds(daemon.process.pid) - used) / (time.monotonic() - began)
    yield Figure("% of a core while the instrument is unplugged", 100 * share, 2)


def latency(scans: int = 6000) -> Iterator[Figure]:
    delays, counts = [], []
    with (
        grating_config(rate=100, journal={"directory": "state", "max_megabytes": 30}) as config,
        ChildDaemon(config) as daemon,
        bare_subscriber(daemon.publish, b"lines") as socket,
    ):
        first, stolen = next_map(socket), stolen_seconds()
        for _ in range(scans):
            last = next_map(socket)
            delays.append(1e3 * (time.time() - last["time"]))
            counts.append(len(last["lines"]))
        stolen = stolen_seconds() - stolen
        with Subscriber(daemon.publish) as subscriber:
            status = subscriber.status(PATIENCE)
    yield Figure("scans a second", scans / (last["time"] - first["time"]))
    yield Figure("% of a core withheld by the host", 100 * stolen / (last["time"] - first["time"]))
    yield Figure("lines a scan, median", float(np.median(counts)))
    yield Figure("scans dropped by the daemon", sum(status.counters.dropped.values()), 1)
    yield Figure("scans that did not reach the subscriber", last["sequence"] - first["sequence"] - scans, 1)
    yield Figure("ms from scan to subscriber, median", float(np.median(delays)))
    yield Figure("ms from scan to subscriber, 99th percentile", float(np.percentile(delays, 99)), 15)
    yield Figure("ms from scan to subscriber, worst", max(delays))
    for stage in ("solve", "journal", "publish"):
        yield Figure(f"ms to {stage}, median", 1e3 * status.stages[stage].median)


def memory(scans: int = 100) -> Iterator[Figure]:
    """A Fabry–Pérot daemon reads a simulated oscilloscope, learns its calibration, and watches the laser."""
    with simulate("keysight-scope", paced=False) as simulation, TemporaryDirectory(prefix="linestream-soak-") as folder:
        config = write_local_config(Path(folder), simulation.instrument, "", watch=[{"name": "laser", "laser": True}])
        config.write_text(config.read_text().replace('calibration = "calibration.toml"', ""))
        with ChildDaemon(config) as daemon, Subscriber(daemon.publish) as subscriber:
            modes = [subscriber.receive(PATIENCE).watched["laser"]["mode_count"] or 0 for _ in range(scans)]
            peak = megabytes(daemon.process.pid, "VmHWM")
    yield Figure("modes in a sweep, median", float(np.median(modes)))
    yield Figure("MB of memory at the peak", peak, 110)


def endurance(scans: int = 200_000) -> Iterator[Figure]:
    """The run has a frozen subscriber, a fault every 1000 scans, a reload every 10,000, and a journal at its limit."""
    received = told_gone = 0
    resident, allocated = [], []
    with (
        grating_config(rate=400, fault_every=1000, journal={"directory": "state", "max_megabytes": 100}) as config,
        ChildDaemon(config) as daemon,
        bare_subscriber(daemon.publish, b"", queue=1),
        Subscriber(daemon.publish, since="start") as subscriber,
    ):
        while received + told_gone < scans:
            told_gone += _gone(result := subscriber.receive(PATIENCE))
            received += 1
            if received % 500 == 0 and received >= SETTLING_SCANS:
                resident.append(subscriber.status(PATIENCE).memory_bytes / 1e6)
                allocated.append(sum(megabytes(daemon.process.pid, field) for field in ("RssAnon", "VmSwap")))
            if received % 10_000 == 5000:
                daemon.process.send_signal(signal.SIGHUP)
        peak = megabytes(daemon.process.pid, "VmHWM")
        status = final_status(daemon)
        disk = sum(file.stat().st_size for file in (config.parent / "state").iterdir()) / 1e6
        while result.sequence < status.sequence:
            told_gone += _gone(result := subscriber.receive(PATIENCE))
            received += 1
    spread = max(resident) - min(resident) if len(resident) > 1 else float("inf")
    counters, dropped = status.counters, sum(status.counters.dropped.values())
    yield Figure("scans acquired", counters.acquired)
    yield Figure("scans published", counters.published)
    yield from (Figure(f"scans dropped: {reason}", count) for reason, count in counters.dropped.items())
    yield Figure("instrument faults", counters.instrument_faults)
    yield Figure("scans that the daemon cannot account for", abs(counters.acquired - counters.published - dropped), 1)
    yield Figure("results that the live subscriber did not get", abs(counters.published - received), 1)
    yield Figure("scans that it neither got nor was told of", abs(status.sequence - received - told_gone), 1)
    yield Figure(f"MB between the least and most memory, after {SETTLING_SCANS} scans", spread, 5)
    yield Figure(
        "the same without libraries' pages, which the kernel may take back", max(allocated) - min(allocated), 5
    )
    yield Figure("MB of memory at the peak", peak, 110)
    yield Figure("MB on disk, with a limit of 100", disk)


def _gone(result: StreamResult) -> int:
    return sum(gap.last - gap.first + 1 for gap in result.missed if gap.last)
