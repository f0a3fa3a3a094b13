import made_lamps as made
import numpy as np
import pytest
from made_lamps import Lamp
from msgspec.structs import replace

from linestream import parse_calibration
from linestream.solver.calibrate.lamp.lamp import calibrate_lamp
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.tolerance import excess_error
from linestream.solver.calibration.axis import fwhm_at
from linestream.solver.solver import Solver


def used(findings):
    return np.array([position for position, verdict in findings.peaks if verdict == "used"])


@pytest.mark.parametrize(("shape", "name"), [(made.lorentzian, "lorentzian"), (made.sinc2, "sinc2")])
def test_an_analytic_shape_is_recognised(shape, name):
    findings = calibrate_lamp([Lamp(shape, count=5, fwhm=(7, 7)).scan()])
    response = findings.calibration.response
    assert (response.shape, len(used(findings))) == (name, 5)
    assert fwhm_at(np.array([300.0, 1200.0]), response.fwhm) == pytest.approx(7, rel=0.005)
    assert response.tolerance < 0.01


def test_undersampled_lines_give_the_width_and_the_pixel():
    lamp = Lamp(made.lorentzian, fwhm=(1.3, 1.3), count=8, pixel=True)
    response = calibrate_lamp([lamp.scan()]).calibration.response
    assert (response.shape, response.pixel_width) == ("lorentzian", 1)
    assert fwhm_at(np.array([750.0]), response.fwhm) == pytest.approx(1.3, rel=0.01)


@pytest.mark.parametrize(
    "lamp",
    [
        Lamp(made.lopsided, count=4),
        Lamp(made.lopsided, count=8, fwhm=(1.5, 1.9), pixel=True),
        Lamp(made.flat_topped, count=5, fwhm=(120, 150), samples=20_000, noise=200),
    ],
    ids=["four lines", "undersampled", "flat-topped, dense and noisy"],
)
def test_other_shapes_are_measured(lamp):
    calibration = calibrate_lamp([lamp.scan()]).calibration
    assert calibration.response.shape == "measured"
    assert lamp.worst_error(calibration) < 0.012


def test_a_focus_that_worsens_at_both_ends_is_not_taken_for_blends():
    lamp = Lamp(count=5, fwhm=(5, 3, 4.5))
    findings = calibrate_lamp([lamp.scan()])
    assert len(used(findings)) == 5
    assert lamp.worst_error(findings.calibration) < 0.025


def test_blends_are_left_out_even_four_in_a_row():
    lamp = Lamp(made.coma, count=16, blends=6, fwhm=(3, 5))
    findings = calibrate_lamp([lamp.scan()])
    assert len(used(findings)) == 10
    assert np.abs(used(findings)[:, None] - lamp.blended).min() > 20
    assert lamp.worst_error(findings.calibration) < 0.01


def test_a_doublet_at_the_end_of_few_lines_is_not_taken_for_a_worse_focus():
    mercury = [(90, 1e4), (92.5, 2e3), (96, 1.3e3), (290, 1.5e4), (305, 1.3e3), (440, 3e4), (990, 4e4)]
    axis, values = Lamp(lines=[*mercury, (1140, 5e3), (1150, 5e3)], fwhm=(14, 10.5)).scan()
    found = Solver(calibrate_lamp([(axis, values)]).calibration, axis).solve(values).lines
    assert [line.position for line in found if line.position > 1100] == pytest.approx([1140, 1150], abs=0.5)


def test_the_weak_companions_of_a_crowded_lamp_do_not_become_part_of_the_shape():
    neon = {585.2: 50, 588.2: 10, 594.5: 18, 597.6: 4.5, 603.0: 4.5, 607.4: 15, 609.6: 22, 626.6: 18, 630.5: 7}
    neon |= {633.4: 22, 650.7: 25, 653.3: 11, 659.9: 13, 667.8: 20, 671.7: 12, 692.9: 15, 703.2: 30, 724.5: 10}
    lines = [(4 * (wavelength - 560), 1e3 * height) for wavelength, height in neon.items()]
    axis, values = Lamp(made.lopsided, lines=lines, fwhm=(8, 8), samples=800, noise=15, shot=0.5).scan()
    calibration = calibrate_lamp([(axis, values)]).calibration
    result = Solver(calibration, axis).solve(values)
    assert [line.position for line in result.lines] == pytest.approx([place + 1 for place, _ in lines], abs=0.5)
    gains = np.array([line.intensity for line in result.lines]) / [strength for _, strength in lines]
    assert gains == pytest.approx(np.median(gains), rel=0.1)
    # False wings would lower a constant background. A spline may also take up the tolerance, and so shows them less.
    level = replace(calibration, background=replace(calibration.background, model="constant"))
    assert Solver(level, axis).solve(values).background == pytest.approx(100, abs=15)


