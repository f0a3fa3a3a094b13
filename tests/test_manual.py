"""The manual's links lead somewhere, and its examples run as a reader would run them."""

import csv
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

import h5py
import numpy as np
import pytest
from paho.mqtt.subscribe import simple

from linestream.cli import app
from linestream.sim_instrument.scenes import make_scene
from linestream.solver.core.report import LINE_FLAGS
from linestream.solver.core.scan.samples import SCAN_FLAGS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
# A block that ends in one of these commands is left running, once it has printed these words.
READY = {"simulate": "Serving", "run": "publishes on", "view": "http://", "bridge": "connected to"}
ENDLESS = re.compile(r"in subscriber:|while True:")
STREAM = '\n[stream]\npublish = "tcp://127.0.0.1:5556"\ncontrol = "tcp://127.0.0.1:5557"\n'
PORTS = {"5556": "publish", "5557": "control", "1883": "broker", "8786": "scheduler"}
# The examples of these pages install software, so their commands are only parsed.
INSTALLING = "install", "recipes/service"
TESTED_ELSEWHERE = {
    "recipes/own-driver": "drivers/test_documentation.py",
    "reference/calibration": "solver/calibrate/test_file.py",
}


def blocks(page, languages="sh|python"):
    """Return the language and the text of each example on a page."""
    return re.findall(rf"^```({languages})\n(.*?)^```", (DOCS / f"{page}.md").read_text(), re.DOTALL | re.MULTILINE)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Reader:
    """Follows pages in one folder. The manual's ports may be taken, so it uses others, all on loopback."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.ports = {name: free_port() for name in PORTS.values()}
        own = {"PATH": SEARCH_PATH, "CACHE_DIRECTORY": str(folder / "cache"), "MPLBACKEND": "agg"}
        self.options = {"cwd": folder, "env": os.environ | own, "text": True, "stdout": subprocess.PIPE}

    def follow(self, page):
        """Run a page's examples in order, and return all that they print. Python examples make one script."""
        printed, script = "", ""
        for language, text in blocks(page):
            if language == "python":
                script += text
            else:
                printed += self.python(script) + self.shell(text)
                script = ""
        return printed + self.python(script)

    def python(self, script):
        command = [sys.executable, "-u", "-c", self.local(script)]
        return self.first_line(command) if ENDLESS.search(script) else self.finish(command) if script else ""

    def shell(self, text):
        first, *others = re.split(r"(?m)^(?=linestream (?:check|run) )", self.local(text))
        printed = self._commands(first)
        for part in others:
            config = self.folder / part.split()[2]
            if "[stream]" not in config.read_text():
                config.write_text(config.read_text() + self.local(STREAM))
            printed += self._commands(part)
        return printed

    def local(self, text):
        address = rf"(127\.0\.0\.1|\*|board):({'|'.join(PORTS)})"
        text = re.sub(address, lambda match: f"127.0.0.1:{self.ports[PORTS[match[2]]]}", text)
        return text.replace("linestream view", "linestream view --listen 127.0.0.1:0")

    def finish(self, command):
        return subprocess.run(command, check=True, **self.options).stdout

    def first_line(self, command):
        with subprocess.Popen(command, **self.options) as process:
            line = process.stdout.readline()
            process.kill()
        assert line
        return line

    def start(self, command, ready):
        shell = ["sh", "-c", f"exec {command}"]
        process = self.stack.enter_context(subprocess.Popen(shell, stderr=subprocess.STDOUT, **self.options))
        self.stack.callback(process.terminate)
        for line in process.stdout:
            if ready in line:
                return line
        pytest.fail(f"{command} ended before it was ready")

    def rows(self, name):
        with (self.folder / name).open() as file:
            return list(csv.DictReader(file))

    def column(self, name, key):
        return np.array([float(row[key]) for row in self.rows(name)])

    def _commands(self, text):
        lasting = re.fullmatch(rf"linestream ({'|'.join(READY)}) .*\n", text)
        return self.start(text, READY[lasting[1]]) if lasting else self.finish(["sh", "-ec", text])


@pytest.fixture
def reader(tmp_path):
    with ExitStack() as stack:
        yield Reader(tmp_path, stack)


@pytest.fixture(scope="module")
def graduate(tmp_path_factory):
    """A reader who has taken the tutorial, and still has its files and its daemon."""
    with ExitStack() as stack:
        reader = Reader(tmp_path_factory.mktemp("tutorial"), stack)
        reader.printed = reader.follow("tutorial")
        yield reader


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_page_is_listed_in_an_index():
    indexes = list(DOCS.rglob("README.md"))
    listed = {index.parent / file for index in indexes for file in re.findall(r"\]\(([^)#]+)", index.read_text())}
    assert set(DOCS.rglob("*.md")) - listed == {DOCS / "README.md"}


