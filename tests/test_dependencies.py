"""The versions that an install may choose."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def is_allowed(package, version, rows, **platform):
    stated = [Requirement(row) for row in rows if row.startswith(package)]
    assert stated
    return all(version in each.specifier for each in stated if not each.marker or each.marker.evaluate(platform))


@pytest.mark.parametrize(
    ("python", "machine", "with_wheel"),
    [("3.11", "x86_64", "2.10.0"), ("3.13", "aarch64", "2.10.0"), ("3.14", "x86_64", "2.11.0")],
)
def test_the_pinned_seabreeze_is_one_with_a_wheel(python, machine, with_wheel):
    rows = [*PROJECT["optional-dependencies"]["usb"], *(ROOT / "constraints.txt").read_text().splitlines()]
    assert is_allowed("seabreeze", with_wheel, rows, python_version=python, platform_machine=machine)
