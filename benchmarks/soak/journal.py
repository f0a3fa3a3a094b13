"""Tries the journal under kills, clock jumps, and disks that fill or stall, and measures what it costs the card."""

import os
import random
import re
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from linestream import Subscriber
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.journal.model import Recorded
from linestream.journal.reader import JournalReader
from linestream.sim_instrument.scan_files import write_scans
from linestream.sim_instrument.scenes import make_scene

from .audit import Audit
from .faulty_host import FaultyHost, fill, small_disk
from .rig import PATIENCE, Figure, bare_subscriber, final_status, grating_config

# So that every scan is published, and the accounts are of the journal alone.
NO_DROPS = {"overload": "wait"}


def wear(rate: int = 10, scans: int = 600, lines: int = 22) -> Iterator[Figure]:
    """The bytes written are the kernel's count of the pages that the daemon dirtied, without the file system's own."""
    scene = make_scene("grating")
    chosen = np.linspace(0, len(scene.positions) - 1, lines).round().astype(int)
    scene = replace(scene, positions=scene.positions[chosen], intensities=scene.intensities[chosen])
    replay = {"driver": "replay", "files": ["scans.csv"], "rate": rate, "loop": True}
    with TemporaryDirectory(prefix="linestream-soak-") as name:
        folder = Path(name)
        write_scans(folder / "scans.csv", scene, np.random.default_rng(0), 20)
        with (
            ChildDaemon(write_local_config(folder, replay, scene.calibration)) as daemon,
            Subscriber(daemon.publish) as subscriber,
        ):
            subscriber.receive(PATIENCE)
            before = _written_bytes(daemon)
            counts = [len(subscriber.receive(PATIENCE).lines) for _ in range(scans)]
            written = _written_bytes(daemon) - before
            status = final_status(daemon)
        kept = sum(file.stat().st_size for file in (folder / "state").iterdir())
    yield Figure("lines a scan, median", float(np.median(counts)))
    yield Figure(f"bytes written for a result, at {rate} scans a second", written / scans, 6000)
    yield Figure("bytes kept for a result", kept / status.counters.published, 2500)
    if status.journal:
        yield Figure("MB a day, as the status says", status.journal.bytes_per_day / 1e6)
        yield Figure("hours that the default limit holds", 24 * status.journal.max_bytes / status.journal.bytes_per_day)


def _written_bytes(daemon: ChildDaemon) -> int:
    (count,) = re.findall(r"(?m)^write_bytes: (\d+)", Path(f"/proc/{daemon.process.pid}/io").read_text())
    return int(count)


def clock(runs: int = 3) -> Iterator[Figure]:
    """The clock jumps under max_days = 30. Each run also starts at the wrong time at which the one before ended."""
    jumps = 0
    with grating_config(rate=100, pipeline=NO_DROPS, journal={"directory": "state", "max_days": 30}) as config:
        audit, host = Audit(config.parent / "state"), FaultyHost(config.parent)
        for run in range(runs):
            with ChildDaemon(config, host.environment) as daemon, bare_subscriber(daemon.publish, b"lines") as socket:
                audit.hear(socket)
                for days in (0, 60, 0, -60, 3650 if run % 2 else -3650):
                    # The worse case, in which the kernel takes the wrong time for right.
                    host.set(days_ahead=days, is_synchronised=True)
                    audit.listen(socket, 3)
                jumps += final_status(daemon).counters.clock_jumps
                audit.drain(socket)
        yield Figure("jumps that the daemon counted, of 60 days or 10 years either way", jumps)
        yield from audit.figures()


def disk(megabytes: int = 20, fillings: int = 3) -> Iterator[Figure]:
    """The journal outgrows its disk, and then another program keeps taking the rest."""
    with TemporaryDirectory(prefix="linestream-soak-") as folder, small_disk(Path(folder, "disk"), megabytes) as small:
        journal = {"directory": str(small / "state"), "scans": True}
        with (
            grating_config(rate=100, pipeline=NO_DROPS, journal=journal) as config,
            ChildDaemon(config) as daemon,
            bare_subscriber(daemon.publish, b"lines") as socket,
            Subscriber(daemon.publish) as subscriber,
        ):
            audit = Audit(small / "state")
            while "disk_full" not in subscriber.status(PATIENCE).warnings:
                audit.listen(socket, 1)
            audit.compare()
            audit.listen(socket, 5)
            yield Figure(f"MB free while the journal alone fills {megabytes} MiB", shutil.disk_usage(small).free / 1e6)
            audit.compare()
            before = len(audit.held)
            for _ in range(fillings):
                audit.compare()
                fill(small / "filler")
                audit.listen(socket, 5)
            status = final_status(daemon)
            audit.drain(socket)
        yield from audit.figures(may_prune=True)
    pruned = sum(status.journal.pruned.values()) if status.journal else 0
    yield Figure("results held at the end", len(audit.held))
    yield Figure("% fewer than before the other program came", 100 * (1 - len(audit.held) / before), 5)
    yield Figure("results that the daemon counts as unrecorded", status.counters.unjournaled, 1)
    yield Figure(
        "published, but neither held nor counted as pruned", abs(status.sequence - len(audit.held) - pruned), 1
    )


