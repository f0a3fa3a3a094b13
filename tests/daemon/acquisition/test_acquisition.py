"""Averaging, automatic exposure, and scans on request."""

import json

import numpy as np
import pytest

from linestream import Control, ControlError, Scan
from linestream.daemon.acquisition.auto_exposure import AutoExposure
from linestream.daemon.acquisition.averaging import ScanAverage
from linestream.sim_instrument.simulation import simulate
from linestream.solver.calibration.schema import Detector

AXIS = np.arange(100.0)


def test_an_average_keeps_clipping_flags_errors_and_every_receipt():
    first = Scan(AXIS[:4], np.array([1, np.nan, np.nan, 9]), time=10, receipt="a", sigma=np.full(4, 3.0), frames=2)
    average = ScanAverage(first, Detector(saturation=9))
    more = {"flags": ("doubtful",), "receipt": "b", "sigma": np.full(4, 4.0), "frames": 2}
    average.add(Scan(AXIS[:4] + 0.02, np.array([3, 5, np.nan, 2]), time=20, **more))
    mean = average.mean()
    np.testing.assert_allclose([mean.values, mean.sigma], [[2, 5, np.nan, 9], [2.5, 4, np.nan, 2.5]])
    np.testing.assert_allclose(mean.axis, AXIS[:4] + 0.01)
    assert (mean.time, mean.flags, mean.receipt, mean.frames, mean.saturation) == (15, ("doubtful",), "a\nb", 4, 9)


def test_an_axis_that_jitters_is_one_axis_and_one_that_jumps_is_warned_of(bench):
    bench.script("jitter")
    bench.start(calibration=bench.calibration + "[detector]\nnoise = 1.0", acquisition={"average": 4})
    subscriber = bench.subscribe()
    results = [subscriber.receive(60) for _ in range(8)]
    assert {result.averaged for result in results} == {4}
    assert np.mean([result.reduced_chi2 for result in results]) == pytest.approx(1, abs=0.2)
    bench.ask("dark", scans=3)
    bench.result_when(subscriber, lambda result: result.dark)
    assert len(list((bench.folder / "cache").rglob("*.*"))) <= 4
    bench.script("jumps")
    assert (
        "the axis changes" in bench.status_when(lambda status: "average" in status["warnings"])["warnings"]["average"]
    )


def test_a_driver_may_fill_the_same_array_again(bench):
    bench.script("reuse")
    bench.start({"driver": "scripted", "exposure": 1e-4}, pipeline={"memory": 0})
    subscriber = bench.subscribe()
    for result in (subscriber.receive(60) for _ in range(30)):
        assert [round(line.position) for line in result.lines] == [result.settings["place"]]


@pytest.mark.parametrize(
    ("script", "cause"),
    [("odd settings", "settings: 'gain'"), ("odd time", "time: must be"), ("short", "values: has 50")],
)
def test_a_scan_that_no_message_can_hold_is_refused_with_its_cause(bench, script, cause):
    bench.script(script)
    bench.start()
    subscriber = bench.subscribe()
    bench.status_when(lambda status: cause in status["warnings"].get("instrument", ""))
    bench.until(lambda: subscriber.status(60).counters.dropped["damaged"])
    bench.script("light")
    assert len(subscriber.receive(60).lines) == 2


def test_the_status_says_why_sweeps_give_nothing(bench):
    with simulate("keysight-scope", paced=False) as simulation:
        bench.start(simulation.instrument | {"invert": True}, calibration=simulation.calibration)
        warnings = bench.status_when(lambda status: "no_data" in status["warnings"])["warnings"]
        bench.daemon.stop()
    assert "invert" in warnings["no_data"]


def test_a_read_far_past_its_deadline_feeds_the_watchdog_shows_its_progress_and_stops_at_once(bench, cli):
    bench.script("slow")
    daemon = bench.start()
    status = bench.status_when(lambda status: status["progress"] and status["progress"]["done"] > 60)
    assert (status["progress"]["total"], status["warnings"], "stuck" in bench.log()) == (72_000, {}, False)
    assert "of 72000 points, 0:59:" in cli("status", daemon.control, "--timeout", 60).stdout
    assert daemon.stop() == 0
    assert (bench.folder / "calls").read_text().endswith("close\n")


def test_no_scan_joins_points_from_before_and_after_a_pause_or_a_dark(bench):
    bench.script("points")
    bench.start()
    for order in ("dark", "pause"):
        bench.status_when(lambda status: status["progress"] and status["progress"]["done"] < 25)
        abandoned = (bench.folder / "calls").read_text().count("abandon")
        bench.ask(order, **{"scans": 1} if order == "dark" else {})
        bench.until(lambda before=abandoned: (bench.folder / "calls").read_text().count("abandon") > before)
    assert bench.ask("status")["progress"] is None
    assert bench.ask("scan")["dark"]