@pytest.mark.parametrize("fwhm", [(5, 8), (6, 6)])
def test_the_table_of_widths_ends_at_the_outermost_lines(fwhm):
    lamp = Lamp(lines=[(place + 0.3, 1e4) for place in range(300, 1201, 180)], fwhm=fwhm)
    first, *_, last = calibrate_lamp([lamp.scan()]).calibration.response.fwhm.table
    assert [*first, *last] == pytest.approx([300.3, lamp.width(300), 1200.3, lamp.width(1200)], rel=0.01)


def test_tolerance_follows_what_no_smooth_shape_explains():
    lamp = Lamp(count=12, fwhm=(6.5, 6.5))
    axis, values = lamp.scan()
    uneven_gain = 1 + 0.05 * np.random.default_rng(1).normal(size=axis.size)  # 2.9 % of the peak, over the core
    assert 0.025 < calibrate_lamp([(axis, values * uneven_gain)]).calibration.response.tolerance < 0.045


def test_units_and_direction_do_not_matter():
    axis, values = Lamp(count=4, fwhm=(7, 9)).scan()
    plain = calibrate_lamp([(axis, values)]).calibration
    other = calibrate_lamp([(4e14 + 1e9 * axis[::-1], 1e-15 * values[::-1])]).calibration
    assert other.response.shape == plain.response.shape == "gaussian"
    assert fwhm_at(4e14 + 1e9 * axis, other.response.fwhm) == pytest.approx(
        1e9 * fwhm_at(axis, plain.response.fwhm), 2e-3
    )
    assert other.detector.noise == pytest.approx(1e-15 * plain.detector.noise, rel=0.01, abs=0)


def test_two_lamps_pool_their_lines():
    first, second = Lamp(lines=[(200.3, 5e3), (500.6, 8e3)], fwhm=(7, 9)), [(900.2, 3e3), (1300.8, 9e3)]
    assert calibrate_lamp([first.scan()]).span == pytest.approx((200.3, 500.6), abs=0.05)
    findings = calibrate_lamp([first.scan(), first.scan(second)])
    assert findings.span == pytest.approx((200.3, 1300.8), abs=0.05)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda values: np.minimum(values, 900), "10 clipped.*Shorten the exposure"),
        (lambda values: np.random.default_rng(0).normal(size=values.size), "no lines stand out"),
        (lambda values: np.zeros_like(values), "no lines stand out"),
        (lambda values: values * np.nan, "valid samples"),
        (lambda values: values * 1e200, "another unit"),
    ],
)
def test_a_useless_scan_is_refused_with_advice(spoil, advice):
    axis, values = Lamp().scan()
    with pytest.raises(LampError, match=advice):
        calibrate_lamp([(axis, spoil(values))])


def test_the_solver_then_keeps_singles_single_and_resolves_a_pair_at_any_exposure():
    lamp = Lamp(made.coma, fwhm=(3, 5), shot=0.3)
    calibration = parse_calibration(calibrate_lamp([lamp.scan()]).calibration.to_toml())
    assert len(calibration.response.profiles) > 1
    solver = Solver(calibration, lamp.axis)
    scene = [(200.2, 2e4), (450.7, 3e3), (700.0, 1e4), (703.2, 8e3), (1010.4, 2e4), (1290.9, 6e3)]
    for exposure, lamp.noise in [(1, 5), (30, 100), (0.1, 0.5)]:
        positions = [line.position for line in solver.solve(lamp.scan(scene, exposure)[1]).lines]
        assert positions == pytest.approx([place for place, _ in scene], abs=0.5)
        assert positions[3] - positions[2] == pytest.approx(3.2, rel=0.05)


def test_no_residuals_mean_no_confidence():
    assert excess_error(*np.zeros((4, 0))) == 1


def test_a_far_shoulder_that_fades_along_the_axis_belongs_to_the_shape():
    def shouldered(u, along):
        return made.gaussian(u) + (0.2 - 0.15 * along) * made.gaussian((u + 2.4 - along) / 2)

    lamp = Lamp(shouldered, count=14, fwhm=(2.6, 3.6), shot=1)
    axis, values = lamp.scan()
    found = Solver(calibrate_lamp([(axis, values)]).calibration, axis).solve(values).lines
    assert [line.position for line in found] == pytest.approx([place for place, _ in lamp.lines], abs=0.5)


