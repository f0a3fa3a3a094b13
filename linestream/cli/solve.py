"""`linestream solve`: runs the daemon's solver on files."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from linestream.cli import options
from linestream.cli.refusal import BAD_INPUT, refusing
from linestream.output.messages import Remarks
from linestream.output.plots.figure import check_destination
from linestream.output.progress import ProgressLine
from linestream.output.results import DAEMON_COLUMNS, SAVED_SCAN_COLUMNS, Format, ResultPrinter
from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from linestream.drivers.formats import ReadOptions


@click.command(short_help="Find the lines in scan files.")
@click.argument("files", nargs=-1, required=True, type=options.scan_file, metavar="FILE...")
@click.option("--calibration", "-c", type=Path, metavar="TOML", help="Without it, the scans calibrate themselves.")
@click.option("--config", type=Path, metavar="TOML", help="Take its calibration, corrections, names and watches.")
@options.format_option()
@options.events_option
@click.option("--plot", type=Path, metavar="FILE", help="Draw each scan, as .png, .svg or .pdf; several are numbered.")
@options.log_option
@click.option(
    "--dark", multiple=True, type=Path, metavar="FILE", help="Subtract the mean of these scans without light."
)
@click.option("--reference", multiple=True, type=Path, metavar="FILE", help="Divide by these scans without the sample.")
@click.option("--reference-source", metavar="2900K|FILE", help="Then multiply by the true spectrum of their source.")
@click.option("--absorbance", is_flag=True, help="Solve -log10 of that ratio.")
@click.option("--absorption", is_flag=True, help="The lines are dips.")
@options.fsr_option
@options.sidebands_option
@click.option("--method", type=click.Choice(["refine", "paper"]), help="Overrides the calibration's [solver] method.")
@options.memory_option
@options.jobs_option
@options.scheduler_option
@options.with_read_options
def solve(
    files: Sequence[Path],
    config: Path | None,
    form: Format,
    events: bool,
    plot: Path | None,
    log: bool,
    dark: Sequence[Path],
    reference: Sequence[Path],
    memory: int,
    jobs: int,
    scheduler: str | None,
    read_options: "ReadOptions",
    **given: Any,
) -> None:
    """Find the lines in scan files or instruments' exports: one result for each scan, in order, as one series.

    A bad file is reported and passed over, and makes the exit status 2.
    """
    from linestream.api.settings import SolveSettings
    from linestream.batch.engine import solve_scans
    from linestream.batch.files import FileBatch
    from linestream.batch.opening import open_workers
    from linestream.batch.report import BatchReport, PlotRequest
    from linestream.drivers.formats import ScanFileError
    from linestream.processing.scan_solver import ScanSolver
    from linestream.solver.calibration.schema import CalibrationError

    remarks = Remarks()
    with refusing(CalibrationError, RequestError, ScanFileError), ProgressLine("reading") as progress:
        settings = SolveSettings(dark=dark or None, reference=reference or None, **given).with_config(config)
        if events and not settings.analysis.watching.alarms:
            raise RequestError("--events needs a --config that has an [[alarm]]")
        if plot:
            check_destination(plot)
        batch = FileBatch(files, read_options, remarks, progress)
        calibration, corrections = settings.resolve(batch)
        with open_workers(jobs, scheduler) as workers:
            printer = ResultPrinter(form, ("file", "scan"), (*DAEMON_COLUMNS, *SAVED_SCAN_COLUMNS), events)
            picture = PlotRequest(plot, log, len(files) > 1) if plot else None
            report = BatchReport(printer, settings.analysis, picture, remarks)
            for origin, solved in solve_scans(
                batch.scans(corrections, workers), ScanSolver(calibration, memory), workers
            ):
                report.add(origin, solved)
                progress.advance(1 / origin.count)
    report.finish()
    if remarks.failures:
        sys.exit(BAD_INPUT)