def stall(seconds: int = 20) -> Iterator[Figure]:
    with grating_config(rate=100) as config:
        audit, host = Audit(config.parent / "state"), FaultyHost(config.parent)
        with ChildDaemon(config, host.environment) as daemon, bare_subscriber(daemon.publish, b"lines") as socket:
            audit.hear(socket)
            audit.listen(socket, 2)
            host.set(is_stalled=True)
            during = audit.listen(socket, seconds)
            host.set()
            ended = time.monotonic()
            while not audit.hear(socket)["journaled"] and time.monotonic() < ended + PATIENCE:
                pass
            caught_up = time.monotonic() - ended
            daemon.stop()
            audit.drain(socket)
        yield Figure(f"results received while the disk stood still for {seconds} s, at 100 scans a second", during)
        yield Figure("seconds until the journal had caught up", caught_up, seconds)
        yield from audit.figures()


def folder(kills: int = 20, files_a_kill: int = 100) -> Iterator[Figure]:
    """The `folder` driver is killed while it works through its files."""
    rng, scene = random.Random(0), make_scene("seven-lines")
    with TemporaryDirectory(prefix="linestream-soak-") as name:
        (inbox := Path(name, "in")).mkdir()
        instrument = {"driver": "folder", "path": "in", "settle": 0}
        journal = {"directory": "state", "sync_seconds": 0.1}
        config = write_local_config(Path(name), instrument, scene.calibration, journal=journal)
        for turn in range(kills + 1):
            for number in range(turn * files_a_kill, (turn + 1) * files_a_kill):
                write_scans(newest := inbox / f"{number}.csv", scene, np.random.default_rng(number), 1)
                os.utime(newest, (number, number))
            with ChildDaemon(config) as daemon, Subscriber(daemon.publish) as subscriber:
                if turn < kills:
                    subscriber.latest(PATIENCE)
                    time.sleep(rng.uniform(0, 0.3))
                    daemon.process.kill()
                else:
                    while subscriber.latest(PATIENCE).file != newest.name:
                        time.sleep(0.1)
        with JournalReader(Path(name, "state")) as reader:
            results = Counter(item.result()["file"] for item in reader.items() if isinstance(item, Recorded))
        files = {file.name for file in inbox.iterdir()}
    yield Figure(f"files, over {kills} SIGKILLs", len(files))
    yield Figure("files without a result in the journal", len(files - results.keys()), 1)
    yield Figure("files with more than one", sum(count > 1 for count in results.values()), 1)


def kills(count: int = 200) -> Iterator[Figure]:
    """Each run goes at full speed under another wrong clock, and most find the journal at its limit."""
    rng = random.Random(0)
    journal = {"directory": "state", "max_megabytes": 30, "max_days": 30}
    with grating_config(rate=0, pipeline=NO_DROPS, journal=journal) as config:
        audit, host = Audit(config.parent / "state"), FaultyHost(config.parent)
        unverified = 0
        for _ in range(count):
            host.set(days_ahead=rng.randint(-100, 100))
            with ChildDaemon(config, host.environment) as daemon, bare_subscriber(daemon.publish, b"lines") as socket:
                before = set(audit.heard)
                # Most kills fall among the writes, and the rest in the start, which takes the last run over.
                first = audit.hear(socket) if rng.random() < 0.9 else None
                audit.listen(socket, rng.uniform(0, 1 if first else 0.05))
                daemon.process.kill()
                audit.drain(socket)
            if first:
                audit.compare(first["time"], first["time"] + PATIENCE)
                unverified += len(audit.heard.keys() - before - audit.held)
        yield Figure("SIGKILLs", count)
        yield Figure("results that were not in the journal right after their kill", unverified, 1)
        yield from audit.figures(may_prune=True)
