import numpy as np
import pytest
from calibrate.made_lamps import sweep

from linestream.solver.axis import corrected
from linestream.solver.calibrate.etalon import calibrate_etalon
from linestream.solver.calibrate.exposures import LampError
from linestream.solver.calibrate.matching import match_axis
from linestream.solver.calibrate.wavelengths import VACUUM_NM, lamp_lines
from linestream.solver.solver import Solver

THREE_MODES = [(0.2, 0.5), (0.35, 1), (0.5, 0.6)]


def misread(true, offset):
    t = (true - true.mean()) / np.ptp(true)
    return true + offset + 0.6 * t - 0.8 * t**2


def test_air_wavelengths_are_the_familiar_ones():
    air = lamp_lines(["hg", "ar", "ne"], vacuum=False)
    for familiar in (253.6521, 435.8335, 546.0750, 640.2248, 763.5106, 912.2967):
        assert np.abs(air - familiar).min() < 2e-4


@pytest.mark.parametrize("lamp", VACUUM_NM)
@pytest.mark.parametrize("offset", [-2, 2])
def test_a_curved_axis_two_nm_off_is_corrected_despite_strangers(lamp, offset):
    true = lamp_lines([lamp], vacuum=False)
    seen = np.sort([*misread(true, offset), *np.random.default_rng(0).uniform(true[0], true[-1], 3)])
    correction, _, unit = match_axis(seen, np.full(seen.size, 0.1), true, "")
    assert unit == "nm"
    assert corrected(misread(true, offset), correction) == pytest.approx(true, abs=0.02)


def test_neon_is_matched_in_the_range_of_a_785_nm_raman_spectrometer():
    true = np.array([794.318, 813.641, 830.033, 837.761, 841.843, 849.536, 859.126, 863.465, 885.387, 891.950, 914.867])
    correction, _, _ = match_axis(true + 0.4, np.full(true.size, 0.2), lamp_lines(["ne"], vacuum=False), "nm")
    assert corrected(true + 0.4, correction) == pytest.approx(true, abs=0.002)


def test_four_lines_in_angstroms_are_enough():
    true = np.array([4046.565, 4358.335, 5460.750, 5769.610])
    correction, _, unit = match_axis(true * 1.001 + 15, np.full(4, 10.0), lamp_lines(["hg"], vacuum=False), "")
    assert unit == "Å"
    assert corrected(true * 1.001 + 15, correction) == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("wrong", ["ne", "kr", "xe", "hg"])
def test_the_wrong_lamp_is_refused(wrong):
    seen = lamp_lines(["ar"], vacuum=False)
    with pytest.raises(LampError, match="do not match"):
        match_axis(seen, np.full(seen.size, 0.5), lamp_lines([wrong], vacuum=False), "nm")


@pytest.mark.parametrize(
    ("modes", "settings"),
    [
        ([(0.2, 1)], {}),
        ([(0.2, 1)], {"finesse": 5}),
        (THREE_MODES, {"finesse": 300, "samples": 60_000}),
        (THREE_MODES, {"bend": (0.15, 0.05), "noise": 0.02}),
        ([(0.2, 1), (0.7, 0.85)], {}),
        ([(0.2, 1), (0.66, 1)], {}),
    ],
    ids=["one line", "low finesse", "high finesse", "very bent", "half an order apart", "equal, nearly half apart"],
)
def test_repeats_give_the_finesse_and_straighten_the_sweep(modes, settings):
    time, values, phase = sweep(modes, **settings)
    calibration = calibrate_etalon([(time, values)], 1500).calibration
    assert 1500 / calibration.response.fwhm == pytest.approx(settings.get("finesse", 40), rel=0.01)
    assert np.ptp(corrected(time, calibration.axis.correction) / 1500 - phase) < 0.001


def test_the_solver_then_reports_each_mode_once():
    time, values, _ = sweep(THREE_MODES)
    calibration = calibrate_etalon([(time, values)], 1500).calibration
    lines = Solver(calibration, time).solve(sweep(THREE_MODES, seed=1)[1]).lines
    assert [line.position for line in lines] == pytest.approx([300, 525, 750], abs=1)


def test_a_trace_without_repeats_is_refused():
    with pytest.raises(LampError, match="at least two free spectral ranges"):
        calibrate_etalon([sweep(THREE_MODES[:2], orders=0.9)[:2]], 1500)
