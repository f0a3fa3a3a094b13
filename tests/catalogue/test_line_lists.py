import numpy as np
import pytest

from linestream.catalogue.lamps import lamp_symbols
from linestream.catalogue.line_lists import KnownLine, built_in_lines, read_line_list

NIST = """\
element,sp_num,obs_wl_vac(nm),ritz_wl_vac(nm),intens,
H,1,="121.56701",="121.5670",="840000",
element,sp_num,obs_wl_air(nm),ritz_wl_air(nm),intens,
Mg,2,="279.5528",="279.55301",="1000",
Fe,14,="",="530.286+",="",
Fe,1,="",="",="",
"""


def listed(tmp_path, text, vacuum=False, encoding="utf-8"):
    (path := tmp_path / "Na I.txt").write_text(text, encoding)
    return read_line_list(path, vacuum)


@pytest.mark.parametrize(
    "familiar", [228.8022, 253.6521, 415.859, 484.3293, 546.075, 640.2248, 711.9598, 763.5106, 1083.034]
)
def test_air_wavelengths_are_the_familiar_ones(familiar):
    air = np.array([line.position for line in built_in_lines(["hg", "ar", "ne", "xe", "cd", "he"], vacuum=False)])
    assert np.abs(air - familiar).min() < 2e-4


@pytest.mark.parametrize(("text", "gases"), [("Hg(Ar)", ["hg", "ar"]), ("h,he", ["h", "he"]), ("HHg", ["h", "hg"])])
def test_a_lamp_s_gases_may_be_joined_in_any_way(text, gases):
    assert lamp_symbols(text) == gases


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(NIST, "utf-8"), (NIST.replace(",", "\t").replace("=", "").replace("\n", "\r\n"), "utf-16")],
)
def test_nist_exports_are_read_in_either_medium(tmp_path, text, encoding):
    in_air, in_vacuum = ([line.name for line in listed(tmp_path, text, vacuum, encoding)] for vacuum in (False, True))
    assert in_air == ["H I 121.567", "Mg II 279.553", "Fe XIV 530.286"]
    assert in_vacuum[:2] == ["H I 121.567", "Mg II 279.635"]


def test_an_export_of_one_spectrum_is_named_after_its_file(tmp_path):
    (line,) = listed(tmp_path, 'obs_wl_vac(A),intens\n="5891.583",="80000"\n')
    assert (line.name, line.position) == ("Na I 588.995", pytest.approx(588.995, abs=1e-3))


def test_a_plain_list_is_in_the_unit_of_the_axis_and_its_names_stay_text(tmp_path):
    known = listed(tmp_path, 'Position,Name\n-80,"=red, <b>"\n\n80,blue µ\n')
    assert known[0] == KnownLine(-80, "=red, <b>", False)
    assert listed(tmp_path, ",name,note,position\n1,red,x,-80\n") == [KnownLine(-80, "red", False)]
    assert listed(tmp_path, "position;name\n-80,5;red\n;\n") == [KnownLine(-80.5, "red", False)]


def test_a_plain_list_may_have_a_title_comments_and_no_names(tmp_path):
    assert listed(tmp_path, "Bench 2, mercury\n\nposition\tname\n# 5\n546.07\tgreen\n") == [(546.07, "green", False, 1)]
    assert listed(tmp_path, "position\n546,07\n") == [(546.07, "546,07", False, 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is neither"),
        ("<html>", "is neither"),
        ("position,name\n", "holds no lines"),
        ("position,name\n546,07,green\n", "line 2 has more cells than the header"),
        ("position,name\n5\n", "line 2 needs a name"),
        ("position,name\n5,a\nnan,b\n", "line 3: 'nan' is not a number"),
        ("obs_wl_air(nm)\n0\n", "line 2: a wavelength must be positive"),
    ],
)
def test_a_bad_list_names_its_file_and_the_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=f"Na I.txt: {cause}"):
        listed(tmp_path, text)
