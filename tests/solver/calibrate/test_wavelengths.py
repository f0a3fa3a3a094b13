import numpy as np
import pytest
from made_lamps import Lamp, lopsided

from linestream.catalogue.lamps import VACUUM_NM
from linestream.catalogue.line_lists import KnownLine, built_in_lines
from linestream.solver.calibrate.lamp.lamp import calibrate_lamp
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.wavelength.matching import WavelengthRequest, match_axis
from linestream.solver.calibrate.wavelength.search import SeenPeaks
from linestream.solver.calibration.axis import corrected
from linestream.solver.solver import Solver

ARGON = [696.543, 706.722, 727.294, 738.398, 763.511, 794.818, 826.452, 852.144, 912.297, 922.450, 965.779]


def lamp_lines(lamps, strength=0.1):
    return np.array([line.position for line in built_in_lines(lamps, vacuum=False) if line.strength >= strength])


def misread(true, offset):
    t = (true - true.mean()) / np.ptp(true)
    return true + offset + 0.6 * t - 0.8 * t**2


def match(seen, fwhm, lamp, unit="", rough=None, extent=None):
    ones = np.ones(seen.size)
    peaks = SeenPeaks(seen, fwhm * ones, fwhm / 30 * ones, ones, np.zeros(seen.size, bool))
    return match_axis(peaks, WavelengthRequest(lamp.split(","), rough=rough), unit, extent or (seen[0], seen[-1]))[0]


@pytest.mark.parametrize("lamp", VACUUM_NM)
@pytest.mark.parametrize("offset", [-2, 2])
def test_a_curved_axis_two_nm_off_is_corrected_despite_strangers(lamp, offset):
    true = lamp_lines([lamp])
    seen = np.sort([*misread(true, offset), *np.random.default_rng(0).uniform(true[0], true[-1], 3)])
    axis = match(seen, 0.1, lamp)
    assert axis.unit == "nm"
    assert corrected(misread(true, offset), axis.correction) == pytest.approx(true, abs=0.02)


def test_neon_is_matched_in_the_range_of_a_785_nm_raman_spectrometer():
    true = np.array([794.318, 813.641, 830.033, 837.761, 841.843, 849.536, 859.126, 863.465, 885.387, 891.950, 914.867])
    correction = match(true + 0.4, 0.2, "ne", "nm").correction
    assert corrected(true + 0.4, correction) == pytest.approx(true, abs=0.002)


def test_four_lines_in_angstroms_are_enough():
    true = np.array([4046.565, 4358.335, 5460.750, 5769.610])
    axis = match(true * 1.001 + 15, 10.0, "hg")
    assert axis.unit == "Å"
    assert corrected(true * 1.001 + 15, axis.correction) == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("wrong", ["ne", "kr", "xe", "hg"])
@pytest.mark.parametrize("rough", [None, (690, 990)])
def test_the_wrong_lamp_is_refused(wrong, rough):
    seen = lamp_lines(["ar"], 1)
    with pytest.raises(LampError, match="if the lamp has it, give --lamp ar"):
        match(seen, 0.5, wrong, "nm", rough)


@pytest.mark.parametrize("rough", [None, (400, 900)])
def test_random_peaks_match_no_lamp(rough):
    for seed, lamp in enumerate(VACUUM_NM):
        with pytest.raises(LampError, match="better than chance"):
            match(np.sort(np.random.default_rng(seed).uniform(400, 900, 8 + 3 * seed)), 1.5, lamp, "nm", rough)


def on_pixels(nm, first, last):
    t = (nm - first) / (last - first)
    return 2000 * (t + 0.05 * t * (1 - t))


@pytest.mark.parametrize(
    ("lamp", "first", "last"), [("xe", 440, 800), ("ar", 390, 700), ("kr", 420, 660), ("ne", 740, 990)]
)
def test_the_tables_cover_a_lamp_s_weaker_stretches(lamp, first, last):
    true = lamp_lines([lamp])
    true = true[(true > first) & (true < last) & (np.diff(true, prepend=0) > 1) & (np.diff(true, append=2000) > 1)]
    axis = match(on_pixels(true, first, last), 3, lamp, rough=(first - 12, last + 8), extent=(0, 2000))
    assert corrected(on_pixels(true, first, last), axis.correction) == pytest.approx(true, abs=0.03)


