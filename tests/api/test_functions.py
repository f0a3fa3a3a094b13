"""read, calibrate, solve and solve_series, as a user calls them from a notebook."""

import json
import subprocess
import sys
from itertools import count, islice
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_traces import trace

import linestream as ls

pytestmark = pytest.mark.filterwarnings("ignore::linestream.LinestreamWarning")
X = np.linspace(500, 560, 601)
TRUE = [507.0, 512.5, 531.0, 544.0, 552.0]
CLEAN = 100 + sum(400 * (k + 1) * 16.0 ** -((X - at) ** 2) for k, at in enumerate(TRUE))
TEXT = '[axis]\nunit = "nm"\n[response]\nshape = "gaussian"\nfwhm = 1.0\n[solver]\nfalse_alarm = 1e-6\n'
CALIBRATION = ls.parse_calibration(TEXT)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def noisy(seed=0, clean=CLEAN):
    return np.round(clean + np.random.default_rng(seed).normal(0, 3, clean.size))


def save(name, *columns):
    np.savetxt(name, np.column_stack(columns), "%.17g", ",")
    return name


def positions(result):
    return [round(line.position, 1) for line in result.lines]


def printed(outcome):
    return [json.loads(row)["lines"] for row in outcome.stdout.splitlines()]


def as_printed(results):
    return [json.loads(json.dumps(result.as_dict()))["lines"] for result in results]


def test_an_array_alone_gives_its_lines_and_a_warning_at_the_callers_line():
    with pytest.warns(
        ls.LinestreamWarning,
    ) as caught:
        assert positions(ls.solve(X, noisy())) == TRUE
    assert "there is no calibration" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "arguments",
    [
        lambda y: (list(X), list(y)),
        lambda y: (X, y.astype(np.uint16)),
        lambda y: (pd.Series(X), pd.Series(y).astype("Int64")),
        lambda y: (pd.Series(y, X),),
        lambda y: (ls.Scan(X, y),),
        lambda y: ((X, y),),
        lambda y: ((pd.Series(X), pd.Series(y)),),
        lambda y: (X, y[:, None]),
        lambda y: (np.column_stack([X, y]),),
        lambda y: (pd.DataFrame({"x": X, "y": y}),),
        lambda y: (np.array([X, y]),),
        lambda y: (pd.DataFrame({"y": y}, X),),
        lambda y: (pd.DataFrame([y], columns=X),),
        lambda y: (pd.DataFrame({"x": X, "y": y, "remark": "ok"}, 3 * np.arange(X.size) // 2),),
        lambda y: (xr.DataArray(y, {"wavelength": X}),),
        lambda y: (Path(save("a.csv", X, y)),),
    ],
)
def test_every_form_of_a_scan_gives_the_same_lines(arguments):
    expected = ls.solve(X, noisy(), calibration=CALIBRATION).lines
    assert ls.solve(*arguments(noisy()), calibration=CALIBRATION).lines == expected


@pytest.mark.parametrize(
    "dark",
    [
        lambda y: 40,
        lambda y: y,
        lambda y: [y - 1, y + 1],
        lambda y: (y - 1, y + 1),
        lambda y: np.column_stack([y - 1, y + 1]),
        lambda y: [X, y],
        lambda y: np.column_stack([X, y]),
        lambda y: pd.Series(y),
        lambda y: pd.Series(y, X),
        lambda y: [ls.Scan(X, y)],
        lambda y: save("dark.csv", X, y - 1, y + 1),
    ],
)
def test_every_form_of_a_dark_is_subtracted(dark):
    result = ls.solve(X, noisy(), calibration=CALIBRATION, dark=dark(np.full(X.size, 40.0)))
    assert result.background == pytest.approx(60, abs=1)


@pytest.mark.parametrize(("height", "width"), [(12, 1.0), (12, 4.0), (300, 12.0), (300, 20.0)])
def test_a_weak_or_a_wide_peak_alone_is_measured_too(height, width):
    for seed in range(3):
        (line,) = ls.solve(X, noisy(seed, 100 + height * 16.0 ** -(((X - 528) / width) ** 2))).lines
        assert abs(line.position - 528) < 4 * line.position_sigma < width
        assert abs(line.intensity - 1.0645 * height * width) < 4 * line.intensity_sigma


@pytest.mark.parametrize("clean", [100 + 0 * X, 3000 * np.tanh((X - 500) / 8) * np.exp(-(X - 500) / 30), 10 * X])
def test_noise_or_a_continuum_alone_is_refused(clean):
    with pytest.raises(ValueError, match="Or give calibration="):
        ls.solve(X, noisy(clean=clean))


def test_every_form_of_a_missing_sample_is_the_same():
    gap = np.arange(X.size) == 0
    with_nan = np.where(gap, np.nan, noisy())
    expected = ls.solve(X, with_nan, calibration=CALIBRATION).lines
    for values in np.ma.array(noisy(), mask=gap), pd.Series(with_nan).astype("Float64"), [None, *noisy()[1:]]:
        assert ls.solve(X, values, calibration=CALIBRATION).lines == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ls.solve(X, CLEAN[1:]), "values: has 600 samples, but the axis has 601"),
        (lambda: ls.solve(X % 7, CLEAN), "axis: must rise or fall strictly"),
        (lambda: ls.solve(X, ["a"] * 601), "values: must be real numbers"),
        (lambda: ls.solve(X, CLEAN + 1j), "values: must be real numbers"),
        (lambda: ls.solve(CLEAN), "an array needs its axis"),
        (lambda: ls.solve([], []), "axis: needs at least two"),
        (lambda: ls.solve(X, [CLEAN, CLEAN]), "use solve_series"),
        (lambda: ls.solve(X, CLEAN, sigma=-1), "sigma: must not be negative"),
        (lambda: ls.solve(X, CLEAN, dark=CLEAN[1:]), "dark: has 600 samples"),
        (lambda: ls.solve(X, CLEAN, dark=ls.Scan(X + 1, CLEAN), calibration=CALIBRATION), "on another axis"),
        (lambda: ls.solve(X, CLEAN, absorbance=True), "absorbance needs a reference"),
        (lambda: ls.solve(X, CLEAN, calibration=3), "calibration: must be a Calibration or a path"),
        (lambda: ls.solve(X, CLEAN, calibration="absent.toml"), "absent.toml: No such file"),
        (lambda: ls.solve(X, CLEAN, fsr=-1), "^fsr: -1 is not a positive number"),
        (lambda: ls.solve(X, -noisy()), "point down.*absorption=True"),
        (lambda: ls.solve_series(X, [CLEAN], memory=-1), "memory: must be"),
        (lambda: ls.calibrate((X, CLEAN), lamp="argonaut"), "^lamp: "),
        (lambda: ls.calibrate([]), "scans: there are none"),
        (lambda: ls.read(save("a.csv", X, CLEAN), colum=2), "did you mean columns"),
        (lambda: ls.read(save("a.csv", X, CLEAN), scale="db"), 'give scale="linear"'),
        (lambda: ls.read(["a.csv"]), "path: must be one path"),
        (lambda: ls.solve(ls.Scan(X, CLEAN), CALIBRATION), "by keyword"),
        (lambda: ls.solve_series([save("a.csv", X, noisy()), save("b.csv", X + 90, noisy())]), "the axes differ"),
    ],
)
def test_an_error_names_the_argument_and_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message) as raised:
        call()
    assert "--" not in str(raised.value)