def test_every_page_with_an_example_has_a_test():
    tests = Path(__file__).read_text()
    for page in (DOCS / "tutorial.md", *DOCS.glob("recipes/*.md"), *DOCS.glob("reference/*.md")):
        name = str(page.relative_to(DOCS).with_suffix(""))
        assert "```" not in page.read_text() or f'"{name}"' in tests, name
    for page, test in TESTED_ELSEWHERE.items():
        assert page in (ROOT / "tests" / test).read_text()


@pytest.mark.parametrize("page", INSTALLING)
def test_the_commands_that_install_are_well_formed(page):
    script = "".join(text for _, text in blocks(page))
    subprocess.run(["sh", "-n", "-c", script], check=True)
    for name, arguments in re.findall(r"(?m)(?:^|-- )linestream (\w+)(.*)", script):
        app.commands[name].make_context(name, shlex.split(arguments))
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {extra for names in re.findall(r"'\.\[(.*)\]'", script) for extra in names.split(",")} <= set(extras)


def test_the_results_page_names_every_flag():
    text = (DOCS / "reference/results.md").read_text()
    assert [flag for flag in (*SCAN_FLAGS, *LINE_FLAGS) if f"`{flag}`" not in text] == []


def test_the_tutorial_gives_lines_from_an_array_a_file_and_a_daemon(graduate):
    ((_, shown),) = blocks("tutorial", "text")
    assert graduate.printed.startswith(shown)
    assert graduate.column("lines.csv", "position") == pytest.approx([512, 531.5, 546.1, 577, 577.6, 589], abs=0.05)
    assert (graduate.folder / "fit.png").exists()
    assert {"Ar I 696.543", "Ar I 763.511"} <= {row["name"] for row in graduate.rows("recorded.csv")}
    assert "Ar I 763.511" in graduate.printed.splitlines()[-1]


def test_the_readmes_python_runs(graduate):
    examples = blocks("../README", "python")
    assert examples
    for _, script in examples:
        graduate.python(script)


def test_the_python_page_runs(graduate):
    printed = graduate.follow("reference/python")
    assert float(printed.split()[0]) == pytest.approx(512, abs=0.05)
    assert "{'rate': 20.0}" in printed
    assert "Ar I 763.511" in printed
    assert h5py.is_hdf5(graduate.folder / "scans.h5")


def test_the_journal_page_runs(graduate):
    assert "Ar I 763.511" in graduate.follow("reference/journal")
    assert list((graduate.folder / "raw").glob("*.csv"))


def test_the_files_page_shows_what_convert_prints(reader):
    (_, content), (_, session) = blocks("reference/files", "text|console")
    (reader.folder / "lamp.txt").write_text(content)
    command, _, shown = session.removeprefix("$ ").partition("\n")
    assert reader.shell(f"{command} 2>&1") == shown


def test_the_known_lines_of_the_watches_page_are_measured(reader):
    ((_, watches),) = blocks("reference/watches", "toml")
    (reader.folder / "sodium.toml").write_text(f'[instrument]\ndriver = "sim"\nscene = "sodium"\n{watches}')
    (reader.folder / "shape.toml").write_text(make_scene("sodium").calibration)
    reader.shell("linestream record sodium.toml --scans 1 > sodium.csv")
    reader.shell("linestream solve sodium.csv -c shape.toml --config sodium.toml --format wide > watched.csv")
    intensities = [reader.column("watched.csv", f"{name}.intensity")[0] for name in ("D2", "D1")]
    assert intensities[0] / intensities[1] == pytest.approx(2, rel=0.1)


def test_the_subscribers_in_python_and_c_print_what_the_daemon_publishes(graduate):
    (_, build), (_, script) = blocks("recipes/other-languages")
    assert "Ar I 763.511" in graduate.python(script)
    if not Path("/usr/include/msgpack.h").exists():
        pytest.skip("needs libzmq3-dev and libmsgpack-dev")
    shutil.copy(DOCS / "recipes/subscriber.c", graduate.folder)
    graduate.shell(build.replace("cc ", "cc -Wall -Wextra -Werror "))
    sequence, *numbers = map(float, graduate.first_line(["./subscriber", graduate.local("tcp://board:5556")]).split())
    results = map(json.loads, graduate.shell("linestream export journal").splitlines())
    line = next(result for result in results if result["sequence"] == sequence)["lines"][0]
    assert numbers == pytest.approx([line["position"], line["intensity"]], rel=1e-8)