@pytest.mark.parametrize("gap", [-8, 6, 40])
@pytest.mark.parametrize("rough", [None, (570, 760)])
def test_a_jump_in_the_axis_is_refused_and_located(gap, rough):
    true = lamp_lines(["ne"], 1)[:-2]
    seen = on_pixels(true, 570, 760) - gap * (true > 630) if rough else true - 0.095 * gap * (true > 630)
    with pytest.raises(LampError, match=f"the axis jumps by .* between {seen[true < 630][-1]:.5g} and"):
        match(seen, 3 if rough else 0.3, "ne", "nm", rough, (0, 2000) if rough else (570, 760))


def in_sigmas(axis, seen, true):
    found = corrected(seen, axis.correction)
    return np.abs(found - true) / np.interp(found, *np.transpose(axis.error))


def test_a_wide_gap_is_noticed_though_the_axis_is_right_before_it():
    true = lamp_lines(["hg", "ar"], 1)
    true = true[np.diff(true, prepend=0) > 3]
    with pytest.raises(LampError, match="the axis jumps"):
        match(true + 35 * (true > 800), 2.5, "hg,ar", "nm", extent=(240, 1030))


def test_a_jump_that_too_few_lines_prove_is_within_the_stated_error():
    true = np.array([645.629, 665.223, 748.686, 758.741, 760.155, 768.525, 769.454, 785.482, 791.343])
    seen = true + 1.6 * (true < 700)
    axis = match(seen, 0.35, "kr", "nm", extent=(612, 810))
    assert in_sigmas(axis, seen, true).max() < 4


def test_strong_lines_that_are_missed_beyond_a_jump_widen_the_error_from_its_first_peak_on():
    """At this width, two of the five peaks beyond the jump meet other known lines by chance."""
    true = np.array([557.03, 585.52, 594.48, 607.43, 609.62, 614.31, 616.36, 621.73, 626.65, 633.44, 638.3])
    true = np.append(true, [640.22, 653.29, 659.9, 667.83, 671.7])
    heights = np.array([6.0, 27, 31, 14, 21, 33, 9, 55, 41, 13, 12, 28, 14, 5, 100, 56])
    seen, ones = true + np.where(true > 639, 21.2, 0.2), np.ones(16)
    peaks = SeenPeaks(seen, 2.4 * ones, 0.2 * ones, heights, ones < 0)
    axis, _ = match_axis(peaks, WavelengthRequest(["kr", "ne"]), "nm", (227, 694))
    assert in_sigmas(axis, seen, true).max() < 4


def test_the_error_of_a_spliced_scan_covers_its_end_beyond_the_lines():
    """Two settings of a grating are joined at 820 nm, and each has its own bow."""
    nm = np.linspace(505, 1050, 2000)
    pixels = np.cumsum(3.4 + 0.12 * (np.where(nm < 820, nm - 700, nm - 935) / 190) ** 2)
    true = lamp_lines(["ne", "ar"])
    true = true[(true > 580) & (true < 1050) & (np.diff(true, prepend=0) > 1) & (np.diff(true, append=2000) > 1)]
    axis = match(np.interp(true, nm, pixels), 5, "ne,ar", rough=(500, 1060), extent=(pixels[0], pixels[-1]))
    assert in_sigmas(axis, pixels, nm)[nm < 580].max() < 3


def test_the_faint_end_of_a_rich_lamp_is_matched_too():
    true = lamp_lines(["ne", "ar", "kr", "xe"])
    true = true[(true > 400) & (true < 950) & (np.diff(true, prepend=0) > 0.3) & (np.diff(true, append=2000) > 0.3)]
    ones = np.ones(true.size)
    peaks = SeenPeaks(true + 1, ones / 5, ones / 150, true**4, ones < 0)
    _, fit = match_axis(peaks, WavelengthRequest(["ne", "ar", "kr", "xe"]), "nm", (400, 950))
    assert true.size > 110
    assert fit.true[0] < 440


@pytest.mark.parametrize(
    ("rough", "cause"),
    [
        ((760, 570), "swap the ends: --wavelengths 570:760"),
        ((5700, 7600), "fewer than 3 known lines lie between 5700 and 7600 nm"),
        ((603, 793), "If that is right, give --wavelengths 570:760"),
        ((690, 880), "If that is right, give --wavelengths 570:760"),
    ],
)
def test_a_wrong_range_is_refused_with_its_cause(rough, cause):
    with pytest.raises(LampError, match=cause):
        match(on_pixels(lamp_lines(["ne"], 1)[:-2], 570, 760), 3, "ne", rough=rough, extent=(0, 2000))


