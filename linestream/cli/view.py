"""`linestream view`: serves a live page for a running daemon."""

import os
from contextlib import closing
from importlib.util import find_spec
from typing import Any

import click

from linestream.cli.refusal import refusing
from linestream.cli.target import find_target, key_options
from linestream.output.messages import complain

_NICENESS = 5


@click.command(short_help="Serve a live page for a daemon.")
@click.argument("daemon", required=False)
@click.option(
    "--listen", default="127.0.0.1:8556", show_default=True, metavar="HOST:PORT", help="Port 0 is any free one."
)
@click.option("--control", metavar="ADDRESS", help="Its control address, if not the one it announces, as in a tunnel.")
@key_options
def view(daemon: str | None, listen: str, control: str | None, **keys: Any) -> None:
    """Serve a live page of a daemon's scans, lines, trends and health, and print its address.

    DAEMON is its publish address or its config file [default: tcp://127.0.0.1:5556].
    """
    import asyncio

    from linestream.daemon.host.process import Signals
    from linestream.view.link import DaemonLink

    signals = Signals(can_reload=False)
    with refusing(ValueError):
        require_bokeh()
        target = find_target(daemon, **keys)
        link = DaemonLink(target.publish, control, target.key, target.daemon_key)
    with closing(link):
        from linestream.view.follower import Follower
        from linestream.view.server import bind, is_private, serve

        with refusing(ValueError):
            listener, url = bind(listen)
        if not is_private(listener):
            complain("the page has no password and no encryption: anyone who can reach this port can read it")

        def ready() -> None:
            os.nice(_NICENESS)  # On a busy board, the daemon comes first.
            print(url, flush=True)

        asyncio.run(serve(Follower(link), listener, ready, lambda: signals.stop))


def require_bokeh() -> None:
    """Raise ValueError if the live view cannot be served."""
    if find_spec("bokeh") is None:
        raise ValueError("the live view needs Bokeh, which is linestream's extra `view`: pip install bokeh")
