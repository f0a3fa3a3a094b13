"""solve and convert, as a user runs them."""

import csv
import io
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from linestream.cli import app
from linestream.solver.calibration.schema import load_calibration

X = np.linspace(500, 520, 201)
CALIBRATION = (
    '[axis]\nunit = "nm"\n[response]\nshape = "gaussian"\nfwhm = 1.0\ntolerance = 0\n[solver]\nfalse_alarm = 1e-6\n'
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    (tmp_path / "cal.toml").write_text(CALIBRATION)
    return tmp_path


def save(name, *positions, axis="x"):
    """A file with one scan for each position; None gives a scan without a line."""
    noise = np.random.default_rng(1).normal(10, 0.5, (len(positions), X.size))
    lines = [0 * X if at is None else 100 * 16 ** -((X - at) ** 2) for at in positions]
    np.savetxt(name, np.column_stack([X, *(noise + lines)]), delimiter=",", header=axis + ",y" * len(positions))
    return name


def run(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def solve(*arguments):
    return run("solve", "--calibration", "cal.toml", *arguments)


def found(output):
    results = map(json.loads, output.splitlines())
    return [(r["file"], r["scan"], [round(line["position"], 1) for line in r["lines"]]) for r in results]


def test_a_unit_is_printed_even_in_an_ascii_locale(folder):
    (folder / "a.csv").write_text("wavelength (µm),counts\n" + "".join(f"{k},5\n" for k in range(9)), encoding="utf-8")
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    output = subprocess.check_output([sys.executable, "-m", "linestream", "convert", "a.csv"], env=ascii_only)
    assert output.startswith(rb"x (\xb5m),")


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_results_keep_their_order_and_go_past_bad_files(folder, jobs):
    (folder / "bad.csv").write_text("no numbers\n")
    files = save("a.csv", 505, None, 507), "bad.csv", "absent.csv", save("b.csv", 511), save("c.csv", 513)
    done = solve(*files, "--format", "jsonl", "--jobs", jobs)
    assert found(done.stdout) == [
        ("a.csv", 1, [505]), ("a.csv", 2, []), ("a.csv", 3, [507]), ("b.csv", 1, [511]), ("c.csv", 1, [513]),
    ]  # fmt: skip
    assert "bad.csv: holds no table" in done.stderr
    assert "absent.csv: No such file" in done.stderr
    assert done.exit_code == 2


def test_csv_has_a_row_for_an_empty_scan_and_keeps_text_as_text():
    done = solve(save("=1+1,.csv", 505, None), "--format", "csv")
    line, empty = csv.DictReader(io.StringIO(done.stdout))
    assert (line["file"], line["scan"], empty["scan"], empty["position"]) == ("'=1+1,.csv", "1", "2", "")
    assert float(line["position"]) == pytest.approx(505, abs=0.01)
    assert done.exit_code == 0


def test_a_name_cannot_steer_the_terminal():
    done = solve(save("[red]\x1b[2J.csv", 505))
    assert done.stdout.startswith("[red]\\x1b[2J.csv, scan 1: 1 line,")
    assert "position (nm)" in done.stdout


def test_a_scan_may_come_through_a_pipe(folder):
    command = [sys.executable, "-m", "linestream", "solve", "-", "--format", "jsonl"]
    done = subprocess.run(command, input=(folder / save("a.csv", 505)).read_text(), capture_output=True, text=True)
    assert found(done.stdout) == [("/dev/stdin", 1, [505])]


def test_a_dark_that_a_pattern_has_caught_too_is_left_out_of_the_scans():
    done = solve(save("a.csv", 505), save("dark.csv", None), "--dark", "dark.csv", "--format", "jsonl")
    assert (done.exit_code, [row[0] for row in found(done.stdout)]) == (0, ["a.csv"])
    assert json.loads(done.stdout)["lines"][0]["background"] == pytest.approx(0, abs=0.3)


def test_calibrate_takes_the_dark_from_its_column_beside_the_scan():
    dark, noise = np.random.default_rng(1).normal([[40], [0]], 0.5, (2, X.size))
    lamp = 40 + noise + sum(400 * 16 ** -((X - at) ** 2) for at in (504, 510, 516))
    np.savetxt("a.csv", np.column_stack([X, lamp, dark]), delimiter=",", header="Wave,Sample,Dark")
    assert run("calibrate", "a.csv", "--dark", "a.csv", "-o", "cal.toml").exit_code == 0
    detector = load_calibration("cal.toml").detector
    assert (detector.dark, detector.hot_pixels) == (pytest.approx(40, abs=0.2), ())


def test_calibrate_replaces_a_calibration_but_no_scan(folder):
    before = (folder / save("a.csv", 505)).read_bytes()
    done = run("calibrate", "-o", "a.csv", save("b.csv", 507))
    assert (done.exit_code, (folder / "a.csv").read_bytes()) == (2, before)
    assert run("calibrate", "-o", "cal.toml", "b.csv").exit_code == 0


def test_method_overrides_the_calibration():
    default, paper = (solve(save("a.csv", 505.013), "--format", "jsonl", *more) for more in ([], ["--method", "paper"]))
    strongest = [max(json.loads(done.stdout)["lines"], key=lambda line: line["intensity"]) for done in (default, paper)]
    assert strongest[0]["position"] == pytest.approx(505.013, abs=0.006)
    assert strongest[1]["position"] in (pytest.approx(505.0), pytest.approx(505.025))  # the paper's grid


def test_an_axis_that_the_calibration_does_not_suit_is_reported_once(folder):
    (folder / "cal.toml").write_text(CALIBRATION + "[detector]\nhot_pixels = [999]\n")
    done = solve(save("a.csv", 505, 506))
    assert (done.exit_code, done.stdout, done.stderr.count("a.csv: the calibration does not suit")) == (2, "", 1)


def test_a_different_unit_is_mentioned():
    assert "axis is in Å, but the calibration is in nm" in solve(save("a.csv", 505, axis="x (Angstrom)")).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--calibration", "absent.toml"], "absent.toml: No such file"),
        (["--plot", "a.csv"], "must end in"),
        (["--plot", "absent/a.png"], "no folder"),
        (["--scale", "log"], "--scale: choose from db, linear, not 'log'"),
        (["--encoding", "klingon"], "unknown text encoding"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(arguments, cause):
    done = solve(save("a.csv", 505), *arguments)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_each_scan_gets_a_picture(folder):
    assert solve(save("$\\a^$.csv", 505, None), "--plot", "fit.png").exit_code == 0
    with_line, without = (imread(folder / f"fit-00{number}.png") for number in (1, 2))
    assert with_line.shape == without.shape
    assert (with_line != without).mean() > 0.01


def test_a_terminal_shows_progress_and_the_results_stay_clean():
    terminal, child = pty.openpty()
    code = "import linestream.cli as cli, linestream.output.progress as p; p.QUIET_SECONDS = 0; cli.main()"
    command = [sys.executable, "-c", code, "solve", save("a.csv", 505, 507), "-c", "cal.toml", "--format", "jsonl"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=child, text=True, env=os.environ | {"TERM": "xterm"})
    os.close(child)
    shown = os.read(terminal, 65536)
    os.close(terminal)
    assert b"calibrating" in shown or b"solving" in shown
    assert found(done.stdout) == [("a.csv", 1, [505]), ("a.csv", 2, [507])]


def test_convert_prints_linear_values_that_read_back_the_same(folder):
    (folder / "osa.txt").write_text("Wavelength (nm);@trace (dBm)\n1550,0;-30\n1550,5;\n1551,0;10\n")
    done = run("convert", "osa.txt")
    assert done.stdout == "x (nm),'@trace\n1550.0,0.001\n1550.5,nan\n1551.0,10.0\n"
    assert "turned dBm into mW" in done.stderr
    (folder / "again.csv").write_text(done.stdout)
    assert run("convert", "again.csv").stdout == done.stdout


def test_convert_keeps_different_axes_apart(folder):
    (folder / "two.csv").write_text("x,a,x,b\n1,5,2.5,8\n2,7,3,6\n3,4,4,9\n")
    assert run("convert", "two.csv").stdout == "x,a\n1.0,5.0\n2.0,7.0\n3.0,4.0\n\nx,b\n2.5,8.0\n3.0,6.0\n4.0,9.0\n"


@pytest.mark.parametrize(
    ("words", "unwanted"), [("solve --help", {"numpy"}), ("solve a.csv -c cal.toml", {"pydantic", "scipy", "zmq"})]
)
def test_a_command_loads_only_what_it_needs(words, unwanted):
    save("a.csv", 505)
    command = [sys.executable, "-X", "importtime", "-m", "linestream", *words.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {row.rpartition("|")[2].strip() for row in log.splitlines()}
    assert ("click" in loaded, loaded & unwanted) == (True, set())
