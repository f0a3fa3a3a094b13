"""`linestream status`: shows how a daemon is doing."""

import json
import sys
from typing import Any

import click

from linestream.base.text import printable
from linestream.cli.refusal import FAILED
from linestream.cli.target import find_target, key_options, reporting_failures


@click.command(short_help="Show how a daemon is doing.")
@click.argument("daemon", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the status map as JSON.")
@click.option("--strict", is_flag=True, help="Exit 1 unless it is running without warnings.")
@click.option("--timeout", type=click.FloatRange(0.1, 3600), default=5, metavar="SECONDS", help="How long to wait.")
@key_options
def status(daemon: str | None, as_json: bool, strict: bool, timeout: float, **keys: Any) -> None:
    """Show a daemon's state, warnings, counters and the time that each stage takes.

    DAEMON is either of its addresses, or its config file [default: ports 5556 and 5557].
    """
    import msgspec

    from linestream.client.status import fetch_status
    from linestream.output.status import describe

    with reporting_failures():
        found = fetch_status(*find_target(daemon, **keys), timeout)
    print(json.dumps(msgspec.to_builtins(found)) if as_json else "\n".join(map(printable, describe(found))))
    if strict and not found.healthy:
        sys.exit(FAILED)
