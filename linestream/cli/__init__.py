"""The command line. Each command imports its heavy dependencies when it runs, which keeps `--help` quick."""

import os

import typer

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
from linestream.cli.run import run
from linestream.cli.simulate import simulate
from linestream.cli.solve import solve
from linestream.cli.status import status
from linestream.cli.view import view

app = typer.Typer(
    help="Turn spectrometer scans into spectral lines, and stream them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(solve)
app.command()(calibrate)
app.command()(convert)
app.command()(simulate)
app.command()(init)
app.command()(check)
app.command()(record)
app.command()(run)
app.command()(listen)
app.command()(view)
app.command()(status)
app.command()(ctl)
app.command()(export)
app.command()(keygen)


def main() -> None:
    # Threads slow the small matrices here many times over. This must precede NumPy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    app(prog_name="linestream")
