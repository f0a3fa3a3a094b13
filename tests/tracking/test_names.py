import numpy as np
import pytest
from synthetic import calibration

from linestream import Line, Result
from linestream.catalogue.line_lists import KnownLine, built_in_lines
from linestream.tracking.config import AnalysisConfig, Naming
from linestream.tracking.line_table import LineTable
from linestream.tracking.names import Namer
from linestream.tracking.tracker import LineTracker

ARGON = [696.543, 706.722, 738.398, 750.387, 763.511, 794.818, 801.479, 811.531, 826.452, 842.465, 912.297]


def table(positions, width=1.0, intensities=None):
    lines = [Line(x, 0.001, y, 0.1) for x, y in zip(positions, intensities or [1.0] * len(positions), strict=True)]
    (made := LineTable()).read(lines, 0.0)
    np.asarray(made.width)[:] = width
    return made


def names(known, positions, unit="nm", tolerance=None, width=1.0):
    return Namer(known, unit, tolerance).name(table(positions, width))


def test_built_in_lines_name_the_nearest_line_and_an_ambiguous_match_says_so():
    known = built_in_lines(["Ar", "h"], vacuum=False)
    assert names(known, [486.1, 656.3, 700, 763.2, 763.5, 772.41]) == [
        "H I 486.135",
        "H I 656.279",
        None,
        None,
        "Ar I 763.511",
        "Ar I 772.376 or Ar I 772.421",
    ]
    assert names(known, [772.41], tolerance=0.02) == ["Ar I 772.421"]
    assert names(known, [763.5], width=60)[0].endswith(" others")
    assert names(known, [7635.1], "Å") == names(known, [0.76351], "µm", width=1e-3) == ["Ar I 763.511"]
    assert names(built_in_lines(["ar"], vacuum=True), [763.7]) == ["Ar I 763.721"]
    assert names(known, []) == []
    with pytest.raises(ValueError, match="the axis is in MHz"):
        names(known, [1], "MHz")


def test_a_plain_list_is_in_the_unit_of_the_axis():
    known = [KnownLine(-80, "side", False), KnownLine(80, "side", False), KnownLine(80, "side", False)]
    assert names(known, [-80.1, 0, 80], "MHz") == ["side", None, "side"]


def test_a_blend_has_one_spelling():
    known = built_in_lines(["ar"], vacuum=False)
    assert names(known, [772.38]) == names(known, [772.42])


def test_a_faint_known_line_names_neither_a_bright_line_nor_a_blend_with_a_strong_one():
    namer = Namer(built_in_lines(["ar"], vacuum=False), "nm", None)
    assert namer.name(table([591.2, 706.8], intensities=[0.01, 1])) == ["Ar I 591.208", "Ar I 706.722"]
    assert namer.name(table([591.2, 706.8], intensities=[2, 1])) == [None, "Ar I 706.722"]


def test_an_axis_that_is_off_gets_the_right_names_and_a_warning_until_it_is_corrected():
    namer, right = Namer(built_in_lines(["ar"], vacuum=False), "nm", None), [f"Ar I {nm}" for nm in ARGON]
    assert namer.name(table([nm - 1.3 for nm in ARGON])) == right
    assert "reads 1.3 nm too low" in namer.warning
    assert namer.name(table([811.531 - 1.3])) == ["Ar I 811.531"]
    assert (namer.name(table(ARGON)), namer.warning) == (right, None)


@pytest.mark.parametrize(("first", "expected"), [(0, [None] * 11), (400, [f"Ar I {nm}" for nm in ARGON])])
def test_an_axis_without_a_unit_is_in_nm_unless_it_starts_as_pixels_do(first, expected):
    known, warnings = tuple(built_in_lines(["ar"], vacuum=False)), {}
    tracker = LineTracker(AnalysisConfig(Naming(known, known)), warnings.__setitem__)
    result = Result(tuple(Line(nm, 0.001, 1.0, 0.1) for nm in ARGON), axis=np.arange(first, 2048.0))
    assert [line.name for line in tracker.track(result, calibration(), "", {}, None).lines] == expected
    assert ("the axis is in pixels" in str(warnings["names"])) == (first == 0)


def test_lines_of_other_elements_show_no_offset():
    namer = Namer(built_in_lines(["ar", "ne", "kr"], vacuum=False), "nm", None)
    for seed in range(200):
        namer.name(table(np.sort(np.random.default_rng(seed).uniform(550, 950, 5 + seed % 30)).tolist()))
        assert namer.warning is None


@pytest.mark.parametrize("tilt", [-0.008, 0.01])
def test_a_stretched_axis_gets_the_right_names_and_a_warning(tilt):
    namer = Namer(built_in_lines(["ar"], vacuum=False), "nm", None)
    assert namer.name(table([nm + tilt * (nm - 690) for nm in ARGON], 0.5)) == [f"Ar I {nm}" for nm in ARGON]
    assert f"reads up to {abs(tilt) * 222:.2g} nm too" in namer.warning


@pytest.mark.parametrize(("offset", "tilt"), [(9, 0), (-27, 0), (180, 0), (-12, 0.06)])
def test_an_axis_that_is_far_off_gets_no_chance_names(offset, tilt):
    namer = Namer(built_in_lines(["ar", "ne"], vacuum=False), "nm", None)
    assert namer.name(table([nm + offset + tilt * (nm - 690) for nm in ARGON], 0.5)) == [f"Ar I {nm}" for nm in ARGON]
    assert tilt or f"reads {abs(offset)} nm too" in namer.warning


@pytest.mark.parametrize("gas", ["ne", "kr", "xe"])
def test_the_like_pattern_of_another_noble_gas_shows_no_offset(gas):
    namer = Namer(built_in_lines([gas], vacuum=False), "nm", None)
    for width in 0.1, 0.5, 2, 5:
        namer.name(table(ARGON, width))
        assert namer.warning is None