def test_the_view_recipe_serves_a_page(graduate):
    with urlopen(graduate.follow("recipes/view").split()[-1], timeout=60) as page:
        assert b"Freeze" in page.read()


@pytest.mark.skipif(not shutil.which("mosquitto", path=SEARCH_PATH), reason="needs mosquitto")
def test_the_mqtt_recipe_reaches_a_broker(graduate):
    port = graduate.ports["broker"]
    (graduate.folder / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    graduate.start("mosquitto -c broker.conf", "running")
    graduate.follow("recipes/mqtt")
    assert json.loads(simple("linestream/bench/lines", hostname="127.0.0.1", port=port).payload)["lines"]


def test_the_cluster_recipe_solves_on_a_worker(reader, graduate):
    shutil.copy(graduate.folder / "spectrum.csv", reader.folder)
    node = f"env DASK_TEMPORARY_DIRECTORY=. python {shlex.quote(str(ROOT / 'tests/batch/dask_node.py'))} 2>/dev/null"
    address = reader.start(node, "tcp://").strip()
    reader.ports["scheduler"] = address.rpartition(":")[2]
    reader.start(f"{node} {address}", "tcp://")
    reader.follow("recipes/cluster")
    assert len(json.loads((reader.folder / "lines.jsonl").read_text())["lines"]) == 6


def test_the_remote_recipe_admits_its_client(reader):
    assert "546.07" in reader.follow("recipes/remote")


def test_the_calibration_recipe_gives_the_lamps_wavelengths(reader):
    reader.follow("recipes/calibrate")
    positions = reader.column("lines.csv", "position")
    for known in (546.074, 576.960, 579.066, 763.511):
        assert (abs(positions - known) < 0.5).sum() == (abs(positions - known) < 0.05).sum() == 3


def test_the_fabry_perot_recipe_gives_each_mode_once(reader):
    reader.follow("recipes/fabry-perot")
    assert list(reader.column("modes.csv", "scan")) == [1] * 4 + [2] * 4 + [3] * 4


def test_the_absorption_recipe_gives_the_equivalent_widths_of_hot_carbon_monoxide(reader):
    reader.follow("recipes/absorption")
    positions, widths = (reader.column("lines.csv", key) for key in ("position", "intensity"))
    scene = make_scene("hot-co")
    assert scene.clean[abs(scene.axis - 4780) < 60].max() < 0.99
    gaps = np.sort(abs(scene.positions[:, None] - scene.positions))[:, 1]
    apart = (gaps > 1.5) & (abs(scene.positions - 4780) < 68) & (scene.intensities > 0.03)
    assert apart.sum() > 15
    for position, width in zip(scene.positions[apart], scene.intensities[apart], strict=True):
        assert widths[abs(positions - position) < 0.7] == pytest.approx([width], abs=0.01)


def test_the_alarm_recipe_raises_and_clears_its_alarm(reader):
    assert re.findall("alarm dim (raised|cleared)", reader.follow("recipes/alarm")) == ["raised", "cleared"]
    rows = reader.rows("lamp.csv")
    is_dim = [row["settings.exposure"] == "0.005" for row in rows]
    assert [row["alarms"] == "dim" for row in rows] == [False, False, *is_dim[:-2]]
    for row, dimmed in zip(rows, is_dim, strict=True):
        assert float(row["green.intensity"]) == pytest.approx(25 if dimmed else 100, rel=0.05)
        assert float(row["mercury/argon.ratio"]) == pytest.approx(2.5, rel=0.1)
        assert abs(float(row["sodium.intensity"])) < 6 * float(row["sodium.intensity_sigma"])


def test_the_plasma_recipe_gives_the_temperature_and_the_density(reader):
    reader.follow("recipes/plasma")
    for name, truth in (("temperature.value", 1e4), ("beta.lorentz_width", 1.003), ("density.value", 1e22)):
        values, sigmas = (reader.column("plasma.csv", key) for key in (name, f"{name}_sigma"))
        assert np.mean(abs(values - truth) < 2 * sigmas) >= 0.8
        assert sigmas.max() < 0.05 * truth


def test_the_laser_recipe_gives_the_linewidth_and_an_event_for_each_hop(reader):
    raised = re.findall("alarm hopped raised", reader.follow("recipes/laser"))
    keys = "laser.linewidth", "laser.linewidth_sigma", "laser.hops", "sequence"
    widths, sigmas, hops, sweeps = (reader.column("laser.csv", key) for key in keys)
    assert np.mean(abs(widths - 4) < 2 * sigmas) > 0.85
    assert np.median(sigmas) < 0.4
    assert 2 <= np.ptp(hops) <= len(raised)
    assert np.ptp(hops) == pytest.approx(np.ptp(sweeps) / 25, abs=1)
