import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from linestream import load_calibration, parse_calibration
from linestream.solver.calibration import schema

FIXTURE = Path(__file__).with_name("calibration_v1.toml")
DOCS = Path(__file__).parents[3] / "docs"


def assert_holds(loaded, written):
    if isinstance(written, dict):
        for key, value in written.items():
            assert_holds(getattr(loaded, key), value)
    elif isinstance(written, list):
        for item, value in zip(loaded, written, strict=True):
            assert_holds(item, value)
    else:
        assert loaded == written


def test_format_version_1_opens_whole():
    assert_holds(load_calibration(FIXTURE), tomllib.loads(FIXTURE.read_text(encoding="utf-8")))


def test_names_from_files_stay_text():
    fixture = load_calibration(FIXTURE)
    unit = 'µm"\n[solver]\x7f\\'
    calibration = schema.Calibration(
        msgspec.structs.replace(fixture.response, gain=1.0),
        axis=msgspec.structs.replace(fixture.axis, unit=unit),
        detector=fixture.detector,
    )
    assert parse_calibration(calibration.to_toml(["lamp\nversion = 9\x00\udcff.csv"])) == calibration


@pytest.mark.parametrize("page", ["reference/calibration.md", "real-spectra.md"])
def test_the_examples_in_the_docs_load(page):
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    assert [parse_calibration(example) for example in examples]


def test_the_docs_describe_every_key():
    text = (DOCS / "reference/calibration.md").read_text(encoding="utf-8")
    tables = [table for table in schema.CalibrationTable.__subclasses__() if table.__module__ == schema.__name__]
    keys = {key for table in tables for key in table.__struct_fields__}
    assert {"fwhm", "false_alarm"} <= keys
    assert {key for key in keys if not re.search(rf"[`\[.{{] ?{key}[`\] ]", text)} == set()


def test_a_renewed_calibration_is_written_with_all_that_the_user_set():
    calibration = parse_calibration(
        """
        axis.reference = 0.0
        response = { shape = "airy", fsr = 1500, fwhm = 10, gain = 50 }
        solver = { false_alarm = 1e-5, absorption = true }
        paper.maxima = 5
        """
    )
    assert parse_calibration(calibration.to_toml()) == calibration


def test_a_setting_can_be_typed_under_the_solvers_heading():
    text = parse_calibration("response = { shape = 'gaussian', fwhm = 1 }").to_toml()
    assert parse_calibration(text.replace("[solver]\n", "[solver]\nabsorption = true\n")).solver.absorption
