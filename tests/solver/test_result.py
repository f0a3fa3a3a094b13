"""What a result offers beyond its lines, and that it depends on its own scan alone."""

import csv
import io
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from synthetic import AXIS, calibration, column, noisy, solver, spectrum

from linestream import Solver, parse_calibration
from linestream.batch import engine as batch
from linestream.cli import app
from linestream.sim_instrument.scenes import make_scene, rough
from linestream.solver.pool import SolverPool

ROUGH = rough()
BLEND = 5 + spectrum([20.0, 20.7, 45.0], [300, 200, 100])
ETALON = replace(
    make_scene("laser-modes"),
    samples=1500,
    positions=np.array([200.0, 638.0, 646.0, 1076.0]),
    intensities=np.array([0.2, 0.55, 0.3, 1.0]),
)


def rough_solver(more=""):
    return Solver(parse_calibration(ROUGH.calibration + more), ROUGH.axis)


def scan_of(scene, seed=0, axis=None):
    return scene.draw(np.random.default_rng(seed), axis)


def figures(result):
    return {**result.as_dict(), "solve_seconds": 0, "fit": result.fit.tobytes()}


def whole_covariance(result):
    lines = range(len(result.lines))
    return np.block([[result.covariance(first, second) for second in lines] for first in lines])


def test_a_scan_gives_the_same_bits_whatever_came_before():
    values = scan_of(ROUGH)
    alone, used = figures(rough_solver().solve(values)), rough_solver()
    earlier = [
        scan_of(rough(1)),
        scan_of(replace(ROUGH, flaws=replace(ROUGH.flaws, focus=(1.8,), smoothing=5))),
        values.clip(max=4000),
        np.where(np.arange(values.size) % 50, values, np.nan),
        noisy(0 * values),
        np.full(values.size, np.nan),
    ]
    for other in earlier:
        used.solve(other)
        assert figures(used.solve(values)) == alone


# As after a spectrometer's wavelengths have been calibrated anew
NEAR_AXES = {"shifted": ROUGH.axis + 0.37, "stretched": 1.002 * ROUGH.axis - 1, "shorter": ROUGH.axis[5:-9]}


@pytest.mark.parametrize("name", NEAR_AXES)
def test_a_pool_gives_the_same_bits_after_a_like_axis(name):
    settings, axis, values = parse_calibration(ROUGH.calibration), NEAR_AXES[name], scan_of(ROUGH)
    pool = SolverPool(settings)
    pool.solve(axis, scan_of(ROUGH, 1, axis))
    assert figures(pool.solve(ROUGH.axis, values)) == figures(SolverPool(settings).solve(ROUGH.axis, values))


@pytest.fixture
def solve_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "rough.toml").write_text(ROUGH.calibration)
    for name, axis in [("first.csv", NEAR_AXES["stretched"]), ("second.csv", ROUGH.axis)]:
        np.savetxt(name, np.column_stack([axis, scan_of(ROUGH, 0, axis)]), delimiter=",")

    def solve(form, *files):
        vars(batch._of_this_thread).clear()  # as in a new process
        outcome = CliRunner().invoke(app, ["solve", *files, "--calibration", "rough.toml", "--format", form])
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    return solve


def test_a_file_gives_the_same_lines_after_another_as_alone(solve_files):
    after = json.loads(solve_files("jsonl", "first.csv", "second.csv").splitlines()[1])
    assert after["lines"] == json.loads(solve_files("jsonl", "second.csv"))["lines"]


def test_the_new_csv_columns_follow_the_old(solve_files):
    header, *rows = csv.reader(io.StringIO(solve_files("csv", "second.csv")))
    old = "position position_sigma intensity intensity_sigma height snr background extra_width flags"
    new = ["position_noise", "intensity_noise", "extra_width_sigma", "width_ratio"]
    assert header[header.index("position") :][:15] == [*old.split(), "reduced_chi2", "scan_flags", *new]
    result = json.loads(solve_files("jsonl", "second.csv"))
    expected = [[(result | line)[key] for key in new] for line in result["lines"]]
    assert [[float(row[header.index(key)]) for key in new] for row in rows] == expected


