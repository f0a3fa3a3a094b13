"""With a fixed focus, each line's Lorentzian and Gaussian widths are measured."""

import pickle

import numpy as np
import pytest
from scipy.special import voigt_profile
from synthetic import (
    AXIS,
    PROFILES,
    SEVEN_AXIS,
    SEVEN_POSITIONS,
    SEVEN_WIDTH,
    assert_lines,
    column,
    noisy,
    seven_lines,
    solver,
    spectrum,
)

from linestream import parse_calibration

FIXED = '[solver]\nfocus = "fixed"\n'
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def voigt(axis, position, lorentz, gauss=0.0):
    """Of unit area, behind a Gaussian instrument of FWHM 1."""
    return voigt_profile(axis - position, np.hypot(1, gauss) / FWHM_PER_SIGMA, lorentz / 2)


def misses(lines, field, truth):
    return np.array([(getattr(line, field) - truth) / getattr(line, f"{field}_sigma") for line in lines])


@pytest.mark.parametrize(("lorentz", "gauss"), [(0.1, 0.7), (1.0, 1.5), (4.0, 2.0)])
def test_both_widths_the_area_and_the_position_have_true_errors(lorentz, gauss):
    solve, clean = solver(more=FIXED).solve, 3000 * (1 + lorentz) * voigt(AXIS, 30, lorentz, gauss) + 5
    results = [solve(noisy(clean, seed=seed)) for seed in range(60)]
    lines = [result.lines[0] for result in results if len(result.lines) == 1]
    assert len(lines) >= 58
    above_half = (fine := np.linspace(20, 40, 200_001))[(each := voigt(fine, 30, lorentz, gauss)) > each.max() / 2]
    truths = {"lorentz_width": lorentz, "gauss_width": gauss, "intensity": 3000 * (1 + lorentz), "position": 30}
    for field, truth in (truths | {"width": np.ptp(above_half)}).items():
        assert 0.7 < misses(lines, field, truth).std() < 1.3, field
        assert abs(misses(lines, field, truth).mean()) < 0.5, field


@pytest.mark.parametrize("shape", ["triangular", "lorentzian", "exponential"])
def test_the_widths_are_those_of_a_convolution_with_any_shape(shape):
    offsets = np.arange(-300, 300, 0.01) + 0.005
    kernel = voigt_profile(AXIS[:, None] - 30 - offsets, 0.8 / FWHM_PER_SIGMA, 0.15)
    (line,) = solver(shape=shape, more=FIXED).solve(noisy(100 * kernel @ PROFILES[shape](offsets))).lines
    assert (line.lorentz_width, line.gauss_width) == pytest.approx((0.3, 0.8), abs=0.01)


def test_a_line_with_no_width_of_its_own_is_given_none_and_a_free_focus_gives_no_widths():
    values = noisy(spectrum([15, 30, 45], 2000))
    lines = solver(more=FIXED).solve(values).lines
    assert max(*misses(lines, "lorentz_width", 0), *misses(lines, "gauss_width", 0)) < 3
    assert [line.flags for line in lines] == [()] * 3
    assert {line.lorentz_width for line in solver().solve(values).lines} == {None}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("samples", [1201, 12_001], ids=["plain", "binned"])
def test_dips_on_a_curved_continuum_with_a_hole_and_a_spike(samples, step):
    axis = np.linspace(0, 200, samples)[::step]
    widths = dict(zip((30, 70, 74, 120, 170), (0.2, 1.0, 0.5, 3.0, 0.0), strict=True))
    continuum = 4000 + 30 * np.sin(axis / 25)
    values = noisy(continuum - sum(2000 * voigt(axis, at, width) for at, width in widths.items()))
    values[abs(axis - 36) < 1] = np.nan
    values[abs(axis - 126).argmin()] -= 300
    result = solver(axis, tolerance=0.005, background="smooth", more=f"{FIXED}absorption = true").solve(values)
    assert_lines(result, list(widths), 2000)
    assert column(result, "lorentz_width") == pytest.approx(list(widths.values()), abs=0.04)
    assert result.continuum + sum(map(result.curve, range(5))) == pytest.approx(result.fit, abs=1)
    assert np.nanmedian(abs(values - result.fit)) < 0.8
    assert abs(result.continuum - continuum).max() < 5


@pytest.mark.parametrize("position", [0.3, 25])
def test_a_laser_behind_a_fabry_perot_has_its_linewidth(position):
    axis, orders = np.linspace(0, 250, 2500), 100 * np.arange(-200, 200)
    clean = spectrum(position + orders, 3000, axis, 1.6, "lorentzian")
    result = solver(axis, shape="airy", fsr=100, more=f'{FIXED}[axis]\nreference = "strongest"').solve(noisy(clean))
    (line,) = result.lines
    assert (line.position, line.lorentz_width, line.width) == pytest.approx((0, 0.6, 1.6), abs=0.01)
    assert line.intensity == pytest.approx(3000, rel=0.01)


def test_blends_of_narrow_lines_stay_resolved():
    solve = solver(SEVEN_AXIS, **SEVEN_WIDTH, detector="noise = 0.05", more=FIXED).solve
    for seed in range(5):
        assert_lines(solve(seven_lines(seed)), SEVEN_POSITIONS)


def test_many_lines_are_each_fitted_once():
    axis, rng = np.linspace(0, 400, 2401), np.random.default_rng(0)
    positions, widths = np.arange(10, 395, 9) + rng.uniform(-2, 2, 43), rng.uniform(0.1, 0.6, 43)
    values = noisy(sum(1000 * voigt(axis, *line) for line in zip(positions, widths, strict=True)))
    result = solver(axis, more=FIXED).solve(values)
    assert_lines(result, positions, 1000)
    assert np.mean(abs(column(result, "lorentz_width") - widths) < 2 * column(result, "lorentz_width_sigma")) > 0.85
    copy = pickle.loads(pickle.dumps(result))
    assert copy.covariance(3, 3)[1, 1] == pytest.approx(result.lines[3].intensity_sigma ** 2)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200, np.nan])
def test_any_scan_gives_a_result(scale):
    result = solver(detector="", more=FIXED).solve(scale * noisy(500 * voigt(AXIS, 30, 1)))
    assert column(result, "lorentz_width") == pytest.approx([1] * (scale > 0), abs=0.1)


def test_the_papers_method_cannot_measure_widths():
    with pytest.raises(ValueError, match='needs method = "refine"'):
        parse_calibration(f'[response]\nshape = "gaussian"\nfwhm = 1\n{FIXED}method = "paper"')
