from dataclasses import replace

import numpy as np
import pytest

from linestream import DamagedScanError, DriverConfigError, InstrumentError, Solver, parse_calibration
from linestream.drivers.monochromator import scanning
from linestream.drivers.registry import make_driver
from linestream.sim_instrument.instruments.lock_in import LockIn
from linestream.sim_instrument.instruments.monochromator import MonochromatorSimulator
from linestream.sim_instrument.links.faults import LINK_FAULTS, Faults

from ..driver_kit import assert_shows, assert_true_lines, next_scan, persist, until

METER = {"detector": "meter", "query": "OUTP? 1", "setup": ["OUTX 0", "PHAS 35"], "line_ending": "cr", "settle": 0.001}


@pytest.fixture
def stepwise(monkeypatch):
    """Makes each read do as little as it can."""
    monkeypatch.setattr(scanning, "READ_SECONDS", 0.001)


def read_points(driver, count):
    until(lambda: driver.read() is None and driver.progress and driver.progress.done >= count)


def targets(simulation):
    return [float(line.split()[0]) for line in simulation.device.heard if line.endswith("GOTO")]


@pytest.mark.parametrize("echoes", [True, False])
@pytest.mark.parametrize("mover", ["acton", "cornerstone"])
def test_each_mover_scans_with_its_grating(mover, echoes, connect):
    simulation, driver = connect("monochromator", quirks={"make": mover, "echoes": echoes}, mover=mover, grating=2)
    assert_shows(scan := next_scan(driver), simulation.scene)
    assert (scan.settings["grating"], scan.settings["time_constant"]) == (2, 10e-6)


@pytest.mark.parametrize("ending", ["\r", "\r\n"])
def test_an_acton_may_echo_the_line_ending(ending, connect):
    simulation, driver = connect("monochromator", quirks={"echo_ending": ending})
    assert_shows(next_scan(driver), simulation.scene)


def test_the_lock_in_may_be_on_a_serial_port(connect, monkeypatch):
    monkeypatch.setattr(LockIn, "link", "pty")
    simulation, driver = connect("monochromator")
    assert "detector_port" in simulation.instrument
    assert_shows(next_scan(driver), simulation.scene)
    assert not [command for command in simulation.device.detector.heard if "?" not in command and command != "OUTX0"]


def test_the_second_scan_is_not_shifted_by_the_play_of_the_gears(connect):
    simulation, driver = connect("monochromator")
    for _ in range(2):
        assert_shows(next_scan(driver), simulation.scene)
    simulation, driver = connect("monochromator", backlash=0.0)
    next_scan(driver)
    driver.configure({"start": 588.6})
    assert next_scan(driver).values[0] > 1.5 * simulation.scene.signal(np.array([588.6]))[0]


def test_a_falling_scan_approaches_from_above(connect):
    simulation, driver = connect("monochromator", start=590.0, stop=589.0, step=0.1)
    assert next_scan(driver).axis.size == 11
    assert targets(simulation)[:3] == [595.0, 590.0, 589.9]


def test_the_axis_is_where_the_motor_stopped(connect):
    simulation, driver = connect("monochromator", quirks={"motor_step": 0.08})
    scan = next_scan(driver)
    np.testing.assert_allclose(np.diff(scan.axis), 0.08, atol=1e-6)
    assert np.abs(scan.values - simulation.scene.signal(scan.axis)).max() < 6 * simulation.scene.noise


@pytest.mark.parametrize("slope", [0, 3])
def test_each_point_waits_for_the_lock_ins_filter(slope, connect):
    simulation, driver = connect("monochromator", start=587.8, stop=590.6, step=0.4)
    simulation.device.detector.panel |= {"OFLT": 6, "OFSL": slope}
    scan, scene = next_scan(driver), simulation.scene
    assert scan.settings["time_constant"] == 0.01
    assert np.abs(scan.values - scene.signal(scan.axis)).max() < 0.012 * scene.clean.max() + 4 * scene.noise


@pytest.mark.parametrize("phase", [35.0, 125.0, -160.0])
def test_the_phase_needs_no_adjusting_and_noise_gives_no_offset(phase, connect):
    simulation, driver = connect("monochromator")
    simulation.device.scene = scene = replace(simulation.scene, continuum=(0.0,))
    simulation.device.detector.panel["PHAS"] = phase
    assert_shows(scan := next_scan(driver), scene)
    dark = scan.values[scene.clean < 0.1 * scene.noise]
    assert abs(dark.mean()) < 4 * scene.noise / np.sqrt(dark.size)


def test_the_panels_phase_can_be_kept(connect):
    simulation, driver = connect("monochromator", phase="panel")
    assert_shows(next_scan(driver), simulation.scene.scaled(np.cos(np.radians(35))))


def test_averaging_lowers_the_noise_of_each_point(connect):
    simulation, driver = connect("monochromator", averages=4)
    scan = next_scan(driver)
    assert np.std((scan.values - simulation.scene.clean) / simulation.scene.sigma) == pytest.approx(0.5, rel=0.25)
    assert scan.frames == 4


@pytest.mark.parametrize(("source", "scale"), [(0, 1.0), (2, 1e-6)])
def test_overloads_are_clipped_and_the_lines_are_still_true(source, scale, connect):
    simulation, driver = connect("monochromator")
    driver.close()
    simulation.device.detector.panel |= {"SENS": 19, "ISRC": source}
    driver.open()
    scan = next_scan(driver)
    assert scan.saturation == pytest.approx(0.005 * scale)
    assert (scan.values[simulation.scene.clean > 0.0068] == scan.saturation).all()
    solver = Solver(parse_calibration(simulation.calibration), scan.axis)
    lines = solver.solve(scan.values / scale, scan.saturation / scale).lines
    assert_true_lines([(line.position, line.intensity) for line in lines], simulation)


