"""What must hold whatever the calibration: obvious peaks get lines, and each number means what it says."""

import numpy as np
import pytest
from synthetic import assert_lines, column, noisy, solver, spectrum

DEFAULTS = {"background": "smooth", "detector": "", "tolerance": 0.03}
AXIS = np.arange(0, 300, 0.5)


@pytest.mark.parametrize("tolerance", [0.1, 0.2, 0.4, 1.0])
@pytest.mark.parametrize("fwhm", [0.7, 1.0, 1.4])
def test_no_obvious_peak_is_lost_to_a_loose_or_wrong_calibration(fwhm, tolerance):
    rng = np.random.default_rng(0)
    positions = 6 + np.cumsum(rng.uniform(3.5, 9, 44))
    clean = spectrum(positions, np.geomspace(300, 1e5, 44)[rng.permutation(44)], AXIS)
    scan = noisy(20 + clean * (1 + 0.12 * rng.normal(size=AXIS.size)))
    found = column(solver(AXIS, **DEFAULTS | {"fwhm": fwhm, "tolerance": tolerance}).solve(scan), "position")
    assert abs(found - positions[:, None]).min(axis=1) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_area_of_a_band_with_a_shoulder_is_within_its_sigmas(seed):
    clean = 1000 + spectrum([150], 1e5, AXIS, 4.5, "voigt") + spectrum([145.8], 3e4, AXIS, 3.5, "voigt")
    result = solver(AXIS, **DEFAULTS).solve(noisy(clean + spectrum([40, 90, 220], 1e4, AXIS), 50, seed))
    near = abs(column(result, "position") - 148) < 8
    sigma = np.linalg.norm(column(result, "intensity_sigma")[near])
    assert abs(column(result, "intensity")[near].sum() - 1.3e5) < 2 * sigma < 0.7 * 1.3e5


def test_the_snr_of_a_bright_line_is_not_capped_by_errors_of_its_shape():
    axis = np.arange(0, 120, 0.25)
    clean = spectrum(np.arange(10, 115, 13.1), 1e4, axis)
    scan = noisy(20 + clean * (1 + 0.08 * np.random.default_rng(1).normal(size=axis.size)))
    assert (
        np.median(column(solver(axis, **DEFAULTS).solve(scan), "snr")) > 60
    )  # with the errors of shape it would be 12


@pytest.mark.parametrize("own", [0, 3, 6, 20])
def test_the_width_as_seen_holds_the_lines_own(own):
    axis, whole = np.linspace(0, 3000, 6000), 10 + own
    clean = sum(spectrum([500 + 1500 * order], 30, axis, whole, "lorentzian") for order in range(-20, 21))
    (line,) = solver(axis, shape="airy", fwhm=10.0, fsr=1500.0, **DEFAULTS).solve(noisy(clean, 0.005)).lines
    assert abs(line.width - whole) < 2 * line.width_sigma < 0.2 * whole


def test_the_shift_that_a_pair_shares_cancels_in_its_spacing():
    axis, positions = np.arange(0, 200, 0.2), np.r_[np.arange(10, 95, 12.1), 120, 120.8]
    result = solver(axis, **DEFAULTS).solve(noisy(20 + spectrum(positions, 2e4, axis)))
    assert_lines(result, positions)

    def spacing_variance(first, second):
        apart = result.lines[first].position_sigma ** 2 + result.lines[second].position_sigma ** 2
        return apart - 2 * result.covariance(first, second)[0, 0], apart

    close, as_independent = spacing_variance(-2, -1)
    assert close < 0.5 * as_independent
    far, as_independent = spacing_variance(0, 3)
    assert far == pytest.approx(as_independent, rel=0.01)


def test_a_line_at_the_threshold_is_ambiguous_and_a_plain_one_is_not():
    axis = np.arange(0, 100, 0.2)
    built = solver(axis, detector="noise = 1")
    lines = [
        line for seed in range(40) for line in built.solve(noisy(spectrum([30, 70], [2.4, 30], axis), seed=seed)).lines
    ]
    faint = [line for line in lines if abs(line.position - 30) < 1 and line.intensity < 4.25 * line.intensity_sigma]
    assert faint
    assert all("ambiguous" in line.flags for line in faint)
    assert not any("ambiguous" in line.flags for line in lines if abs(line.position - 70) < 1)


@pytest.mark.parametrize("skirt", [(0.05, 0.15), (0.15, 0.0), (0.1, 0.1)], ids=str)
def test_a_cosmic_ray_is_masked_with_its_skirt(skirt):
    axis = np.arange(0, 100, 1 / 6)
    scan = noisy(20 + spectrum([30], 300, axis))
    scan[399:402] += 500 * np.array([skirt[0], 1, skirt[1]])
    assert_lines(solver(axis, **DEFAULTS).solve(scan), [30], 300)


@pytest.mark.parametrize("calibrated", [1.3, 1.6, 2.0])
def test_neighbours_that_are_sharper_than_an_exact_calibration_stay_two_and_are_flagged(calibrated):
    axis = np.linspace(0, 20, 201)
    result = solver(axis, fwhm=calibrated).solve(noisy(10 + spectrum([5, 10], 100, axis)))
    assert [line.position for line in result.lines] == pytest.approx([5, 10], abs=0.05)
    assert "poor_fit" in result.flags


@pytest.mark.parametrize("seed", range(4))
def test_lines_that_the_seeds_lack_do_not_raise_the_stated_noise_of_a_short_scan(seed):
    axis, positions = np.arange(0, 12, 0.5), [2.8, 3.6, 8.0, 8.8, 9.4]
    scan = noisy(10 + spectrum(positions, [440, 460, 320, 280, 360], axis), seed=seed)
    result = solver(axis).solve(scan)
    assert column(result, "position") == pytest.approx(positions, abs=0.1)
    assert result.flags == ()
