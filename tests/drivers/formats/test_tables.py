"""Plain tables as people save them: each reads as the same numbers, or is refused with the cause."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from linestream.drivers.formats import ReadOptions, ScanFileError, decoding, read_scans

X = 400 + 0.25 * np.arange(40)
Y = np.round(900 + 4000 * np.exp(-((X - 405) ** 2)) + 150 * np.sin(7 * X), 2)
Z = Y[::-1] - 1000
COUNTS = np.round(Y)
PIXELS = np.arange(40)


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*(columns or (X, Y)), strict=True))


def european(text):
    return text.translate(str.maketrans(".,", ",."))


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


BODY = rows("{},{}")
PLAIN = "x,y\n" + BODY

SAME_SCAN = {
    "plain": PLAIN,
    "no heading": BODY,
    "no last line end": PLAIN.strip(),
    "tabs": rows("{}\t{}"),
    "two tabs": rows("{}\t\t{}"),
    "aligned": "# lambda   counts\n" + rows("{:10.3f} {:12.4f}"),
    "tabs and spaces": rows("{} \t {}", X[:20], Y[:20]) + rows("{}  {}", X[20:], Y[20:]),
    "bars": "| x | y |\n|---|---|\n" + rows("| {} | {} |"),
    "comma and space": rows("{}, {}"),
    "trailing delimiters": "x,y,,\n" + rows("{},{},,"),
    "quoted": '"x","y"\n' + rows('"{}","{}"'),
    "empty first column": ",x,y\n" + rows(",{},{}"),
    "semicolons and decimal commas": "sep=;\nWellenlänge;Intensität\n" + european(rows("{};{}")),
    "spaces and decimal commas": european(rows("{} {}")),
    "quoted decimal commas": european(rows('"{}"."{}"')),
    "decimal commas, comma and space": european(rows("{}. {}")),
    "grouped with commas": rows('{},"{:,.2f}"'),
    "grouped with points": european(rows("{};{:,.2f}")),
    "grouped with spaces": european(rows("{};{:_.2f}")).replace("_", "\u202f"),
    "grouped with apostrophes": rows("{};{:_.2f}").replace("_", "'"),
    "Fortran exponents": rows("{:.8E} {:.8E}").replace("E", "D"),
    "titles and footer": "Argon, 3 May 2024\n\nExposure,100\n40\nx,y\n" + BODY + "\nTotal,123\nEnd of report\n",
    "padded title": "Lamp test,\n,\nx,y\n" + BODY + ",\n,\n",
    "blank rows": PLAIN.replace("\n", "\n\n"),
    "comments": "% made by hand\n" + BODY.replace("405.0,", "# 404.9,17\n405.0,") + "// end\n",
    "remarks": rows("{} {} # run 5"),
    "page headings": PLAIN.replace("405.0,", "x,y\n405.0,"),
    "text column": "x,y,state\n" + rows("{},{},ok"),
    "label column": "sample,x,y\n" + rows("argon,{},{}"),
    "pandas index": ",x,y\n" + rows("{},{},{}", PIXELS, X, Y),
    "pandas numbered heading": "0,1\n" + BODY,
    "R row names": '"x" "y"\n' + rows('"{}" {} {}', PIXELS + 1, X, Y),
    "unnamed pixel column": rows("{} {} {}", PIXELS, X, Y),
    "unnamed wavenumber column": rows("{} {} {}", X, 1e7 / X, Y),
    "axis last": "counts,wavelength\n" + rows("{1},{0}"),
    "error column": "wave flux flux_err\n" + rows("{} {} {}", X, Y, np.sqrt(Y)),
    "line break in a name": '"Wavelength\n(nm)","Dark\n(counts)",Lamp\n' + rows("{},{},{}", X, Z, Y),
    "two rows": " ".join(map(str, X)) + "\n" + " ".join(map(str, Y)),
    "two named rows": "Wavelength," + ",".join(map(str, X)) + "\nCounts," + ",".join(map(str, Y)),
    "full-width digits": PLAIN.translate(str.maketrans("0123456789.", "０１２３４５６７８９．")),
    "CR": PLAIN.replace("\n", "\r"),
    "CR CR LF": PLAIN.replace("\n", "\r\r\n") + "\x1a",
    **{name: ("λ µ,y\n" + BODY).encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "marked, no heading": BODY.encode("utf-8-sig"),
    "cp1251": ("Длина волны,Сигнал\n" + BODY).encode("cp1251"),
    "Shift JIS": ("波長,強度表\n" + BODY).encode("cp932"),
    "npy columns": npy(np.column_stack([X, Y])),
    "npy rows": npy(np.array([X, Y], dtype=">f8")),
    "npy fields": npy(np.rec.fromarrays([Y, X, Z], names="counts,wavelength,dark")),
}


@pytest.mark.parametrize("content", SAME_SCAN.values(), ids=SAME_SCAN)
def test_every_spelling_gives_the_same_scan(read, content):
    (scan,) = read(content).scans
    assert_array_equal(scan.axis, X)
    assert_array_equal(scan.values, Y)


def row_of(*parts):
    return ",".join(map(str, np.hstack(parts))) + "\n"


TWO_SCANS = {
    "columns": "x,a,b\n" + rows("{},{},{}", X, Y, Z),
    "columns named like bookkeeping": "x,frame0,frame1\n" + rows("{},{},{}", X, Y, Z),
    "typographic minus": rows("{},{},{}", X, Y, Z).replace("-", "−"),
    "pairs of columns": rows("{0},{1},{0},{2}", X, Y, Z),
    "stacked": BODY + rows("{},{}", X, Z),
    "stacked with headings": "Scan,1\n" + PLAIN + "Scan,2\nx,y\n" + rows("{},{}", X, Z),
    "long form": "run,x,y\n" + rows("1,{},{}") + rows("2,{},{}", X, Z),
    "rows": row_of(X) + row_of(Y) + row_of(Z),
    "rows under a heading": "time," + row_of(X) + row_of(0.5, Y) + row_of(1.5, Z),
}


@pytest.mark.parametrize("content", TWO_SCANS.values(), ids=TWO_SCANS)
def test_two_scans_are_read_in_order(read, content):
    scans = read(content).scans
    assert_array_equal([scan.axis for scan in scans], [X, X])
    assert_array_equal([scan.values for scan in scans], [Y, Z])


ONE_COLUMN = {
    "bare": rows("{}", Y),
    "titled": "Exposure: 5 ms\ncounts\n" + rows("{}", Y),
    "decimal commas": "counts\n" + european(rows("{}", Y)),
    "one row": row_of(Y),
    "npy": npy(Y),
}


@pytest.mark.parametrize("content", ONE_COLUMN.values(), ids=ONE_COLUMN)
def test_samples_without_an_axis_are_counted(read, content):
    file = read(content)
    assert_array_equal(file.scans[0].axis, PIXELS)
    assert_array_equal([scan.values for scan in file.scans], [Y])
    assert any("counted from 0" in note for note in file.notes)


def test_two_columns_of_integers_are_not_one_of_decimals(read):
    assert_array_equal(read(rows("{},{:.0f}", PIXELS, COUNTS)).scans[0].values, COUNTS)


@pytest.mark.parametrize("heading", ["scan{}", "{}"])
def test_more_scans_than_samples_are_still_columns(read, heading):
    scans = Y[:, None] + np.random.default_rng(1).normal(size=(40, 400))
    text = "x," + ",".join(map(heading.format, range(400))) + "\n" + "".join(map(row_of, X, scans))
    assert_array_equal([scan.values for scan in read(text).scans], scans.T)


@pytest.mark.parametrize("word", ["nan", "NaN", "", "NA", "#N/A", "-", "inf", "-1.#IND", "#DIV/0!", "9.9E+37"])
@pytest.mark.parametrize("row", [0, 7, 39])
def test_missing_samples_keep_their_place(read, word, row):
    (scan,) = read(with_line(PLAIN, row + 2, f"{X[row]},{word}")).scans
    assert_array_equal(scan.values, np.where(row == PIXELS, np.nan, Y))


def test_a_scan_with_no_sample_at_all_is_kept(read):
    first, second = read("x,a,b\n" + rows("{},nan,{}")).scans
    assert np.isnan(first.values).all()
    assert_array_equal(second.values, Y)


def test_a_falling_axis_keeps_its_order(read):
    assert_array_equal(read(rows("{},{}", X[::-1], Y)).scans[0].axis, X[::-1])


def test_an_axis_saved_with_too_few_digits_gets_even_steps(read):
    file = read(rows("{:.1f},{}", 0.04 * PIXELS, Y))
    assert_allclose(file.scans[0].axis, 0.04 * PIXELS, atol=0.005)
    assert "too few digits" in file.notes[0]


def test_three_decimals_throughout_are_mentioned(read):
    file = read(european(rows("{:.3f};{:.3f}", X, Y / 10)))
    assert_allclose(file.scans[0].values, Y / 10)
    assert "not thousands" in file.notes[0]


def test_likely_decibels_are_left_alone_but_mentioned(read):
    file = read(rows("{},{}", X, Y / 100 - 70))
    assert_array_equal(file.scans[0].values, Y / 100 - 70)
    assert "--scale db" in file.notes[0]


REFUSED = {
    "empty": ("\n \n", "is empty"),
    "prose": ("Dear all,\nthe lamp is broken.\n", "no table of numbers"),
    "heading only": ("x,y\n", "no table of numbers"),
    "one sample": ("x,y\n1,2\n", "fewer than two samples"),
    "word in a row": (with_line(PLAIN, 20, "404.5,ERR"), "line 20: 'ERR' is not a number"),
    "word in the first row": (with_line(PLAIN, 2, "400.0,ERR"), "line 2: 'ERR'"),
    "word in the second row": (with_line(PLAIN, 3, "400.25,ERR"), "line 3: 'ERR'"),
    "word in the last row": (with_line(PLAIN, 41, "409.75,1.2e"), "line 41: '1.2e'"),
    "letter in the axis": (with_line(PLAIN, 20, "4O4.5,17"), "line 20: '4O4.5'"),
    "letter in the first position": (with_line(PLAIN, 2, "4OO.0,17"), "line 2: '4OO.0'"),
    "word before the first position": (with_line(PLAIN, 2, "about 400.0,17"), "line 2: 'about 400.0'"),
    "word in a lone column": (with_line(rows("{}", Y), 3, "ERR"), "line 3: 'ERR'"),
    "NULs in a row": (with_line(PLAIN, 20, "404.5,1\0\0\x007"), "line 20"),
    "labels for an axis": (rows("P{},{}"), "line 1: 'P400.0' is not a number"),
    "units in the sample cells": (rows("{},{} mV"), "no samples stand beside it"),
    "rows out of place": (with_line(PLAIN, 20, "407,5\n402,5"), "line 21: .* 402 follows 407"),
    "swapped columns": (rows("{1},{0}"), "--axis 2"),
    "no axis": (rows("{},{}", Y, Z), "--axis none"),
    "short row": (with_line(rows("{} {} {}", X, Y, Z), 9, "402.0 5"), "line 9 has 2 cells"),
    "bare thousands": ("x,y\n" + rows("{},{:,.2f}"), r"line \d+ has . cells"),
    "commas for both jobs": ("x,y\n" + rows("{:.2f},{:.2f}").replace(".", ","), "commas may part columns"),
    "commas in a lone column": (european(rows("{:.1f}", Y)), "--decimal"),
    "thousands or decimals": (rows("{}\t{:,.0f}", PIXELS, COUNTS), "decimals or for thousands"),
    "points for thousands": (european(rows("{};{:,.0f}", PIXELS, COUNTS)), "decimals or for thousands"),
    "points for thousands, tabs": (european(rows("{}\t{:,.0f}", PIXELS, COUNTS)), "decimals or for thousands"),
    "rows or columns": ("," + row_of(X) + "".join(row_of(5 + 0.3 * k, Y + Z[k]) for k in range(30)), "--layout"),
    "workbook": (b"PK\x03\x04" + bytes(100), "ZIP archive"),
    "binary": (np.random.default_rng(1).bytes(5000), "binary file"),
    "npy objects": (npy(np.array([{}, {}])), "Python objects"),
    "npy cut short": (npy(Y)[:-9], "cut short"),
    "npy cube": (npy(np.ones((2, 3, 4))), r"shape \(2, 3, 4\)"),
    "npy complex": (npy(Y + 1j), "not real numbers"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_doubtful_files_are_refused_with_the_cause(read, content, cause):
    with pytest.raises(ScanFileError, match=f"scan.dat: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "axis", "values"),
    [
        (rows("{1},{0}"), {"axis": 2}, X, [Y]),
        (rows("{},{}", Y, Z), {"axis": "none"}, PIXELS, [Y, Z]),
        ("x,dark,lamp\n" + rows("{},{},{}", X, Z, Y), {"columns": ("LAMP", "2")}, X, [Y, Z]),
        (rows("{}\t{:,.0f}", PIXELS, COUNTS), {"decimal": "."}, PIXELS, [COUNTS]),
        (european(rows("{};{:,.0f}", PIXELS, COUNTS)), {"decimal": ","}, PIXELS, [COUNTS]),
        (european(rows("{:.0f}.0", COUNTS)), {"decimal": ","}, PIXELS, [COUNTS]),
        (rows("{}:{}"), {"delimiter": ":"}, X, [Y]),
        ("7,8\n" + BODY, {"skip": 1}, X, [Y]),
        (rows("{},{}", X, 10 * np.log10(Y)), {"scale": "db"}, X, [Y]),
        ("x,y (dBm)\n" + BODY, {"scale": "linear"}, X, [Y]),
        (REFUSED["rows or columns"][0], {"layout": "rows"}, X, Y + Z[:30, None]),
        (
            ("x,фон,свет\n" + rows("{},{},{}", X, Z, Y)).encode("koi8-r"),
            {"encoding": "koi8-r", "columns": ("свет",)},
            X,
            [Y],
        ),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_options_settle_what_the_file_does_not(read, content, options, axis, values):
    scans = read(content, **options).scans
    assert_array_equal(scans[0].axis, axis)
    assert_allclose([scan.values for scan in scans], values)


def test_an_unknown_column_is_answered_with_those_there_are(read):
    with pytest.raises(ScanFileError, match=r"no column 'lamp'; .* 'x', 'y'"):
        read(PLAIN, columns=("lamp",))


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": "5"}])
def test_impossible_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ReadOptions(**options)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(ScanFileError, match="limit of 128 MiB"):
        read_scans(tmp_path / "huge")


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), (".", "is a folder; name the files")])
def test_what_is_no_file_is_refused(tmp_path, name, cause):
    with pytest.raises(ScanFileError, match=cause):
        read_scans(tmp_path / name)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([*SAME_SCAN.values(), *TWO_SCANS.values(), *ONE_COLUMN.values()]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), st.text('\n\t ,;."#-e019x\0', max_size=6)), max_size=4),
)
def test_any_damage_gives_sound_scans_or_a_refusal(read, content, edits):
    raw = content if isinstance(content, bytes) else content.encode()
    for share, length, insert in edits:
        at = int(share * len(raw))
        raw = raw[:at] + insert.encode() + raw[at + length :]
    try:
        scans = read(raw).scans
    except ScanFileError:
        return
    for scan in scans:
        assert scan.axis.shape == scan.values.shape
        assert abs(np.sign(np.diff(scan.axis)).sum()) == scan.axis.size - 1


def test_a_unit_in_full_width_brackets_is_read(read):
    text = "Wavelength \uff08nm\uff09,Counts\n" + "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True))
    assert read(text).scans[0].unit == "nm"
