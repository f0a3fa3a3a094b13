import ast
import os

import pytest

from compiling.declarations import MARK, PRIMITIVES, RECORDS, VECTORS, stage

POINTS = """
from typing import Final
KINDS: Final = 4
class Point:
    place: float
    seen: bool
"""
SHAPES = f"""{MARK}
from typing import Any, Final
import numpy as np
from {PRIMITIVES} import Floats, dot
from {RECORDS} import KINDS, Point, Points, array_of

HALF: Final = KINDS / 8
BELOW: Final = -2
NAMES = ("a", "b")

class Shape:
    size: int
    values: Floats
    points: Points
    other: "Shape"
    _hidden: float

    def __init__(self) -> None:
        self.size = abs(KINDS / 2)

    def span(self, point: Point) -> tuple[int, float]:
        count: int = 0
        wide = point.place > HALF or point.seen
        return count, abs(count / self.size) + BELOW**2

    def _clear(self, flag: bool) -> None:
        pass

    def export(self) -> Any:
        return NAMES
"""


@pytest.fixture
def build(tmp_path):
    """Stages the modules above, with any others or replacements, and returns the staged files by name."""

    def staged_files(**changed):
        texts = {PRIMITIVES: "", RECORDS: POINTS, "linestream.deep.down.shapes": SHAPES, "linestream.plain": "A = 1"}
        sources = {}
        for name, text in (texts | changed).items():
            sources[name] = tmp_path / f"{name.rpartition('.')[2]}.py"
            sources[name].write_text(text)
        (tmp_path / "primitives.pxd").write_text("# twins")
        stage(sources, tmp_path / "stage")
        return {path.name: path for path in (tmp_path / "stage").rglob("*.*")}

    return staged_files


def lines_of(path):
    return [line.strip() for line in path.read_text().splitlines()]


@pytest.fixture
def staged(build):
    return {name: lines_of(path) for name, path in build().items()}


def test_a_marked_module_is_compiled_where_it_lives(build):
    files = build()
    assert sorted(files) == ["__init__.py", "primitives.pxd", "records.pxd", "shapes.pxd", "shapes.py"]
    assert files["shapes.py"].parts[-4:] == ("linestream", "deep", "down", "shapes.py")


def test_records_become_structs(staged):
    assert staged["records.pxd"][-3:] == ["cdef struct Point:", "double place", "bint seen"]


def test_a_class_is_declared_from_its_annotations(staged):
    lines = staged["shapes.pxd"]
    assert lines[lines.index("cdef class Shape:") + 1 :] == [
        "cdef public Py_ssize_t size",
        "cdef readonly double[::1] values",
        "cdef Point[::1] points",
        "cdef readonly Shape other",
        "cdef double _hidden",
        "@cython.locals(count=Py_ssize_t, wide=bint)",
        "cpdef (Py_ssize_t, double) span(self, Point point) noexcept nogil",
        "cdef void _clear(self, bint flag) noexcept nogil",
        "cpdef object export(self)",
    ]


def test_what_is_compiled_is_imported_in_c_and_the_rest_in_python(staged):
    assert [line for line in staged["shapes.pxd"] if "linestream" in line] == [
        f"from {PRIMITIVES} cimport floored_quotient, floored_remainder",
        f"from {RECORDS} cimport Point",
        f"from {PRIMITIVES} cimport dot",
    ]
    assert [line for line in staged["shapes.py"] if "linestream" in line] == [f"from {RECORDS} import array_of"]


def test_constants_are_written_out_and_arithmetic_keeps_its_meaning(staged):
    lines = staged["shapes.py"]
    assert "wide = point.place > 0.5 or point.seen" in lines
    assert "return (count, fabs(cython.cast(cython.double, count) / self.size) + (-2) ** 2)" in lines
    assert "self.size = abs(4 / 2)" in lines
    assert "return NAMES" in lines


def test_integer_division_rounds_down_as_in_python(build):
    source = (
        f"{MARK}\ndef wrap(a: int) -> int:\n    a //= 2\n    return a % 3\ndef held(a: int) -> Any:\n    return a // 2"
    )
    lines = lines_of(build(**{"linestream.wrapping": source})["wrapping.py"])
    assert {"a = floored_quotient(a, 2)", "return floored_remainder(a, 3)", "return cython.cast(object, a) // 2"} < {
        *lines
    }


def test_no_annotation_is_left_for_cython_to_read(build):
    for node in ast.walk(ast.parse(build()["shapes.py"].read_text())):
        assert not (getattr(node, "annotation", None) or getattr(node, "returns", None))


def test_staging_again_touches_only_what_a_change_reaches(build):
    for path in build().values():
        os.utime(path, (0, 0))
    files = build(**{RECORDS: POINTS.replace("= 4", "= 6")})
    assert [name for name, path in files.items() if path.stat().st_mtime and name != "__init__.py"] == ["shapes.py"]


def test_arithmetic_on_lanes_is_written_as_calls(build):
    sums = (
        f"{MARK}\nfrom {VECTORS} import Lanes, load\n"
        "def _twice(values: Floats, given: Lanes, at: int) -> Lanes:\n"
        "    total = load(values, at + 4)\n"
        "    total += given * (at * 2)\n"
        "    return total\n"
    )
    files = build(**{VECTORS: "def load(values: Floats, at: int) -> Lanes: ...", "linestream.sums": sums})
    assert lines_of(files["sums.py"])[-3:-1] == [
        "total = load(values, at + 4)",
        "total = lanes_plus(total, lanes_times(given, lanes_broadcast(at * 2)))",
    ]


def test_a_function_that_would_always_take_the_gil_is_refused(build):
    with pytest.raises(AssertionError, match="grow would take the GIL"):
        build(**{"linestream.growing": f"{MARK}\ndef grow() -> None:\n    with cython.gil:\n        room = []\n"})


def test_what_is_no_c_type_is_a_python_object_and_a_function_that_returns_one_holds_the_gil(build):
    files = build(
        **{
            "linestream.aliases": f"{MARK}\nReading = dict[str, float]\ndef rank(at: int) -> int: ...",
            "linestream.readers": f"{MARK}\nfrom linestream.aliases import Reading, rank\n"
            "def read(keys: Reading, by: dict[int, int], at: float | None) -> tuple[int, ...]: ...",
        }
    )
    assert lines_of(files["readers.pxd"])[-2:] == [
        "from linestream.aliases cimport rank",
        "cpdef tuple read(object keys, dict by, object at)",
    ]
    assert "from linestream.aliases import Reading" in lines_of(files["readers.py"])
