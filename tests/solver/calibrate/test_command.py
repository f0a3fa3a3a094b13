import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from made_lamps import Lamp, sweep

from linestream import Scan, Solver, load_calibration, parse_calibration
from linestream.cli import app
from linestream.output.plots.result import draw_result
from linestream.processing.calibration_file import read_calibration_file
from linestream.processing.scan_solver import ScanSolver
from linestream.solver.calibration.axis import corrected

MERCURY_VACUUM = np.array([404.7708, 407.8988, 435.9560, 546.2268, 577.1210, 579.2276])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A mercury lamp and a dark, on a falling axis that reads 2 nm low, with one hot pixel on a line."""
    monkeypatch.chdir(tmp_path)
    axis = 600 - 0.15 * np.arange(1500)
    lamp = Lamp(lines=[((602 - line) / 0.15, 5e3 + 10 * line) for line in MERCURY_VACUUM], floor=1000)
    hot = 900 * (np.arange(1500) == 373)
    for name, exposure in (("lamp.csv", 1), ("dark.csv", 0)):
        np.savetxt(name, np.column_stack([axis, lamp.scan(exposure=exposure)[1] + hot]), delimiter=",")
    return tmp_path


def test_every_option_together(folder):
    words = "calibrate lamp.csv -o out.toml --lamp HgAr --vacuum --dark dark.csv --saturation 60000 --plot fit.png"
    done = subprocess.run([sys.executable, "-m", "linestream", *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "6 used" in done.stdout
    assert "6 lines matched in vacuum" in done.stdout
    calibration = load_calibration("out.toml")
    assert corrected(MERCURY_VACUUM - 2, calibration.axis.correction) == pytest.approx(MERCURY_VACUUM, abs=0.003)
    detector = calibration.detector
    assert (detector.hot_pixels, detector.saturation, round(detector.dark)) == ((373,), 60000, 1000)
    assert calibration.response.tolerance < 0.01
    assert "\nversion = 1\n" in (folder / "out.toml").read_text(encoding="utf-8")
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_an_axis_in_pixels_comes_out_in_nanometres_in_the_daemon_too(folder):
    true = np.array([696.543, 706.722, 738.398, 763.511, 794.818, 826.452, 852.144, 912.297, 922.450])
    scan = Lamp(lines=[((line - 670) / 0.2, 1e4) for line in true]).scan()
    np.savetxt("pixels.csv", np.column_stack(scan), delimiter=",", header="Pixel,Counts", comments="")
    done = CliRunner().invoke(app, "calibrate pixels.csv --lamp ar --wavelengths 650:1000 -o out.toml --plot fit.svg")
    assert "9 lines matched in air from 696.5 to 922.4 nm" in done.stdout
    solver = ScanSolver(read_calibration_file(folder / "out.toml"))
    assert solver.unit(Scan(*scan, "pixel")) == "nm"
    assert [line.position for line in solver.solve(Scan(*scan)).result.lines] == pytest.approx(true, abs=0.01)


def test_fsr_takes_a_unit(folder):
    np.savetxt("trace.csv", np.column_stack(sweep([(0.3, 1)])[:2]), delimiter=",")
    done = CliRunner().invoke(app, ["calibrate", "trace.csv", "-o", "out.toml", "--fsr", "1.5GHz", "--plot", "fit.svg"])
    assert "finesse 40.0" in done.stdout
    calibration = load_calibration("out.toml")
    assert (calibration.response.fsr, calibration.axis.unit) == (1.5, "GHz")
    assert "straight sweep (GHz)" in (folder / "fit.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dark.csv", "dark.csv: no lines stand out of the noise"),
        ("absent.csv", "absent.csv"),
        ("lamp.csv --lamp argon", "unknown lamp 'argon'; choose from"),
        ("lamp.csv --lamp hg --wavelengths blue", "not the nm at the first and the last pixel"),
        ("lamp.csv --sidebands 1", "no line has like sidebands"),
        ("lamp.csv --vacuum", "only with --lamp"),
        ("lamp.csv --fsr -3", "not a positive number"),
        ("lamp.csv --fsr 3 --lamp hg", "give one of them"),
        ("lamp.csv --saturation nan", "finite"),
        ("lamp.csv --plot fit.doc", "must end in"),
        ("lamp.csv -o lamp.csv", "would be overwritten"),
        ("lamp.csv -o absent/out.toml", "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_old_file(folder, words, message):
    (folder / "out.toml").write_text("old")
    done = CliRunner().invoke(app, ["calibrate", "-o", "out.toml", *words.split()])
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr.splitlines()[-1]
    assert (folder / "out.toml").read_text() == "old"


def test_solve_without_a_calibration_takes_one_from_the_scans_and_says_so():
    done = CliRunner().invoke(app, ["solve", "lamp.csv", "--format", "jsonl"])
    assert "no --calibration, so the narrowest lines" in done.stderr
    assert float(done.stderr.split("FWHM")[1].split()[0].rstrip(",")) == pytest.approx(0.6, rel=0.01)
    positions = [line["position"] for line in json.loads(done.stdout)["lines"]]
    assert positions == pytest.approx(MERCURY_VACUUM - 2, abs=0.02)


def test_scans_from_a_pipe_calibrate_themselves_too(folder):
    command = [sys.executable, "-m", "linestream", "solve", "/dev/stdin", "--format", "jsonl"]
    done = subprocess.run(command, input=(folder / "lamp.csv").read_text(), capture_output=True, text=True)
    assert len(json.loads(done.stdout)["lines"]) == 6


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dark.csv", "no lines stand out of the noise"),
        ("absent.csv", "absent.csv"),
        ("lamp.csv other.csv", "the axes differ"),
        ("lamp.csv --fsr 3 --sidebands 1", "give one of them"),
        ("lamp.csv --fsr 3 -c any.toml", "only without --calibration"),
    ],
)
def test_scans_that_cannot_calibrate_themselves_are_refused(words, message):
    np.savetxt("other.csv", np.column_stack(Lamp().scan()), delimiter=",")
    done = CliRunner().invoke(app, ["solve", *words.split()])
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize("command", ["solve", "calibrate -o out.toml"])
def test_plots_take_a_log_scale(folder, command):
    for flag, has_powers in (("", False), ("--log", True)):
        assert CliRunner().invoke(app, f"{command} lamp.csv --plot fit.svg {flag}").exit_code == 0
        assert ("10^{" in (folder / "fit.svg").read_text(encoding="utf-8")) == has_powers


def test_the_plot_shows_each_line_of_a_blend_by_itself():
    axis, values = Lamp(lines=[(300.0, 1e4), (303.5, 5e3)]).scan()
    result = Solver(parse_calibration('[response]\nshape = "gaussian"\nfwhm = 4\n'), axis).solve(values)
    curves = draw_result(Scan(axis, values), result, "", "", period=None).axes[0].lines[-2:]
    tops = [(axis[np.nanargmax(curve.get_ydata())], np.nanmax(curve.get_ydata())) for curve in curves]
    assert np.array(tops) == pytest.approx(np.array([(300, 10_100), (303.5, 4890)]), rel=0.03)
