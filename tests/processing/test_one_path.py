"""Any driver's scans take the same path, and come back from `record` as they went in."""

import json
import pickle
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from made_traces import trace

import linestream as ls
from linestream.drivers.driver import take_scan
from linestream.drivers.registry import make_driver
from linestream.processing.calibrating import calibrate
from linestream.sim_instrument.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::linestream.LinestreamWarning")
X = np.arange(20.0)
BOARD = """
import time
import numpy as np

class Board:
    def read(self):
        time.sleep(0.02)
        ramp = np.linspace(0, 1, 6000)
        orders = 4.3 * (ramp + 0.06 * ramp**2)
        light = sum(z / (1 + 1500 * np.sin(np.pi * (orders - at)) ** 2) for at, z in [(0.3, 1.0), (0.55, 0.5)])
        return 5 * ramp, -light + np.random.normal(0, 0.004, ramp.size)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Giving(ls.Driver):
    def __init__(self, scan):
        self.scan = scan

    def read(self):
        return self.scan


def spacing(lines):
    first, second = lines
    return min((gap := abs(second - first)), 1500 - gap)


def test_a_class_that_returns_a_bent_sweep_in_volts_gives_the_true_modes(bench):
    (bench.folder / "board.py").write_text(BOARD)
    config = bench.configure({"driver": "board:Board", "fsr": 1500, "invert": True})
    config.write_text(config.read_text().replace('calibration = "calibration.toml"\n', ""))
    bench.launch()
    result = bench.result_when(bench.subscribe(), lambda result: result.lines)
    assert result.unit == "MHz"
    assert spacing([line.position for line in result.lines]) == pytest.approx(375, abs=1.5)


def test_the_common_keys_serve_any_driver_and_leave_its_own_alone():
    plain = take_scan(make_driver({"driver": "sim", "rate": 0}, Path()))
    changed = take_scan(make_driver({"driver": "sim", "rate": 0, "invert": True, "range": "3:"}, Path()))
    assert changed.values.tolist() == (-plain.values[plain.axis >= 3]).tolist()
    with pytest.raises(ls.DamagedScanError, match="range holds fewer than two samples; the axis runs from 2 to 4"):
        take_scan(make_driver({"driver": "sim", "rate": 0, "range": [7, 8]}, Path()))
    board = make_driver({"driver": "tcd1304", "port": "absent", "wavelength": [400, 0.1], "invert": True}, Path())
    assert (board.config.invert, board.common.invert) == (True, False)


def test_inverting_swaps_the_levels_at_which_samples_clip():
    driver = Giving(ls.Scan(X[:3], [0, 3, 5], saturation=5, floor=0))
    driver.common = type(driver.common)(invert=True)
    scan = take_scan(driver)
    np.testing.assert_equal((scan.values, scan.saturation), ([0, -3, np.nan], 0))


def test_a_scan_is_copied_and_made_plain():
    values = np.arange(20, dtype=np.uint16)
    scan = take_scan(Giving(ls.Scan(list(X), values, settings={"gain": np.int32(2)}, time=np.float32(5))))
    values[:] = 0
    assert (scan.values.tolist(), type(scan.settings["gain"]), type(scan.time)) == (X.tolist(), int, float)


@pytest.mark.parametrize(
    "fault",
    [
        {"settings": {"gain": None}},
        {"settings": {"gain": [1, 2]}},
        {"settings": {"gain": 2**70}},
        {"time": datetime(2026, 1, 1)},
        {"time": np.nan},
        {"flags": "odd"},
        {"unit": None},
        {"values": X[1:]},
        {"values": [X, X]},
        {"axis": X % 5},
        {"sigma": -X},
        {"saturation": "high"},
        {"axis_error": (1, 2)},
    ],
    ids=str,
)
def test_a_faulty_scan_is_refused_by_the_name_of_its_field(fault):
    with pytest.raises(ls.DamagedScanError, match=f"cannot be used: {next(iter(fault))}: "):
        take_scan(Giving(ls.Scan(**{"axis": X, "values": X} | fault)))


def test_a_driver_and_the_command_calibrate_a_cut_trace_alike(cli):
    """Two equal lines would leave the period in doubt, if the trace were not known to hold one slope."""
    np.savetxt("t.csv", np.column_stack(trace({450: 1.0, 825: 1.0}, orders=2.9)[:2]), delimiter=",")
    assert "equally high" in cli("calibrate", "t.csv", "--fsr", "1500MHz", "-o", "c.toml").stderr
    assert cli("calibrate", "t.csv", "--fsr", "1500MHz", "--range", "-1:1", "-o", "c.toml").stderr == ""
    scan = take_scan(make_driver({"driver": "replay", "files": ["t.csv"], "fsr": 1500, "range": [-1, 1]}, Path()))
    findings = calibrate([pickle.loads(pickle.dumps(scan))])
    assert (findings.calibration, findings.warnings) == (ls.load_calibration("c.toml"), [])


def test_recorded_sweeps_can_be_solved_and_calibrated(cli):
    with simulate("rigol-scope", paced=False) as simulation:
        Path("scope.toml").write_text(simulation.instrument_toml)
        Path("cal.toml").write_text(simulation.calibration)
        Path("sweeps.csv").write_text(cli("record", "scope.toml", "--scans", "3").stdout)
        with closing(make_driver(simulation.instrument, Path())) as driver:
            driver.open()
            level = take_scan(driver).saturation
    scans = ls.read("sweeps.csv")
    assert [(scan.unit, scan.saturation, np.isnan(scan.values).mean() < 0.02) for scan in scans] == [
        ("MHz", level, True)
    ] * 3
    assert cli("calibrate", "sweeps.csv", "--fsr", "1500MHz", "-o", "own.toml").exit_code == 0
    for row in cli("solve", "sweeps.csv", "-c", "cal.toml", "--format", "jsonl").stdout.splitlines():
        assert [line["position"] for line in json.loads(row)["lines"]] == pytest.approx([0, 438, 446, 876], abs=1.5)


def test_recorded_scans_come_back_with_all_that_the_driver_stated(cli):
    Path("meter.py").write_text(
        "import numpy as np, linestream\n"
        "class Meter:\n"
        "    reads = 0\n"
        "    def read(self):\n"
        "        self.reads += 1\n"
        "        x = np.arange(30) / 7 + 500 + 0.001 * (self.reads // 2)\n"
        "        y = np.where(np.arange(30) == 4, np.nan, np.cos(x * 9) + self.reads)\n"
        "        return linestream.Scan(x, y, 'nm', saturation=9.5, sigma=x / 1e4, medium='vacuum')\n"
    )
    Path("meter.toml").write_text('[instrument]\ndriver = "meter:Meter"\n')
    Path("scans.csv").write_text(cli("record", "meter.toml", "--scans", "4").stdout)
    driver = make_driver({"driver": "meter:Meter"}, Path())
    names = "axis", "values", "sigma", "unit", "saturation", "medium"
    taken, back = [take_scan(driver) for _ in range(4)], ls.read("scans.csv")
    np.testing.assert_equal(*([[getattr(scan, name) for name in names] for scan in scans] for scans in (back, taken)))