@pytest.mark.parametrize(("key", "figure", "least"), [("min_snr", "snr", 100), ("min_relative_height", "height", 0.1)])
def test_faint_lines_leave_the_report_and_not_the_fit(key, figure, least):
    values = scan_of(ROUGH)
    whole, cut = rough_solver().solve(values), rough_solver(f"[solver]\n{key} = {least}").solve(values)
    sizes = column(whole, figure)
    kept = np.flatnonzero(sizes >= least * (sizes.max() if figure == "height" else 1))
    assert 3 < kept.size < len(whole.lines) - 3
    assert cut.lines == tuple(whole.lines[j] for j in kept)
    assert np.array_equal(cut.fit, whole.fit)
    assert np.array_equal(cut.curve(-1), whole.curve(kept[-1]))
    assert np.array_equal(cut.covariance(1, 2), whole.covariance(kept[1], kept[2]))


def some_result(case):
    if case == "rough":
        return rough_solver().solve(scan_of(ROUGH))
    if case == "airy":
        return Solver(parse_calibration(ETALON.calibration), ETALON.axis).solve(scan_of(ETALON))
    if case == "descending":
        return solver(AXIS[::-1], gain=3).solve(noisy(BLEND)[::-1])
    return Solver(calibration(more="[solver]\nabsorption = true"), AXIS).solve(noisy(1000 - BLEND))


@pytest.mark.parametrize("case", ["rough", "airy", "descending", "absorption"])
def test_the_curves_add_up_to_the_fit_less_the_continuum(case):
    result = some_result(case)
    curves = np.array([result.curve(j) for j in range(len(result.lines))])
    # The fit cuts each line's wings off where they are lost in the noise.
    np.testing.assert_allclose(curves.sum(axis=0), result.fit - result.continuum, atol=0.2 * result.noise)
    np.testing.assert_allclose(abs(curves).max(axis=1), column(result, "height"), rtol=0.05)
    if case != "airy":
        np.testing.assert_allclose(result.axis[abs(curves).argmax(axis=1)], column(result, "position"), atol=0.4)


@pytest.mark.parametrize("case", ["rough", "airy"])
def test_the_covariance_is_one_and_holds_the_sigmas(case):
    result = some_result(case)
    covariance = whole_covariance(result)
    sigmas = np.column_stack([column(result, "position_sigma"), column(result, "intensity_sigma")]).ravel()
    correlation = covariance / np.outer(sigmas, sigmas)
    np.testing.assert_allclose(np.diag(correlation), 1)
    np.testing.assert_allclose(correlation, correlation.T, atol=1e-6)
    assert np.linalg.eigvalsh(correlation).min() > -1e-6


@pytest.mark.parametrize("case", ["blend", "airy"])
def test_the_covariance_is_that_of_repeated_scans(case):
    if case == "airy":
        own = Solver(parse_calibration(ETALON.calibration), ETALON.axis)
        results, count = [own.solve(scan_of(ETALON, seed)) for seed in range(300)], 4
    else:
        own = solver(gain=3)
        results, count = [own.solve(noisy(BLEND, seed=seed)) for seed in range(300)], 3
    results = [result for result in results if len(result.lines) == count]
    assert len(results) > 280
    found = np.array([[(line.position, line.intensity) for line in result.lines] for result in results])
    # The reference line stands at 0 in every scan.
    varying = slice(case == "airy", None)
    measured = np.cov(found.reshape(len(results), -1).T)[varying, varying]
    stated = np.mean([whole_covariance(result) for result in results[:5]], axis=0)[varying, varying]
    scale = np.sqrt(np.outer(np.diag(stated), np.diag(stated)))
    assert abs(np.triu(stated / scale, 1)).max() > 0.5
    # Each entry is known to between 0.06 and 0.08.
    np.testing.assert_allclose(measured / scale, stated / scale, atol=0.3)


@pytest.mark.parametrize("case", ["rough", "airy"])
def test_a_result_keeps_its_fit_through_pickling(case):
    result = some_result(case)
    copy = pickle.loads(pickle.dumps(result))
    assert figures(copy) == figures(result)
    assert np.array_equal(copy.curve(1), result.curve(1))
    assert np.array_equal(copy.covariance(1, 2), result.covariance(1, 2))


def test_a_result_keeps_its_fit_while_the_solver_goes_on():
    own = solver()
    result = own.solve(noisy(BLEND))
    curve, covariance = result.curve(0), whole_covariance(result)
    own.solve(noisy(spectrum([10, 30, 31, 50], 900)))
    assert np.array_equal(result.curve(0), curve)
    assert np.array_equal(whole_covariance(result), covariance)


def test_a_line_that_is_not_there_has_no_curve():
    with pytest.raises(IndexError):
        solver().solve(noisy(BLEND)).curve(3)
    with pytest.raises(ValueError, match="keeps its fit"):
        Solver(calibration(more='[solver]\nmethod = "paper"'), AXIS).solve(noisy(BLEND)).curve(0)
