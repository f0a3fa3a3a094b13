"""The count is right, the errors are the least possible, and the error bars are true."""

import numpy as np
import pytest
from synthetic import (
    AXIS,
    PROFILES,
    SEVEN_AXIS,
    SEVEN_INTENSITIES,
    SEVEN_POSITIONS,
    SEVEN_WIDTH,
    assert_lines,
    column,
    noisy,
    seven_lines,
    solver,
    spectrum,
)


def airy(positions, intensities, axis, fwhm=40.0, fsr=1000.0):
    """As the sum of its Lorentzian orders."""
    orders = np.arange(-3000, 3001) * fsr
    return sum(spectrum(p + orders, i, axis, fwhm, "lorentzian") for p, i in zip(positions, intensities, strict=True))


@pytest.mark.parametrize("detector", ["noise = 0.05", ""])
def test_seven_lines_come_with_true_error_bars(detector):
    solve = solver(SEVEN_AXIS, detector=detector, **SEVEN_WIDTH).solve
    right = [result for seed in range(300) if len((result := solve(seven_lines(seed))).lines) == 7]
    assert len(right) >= 292
    for name, truth in (("position", SEVEN_POSITIONS), ("intensity", SEVEN_INTENSITIES)):
        pulls = [(column(result, name) - truth) / column(result, f"{name}_sigma") for result in right]
        assert np.std(pulls) == pytest.approx(1, abs=0.1)


def test_single_line_reaches_the_cramer_rao_bound():
    solve, sigma, step = solver().solve, 1 / np.sqrt(8 * np.log(2)), AXIS[1]
    bound = np.sqrt(4 * np.sqrt(np.pi) * sigma**3 * step) / 50
    found = [max(solve(noisy(spectrum([30], 50), seed=seed)).lines, key=lambda x: x.intensity) for seed in range(400)]
    assert np.std([line.position for line in found]) == pytest.approx(bound, rel=0.1)
    assert np.mean([line.position_sigma for line in found]) == pytest.approx(bound, rel=0.02)


@pytest.mark.parametrize("shape", PROFILES)
def test_every_shape_with_a_varying_width(shape):
    truth, intensities = [10.03, 10.9, 25.2, 40.4, 41.7], [90, 60, 40, 70, 100]
    scan = noisy(7 + spectrum(truth, intensities, AXIS, np.interp(AXIS, [0, 60], [1.0, 1.5]), shape))
    assert_lines(solver(shape=shape, fwhm="{ table = [[0, 1.0], [60, 1.5]] }").solve(scan), truth, intensities)


def test_measured_shape_changes_along_the_axis():
    def lopsided(u, position):
        share = 0.4 * position / 60
        return (1 - share) * PROFILES["gaussian"](u) + share * PROFILES["gaussian"](u - 0.7)

    offsets = np.linspace(-3, 4, 71)
    profiles = ", ".join(
        f"{{ at = {at}, start = -3, step = 0.1, values = {(5 * lopsided(offsets, at)).tolist()} }}" for at in (0, 60)
    )
    truth = [5, 30, 30.8, 55]
    scan = noisy(sum(2000 * lopsided(AXIS - position, position) for position in truth))
    assert_lines(solver(shape="measured", profiles=f"[{profiles}]").solve(scan), truth, 2000)


@pytest.mark.parametrize("detector", ["noise = 1", ""])
def test_pair_at_a_third_of_the_width(detector):
    for seed in range(5):
        result = solver(detector=detector).solve(noisy(spectrum([20, 20.33, 40], [200, 200, 400]), seed=seed))
        assert_lines(result, [20, 20.33, 40])
        assert [line.flags for line in result.lines] == [("blended", "unresolved")] * 2 + [()]


@pytest.mark.parametrize("detector", ["noise = 1", ""])
@pytest.mark.parametrize("rate", [0.1, 0.01])
def test_false_alarms_keep_to_the_rate(rate, detector):
    solve = solver(detector=detector, more=f"[solver]\nfalse_alarm = {rate}").solve
    alarms = np.mean([bool(solve(noisy(np.zeros(361), seed=seed)).lines) for seed in range(2000)])
    assert rate / 4 < alarms < 1.5 * rate


