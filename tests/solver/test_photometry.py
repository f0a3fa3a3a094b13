"""Forced photometry, against dense least squares and against the scatter of repeated scans."""

import pickle

import numpy as np
import pytest
from synthetic import AXIS, column, noisy, solver, spectrum

from linestream.solver.photometry.photometer import Photometer

LONG_AXIS = np.linspace(0, 120, 481)
BRIGHT = {20: 3000, 50: 300, 70: 30, 100: 1000}
SMOOTH = {"tolerance": 0.03, "background": "smooth", "detector": ""}


def dense_fit(values, result, places):
    """Parameters and their covariance: the places' areas, the lines' areas, their positions, and a level."""
    at, areas = column(result, "position"), column(result, "intensity")
    profiles = [spectrum([x], 1) for x in (*places, *at)]
    slopes = [(spectrum([x + 1e-5], z) - spectrum([x - 1e-5], z)) / 2e-5 for x, z in zip(at, areas, strict=True)]
    jacobian = np.transpose([*profiles, *slopes, np.ones(AXIS.size)])
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    return covariance @ jacobian.T @ values, covariance


def test_areas_and_their_errors_are_those_of_dense_least_squares():
    values, places = noisy(spectrum([20, 20.8, 40], [500, 300, 100]) + 7), [5, 5.6, 21.7, 39.4]
    result, photometer = solver().solve(values), Photometer()
    measured = photometer.measure(result, places, 0.0)
    areas, covariance = dense_fit(values, result, places)
    sigmas = np.sqrt(np.diag(covariance))
    assert [each[1] for each in measured] == pytest.approx(sigmas[:4], rel=0.01)
    assert np.all(abs([each[0] for each in measured] - areas[:4]) < 0.03 * sigmas[:4])
    assert photometer.correlation(0, 1) == pytest.approx(covariance[0, 1] / sigmas[:2].prod(), abs=0.01)
    assert [each[3] for each in measured] == [("blended",)] * 4

    _, covariance = dense_fit(values, result, [])
    for factors in ([1, -2, 0.5, 0, 0, 0], [0, 0, 0, 1, -2, 0.5], [1, 0, 0, 0, 300, 0]):
        terms = {(k % 3, "intensity" if k < 3 else "position"): factor for k, factor in enumerate(factors)}
        expected = np.sqrt(factors @ covariance[:6, :6] @ factors)
        assert photometer.errors(result, terms, True) == pytest.approx((expected, expected), rel=0.01)


@pytest.mark.parametrize("true", [0, 1], ids=["blank", "faint"])
@pytest.mark.parametrize(
    ("settings", "width"),
    [({}, 1), (SMOOTH, 1.1), (SMOOTH | {"shape": "lorentzian"}, 1)],
    ids=["exact", "out of focus", "lorentzian"],
)
def test_the_errors_hold_in_the_open_and_beside_bright_lines(settings, width, true):
    in_open, beside = [10, 35, 85], [20.8, 51, 98.5]
    places, shape = in_open + beside, settings.get("shape", "gaussian")
    clean = spectrum([*BRIGHT, *places], [*BRIGHT.values(), *[true] * 6], LONG_AXIS, width, shape)
    clean += 30 * np.sin(LONG_AXIS / 15) * bool(settings)
    solve, photometer, rows = solver(LONG_AXIS, **settings).solve, Photometer(), []
    for seed in range(150):
        if len((result := solve(noisy(clean, seed=seed))).lines) == len(BRIGHT):
            rows.append([each[:3] for each in photometer.measure(result, places, 0.0)])
    assert len(rows) > 140
    area, sigma, noise = np.transpose(rows, (2, 0, 1))
    assert np.mean(abs(area - true) < 2 * sigma) > 0.93
    assert np.mean(area - true > 3 * sigma) < 0.006
    assert np.all(abs(np.mean((area - true) / sigma, axis=0)) < 0.35)
    assert np.std(((area - true) / sigma)[:, :3]) == pytest.approx(1, abs=0.15)
    assert area.std(axis=0) / np.median(noise, axis=0) == pytest.approx(1, abs=0.25)


def test_a_step_a_spike_and_a_hole_are_no_lines():
    values = noisy(spectrum(list(BRIGHT), list(BRIGHT.values()), LONG_AXIS) + 80 * (LONG_AXIS > 35.1))
    values[240] += 500
    values[(LONG_AXIS > 80) & (LONG_AXIS < 90)] = np.nan
    result = solver(LONG_AXIS, **SMOOTH).solve(values)
    after_step, on_spike, in_hole, outside = Photometer().measure(result, [35.6, 60, 85, 130], 0.0)
    for intensity, sigma, *_ in (after_step, on_spike):
        assert abs(intensity) < 3 * sigma < 6
    assert "masked" in on_spike[3]
    assert (in_hole, outside) == (None, None)


def test_no_answer_depends_on_earlier_scans_or_on_the_process():
    solve, photometer = solver(**SMOOTH).solve, Photometer()
    first, second = solve(noisy(spectrum([20], 500))), solve(noisy(spectrum(np.arange(5, 55, 2), 100), seed=1))
    expected = Photometer().measure(first, [21, 40], 0.0)
    photometer.measure(second, [2, 21, 30, 58], 0.0)
    assert photometer.measure(first, [21, 40], 0.0) == expected
    assert photometer.measure(pickle.loads(pickle.dumps(first)), [21, 40], 0.0) == expected