def test_an_overloaded_input_with_a_low_output_is_missing(connect):
    simulation, driver = connect("monochromator")
    simulation.device.detector.standing_status = 0x01
    assert np.isnan(next_scan(driver).values[simulation.scene.clean < 0.004]).all()


def test_any_meter_can_be_the_detector(connect):
    simulation, driver = connect("monochromator", **METER)
    assert_shows(scan := next_scan(driver), simulation.scene)
    assert scan.saturation is None


@pytest.mark.parametrize(("form", "sign"), [("{:+.5E}A,+1.2E+02,+0.0", -1), ("NDCV{:+.5E}", 1), ("{:.6f} V", 1)])
def test_a_meters_units_and_overloads_are_understood(form, sign, connect, monkeypatch):
    class Picoammeter(LockIn):
        def execute(self, word, *rest):
            reply = super().execute(word, *rest)
            return form.format(sign * float(reply) if float(reply) < 0.006 else 9.9e37) if word == "OUTP" else reply

    monkeypatch.setattr(MonochromatorSimulator, "detector_kind", Picoammeter)
    simulation, driver = connect("monochromator", **METER, invert=sign < 0)
    scan, clean = next_scan(driver), simulation.scene.clean
    assert 0.005 < scan.saturation < 0.0061
    assert (scan.values[clean > 0.0063] == scan.saturation).all()
    assert np.abs(scan.values - clean)[clean < 0.0055].max() < 6 * simulation.scene.noise


@pytest.mark.parametrize("fault", LINK_FAULTS)
@pytest.mark.parametrize("victim", ["acton", "cornerstone", "detector"])
def test_a_fault_costs_no_point(victim, fault, connect, stepwise):
    mover = "acton" if victim == "detector" else victim
    simulation, driver = connect("monochromator", quirks={"make": mover}, mover=mover, timeout=0.4, step=0.2)
    device, errors = simulation.device, []
    faults = (device.detector if victim == "detector" else device).wire.faults = Faults()
    read_points(driver, 13)
    device.heard.clear()
    faults.add(fault, 0.6)
    scan = persist(driver, errors)
    assert not faults
    assert not any(isinstance(error, DamagedScanError) for error in errors)
    assert scan.axis.size == 31
    assert np.abs(scan.values - simulation.scene.signal(scan.axis)).max() < 6 * simulation.scene.noise
    assert not [line for line in device.heard if "586.500" in line]


def test_a_long_break_gives_the_scan_up(connect, stepwise, monkeypatch):
    _, driver = connect("monochromator")
    read_points(driver, 5)
    driver.open()
    monkeypatch.setattr(scanning, "MAX_INTERRUPTION_SECONDS", 0.0)
    with pytest.raises(DamagedScanError, match="given up"):
        driver.read()
    assert driver.progress is None


def test_an_abandoned_scan_leaves_nothing_in_the_next(connect, stepwise):
    simulation, driver = connect("monochromator")
    read_points(driver, 45)
    assert driver.progress.total == 101
    assert driver.progress.seconds_left > 0
    simulation.device.scene = scene = simulation.scene.scaled(0.3)
    driver.abandon_scan()
    assert driver.progress is None
    assert_shows(next_scan(driver), scene)


def test_no_read_lasts_as_long_as_a_slow_point(connect):
    simulation, driver = connect("monochromator")
    simulation.device.detector.panel["OFLT"] = 15  # 300 s
    assert [driver.read() for _ in range(3)] == [None] * 3
    assert driver.progress == (0, 101, None)
    assert driver.deadline < 400
    driver.cancelled.set()
    with pytest.raises(InstrumentError, match="cancelled"):
        driver.read()


@pytest.mark.parametrize(
    ("quirks", "keys", "status", "message"),
    [
        ({"max_wavelength": 587.0}, {}, 0, r"is at 587 nm, not 587.52; is that within its range"),
        ({}, {"grating": 7}, 0, "did not change to grating 7"),
        ({}, {}, 0x08, "is the chopper running"),
    ],
)
def test_a_lasting_fault_is_named(quirks, keys, status, message, connect):
    simulation, driver = connect("monochromator", quirks=quirks, timeout=2.0, **keys)
    simulation.device.detector.standing_status = status
    with pytest.raises(InstrumentError, match=message):
        next_scan(driver)
    assert "held up" in driver.warning


def test_the_wrong_make_is_an_error(connect):
    with pytest.raises(InstrumentError):
        connect("monochromator", mover="cornerstone", timeout=0.3)
    with pytest.raises(InstrumentError):
        connect("monochromator", quirks={"make": "cornerstone"}, timeout=0.3)


TABLE = {"driver": "monochromator", "mover": "acton", "port": "a", "start": 500, "stop": 510, "step": 0.1}
TABLE |= {"detector": "sr830", "detector_port": "b"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": 5}, "step: gives 3 points"),
        ({"stop": 5000, "step": 0.001}, "step: gives 4500001 points"),
        ({"detector_port": "a"}, "detector_port: must differ"),
        ({"detector_resource": "GPIB::8"}, "detector_port: give either"),
        ({"detector_port": None, "detector_resource": "lockin"}, "detector_resource: 'lockin' is not a VISA"),
        ({"detector": "meter"}, "query: a meter needs one"),
        ({"query": "READ?"}, "query: is only for"),
        ({"detector": "meter", "query": "READ?", "setup": ["*rst"]}, "setup: .* no query or reset"),
    ],
)
def test_a_bad_table_names_the_key(keys, message, tmp_path):
    with pytest.raises(DriverConfigError, match=f"instrument.{message}"):
        make_driver(TABLE | keys, tmp_path)
