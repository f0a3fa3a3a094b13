"""What looks like lines and is none: smoothed or cut-off noise, a filter's edge, the rims of a dip."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.special import erf
from synthetic import PROFILES, column

from linestream import Solver, parse_calibration

AXIS = np.arange(1500) / 5  # in FWHM
POSITIONS = np.array([20.3, 71.1, 180.7, 232.4, 281.9])
CALIBRATION = parse_calibration('[response]\nshape = "gaussian"\nfwhm = 1')
SOLVER = Solver(CALIBRATION, AXIS)
SMOOTHERS = {
    "a spline through every third sample": lambda white: CubicSpline(AXIS[::3], white[::3], bc_type="clamped")(AXIS),
    "straight lines through every fourth": lambda white: np.interp(AXIS, AXIS[::4], white[::4]),
    "a Gaussian filter": lambda white: gaussian_filter1d(white, 1.6),
}


def lines(positions, intensities):
    return PROFILES["gaussian"](AXIS[:, None] - positions) @ np.broadcast_to(intensities, len(positions))


def white(seed):
    return np.random.default_rng(seed).standard_normal(AXIS.size)


def edge(width, at=120.4):
    """From 0 to 1, with this distance between a tenth and nine tenths."""
    return 0.5 + 0.5 * erf(1.812 * (AXIS - at) / width)


def count_false(results, positions):
    for result in results:
        assert abs(column(result, "position") - np.c_[positions]).min(axis=1) == pytest.approx(0, abs=0.2)
    return sum(len(result.lines) - len(positions) for result in results)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_noise_with_nothing_left_at_the_finest_scale_makes_no_lines(smoother):
    clean = 50 + lines(POSITIONS, np.geomspace(20, 1000, 5))
    results = [SOLVER.solve(clean + SMOOTHERS[smoother](white(seed))) for seed in range(6)]
    assert count_false(results, POSITIONS) <= 2  # with the ripples taken for lines, each scan has over a hundred
    assert all("excess_noise" in result.flags for result in results)


def test_the_errors_under_such_noise_are_true():
    smooth = SMOOTHERS["a spline through every third sample"]
    results = [SOLVER.solve(50 + lines(POSITIONS, 20.0) + smooth(white(seed))) for seed in range(8)]
    found = [min(result.lines, key=lambda line: abs(line.position - at)) for result in results for at in POSITIONS]
    pulls = [(line.position - at) / line.position_noise for line, at in zip(found, np.tile(POSITIONS, 8), strict=True)]
    assert 0.6 < np.std(pulls) < 1.4


def test_such_a_scan_leaves_no_trace_in_the_next():
    plain = lines(POSITIONS, 100.0) + white(0)
    SOLVER.solve(SMOOTHERS["a Gaussian filter"](white(1)))
    assert SOLVER.solve(plain).lines == Solver(CALIBRATION, AXIS).solve(plain).lines


@pytest.mark.parametrize("jitter", [0.0, 0.35])
def test_a_crowd_that_leaves_no_quiet_place_is_not_taken_for_noise(jitter):
    rng = np.random.default_rng(0)
    positions = np.arange(0.8, 299, 1.5) + rng.uniform(-jitter, jitter, 199)
    result = SOLVER.solve(lines(positions, rng.uniform(100, 300, 199)) + white(0))
    assert count_false([result], positions) == 0


@pytest.mark.parametrize("gap", [0.7, 1.0])
def test_no_summit_is_lost_in_a_dense_crowd_that_fills_the_scan(gap):
    rng = np.random.default_rng(0)
    positions = np.arange(0.8, 299, gap)
    clean = lines(positions + rng.uniform(-0.3, 0.3, positions.size), rng.uniform(100, 300, positions.size))
    summits = AXIS[find_peaks(clean, prominence=50)[0]]
    found = column(SOLVER.solve(clean + white(0)), "position")
    assert abs(found - np.c_[summits]).min(axis=1) == pytest.approx(0, abs=0.7)


def test_a_short_gap_vouches_for_a_crowd_that_looks_like_noise():
    rng = np.random.default_rng(0)
    positions = np.arange(0.8, 280, 1.0) + rng.uniform(-0.25, 0.25, 280)
    assert len(SOLVER.solve(lines(positions, rng.uniform(100, 300, 280)) + white(0)).lines) > 140


@pytest.mark.parametrize("height", [300, 5000, -5000])
@pytest.mark.parametrize("width", [1.1, 2, 4])
def test_a_filters_edge_is_background(width, height):
    background = height * edge(width) - min(height, 0)
    noise = np.sqrt(1 + 0.01 * background)
    results = [SOLVER.solve(background + lines(POSITIONS, 300.0) + noise * white(seed)) for seed in range(3)]
    assert count_false(results, POSITIONS) <= (width < 2)  # a faint one may fill the spline's ringing
    if width >= 2:  # the sharpest may be fitted as a jump
        assert abs(results[0].continuum - background).max() < 0.1 * abs(height)


@pytest.mark.parametrize(("width", "place", "intensity"), [(6, -2, 30), (6, 0, 30), (6, 3, 200), (2, -2, 200)])
def test_a_line_on_such_an_edge_is_found(width, place, intensity):
    positions = np.append(POSITIONS, 120.4 + place)
    clean = 300 * edge(width) + lines(positions, [300] * 5 + [intensity])
    assert count_false([SOLVER.solve(clean + white(seed)) for seed in range(3)], positions) <= 3 * (width < 6)


DIPS = np.array([45.2, 100.6, 140.1, 143.0, 205.8])


@pytest.mark.parametrize(("depth", "width"), [(20, 1.0), (500, 1.0), (100, 2.0)])
def test_absorption_lines_in_a_continuum_make_no_lines(depth, width):
    continuum = 1000 + 300 * np.sin(AXIS / 60)
    dips = depth * PROFILES["gaussian"]((AXIS[:, None] - DIPS) / width).sum(axis=1)
    results = [SOLVER.solve(continuum - dips + lines(POSITIONS, 100.0) + white(seed)) for seed in range(4)]
    assert count_false(results, POSITIONS) <= 1
    assert all("dips" in result.flags for result in results)
    assert abs(results[0].continuum - continuum).max() < 0.1 * depth


def test_a_dead_run_of_coarse_pixels_makes_no_lines():
    axis = AXIS[::2]
    scan = (300 + lines(POSITIONS, 100.0) + white(0))[::2]
    scan[300:303] = 100, 180, 250
    assert count_false([Solver(CALIBRATION, axis).solve(scan)], POSITIONS) == 0


def test_an_emission_line_among_absorption_lines_makes_none_of_those():
    absorbing = parse_calibration('[response]\nshape = "gaussian"\nfwhm = 1\n[solver]\nabsorption = true')
    result = Solver(absorbing, AXIS).solve(1000 - lines(POSITIONS, 100.0) + lines(DIPS[:2], 300.0) + white(0))
    assert count_false([result], POSITIONS) == 0


@pytest.mark.parametrize("width", [1.0, 3.0, 8.0])
@pytest.mark.parametrize("gap", [1.2, 2.0, 4.0])
def test_the_gap_between_two_lines_is_no_dip(gap, width):
    pair = 500 * PROFILES["gaussian"]((AXIS[:, None] - [120, 120 + gap * width]) / width).sum(axis=1)
    assert "dips" not in SOLVER.solve(pair + lines(POSITIONS, 100.0) + white(0)).flags


@pytest.mark.parametrize("cut", [-0.5, 0.0, 0.5])
def test_noise_that_is_cut_off_below_keeps_its_size_and_makes_no_lines(cut):
    solver = Solver(CALIBRATION, AXIS[::2])
    results = [solver.solve(np.maximum(lines(POSITIONS, 100.0) + white(seed), cut)[::2]) for seed in range(8)]
    assert count_false(results, POSITIONS) <= 1
    assert np.mean([result.noise for result in results]) == pytest.approx(1, abs=0.15)


def test_few_photons_are_not_taken_for_such_noise():
    counts = np.random.default_rng(0).poisson(1 + lines(POSITIONS, 100.0))
    assert SOLVER.solve(counts).noise == pytest.approx(1, abs=0.2)