def test_an_axis_that_is_far_off_is_refused_with_its_true_range():
    with pytest.raises(LampError, match=r"far from what the axis says.* 570:760"):
        match(lamp_lines(["ne"], 1)[:-2] + 45, 0.3, "ne", "nm", extent=(615, 805))


def test_a_gas_that_was_not_named_does_no_harm():
    true = np.sort([*ARGON, 365.015, 404.657, 435.834, 546.075, 576.961, 579.067])
    assert corrected(true + 1.5, match(true + 1.5, 0.5, "hg", "nm").correction) == pytest.approx(true, abs=0.05)


def test_a_list_of_one_s_own_corrects_an_axis_in_any_unit():
    true, ones = np.array([620.9, 795.8, 1001.4, 1031.8, 1155.3, 1450.5, 1583.1, 1602.3]), np.ones(8)
    peaks = SeenPeaks(1.002 * true + 4, 5 * ones, ones / 6, ones, ones < 0)
    request = WavelengthRequest(lines=[KnownLine(place, "band", False) for place in true])
    axis, _ = match_axis(peaks, request, "cm-1", (200, 2000))
    assert (axis.unit, axis.medium) == ("cm-1", None)
    assert corrected(peaks.position, axis.correction) == pytest.approx(true, abs=0.05)


def test_a_rough_range_is_followed_from_the_bright_lines_out_to_sparse_faint_ones():
    true = lamp_lines(["ne"], 1)
    pixels = np.sort([*true, *np.random.default_rng(0).uniform(760, 960, 25)])
    heights = np.where(pixels < 730, 100.0, 1.0)
    pixels = 10 * (pixels - 550) + 2e-3 * (pixels - 550) ** 2
    ones = np.ones(pixels.size)
    peaks = SeenPeaks(pixels, 5 * ones, ones / 6, heights, np.zeros(pixels.size, bool))
    axis, _ = match_axis(peaks, WavelengthRequest(["ne"], rough=(540, 955)), "", (0, 4600))
    assert corrected(10 * (true - 550) + 2e-3 * (true - 550) ** 2, axis.correction) == pytest.approx(true, abs=0.05)


def test_a_correction_is_doubted_beyond_its_lines_and_the_doubt_reaches_the_sigmas():
    """The maker's axis is right at 416 nm, and 0.25 nm high where the argon lines are."""
    true = np.linspace(380, 1000, 3000)
    axis = true + 0.25 * np.clip((true - 416) / 280, 0, 1)
    argon = Lamp(lines=[(place, 1e4) for place in np.interp(ARGON, true, np.arange(3000))], samples=3000)
    findings = calibrate_lamp([(axis, argon.scan()[1])], wavelengths=WavelengthRequest(["ar"]))
    sample = argon.scan([(place, 1e4) for place in np.interp([415.859, 763.511], true, np.arange(3000))])[1]
    blue, red = Solver(findings.calibration, axis).solve(sample).lines
    assert 0.2 < 415.859 - blue.position < 2 * blue.position_sigma < 1
    assert abs(red.position - 763.511) < 3 * red.position_sigma < 0.03


@pytest.mark.parametrize(("rough", "direction"), [((650, 1000), 1), ((680, 1040), 1), ((1020, 690), -1)])
def test_an_axis_in_pixels_gets_its_wavelengths_from_a_rough_range(rough, direction):
    pixels = np.arange(2048.0)
    true = 668 + 0.19 * pixels - 1.2e-5 * pixels**2 + 4e-10 * pixels**3
    lamp = Lamp(lopsided, lines=[(place, 1e4) for place in np.interp(ARGON, true, pixels)], samples=2048)
    values = lamp.scan()[1][::direction]
    calibration = calibrate_lamp([(pixels, values)], wavelengths=WavelengthRequest(["ar"], rough=rough)).calibration
    assert calibration.axis.unit == "nm"
    # A lopsided line lies 0.4 samples beyond the place of its main part.
    assert corrected(pixels, calibration.axis.correction)[::direction] == pytest.approx(true - 0.07, abs=0.05)
    lines = Solver(calibration, pixels).solve(values).lines
    assert [line.position for line in lines] == pytest.approx(ARGON, abs=0.02)