def test_tolerance_keeps_a_wrong_shape_from_splitting_and_widens_the_error_bars():
    scan = noisy(spectrum([15, 40, 40.8], [1e5, 8e4, 6e4], fwhm=1.04))
    assert len(solver().solve(scan).lines) > 3
    result = solver(tolerance=0.03).solve(scan)
    assert_lines(result, [15, 40, 40.8], [1e5, 8e4, 6e4], sigmas=2)
    assert 0.01 < result.lines[0].intensity_sigma / 1e5 < 0.05


def test_line_that_the_shape_cannot_explain_is_flagged():
    result = solver().solve(noisy(spectrum([20], 1000, fwhm=0.8) + spectrum([40], 100)))
    assert "poor_fit" in result.flags
    assert ["poor_fit" in line.flags for line in result.lines] == [True, False]


@pytest.mark.parametrize("background", ["constant", "smooth"])
@pytest.mark.parametrize("first", [2, 300, 985])
def test_airy_lines_are_reported_once_modulo_the_free_spectral_range(first, background):
    axis, truth = np.linspace(-700, 2100, 700), np.sort((first + np.array([0, 22, 400])) % 1000)
    result = solver(axis, shape="airy", fwhm=40.0, fsr=1000.0, background=background).solve(
        noisy(3 + airy(truth, [9000] * 3, axis))
    )
    assert_lines(result, truth, 9000)


@pytest.mark.parametrize(("reference", "expected"), [('"strongest"', [0, 700]), (990, [0, 300])])
def test_airy_positions_from_a_reference_line(reference, expected):
    axis = np.linspace(0, 2000, 500)
    solve = solver(axis, shape="airy", fwhm=40.0, fsr=1000.0, more=f"[axis]\nreference = {reference}").solve
    assert_lines(solve(noisy(airy([50, 350], [4000, 9000], axis))), expected)
    assert "no_reference" in solve(noisy(0 * axis)).flags


def test_absorption_lines_and_the_figures_of_a_line():
    clean = 5000 - spectrum([20, 20.7, 40], [3000, 1500, 1000])
    detector, more = "noise = 3\nshot = 0.1", "[solver]\nabsorption = true"
    result = solver(detector=detector, more=more).solve(noisy(clean, np.sqrt(9 + 0.1 * clean)))
    assert_lines(result, [20, 20.7, 40], [3000, 1500, 1000])
    line = result.lines[2]
    assert (line.height, line.background, result.background) == pytest.approx((939, 5000, 5000), rel=0.03)
    assert line.snr == pytest.approx(939 / np.sqrt(9 + 0.1 * 4061), rel=0.04)
    assert np.std(result.fit - clean) < 5
    assert result.reduced_chi2 == pytest.approx(1, abs=0.2)


def test_adapt_follows_the_scan_not_the_stated_noise():
    result = solver(detector="noise = 500\nshot = 2\nadapt = true").solve(noisy(spectrum([20], 20)))
    assert_lines(result, [20], 20)
    assert result.noise == pytest.approx(1, rel=0.2)


def test_axis_correction_moves_the_lines():
    more = "[axis]\ncorrection = { centre = 30, scale = 30, coefficients = [2, 0.3] }"
    true_axis = AXIS + 2 + 0.01 * (AXIS - 30)
    result = solver(more=more).solve(noisy(spectrum([20, 50], 500, true_axis)))
    assert_lines(result, [20, 50], 500)
    assert result.axis == pytest.approx(true_axis)


@pytest.mark.parametrize("fwhm", [100.0, 109.0, 117.6, 131.0])
def test_a_lone_airy_line_is_found_anywhere_near_the_join_of_the_orders(fwhm):
    axis = np.linspace(750, 3250, 5600)
    solve = solver(axis, shape="airy", fwhm=fwhm, fsr=1000.0, detector="", tolerance=0.03).solve
    for seed, position in enumerate(np.arange(-30, 31, 2.5)):
        result = solve(noisy(5 + airy([position], [30_000], axis, fwhm), seed=seed))
        offsets = [(line.position - position + 500) % 1000 for line in result.lines if line.snr > 5]
        assert offsets == pytest.approx([500], abs=1)
        assert result.noise < 3
