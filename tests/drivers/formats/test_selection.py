"""--invert, --range and --ramp keep the samples that were asked for."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

from linestream.cli import app
from linestream.drivers.formats import ReadOptions, ScanFileError
from linestream.drivers.sources.replay import ReplayDriver

TIME = np.arange(3000.0)
SIGNAL = -np.round(100 / (1 + ((TIME % 700 - 350) / 9) ** 2))
NOISE = np.random.default_rng(1).normal(size=TIME.size)
TRIANGLE = np.interp(TIME, [0, 500, 2400, 3000], [0.3, 0, 1, 0.7])

# name: (monitor, the time at which its longest rise starts, and ends)
RAMPS = {
    "triangle": (TRIANGLE, 500, 2400),
    "noisy": (TRIANGLE + 0.005 * NOISE, 500, 2400),
    "coarsely digitised": (np.round(35 * TRIANGLE + 0.3 * NOISE), 500, 2400),
    "with spikes": (TRIANGLE - 3.0 * (TIME % 411 == 0), 500, 2400),
    "with gaps": (np.where(TIME % 100 == 7, np.nan, TRIANGLE), 500, 2400),
    "sawtooth": ((TIME - 300) % 2500, 300, 2800),
    "two parts of a sawtooth": ((TIME - 1200) % 3100, 1200, 3000),
    "with pauses": (np.interp(TIME, [900, 2000, 2900, 2901], [0, 1, 1, 0]) + 0.003 * NOISE, 900, 2000),
    "sine": (-np.cos((TIME - 800) * np.pi / 1400), 800, 2200),
}


def trace(monitor):
    return "Time,Signal,Ramp\n" + "".join(f"{t},{y},{v}\n" for t, y, v in zip(TIME, SIGNAL, monitor, strict=True))


@pytest.mark.parametrize(("monitor", "start", "end"), RAMPS.values(), ids=RAMPS)
def test_only_the_longest_rise_of_the_ramp_is_kept(read, monitor, start, end):
    (scan,) = read(trace(monitor), ramp="ramp").scans
    assert start <= scan.axis[0] < start + 0.07 * (end - start)
    assert end >= scan.axis[-1] > end - 0.07 * (end - start)
    assert_array_equal(scan.values, SIGNAL[int(scan.axis[0]) : int(scan.axis[-1]) + 1])


@pytest.mark.parametrize("monitor", [-TIME, 0 * TIME, NOISE, TIME // 700 % 2], ids=["fall", "flat", "noise", "trigger"])
def test_what_is_no_ramp_is_refused(read, monitor):
    with pytest.raises(ScanFileError, match="'Ramp' shows no rising ramp"):
        read(trace(monitor), ramp=3)


@pytest.mark.parametrize(("given", "first", "last"), [("10:20", 10, 20), (":5.5", 0, 5), ("2.99e3:", 2990, 2999)])
def test_a_range_includes_its_ends(read, given, first, last):
    (scan,) = read(trace(TIME), columns=(2,), range=given).scans
    assert_array_equal([scan.axis, scan.values], [TIME[first : last + 1], SIGNAL[first : last + 1]])


def test_a_range_beside_the_axis_is_answered_with_the_axis(read):
    with pytest.raises(ScanFileError, match="the axis runs from 0 to 2999"):
        read(trace(TIME), range="-5:-1")


@pytest.mark.parametrize("given", ["5", "1:2:3", "a:b", "9:1", "nan:1", (2.0, 2.0)])
def test_a_malformed_range_is_refused(given):
    with pytest.raises(ValueError, match="the range must"):
        ReadOptions(range=given)


def test_the_command_line_and_a_driver_take_the_same_options(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text(trace(TRIANGLE))
    done = CliRunner().invoke(app, ["convert", str(path), "--invert", "--ramp", "3", "--range", "-5:1100"])
    printed = np.loadtxt(done.stdout.splitlines()[1:], delimiter=",").T
    options = {"invert": True, "ramp": 3, "range": [-5, 1100]}
    scan = ReplayDriver({"files": [path.name], "rate": 0, "read": options}, tmp_path).read()
    assert_array_equal(printed, [scan.axis, scan.values])
    assert 500 < scan.axis[0] < 550
    assert_array_equal(scan.values, -SIGNAL[int(scan.axis[0]) : 1101])