def tailed(u, along):
    return made.gaussian(u) + 0.3 * np.exp(np.minimum(u, 0) / 2) / (1 + np.exp(np.minimum(4 * u, 50)))


def with_ghost(u, along):
    return made.gaussian(u) + 0.1 * made.gaussian((u - 3.3) / 1.1)


@pytest.mark.parametrize("shape", [tailed, with_ghost])
def test_a_long_tail_or_a_ghost_that_all_lines_share_belongs_to_their_shape_and_their_area(shape):
    lamp = Lamp(shape, count=12, fwhm=(4, 5), shot=0.3, seed=1)
    axis, values = lamp.scan()
    found = Solver(calibrate_lamp([(axis, values)]).calibration, axis).solve(values).lines
    areas = [height * lamp.line(place, axis).sum() for place, height in lamp.lines]
    assert [line.intensity for line in found] == pytest.approx(areas, rel=0.03)


@pytest.mark.parametrize(("count", "artefacts"), [(12, 1), (5, 3), (12, 8)])
def test_narrow_artefacts_do_not_overrule_the_shape_that_most_bright_peaks_share(count, artefacts):
    lamp = Lamp(count=count, fwhm=(9, 10), samples=2500, shot=0.3)
    axis, values = lamp.scan()
    for place in 2500 * (1 + lamp.random.choice(count - 1, artefacts, replace=False)) / count:  # between the lines
        values += lamp.random.uniform(1500, 3000) * made.gaussian((axis - place) / 3.5)
    response = calibrate_lamp([(axis, values)]).calibration.response
    assert fwhm_at(axis[300:2200], response.fwhm) == pytest.approx(lamp.width(axis[300:2200]), rel=0.04)


def test_lines_that_overflow_to_zero_are_clipped():
    axis, values = Lamp(count=20, fwhm=(6, 6), seed=2).scan()
    findings = calibrate_lamp([(axis, np.where(values > 7000, 0, values))])
    assert fwhm_at(axis, findings.calibration.response.fwhm) == pytest.approx(6, rel=0.02)
    assert findings.calibration.detector.saturation == pytest.approx(7000, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_many_cosmic_rays_do_not_make_the_lines_pass_for_bands(seed):
    lamp = Lamp(count=12, fwhm=(7, 8), samples=2500, seed=seed)
    axis, values = lamp.scan()
    for start in lamp.random.integers(10, 2490, 10):
        values[start : start + 3] += lamp.random.uniform(1e3, 6e3) * lamp.random.uniform(0.4, 1, 3)
    response = calibrate_lamp([(axis, values)]).calibration.response
    assert fwhm_at(axis[300:2200], response.fwhm) == pytest.approx(lamp.width(axis[300:2200]), rel=0.04)


def test_fringes_that_narrow_along_the_axis_give_their_widths():
    axis = np.arange(2000.0)
    phase = axis / 36 + (axis / 380) ** 2
    values = np.random.default_rng(0).normal(100 / (1 + 3 * np.sin(np.pi * phase) ** 2), 0.3)
    findings = calibrate_lamp([(axis, values)])
    first, last = fwhm_at(np.array([300.0, 1700.0]), findings.calibration.response.fwhm)
    assert (len(used(findings)) > 30, first / last) == (True, pytest.approx(1.6, rel=0.1))


def test_stated_errors_keep_bursts_of_noise_from_passing_for_lines():
    lamp = Lamp(count=4, fwhm=(8, 8))
    axis, values = lamp.scan()
    sigma = np.where((axis % 375 > 5) & (axis % 375 < 40), 400.0, 5)
    findings = calibrate_lamp([(axis, lamp.random.normal(values, sigma - 5), sigma)])
    assert len(findings.peaks) == 4
    assert fwhm_at(axis, findings.calibration.response.fwhm) == pytest.approx(8, rel=0.02)


def test_one_stray_line_does_not_set_the_tolerance():
    line = np.repeat(np.arange(12), 5)
    residual, noise = np.random.default_rng(0).normal(0, np.where(line == 3, 0.2, 0.01)), np.zeros(line.size)
    assert excess_error(residual, noise, noise + 1, noise, line) < 0.02
