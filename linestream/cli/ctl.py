"""`linestream ctl`: gives a running daemon an order."""

import json
import os
import signal
from collections.abc import Sequence
from typing import Any

import click

from linestream.cli.target import find_target, key_options, reporting_failures

_ANSWER_SECONDS = 5.0
_QUERY_SECONDS = 10.0
_QUERIES = "describe", "health", "status", "get", "pause", "resume"
_AVERAGING = "dark", "reference"
# These commands wait for the instrument.
_WAIT_SECONDS = {"set": 10.0, "reload": 60.0} | dict.fromkeys((*_AVERAGING, "scan"), 120.0)


@click.command(short_help="Change settings, pause, take a dark or reload.")
@click.argument("command", type=click.Choice([*_QUERIES, *_WAIT_SECONDS]), metavar="COMMAND")
@click.argument("values", nargs=-1, metavar="[KEY=VALUE]...")
@click.option("--daemon", "-d", metavar="DAEMON", help="Its control address or config [default: tcp://127.0.0.1:5557]")
@click.option(
    "--timeout",
    type=click.FloatRange(0.1, 86_400),
    metavar="SECONDS",
    help="How long to wait [default: dark, reference, scan 120; reload 60; else 10]",
)
@click.option("--pid", type=click.IntRange(2), metavar="N", help="For reload without a control socket: its process.")
@key_options
def ctl(
    command: str, values: Sequence[str], daemon: str | None, timeout: float | None, pid: int | None, **keys: Any
) -> None:
    """Ask a daemon something or change it, and print its answer as JSON.

    COMMAND is describe, health, status, get, set, pause, resume, dark, reference, reload or scan.
    `set` takes the settings as KEY=VALUE. `dark` and `reference` take scans=N, where 0 forgets the present one.
    """
    from linestream.client.request import ask, order
    from linestream.protocol.keys import client_keys

    with reporting_failures():
        given = dict(map(_key_and_value, values))
        if command != "set" and (stray := given.keys() - ({"scans"} if command in _AVERAGING else set())):
            raise ValueError(f"{command} takes no {min(stray)}=; see linestream ctl --help")
        target = find_target(daemon, **keys)
        if target.control is None and command == "reload" and pid:
            os.kill(pid, signal.SIGHUP)
            return
        if target.control is None:
            raise ValueError(f"{daemon}: stream.control: is not set, so this daemon takes no orders")
        if command == "set" and not given:
            raise ValueError("set needs KEY=VALUE; `linestream ctl get` shows the keys")
        request = {"command": command} | ({"settings": given} if command == "set" else given)
        curve = client_keys(target.key, target.daemon_key)
        if command in _WAIT_SECONDS:
            answer = order(target.control, request, timeout or _WAIT_SECONDS[command], _ANSWER_SECONDS, curve)
        else:
            answer = ask(target.control, request, timeout or _QUERY_SECONDS, curve)
        print(json.dumps(answer, indent=2))


def _key_and_value(text: str) -> tuple[str, object]:
    """Numbers, true and false are what they look like. All else is text."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        hint = "; name the daemon with --daemon" * (text.endswith(".toml") or "://" in text)
        raise ValueError(f"{text!r} is not of the form KEY=VALUE{hint}")
    if value in ("true", "false"):
        return key, value == "true"
    try:
        number = float(value)
    except ValueError:
        return key, value
    return key, int(value) if value.lstrip("+-").isdecimal() and abs(number) < 2**53 else number
