"""`linestream check`: names what would keep a config from working."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from linestream.base.text import printable
from linestream.cli.options import config_argument
from linestream.cli.refusal import BAD_INPUT, refusing
from linestream.output.messages import complain

if TYPE_CHECKING:
    from linestream.daemon.config.loading import Config
    from linestream.protocol.messages import Status

_ANSWER_SECONDS = 2.0


@click.command(short_help="Name what would keep a config from working.")
@config_argument
@click.option("--instrument/--no-instrument", default=True, help="Also connect, take one scan and solve it [default]")
def check(config: Path, instrument: bool) -> None:
    """Check a config, its calibration, ports, permissions and instrument. Run it as the daemon's user."""
    from linestream.daemon.check.report import findings
    from linestream.daemon.config.loading import ConfigError, load_config

    with refusing(ConfigError):
        loaded = load_config(config)
    problems = 0
    for verdict, text in findings(loaded, instrument, lambda: _running_daemon(loaded)):
        if verdict == "problem":
            problems += 1
            complain(f"{config}: {text}")
        else:
            print(printable(f"{verdict:<5}{text}"), flush=True)
    if problems:
        sys.exit(BAD_INPUT)


def _running_daemon(config: "Config") -> "Status | None":
    from linestream.client.subscriber import Subscriber
    from linestream.protocol.addresses import from_this_machine

    key = config.key_file
    try:
        with Subscriber(from_this_machine(config.stream.publish), key=key, daemon_key=key) as subscriber:
            return subscriber.status(timeout=_ANSWER_SECONDS, instrument=config.name)
    except (TimeoutError, ValueError):
        return None
