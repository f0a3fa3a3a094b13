"""`linestream demo`: runs simulator, driver, daemon and subscriber together."""

import os
import signal
import sys
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

import click

from linestream.cli.options import format_option
from linestream.cli.refusal import FAILED, refusing
from linestream.cli.view import require_bokeh
from linestream.output.messages import complain
from linestream.output.results import Format

if TYPE_CHECKING:
    from linestream.demo.child_daemon import ChildDaemon

_SCANS = 12


@click.command(short_help="Run the whole path on a simulated instrument.")
@click.option("--instrument", default="ocean-sts", show_default=True, metavar="DRIVER", help="The driver to run.")
@click.option("--scene", metavar="NAME", help="What the instrument sees.")
@click.option("--scans", type=click.IntRange(1), metavar="N", help=f"How many results to receive [default: {_SCANS}]")
@format_option()
@click.option("--view", is_flag=True, help="Serve the live page too, until Ctrl-C or --scans.")
def demo(instrument: str, scene: str | None, scans: int | None, form: Format, view: bool) -> None:
    """Run a simulated instrument, its real driver, the daemon and a subscriber, and print what arrives."""
    from linestream.client.subscriber import Subscriber
    from linestream.demo.child_daemon import ChildError
    from linestream.demo.child_view import child_view
    from linestream.demo.comparison import show
    from linestream.demo.running import next_result, simulated_daemon

    # Ends the daemon too, by way of the `with` below.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if view:
        with refusing(ValueError):
            require_bokeh()
    try:
        with (
            refusing(ValueError),
            simulated_daemon(instrument, scene) as (simulation, daemon),
            child_view(daemon.publish) if view else nullcontext() as url,
        ):
            print(f"simulator -> {instrument} driver -> solver -> {daemon.publish} -> subscriber", file=sys.stderr)
            if url:
                _open_page(url)
            with Subscriber(daemon.publish, since="start") as subscriber:
                show((next_result(subscriber, daemon) for _ in range(scans or _SCANS)), simulation, form)
            if url and not scans:
                _keep_running(daemon, url)
    except ChildError as error:
        complain(*str(error).splitlines())  # It ends with the child's log.
        sys.exit(FAILED)


def _open_page(url: str) -> None:
    import webbrowser

    print(f"Live view: {url}", file=sys.stderr)
    # Without a desktop, a text browser would take the terminal over.
    if sys.stderr.isatty() and (sys.platform == "darwin" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}):
        webbrowser.open(url)


def _keep_running(daemon: "ChildDaemon", url: str) -> None:
    with suppress(KeyboardInterrupt):
        sys.stdout.flush()
        print(f"The live view goes on at {url} until Ctrl-C.", file=sys.stderr)
        daemon.process.wait()
        if daemon.process.returncode:
            daemon.check_alive()
