"""A class of the user's own as the driver."""

import os
import sys
import textwrap

import pytest
from click.testing import CliRunner

from linestream import DriverConfigError, InstrumentError, Subscriber
from linestream.cli import app
from linestream.daemon.host import device_policy
from linestream.demo.child_daemon import ChildDaemon
from linestream.drivers.registry import make_driver

from .driver_kit import PATIENCE, uncalibrated_config


@pytest.fixture(autouse=True)
def private_imports(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))


@pytest.fixture
def own(tmp_path):
    """Writes a file beside the config, and makes the driver of its class."""

    def make(source, driver="adc:Adc", **keys):
        (tmp_path / "adc.py").write_text(textwrap.dedent(source), encoding="utf-8")
        return make_driver({"driver": driver, **keys}, tmp_path)

    return make


def check(folder, source, **keys):
    (folder / "adc.py").write_text(textwrap.dedent(source))
    config = uncalibrated_config(folder, {"driver": "adc:Adc", **keys})
    return CliRunner().invoke(app, ["check", str(config)])


@pytest.mark.parametrize("head", ["class Adc:", "class Adc(linestream.Driver):"])
@pytest.mark.parametrize(
    ("returned", "axis"),
    [
        ("linestream.Scan([2, 4, 6], [5, 7, 5])", [2, 4, 6]),
        ("[2, 4, 6], [5, 7, 5]", [2, 4, 6]),
        ("[5, 7, 5]", [0, 1, 2]),
    ],
)
def test_only_read_must_be_written(head, returned, axis, own):
    driver = own(f"import linestream\n{head}\n    def read(self):\n        return {returned}\n")
    assert driver.open() == "Adc"
    scan = driver.read().checked()
    assert (scan.axis.tolist(), scan.values.tolist()) == (axis, [5, 7, 5])
    assert (driver.settings, driver.progress, driver.deadline) == ({}, None, 120)
    with pytest.raises(DriverConfigError, match="no setting 'gain'"):
        driver.configure({"gain": 2})
    driver.close()


@pytest.mark.parametrize(
    "constructor",
    [
        "def __init__(self, gain, offset=0): self.gain = gain",
        "def __init__(self, **keys): self.gain = keys['gain']",
        "def __init__(self, table, base): self.gain = table['gain'] * (base / 'adc.py').exists()",
    ],
)
@pytest.mark.parametrize("parent", ["object", "Driver"])
def test_the_constructor_gets_the_keys(constructor, parent, own):
    source = (
        f"from linestream import Driver\nclass Adc({parent}):\n {constructor}\n def read(self): return [self.gain] * 3"
    )
    driver = own(source, gain=4)
    assert driver.read().values[0] == 4
    assert not driver.cancelled.is_set()


def test_optional_members_are_used(own):
    driver = own("""
        class Adc:
            unit, saturation, deadline, progress, settings = "V", 3.3, 900, (2, 10), {"exposure": 1.0}
            def open(self): return "board 7"
            def configure(self, changes): self.settings = changes
            def read(self): return None if self.cancelled.is_set() else [1, 2, 3]
    """)
    driver.configure({"exposure": 2.0})
    scan = driver.read()
    assert (scan.unit, scan.saturation, scan.settings) == ("V", 3.3, {"exposure": 2.0})
    assert (driver.open(), driver.deadline, driver.progress) == ("board 7", 900, (2, 10, None))
    driver.cancelled.set()
    assert driver.read() is None


@pytest.mark.parametrize("reference", ["json:Adc", "json.py:Adc", "lab.adc:Adc", "lab/adc.py:Adc", "lab:Adc"])
def test_a_file_beside_the_config_finds_its_neighbours_and_hides_no_module(reference, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "adc_levels", raising=False)
    source = "import json, adc_levels\nclass Adc:\n    def read(self): return json.loads(adc_levels.TEXT)\n"
    (tmp_path / "lab").mkdir()
    for name in ("json.py", "lab/adc.py", "lab/__init__.py"):
        (tmp_path / name).write_text(source, encoding="utf-8-sig", newline="\r\n")
    for folder in (tmp_path, tmp_path / "lab"):
        (folder / "adc_levels.py").write_text("TEXT = '[1, 2, 3]'")
    assert make_driver({"driver": reference}, tmp_path).read().values == [1, 2, 3]


