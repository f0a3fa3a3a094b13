import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from linestream.daemon.host.notify import Notifier
from linestream.demo.child_daemon import ChildError

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


@pytest.fixture
def deployment(cli, tmp_path):
    assert cli("init", "--systemd", tmp_path / "files").exit_code == 0
    return tmp_path / "files"


def output_of(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=120).stdout


@needs_systemd
@pytest.mark.parametrize("name", ["linestream@.service", "linestream-mqtt@.service"])
def test_the_unit_is_valid_and_hardened(deployment, name):
    unit = deployment / name
    assert output_of("systemd-analyze", "verify", unit) == ""
    assert (
        float(re.search(r"level for \S+ ([\d.]+)", output_of("systemd-analyze", "security", "--offline=true", unit))[1])
        <= 2.5
    )


def test_the_install_script_refuses_a_folder_without_wheels(deployment):
    assert "must hold exactly one linestream wheel" in output_of(deployment / "install.sh", "--wheels", deployment)
    assert {"70-linestream.rules", "linestream.sysusers", "examples"} <= {path.name for path in deployment.iterdir()}


def test_the_install_script_picks_the_wheel_of_a_32_bit_python_on_a_64_bit_kernel(deployment, monkeypatch):
    for name, answer in ("uname", "aarch64"), ("python3", "32"):
        (deployment / name).write_text(f"#!/bin/sh\necho {answer}\n")
        (deployment / name).chmod(0o755)
    for machine in "armv7l", "x86_64":
        (deployment / f"linestream-1-cp311-abi3-linux_{machine}.whl").touch()
    # Once the script has its wheel, it must install nothing, so it is told that it does not run as root.
    (deployment / "id").symlink_to("python3")
    monkeypatch.setenv("PATH", f"{deployment}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("PYTHON", raising=False)
    assert "run it as root" in output_of(deployment / "install.sh", "--wheels", deployment)
    (deployment / "linestream-1-cp311-abi3-linux_armv7l.whl").rename(deployment / "linestream-1-linux_aarch64.whl")
    assert "one linestream wheel for armv7l" in output_of(deployment / "install.sh", "--wheels", deployment)


@pytest.mark.parametrize("has_control", [True, False])
def test_the_units_reload_works_and_fails_for_a_bad_config(deployment, bench, monkeypatch, has_control):
    stream = {"publish": "ipc://publish"} | ({"control": "ipc://control"} if has_control else {})
    daemon = bench.start(stream=stream)
    command = re.search(r"ExecReload=(.*)", (deployment / "linestream@.service").read_text())[1]
    command = command.replace("/etc/linestream/%i.toml", str(bench.config)).replace("$MAINPID", str(daemon.process.pid))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    subscriber = bench.subscribe()
    subscriber.receive(60)
    bench.reconfigure(instrument={"driver": "scripted", "exposure": 0.02})
    assert subprocess.call(shlex.split(command), timeout=120) == 0
    bench.result_when(subscriber, lambda result: result.settings["exposure"] == 0.02)
    if has_control:
        bench.reconfigure(pipeline={"overload": "panic"})
        assert subprocess.call(shlex.split(command), timeout=120) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs abstract sockets")
def test_an_abstract_notify_socket_is_reached(monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + manager.getsockname()[1:].decode())
        Notifier().send(READY=1)
        assert manager.recv(100) == b"READY=1"


def is_fed(daemon, seconds):
    """Whether the watchdog is fed from now on, within this time."""
    try:
        while True:
            daemon.notification("WATCHDOG", timeout=0)
    except ChildError:
        try:
            return bool(daemon.notification("WATCHDOG", seconds))
        except ChildError:
            return False


def test_the_watchdog_starves_for_a_stuck_thread_only_and_control_answers_throughout(bench):
    bench.script("absent")
    daemon = bench.start()
    assert bench.status_when(lambda status: "instrument" in status["warnings"])["state"] == "connecting"
    assert is_fed(daemon, 60)
    bench.script("light")
    bench.published(1)

    bench.script("hang")
    bench.until(lambda: "deadline" in daemon.notification("STATUS", 60)["STATUS"])
    assert not is_fed(daemon, 0.5)
    assert "stuck" in bench.ask("health")["warnings"]
    assert bench.refusal("set", settings={"exposure": 5}, wait=0.1)[0] == "timeout"
    bench.script("light")
    assert is_fed(daemon, 60)
    assert bench.ask("get") == {"exposure": 0.01}

    # An exposure longer than the 2.6 s after which the hang was called stuck. A reload or SIGTERM cuts it short.
    bench.ask("set", settings={"exposure": 1000})
    began = bench.ask("status")["uptime"]
    assert not bench.status_when(lambda status: status["uptime"] > began + 3)["warnings"]
    assert is_fed(daemon, 60)
    bench.reconfigure(instrument={"driver": "scripted", "exposure": 500})
    bench.ask("reload")
    bench.status_when(lambda status: (status["state"], status["settings"]) == ("running", {"exposure": 500}))
    assert daemon.stop() == 0
    assert (bench.folder / "calls").read_text().endswith("close\n")


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("setpriv"), reason="needs root and setpriv, to change user")
def test_an_unprivileged_user_runs_it_from_a_read_only_install(bench):
    # The user may read all, since Python itself may live in root's home, but write only where anybody may.
    nobody = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")
    nobody += (
        "--inh-caps=+dac_read_search",
        "--ambient-caps=+dac_read_search",
        sys.executable,
        "-P",
        "-m",
        "linestream",
    )
    home = Path(bench.stack.enter_context(tempfile.TemporaryDirectory()))
    subprocess.run(["chown", "-R", "65534", home], check=True)
    calibration = '[response]\nshape = "gaussian"\nfwhm = 1.0'
    bench.configure({"driver": "sim", "scene": "doublet"}, calibration, journal={"directory": str(home / "state")})
    daemon = bench.launch({"CACHE_DIRECTORY": str(home), "HOME": "/nonexistent"}, command=nobody)
    assert not bench.published(1)["warnings"]
    assert daemon.stop() == 0
    assert {path.stat().st_uid for path in (*(home / "state").iterdir(), home / "factors")} == {65534}

    _, slave = (bench.stack.enter_context(os.fdopen(end)) for end in os.openpty())
    bench.reconfigure(
        instrument={"driver": "ocean-sts", "port": os.ttyname(slave.fileno())}, journal={"directory": "/usr/state"}
    )
    complaints = output_of(*nobody, "check", bench.config)
    assert "may not write to /usr" in complaints
    assert f"may not open {os.ttyname(slave.fileno())}" in complaints