def test_the_functions_give_the_numbers_of_the_commands(cli):
    scans = [noisy(seed) for seed in range(3)]
    save("a.csv", X, *scans)
    assert cli("calibrate", "a.csv", "-o", "command.toml").exit_code == 0
    calibration = ls.calibrate(ls.read("a.csv"))
    calibration.save("python.toml")
    assert ls.load_calibration("python.toml") == calibration == ls.load_calibration("command.toml")
    assert as_printed(ls.solve_series(X, scans)) == printed(cli("solve", "a.csv", "--format", "jsonl"))
    command = cli("solve", "a.csv", "-c", "python.toml", "--memory", "5", "--format", "jsonl")
    assert as_printed(ls.solve_series("a.csv", calibration="python.toml", memory=5)) == printed(command)


def test_a_fabry_perot_is_treated_as_by_the_command(cli):
    seconds, volts = trace({450: 1.0, 825: 0.5})[:2]
    result = ls.solve(seconds, volts, fsr="1500MHz")
    command = cli("solve", save("t.csv", seconds, volts), "--fsr", "1500MHz", "--format", "jsonl")
    assert (as_printed([result]), result.unit) == (printed(command), "MHz")
    assert result.plot().get_xlabel() == "position (MHz)"


def test_any_calibration_is_saved_whole():
    calibration = ls.parse_calibration(
        '[axis]\nunit = "µ\\"m"\n[response]\nshape = "voigt"\nfwhm = { squared = [1e-7, 0.1] }\n[paper]\nalpha = 2.0\n'
    )
    calibration.save("c.toml")
    assert ls.load_calibration("c.toml") == calibration


