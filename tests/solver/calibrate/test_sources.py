"""Calibrating from what people have: one line, a fluorescent tube, a Brillouin spectrum, a coarse detector."""

import made_lamps as made
import numpy as np
import pytest
from made_lamps import Lamp, stated_line

from linestream import parse_calibration
from linestream.solver.calibrate.lamp.lamp import calibrate_lamp
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.wavelength.matching import WavelengthRequest
from linestream.solver.calibration.axis import corrected, fwhm_at
from linestream.solver.solver import Solver


def used(findings):
    return sorted({round(position) for position, verdict in findings.peaks if verdict == "used"})


def widths(findings, *positions):
    return fwhm_at(np.array(positions, float), findings.calibration.response.fwhm)


def band(axis, centre, width, height):
    return height * made.lorentzian((axis - centre) / width)


@pytest.mark.parametrize(
    ("shape", "fwhm", "name"),
    [
        (made.gaussian, 2.2, "gaussian"),
        (made.lorentzian, 40, "lorentzian"),
        (made.lopsided, 6, "measured"),
        (made.flat_topped, 7, "measured"),
    ],
)
def test_one_line_is_enough(shape, fwhm, name):
    lamp = Lamp(shape, count=1, lines=[(700.3, 2e4)], fwhm=(fwhm, fwhm))
    findings = calibrate_lamp([lamp.scan()])
    calibration = parse_calibration(findings.calibration.to_toml())
    assert (calibration.response.shape, calibration.detector.saturation) == (name, None)
    assert lamp.worst_error(calibration) < 0.01
    assert "one line cannot tell" in findings.warnings[0]
    assert len(Solver(calibration, lamp.axis).solve(lamp.scan()[1]).lines) == 1


def test_a_faint_and_finely_sampled_line_gets_no_noise_into_its_shape():
    findings = calibrate_lamp([Lamp(lines=[(700.3, 60)], fwhm=(50, 50)).scan()])
    assert findings.calibration.response.shape in ("gaussian", "triangular")
    assert widths(findings, 700) == pytest.approx(50, rel=0.08)


def test_an_analysers_wings_are_kept_60_db_down_without_the_side_mode_on_them():
    def filter_shape(u, along=0):
        return made.gaussian(u) + 1e-2 * made.lorentzian(u) ** 1.5

    lamp = Lamp(filter_shape, lines=[(700.3, 1.0), (740.0, 1e-3)], fwhm=(5, 5), noise=1e-8, floor=3e-7)
    calibration = calibrate_lamp([lamp.scan()]).calibration
    x = 700.3 + np.array([0, 10, -20, -40, -60, 60])
    stated = stated_line(calibration, 700.3, x)
    assert stated_line(calibration, 700.3, np.array([740.0])) < 1e-5 * stated[0]
    assert stated / stated[0] == pytest.approx(filter_shape((x - 700.3) / 5), rel=0.3)


def test_a_flat_top_of_equal_readings_is_no_clipping_but_a_cut_top_is():
    axis, values = Lamp(made.flat_topped, lines=[(700.3, 1000)], fwhm=(30, 30), noise=0.1).scan()
    assert calibrate_lamp([(axis, values.round())]).calibration.detector.saturation is None
    axis, values = Lamp(lines=[(700.3, 1000)], fwhm=(30, 30)).scan()
    assert calibrate_lamp([(axis, np.minimum(values, 800))]).calibration.detector.saturation == 800


@pytest.mark.parametrize(
    ("shape", "overload"),
    [(made.gaussian, 1.3), (made.gaussian, 4), (made.lorentzian, 1.5), (made.winged, 2), (made.lopsided, 1.1)],
)
@pytest.mark.parametrize("fwhm", [10, 30])
def test_the_flanks_of_a_clipped_lone_line_give_its_shape(shape, overload, fwhm):
    lamp = Lamp(shape, count=1, lines=[(700.3, 3000 * overload)], fwhm=(fwhm, fwhm))
    axis, values = lamp.scan()
    findings = calibrate_lamp([(axis, np.minimum(values, 3100))])
    assert lamp.worst_error(findings.calibration) < findings.calibration.response.tolerance < 0.07
    assert "inferred from its flanks" in findings.warnings[0]


@pytest.mark.parametrize(("shape", "overload"), [(made.gaussian, 30), (made.lorentzian, 8), (made.flat_topped, 2)])
def test_flanks_that_do_not_settle_the_top_are_refused(shape, overload):
    axis, values = Lamp(shape, lines=[(700.3, 3000 * overload)], fwhm=(30, 30)).scan()
    with pytest.raises(LampError, match=r"1 clipped.*Shorten the exposure"):
        calibrate_lamp([(axis, np.minimum(values, 3100))])


def test_noise_that_rises_towards_an_end_does_not_join_the_one_line():
    axis, values = Lamp(made.flat_topped, lines=[(1600.3, 1e6)], fwhm=(7, 7), samples=8000, noise=1).scan()
    values += np.random.default_rng(1).normal(size=8000) * 60 * np.exp((axis - 8000) / 120)
    assert used(calibrate_lamp([(axis, values)])) == [1600]


