"""The requests behind the live view: the last scan with its parts, and the journal thinned."""

import numpy as np
import pytest
from made_journals import entry, write, writer_in

from linestream import Scan, Solver, parse_calibration
from linestream.client.result import decode_result
from linestream.daemon.recording import pages
from linestream.daemon.serve import newest
from linestream.journal.reader import JournalReader
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.scan_solver import ScanSolver
from linestream.protocol import requests
from linestream.protocol.thinning import MAX_CHANGES
from linestream.sim_instrument.scenes import make_scene

GAUSSIAN = '[response]\nshape = "gaussian"\nfwhm = 1.0\ntolerance = 0.0\n'


def whole_curves(answer, samples):
    curves = np.zeros((len(answer["curves"]), samples))
    for curve, stretches in zip(curves, answer["curves"], strict=True):
        for first, values in stretches:
            curve[first : first + len(values)] = values
    return curves


def test_a_paused_daemon_gives_its_last_scan_and_its_past(shared_bench):
    shared_bench.ask("pause")
    status = shared_bench.status_when(lambda status: status["state"] == "paused" and not status["counters"]["pending"])
    answer = shared_bench.ask("newest")
    past = shared_bench.ask("overview", since=0, step=1e9)
    shared_bench.ask("resume")
    result, scan = decode_result(answer["result"]), answer["scan"]
    assert result.sequence == scan["sequence"] >= status["sequence"]
    assert whole_curves(answer, 201).sum(axis=0) + scan["continuum"] == pytest.approx(scan["fit"], abs=0.5)
    assert np.median(answer["sigma"]) == pytest.approx(1, rel=0.3)
    assert decode_result(past["results"][0]).sequence == 1


@pytest.mark.parametrize("direction", [1, -1])
def test_residuals_in_sigmas_scatter_by_one_under_shot_noise_too(direction):
    axis = np.linspace(0, 60, 3001)[::direction]
    light = 20 + sum(
        height * 16.0 ** -((axis - at) ** 2) for at, height in ((10, 3e4), (20, 9e4), (21, 2e4), (25, 3e4))
    )
    values = np.minimum(np.random.default_rng(1).poisson(light), 65_535).astype(float)
    calibration = parse_calibration(GAUSSIAN + "[detector]\nnoise = 0.1\nshot = 1.0\nsaturation = 1e6\n")
    solved = ScanSolver(CalibrationFile.of(calibration)).solve(Scan(axis, values, saturation=65_535))
    answer = newest.Published(decode_result(entry(1).body), b"", solved, solved.result, {}).drawing
    residual = (values - solved.result.fit) / answer["sigma"]
    assert answer["saturation"] == 65_535
    assert np.isnan(residual[values == 65_535]).all()
    assert np.isfinite(residual[values < 60_000]).all()  # The solver distrusts the last few per cent of a clipped top.
    assert np.nanstd(residual[light > 2000]) == pytest.approx(1, abs=0.15)
    assert np.nanstd(residual[light < 30]) == pytest.approx(1, abs=0.15)
    assert axis[whole_curves(answer, axis.size).argmax(axis=1)] == pytest.approx([10, 20, 21, 25], abs=0.03)


def test_the_tallest_curves_are_sent_if_not_all_can_be(monkeypatch):
    axis = np.linspace(0, 30, 301)
    light = sum(height * 16.0 ** -((axis - at) ** 2) for at, height in ((5, 100), (15, 300), (25, 200)))
    result = Solver(parse_calibration(GAUSSIAN), axis).solve(light + np.random.default_rng(1).normal(size=301))
    monkeypatch.setattr(newest, "_MAX_SENT", 80)
    assert list(map(bool, newest.line_curves(result))) == [False, True, True]


def test_each_of_hundreds_of_lines_in_a_long_scan_has_its_curve():
    scene = make_scene("grating-10x")
    result = Solver(parse_calibration(scene.calibration), scene.axis).solve(scene.draw(np.random.default_rng(0)))
    total = result.continuum.copy()
    for ((first, values),) in newest.line_curves(result):
        total[first : first + values.size] += values
    assert abs(total - result.fit).max() < result.noise


def paged(folder, since, step):
    kept, cursor = [], ("", 0)
    while cursor:
        with JournalReader(folder) as reader:
            page = pages.overview_page(reader, requests.OverviewRequest(since, step, *cursor), {"exposure"})
        kept += [(result.run, result.sequence) for result in map(decode_result, page.results)]
        cursor = page.next
    return kept


def test_an_overview_keeps_brief_alarms_and_changes_of_exposure_across_runs(tmp_path, monkeypatch):
    for run, start in (("first", 1000), ("second", 1250)):
        with writer_in(tmp_path, run) as writer:
            for n in range(1, 250):
                alarms = ["a"] * (run == "first" and (n == 130 or (n > 200 and n % 2)))
                settings = {"exposure": 1 + (run == "second" and n >= 77), "sweep_sigma": n}
                write(writer, entry(n, run, when=start + n, alarms=alarms, settings=settings), segment_bytes=9000)
    first = [50, 100, 130, 131, 200, *range(201, 201 + MAX_CHANGES)]
    wanted = [("first", n) for n in first] + [("second", n) for n in (1, 50, 77, 150)]
    assert paged(tmp_path, 1050, 100) == wanted
    monkeypatch.setattr(pages, "_PAGE_SECONDS", -1)
    assert paged(tmp_path, 1247, 100)[:5] == [
        ("first", 247),
        ("first", 248),
        ("first", 249),
        ("second", 1),
        ("second", 2),
    ]
