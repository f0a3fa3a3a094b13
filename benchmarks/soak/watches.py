"""Measures what tracks, names, watches and alarms cost beside the solve, in this process."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

import numpy as np

from linestream import Solver, parse_calibration
from linestream.catalogue.lamps import VACUUM_NM
from linestream.catalogue.line_lists import built_in_lines
from linestream.sim_instrument.scenes import Scene, make_scene
from linestream.tracking.config import AnalysisConfig, Naming
from linestream.tracking.tables import AlarmTable, Watching, WatchTable
from linestream.tracking.tracker import LineTracker

from .rig import Figure

LINES = 100
WATCHES = 20
BLOCK = 25  # scans with the stage, and then without


def cost(scans: int = 500) -> Iterator[Figure]:
    scene = _crowded_grating()
    on_lines = _watches_at(scene.positions[:: LINES // WATCHES])
    in_gaps = _watches_at((scene.positions[:: LINES // WATCHES] + scene.positions[1 :: LINES // WATCHES]) / 2, "gap")
    others = (
        WatchTable("held", position=float(scene.positions[scene.intensities.argmax()]), hold_axis=True),
        WatchTable("ratio", ratio=("line 0", "line 2")),
        WatchTable("spacing", spacing=("line 0", "line 2")),
        WatchTable("laser", laser=True, range=(500, 530)),
    )
    cases = {
        "20 watches on lines": on_lines,
        "20 watches where there is no line": in_gaps,
        "8 of each, a held axis, a ratio, a spacing and a laser": (*on_lines[:16:2], *in_gaps[1:17:2], *others),
    }
    for shape, tolerance in (("exact shape", 0.0), ("default tolerance", None)):
        for name, watches in cases.items():
            solve, stage, steady = _timed(replace(scene, tolerance=tolerance), watches, scans)
            title = f"{shape}, {name} ({1e3 * stage:.2f} of {1e3 * solve:.2f} ms, {steady} steady tracks)"
            yield Figure(f"% of the solve: {title}", 100 * stage / solve, 20)


def _crowded_grating() -> Scene:
    """Return the 2048 pixels of the grating scene, with 100 lines at least two FWHM apart."""
    rng, gap = np.random.default_rng(0), 3.5
    positions = 365 + np.cumsum(gap + rng.dirichlet(np.ones(LINES + 1))[:LINES] * (628 - gap * LINES))
    return replace(make_scene("grating"), positions=positions, intensities=600 * 100 ** rng.random(LINES))


def _watches_at(positions: np.ndarray, word: str = "line") -> tuple[WatchTable, ...]:
    return tuple(WatchTable(f"{word} {number}", position) for number, position in enumerate(positions.tolist()))


def _timed(scene: Scene, watches: tuple[WatchTable, ...], scans: int) -> tuple[float, float, int]:
    """Return the median seconds of the solve and of the stage, and the number of tracks seen in 99 % of the scans.

    All built-in species are named, and each watch has an alarm.
    """
    calibration, rng = parse_calibration(scene.calibration), np.random.default_rng(0)
    solver = Solver(calibration, scene.axis)
    known = tuple(built_in_lines(VACUUM_NM, vacuum=False))
    alarms = tuple(AlarmTable(watch.name, watch.name, "detected", scans=3) for watch in watches)
    tracker = LineTracker(AnalysisConfig(Naming(known, known), Watching(watches, alarms)))
    solving, mapping, describing, numbers = [], [], [], Counter[int]()
    for scan in range(2 * scans):
        result = solver.solve(scene.draw(rng))
        solving.append(result.solve_seconds)
        began = time.perf_counter()
        # Every result is made a map, with or without this stage. Each is timed straight after a solve, as caches count.
        if scan // BLOCK % 2:
            result.as_dict()
            mapping.append(time.perf_counter() - began)
        else:
            keys = tracker.track(result, calibration, scene.unit, {}, None).as_dict()
            describing.append(time.perf_counter() - began)
            numbers.update(line["track"] for line in keys["lines"])
    steady = sum(seen >= 0.99 * len(describing) for seen in numbers.values())
    return median(solving), median(describing) - median(mapping), steady