def test_an_installed_module_is_found(tmp_path, monkeypatch):
    (site := tmp_path / "site" / "makers_kit").mkdir(parents=True)
    (site / "boards.py").write_text("class Adc:\n    def read(self):\n        return 1 / 0\n")
    monkeypatch.syspath_prepend(site.parent)
    with pytest.raises(InstrumentError, match=r"boards.py, line 3: ZeroDivisionError"):
        make_driver({"driver": "makers_kit.boards:Adc"}, tmp_path).read()


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("class Adc:\n    def read(self)\n", {}, "adc.py, line 2: SyntaxError: expected ':'"),
        ("\nimport no_such_kit\n", {}, "adc.py, line 2: ModuleNotFoundError: No module named 'no_such_kit'"),
        ("import sys\nsys.exit(3)", {}, "adc.py, line 2: SystemExit: 3"),
        ("class ADC: ...", {}, "adc.py has no class Adc; it defines ADC"),
        ("class Adc:\n deadline = 0", {}, "`deadline` must be a number of seconds"),
        ("class Adc: ...", {}, "Adc has no method `read`"),
        ("from linestream import Driver\nclass Adc(Driver): ...", {}, "abstract method"),
        ("class Adc:\n def __init__(self):\n  int('x')", {}, "adc.py, line 3: ValueError"),
        ("class Adc:\n def __init__(self, gain): ...", {}, "instrument.gain: this key is required"),
        ("class Adc:\n def __init__(self, gain=1): ...", {"gian": 2}, "unknown key 'gian'; did you mean gain?"),
        ("class Adc:\n def read(self): ...", {"frs": 1500}, "unknown key 'frs'; did you mean fsr?"),
        ("class Adc:\n def open(self):\n  open('/absent')\n def read(self): ...", {}, "adc.py, line 3: FileNotFound"),
        ("import json\nclass Adc:\n def read(self):\n  json.loads('[')", {}, "adc.py, line 4: JSONDecodeError"),
        ("class Adc:\n def read(self): return 3.3", {}, "`read` must return a Scan, an axis and values"),
        ("", {"driver": "absent:Adc"}, "absent.py, and no installed module 'absent'"),
        ("", {"driver": "adc:"}, 'is not of the form "module:Class"'),
    ],
)
def test_check_names_a_fault_with_its_line(source, keys, message, tmp_path):
    outcome = check(tmp_path, source, **keys)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


@pytest.mark.parametrize("use", ["self.held = os.open(self.port, os.O_RDWR)", "open(self.port, 'rb').close()"])
def test_check_names_the_access_that_the_unit_lacks(use, tmp_path, monkeypatch, stack):
    monkeypatch.setattr(device_policy, "UNITS", tmp_path)
    monkeypatch.setattr(device_policy.tempfile, "gettempdir", lambda: "/nowhere")
    for descriptor in (ends := os.openpty()):
        stack.callback(os.close, descriptor)
    source = f"""
        import os
        class Adc:
            def __init__(self, port, switch): self.port, self.switch = port, switch
            def read(self):
                {use}
                open(self.switch, "w").close()
                return [1, 2, 3]
    """
    keys = {"port": os.ttyname(ends[1]), "switch": str(tmp_path / "enable")}
    told = check(tmp_path, source, **keys).stdout
    assert f"would refuse {keys['port']}; to run under it, add DeviceAllow=char-pts rw" in told
    assert f"add ReadWritePaths={tmp_path}. " in told
    (folder := tmp_path / "linestream@daemon.service.d").mkdir()
    (folder / "override.conf").write_text(f"[Service]\nDeviceAllow=char-pts rw\nReadWritePaths={tmp_path}\n")
    told = check(tmp_path, source, **keys).stdout
    assert "DeviceAllow" not in told
    assert "ReadWritePaths" not in told


def test_init_writes_a_class_that_runs_as_it_is(tmp_path):
    assert CliRunner().invoke(app, ["init", "my_adc:Board", str(tmp_path / "bench.toml")]).exit_code == 0
    (skeleton := tmp_path / "my_adc.py").write_text(edited := skeleton.read_text() + "# mine\n")
    assert CliRunner().invoke(app, ["init", "my_adc:Board", str(tmp_path / "second.toml")]).exit_code == 0
    assert skeleton.read_text() == edited
    assert 'driver = "my_adc:Board"' in (tmp_path / "second.toml").read_text()
    config = uncalibrated_config(tmp_path, {"driver": "my_adc:Board", "pixels": 600})
    with ChildDaemon(config) as daemon, Subscriber(daemon.publish) as subscriber:
        lines = next(result.lines for _ in range(2000) if (result := subscriber.receive(PATIENCE)).lines)
    assert max(lines, key=lambda line: line.intensity).position == pytest.approx(546.074, abs=0.05)


BENT_SWEEP = """\
import time
import numpy as np

class Adc:
    unit = "V"
    def read(self):
        time.sleep(0.05)
        volts = np.linspace(0, 4, 6000)
        mhz = 1500 * (volts + 0.035 * volts**2) + np.random.normal(0, 15)
        modes = [height / (1 + (100 * np.sin(np.pi * (mhz - at) / 1500)) ** 2) for at, height in [(300, 1), (738, 0.5)]]
        return volts, SIGN * (sum(modes) + np.random.normal(0.05, 0.005, volts.size))
"""


@pytest.mark.parametrize("invert", [False, True])
def test_a_bent_sweep_in_volts_gives_the_two_modes_in_megahertz_with_no_calibration(invert, tmp_path):
    (tmp_path / "adc.py").write_text(BENT_SWEEP + f"SIGN = {-1 if invert else 1}\nnp.random.seed(1)\n")
    config = uncalibrated_config(tmp_path, {"driver": "adc:Adc", "fsr": 1500.0, "invert": invert})
    with ChildDaemon(config) as daemon, Subscriber(daemon.publish, since="start") as subscriber:
        results = [subscriber.receive(PATIENCE) for _ in range(10)]
    for result in results:
        assert (result.unit, len(result.lines)) == ("MHz", 2)
        weak, strong = sorted(result.lines, key=lambda line: line.intensity)
        assert (weak.position - strong.position) % 1500 == pytest.approx(438, abs=1.0)
        assert weak.intensity / strong.intensity == pytest.approx(0.5, rel=0.03)
