"""The command line. Each command imports its heavy dependencies when it runs, which keeps `--help` quick."""

import atexit
import gc
import io
import os
import sys
from typing import Any

import click

from linestream.cli.bridge import bridge
from linestream.cli.calibrate import calibrate
from linestream.cli.check import check
from linestream.cli.convert import convert
from linestream.cli.ctl import ctl
from linestream.cli.demo import demo
from linestream.cli.export import export
from linestream.cli.init import init
from linestream.cli.keygen import keygen
from linestream.cli.listen import listen
from linestream.cli.record import record
from linestream.cli.refusal import FAILED, INTERRUPTED
from linestream.cli.run import run
from linestream.cli.simulate import simulate
from linestream.cli.solve import solve
from linestream.cli.status import status
from linestream.cli.view import view
from linestream.output.messages import complain


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        """Keep the order in which a newcomer needs them."""
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[
        *(demo, solve, calibrate, convert, simulate, init, check, record),
        *(run, listen, view, status, ctl, export, keygen, bridge),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(package_name="linestream", message="%(package)s %(version)s", help="Show the release and exit.")
def app() -> None:
    """Turn spectrometer scans into spectral lines, and stream them."""


def main() -> None:
    # Threads slow the small matrices here many times over. This must precede NumPy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if sys.argv[1:2] in (["solve"], ["calibrate"], ["convert"], ["export"]):
        # These make few cycles, and walking the libraries' objects at the start and the exit slows a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: PTH123, SIM115 - the caller has closed it
    if isinstance(sys.stdout, io.TextIOWrapper):  # a unit such as µm must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="linestream")
        finally:
            sys.stdout.flush()
    except OSError as error:
        # A full disk behind standard output, say. A reader that has had enough needs no message.
        if not isinstance(error, BrokenPipeError):
            complain(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
        # Python would try the same output again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(FAILED)