def test_averaging_lowers_the_noise_and_a_reload_changes_it(bench):
    bench.start({"driver": "scripted", "exposure": 0.001}, acquisition={"average": 16})
    subscriber = bench.subscribe()
    result = subscriber.receive(60)
    assert (result.averaged, result.noise) == (16, pytest.approx(0.25, rel=0.3))
    bench.reconfigure(acquisition=None)
    bench.ask("reload")
    assert bench.result_when(subscriber, lambda result: result.averaged == 1).noise == pytest.approx(1, rel=0.3)


def test_an_average_that_cannot_be_finished_is_published_as_it_is(bench):
    np.savetxt(bench.folder / "scans.csv", np.column_stack([AXIS / 5, np.random.default_rng(0).normal(size=(100, 7))]))
    bench.start({"driver": "replay", "files": ["scans.csv"], "rate": 0}, acquisition={"average": 3})
    subscriber = bench.subscribe(since="start")
    assert [subscriber.receive(60).averaged for _ in range(3)] == [3, 3, 1]
    assert bench.refusal("scan")[0] == "no_instrument"


def test_a_paused_daemon_takes_one_scan_for_each_request(bench, cli):
    control = Control(bench.start(acquisition={"paused": True, "average": 2}).control, timeout=60)
    subscriber = bench.subscribe(since="start")
    first = control.scan()
    bench.script("shutter")
    second = json.loads(cli("ctl", "scan", "-d", bench.daemon.control).stdout)
    assert (first.sequence, first.averaged, len(first.lines), second["sequence"], len(second["lines"])) == (
        1,
        2,
        2,
        2,
        1,
    )
    assert [subscriber.receive(60).as_dict() for _ in range(2)] == [first.as_dict(), second]
    bench.until(lambda: (bench.folder / "calls").read_text().endswith("close\n"))
    status = control.status()
    assert (status.state, status.counters.acquired) == ("paused", 2)
    bench.script("absent")
    with pytest.raises(ControlError) as caught:
        control.scan()
    assert caught.value.code == "no_instrument"


def exposures(brightness, start, limits=(0.001, 10), offset=1500.0):
    """Those of successive scans, with `brightness` counts a second in the strongest line and clipping at 16,000."""
    automatic, chosen = AutoExposure(), [start]
    for counts in brightness:
        values = np.minimum(offset + counts * chosen[-1] * np.exp(-((AXIS - 50) ** 2) / 8), 16_000)
        values[7] = 16_000
        scan = Scan(AXIS, values, settings={"exposure": chosen[-1]})
        chosen.append(automatic.propose(scan, limits, Detector(saturation=16_000, hot_pixels=(7,))) or chosen[-1])
    return chosen


@pytest.mark.parametrize("start", [0.001, 0.1, 10])
@pytest.mark.parametrize("counts", [2e3, 1e5, 5e6])
def test_the_exposure_settles_with_the_peak_high_and_unclipped(start, counts):
    *_, before, last = exposures([counts] * 20, start)
    assert (before, 0.4 <= counts * last / 14_500 <= 0.9) == (last, True)


def test_the_exposure_ignores_one_flash_and_keeps_to_its_limits():
    assert set(exposures([1e5, 1e9, 1e5, 0, 1e5], 0.1)) == {0.1}
    assert (exposures([0] * 20, 0.1)[-1], exposures([1e12] * 20, 0.1)[-1]) == (10, 0.001)


def test_a_daemon_brings_a_clipped_instrument_into_range(bench):
    with simulate("ocean-sts", paced=False) as simulation:
        instrument = simulation.instrument | {"exposure": 5.0}
        bench.start(instrument, calibration=simulation.calibration, acquisition={"auto_exposure": [0.001, 5]})
        subscriber = bench.subscribe(since="start", scans=True)
        assert "saturated" in subscriber.receive(60).flags
        result = bench.result_when(subscriber, lambda result: result.scan and "saturated" not in result.flags)
        bench.daemon.stop()
    assert result.settings["exposure"] < 5
    assert len(result.lines) == 7


def test_automatic_exposure_says_what_it_lacks(bench, cli):
    outcome = cli("check", bench.configure({"driver": "sim"}, acquisition={"auto_exposure": [0.001, 1]}))
    assert "this driver has no setting `exposure`" in outcome.stderr
    bench.start(acquisition={"auto_exposure": [0.001, 1]})
    assert "clipping level is unknown" in bench.published(2)["warnings"]["auto_exposure"]