def test_the_readers_notes_are_warnings():
    Path("a.txt").write_text("Wave;Sample;Dark\n1;5;1\n2;7;1\n3;4;2\n")
    with pytest.warns(ls.LinestreamWarning, match="left out 'Dark'"):
        (scan,) = ls.read("a.txt")
    assert scan.values.tolist() == [5, 7, 4]
    assert ls.read("a.txt", column="Dark", range=(2, 3))[0].values.tolist() == [1, 2]


def test_the_readers_options_may_be_numpys_numbers_and_a_range_may_be_open():
    path = save("a.csv", X, CLEAN, -CLEAN / 100)
    (scan,) = ls.read(path, column=np.int64(3), range=(X[590], None), scale="dB")
    assert (scan.axis.tolist(), scan.values) == (X[590:].tolist(), pytest.approx(10 ** (-CLEAN[590:] / 1000)))


def test_a_path_may_start_at_home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    CALIBRATION.save("c.toml")
    assert positions(ls.solve(f"~/{save('a.csv', X, noisy())}", calibration="~/c.toml")) == TRUE


def test_a_data_frame_is_read_as_its_file_would_be():
    frame = pd.DataFrame({"wavelength (nm)": X, "counts": noisy(), "error": 30.0})
    (result,) = ls.solve_series(frame[np.arange(X.size) != 5], calibration=CALIBRATION)
    assert (positions(result), result.noise, ls.read(frame)[0].unit) == (TRUE, pytest.approx(30, rel=0.1), "nm")
    rows = pd.DataFrame([noisy(seed) for seed in range(3)], columns=X)
    assert [positions(each) for each in ls.solve_series(rows, calibration=CALIBRATION)] == [TRUE] * 3


def test_a_result_prints_as_the_commands_table():
    summary, heading, first, *_ = repr(ls.solve(X, noisy(), calibration=CALIBRATION)).splitlines()
    assert (summary[:7], heading.split()[5]) == ("5 lines", "width")
    assert [float(cell) for cell in first.split()[:5:2]] == pytest.approx([507, 426, 1], rel=0.03)


def test_an_endless_series_is_solved_as_it_comes_and_goes_past_a_bad_scan():
    scans = ((X * (1e6 if seed == 1 else 1), noisy(seed)) for seed in count())
    with pytest.warns(ls.LinestreamWarning, match="a scan could not be solved"):
        first, bad, third = islice(ls.solve_series(scans, calibration=CALIBRATION), 3)
    assert (positions(first), bad.flags, positions(third)) == (TRUE, ("calibration_mismatch",), TRUE)


def test_a_stated_sigma_sets_the_errors():
    plain, stated = (ls.solve(X, noisy(), calibration=CALIBRATION, sigma=sigma) for sigma in (None, 30))
    assert stated.noise == pytest.approx(10 * plain.noise, rel=0.2)


def test_a_config_gives_watches_and_names_that_stay_text():
    Path("cal.toml").write_text(TEXT)
    Path("lines.csv").write_text("position,name\n531.0,<b>$x^$\n")
    Path("c.toml").write_text(
        'calibration = "cal.toml"\n[names]\nfile = "lines.csv"\n[[watch]]\nname = "green"\nposition = 531.0\n'
    )
    result = ls.solve(X, noisy(), config="c.toml")
    assert result.watched["green"]["intensity"] == result.lines[2].intensity
    assert "&lt;b&gt;" in result._repr_html_()
    result.plot().figure.savefig("fit.png")


@pytest.mark.parametrize("solve", [ls.Solver(CALIBRATION, X).solve, lambda y: ls.solve(X, y, calibration=CALIBRATION)])
def test_a_result_shows_as_a_table_and_a_plot(solve):
    from matplotlib.figure import Figure

    result, empty = solve(noisy()), solve(noisy(clean=0 * X + 100))
    table = result.to_pandas()
    assert table["position"].round(1).tolist() == TRUE
    assert empty.to_pandas().empty
    assert {"position", "intensity_sigma", "flags"} <= {*empty.to_pandas().columns}
    assert result._repr_html_().count("<tr>") == 1 + len(TRUE)
    axes = Figure().subplots()
    assert result.plot(axes) is axes
    assert axes.lines[0].get_ydata().tolist() == noisy().tolist()
    assert len(axes.texts) == len(TRUE)


def test_solving_needs_neither_pandas_nor_matplotlib():
    code = (
        "import sys, linestream as ls; sys.modules.update(pandas=None, matplotlib=None)\n"
        "ls.solve('a.csv', calibration='c.toml').to_pandas()"
    )
    save("a.csv", X, noisy())
    CALIBRATION.save("c.toml")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("Result.to_pandas needs pandas: pip install pandas\n")
