import json
import re
import signal
import socket
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner
from daemon_bench import Bench

from linestream.cli import app
from linestream.demo.child_daemon import ChildDaemon, write_local_config
from linestream.sim_instrument.scenes import make_scene
from linestream.view.server import bind, is_private

COMMAND = [sys.executable, "-m", "linestream"]


def get(url, path, **headers):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def test_demo_shows_the_true_lines_and_serves_the_view_on_loopback_until_interrupted(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "demo", "--view", "--instrument", "sim"], **pipes) as demo:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", next(line for line in demo.stderr if "Ctrl-C" in line))[0]
            while not (frame := json.loads(get(url, "/frame")[1])).get("spectrum"):
                assert demo.poll() is None
            assert (frame["status"]["instrument"], len(frame["spectrum"]["scan"]["curves"])) == ("demo", 7)
            assert get(url, "/", Host="localhost:9")[0] == 200
            assert get(url, "/frame", Host="another-site.example")[0] == 404
            for bad in (
                "frame?low=x",
                "trend?span=7",
                "trend?track=-1",
                "trend?watch=a",
                "trend?" + "watch=&key=&" * 7,
            ):
                assert get(url, f"/{bad}")[0] == 400
            assert json.loads(get(url, "/trend?run=unknown&track=9999&watch=none&key=x")[1])["successor"] is None
        finally:
            demo.send_signal(signal.SIGTERM)
        output, log = demo.communicate(timeout=60)
    assert (demo.returncode, log) == (0, "")
    rows = [row.split() for row in output.splitlines() if "+-" in row]
    assert [float(row[0]) for row in rows] == list(make_scene("seven-lines").positions)
    assert [float(row[1]) for row in rows] == pytest.approx([float(row[0]) for row in rows], abs=0.02)
    with pytest.raises(ConnectionError):
        get(url, "/")


def test_a_key_that_may_only_read_gets_the_curves_and_the_journal(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    for name in ("daemon", "reader"):
        CliRunner().invoke(app, ["keygen", str(tmp_path / name)])
    security = {"key": "daemon.key_secret", "read_only": ["reader.key"]}
    config = write_local_config(tmp_path, {"driver": "sim"}, make_scene("seven-lines").calibration, security=security)
    keys = ["--key", tmp_path / "reader.key_secret", "--daemon-key", tmp_path / "daemon.key"]
    with ChildDaemon(config) as daemon:
        command = [*COMMAND, "view", daemon.publish, "--control", daemon.control, "--listen", "127.0.0.1:0", *keys]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as view:
            try:
                url = view.stdout.readline().strip()
                spectrum = Bench.until(lambda: json.loads(get(url, "/frame")[1]).get("spectrum"))
                assert all(spectrum["scan"]["curves"])
                assert spectrum["has_sigmas"]
                Bench.until(lambda: (trend := json.loads(get(url, "/trend")[1]))["time"] and not trend["is_reading"])
            finally:
                view.terminate()
    assert view.returncode == 0


@pytest.mark.parametrize("arguments", [["view"], ["demo", "--view"]])
def test_missing_bokeh_gets_one_plain_message(arguments):
    program = "import sys; sys.modules['bokeh'] = None; from linestream.cli import main; main()"
    run = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout) == (2, "")
    assert re.fullmatch(r"linestream: the live view needs Bokeh.*extra `view`.*\n", run.stderr)


def test_bad_and_busy_addresses_are_refused():
    with pytest.raises(ValueError, match="'8556' is not HOST:PORT"):
        bind("8556")
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ValueError, match=r"cannot bind.* in use"):
        bind(f"127.0.0.1:{taken.getsockname()[1]}")


def test_only_loopback_counts_as_private():
    bound, url = bind("localhost:0")
    with bound, socket.socket() as on_every_interface:
        assert url == f"http://127.0.0.1:{bound.getsockname()[1]}/"
        assert is_private(bound)
        assert not is_private(on_every_interface)