@pytest.mark.parametrize("own_width", [1.3, 2.5])
def test_the_elastic_line_alone_shows_the_instrument(own_width):
    axis, values = Lamp(lines=[(256.1, 2e6)], fwhm=(3, 3), samples=512, shot=1).scan()
    for shift, height in ((-149, 3e3), (-99, 400), (99, 400), (149, 3e3)):
        values += height * made.gaussian((axis - 256.1 - shift) / (3 * own_width))
    findings = calibrate_lamp([(axis, values)])
    assert used(findings) == [256]
    assert widths(findings, 107, 256) == pytest.approx(3, rel=0.01)


def test_a_faint_narrow_feature_at_an_edge_does_not_set_the_width():
    lamp = Lamp(lines=[(130.2, 300), (220.4, 3e3), (290.1, 600), (740.7, 300), (1400.4, 3e3)], fwhm=(7, 8), noise=0.3)
    axis, values = lamp.scan()
    findings = calibrate_lamp([(axis, values + 60 * made.gaussian((axis - 25) / 3))])
    assert used(findings) == [130, 220, 290, 741, 1400]
    assert widths(findings, 25, 220) == pytest.approx(7.1, rel=0.02)


def test_a_plasmas_faint_line_far_from_the_bright_ones_does_not_bend_the_shape():
    lamp = Lamp(made.coma, lines=[(900.3 + 70 * number, 1e4) for number in range(8)], fwhm=(5, 5))
    axis, values = lamp.scan()
    values += band(axis, 300, 500, 1500) + 300 * made.gaussian((axis - 200) / 5.3)
    findings = calibrate_lamp([(axis, values)])
    assert (len(used(findings)), findings.span[0]) == (8, pytest.approx(900, abs=1))


def test_faint_lines_that_show_a_better_focus_end_the_horns_of_a_poor_one():
    def horned(u, along):
        return made.gaussian((u - 0.25) / 0.45) + made.gaussian((u + 0.25) / 0.45)

    axis, values = Lamp(horned, lines=[(900.3 + 70 * number, 1e4) for number in range(8)], fwhm=(8, 8)).scan()
    faint = [120.4, 170.1, 215.7, 280.2]
    values += band(axis, 300, 500, 1500) + sum(150 * made.gaussian((axis - place) / 3.5) for place in faint)
    findings = calibrate_lamp([(axis, values)])
    assert widths(findings, 150, 1000) == pytest.approx([3.5, 7.5], rel=0.1)
    line = stated_line(findings.calibration, 150, np.arange(145.0, 156))
    assert line / line.max() == pytest.approx(made.gaussian(np.arange(-5, 6) / 3.5), abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_a_fluorescent_tube_gives_the_width_of_mercury_and_the_axis(seed):
    true = np.linspace(290, 740, 3600)
    mercury = {404.656: 550, 435.833: 1600, 546.075: 1100, 576.961: 150, 579.067: 140}
    phosphors = [(487.5, 6, 200), (542.3, 3.5, 700), (546, 9, 400), (587.4, 2.5, 160), (593, 3, 130)]
    phosphors += [(611.5, 2.1, 1900), (614, 5, 300), (631, 3, 170), (600, 50, 90), (709, 4, 50)]
    lines = [((at - 290) / 0.125, height) for at, height in mercury.items()]
    values = Lamp(lines=lines, fwhm=(10.4, 10.4), samples=3600, noise=8, seed=seed).scan()[1]
    values += sum(band(true, *phosphor) for phosphor in phosphors)
    findings = calibrate_lamp([(true + 2.2, values)], wavelengths=WavelengthRequest(["hg"]))
    assert widths(findings, 405, 436, 546, 611) == pytest.approx(1.3, rel=0.12)
    seen = np.array(list(mercury)) + 2.2
    assert corrected(seen, findings.calibration.axis.correction) == pytest.approx(list(mercury), abs=0.15)


@pytest.mark.parametrize("fwhm", [0.5, 0.8, 1.1])
def test_lines_of_about_one_sample_give_a_file_that_the_solver_accepts(fwhm):
    lamp = Lamp(made.winged, count=14, fwhm=(fwhm, fwhm), samples=400, pixel=True)
    axis, values = lamp.scan()
    calibration = calibrate_lamp([(axis, values)]).calibration
    strong = [line.position for line in Solver(calibration, axis).solve(values).lines if line.height > 500]
    assert strong == pytest.approx([place for place, _ in lamp.lines], abs=0.35)


def test_a_halogen_lamps_hump_is_no_line():
    with pytest.raises(LampError, match="A continuum shows no line shape"):
        calibrate_lamp([Lamp(lines=[(700, 1e4)], fwhm=(400, 400)).scan()])


def test_scans_that_no_one_calibration_suits_are_refused():
    axis, values = Lamp().scan()
    with pytest.raises(LampError, match="does not suit these scans"):
        calibrate_lamp([(axis, values), (100 * axis[:50], np.random.default_rng(0).normal(size=50))])
