"""The command line. Each command imports its heavy dependencies when it runs, which keeps `--help` quick."""

import os

import typer

from linestream.cli.convert import convert
from linestream.cli.solve import solve

app = typer.Typer(
    help="Turn spectrometer scans into spectral lines, and stream them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(solve)
app.command()(convert)


def main() -> None:
    # Threads slow the small matrices here many times over. This must precede NumPy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    app(prog_name="linestream")
