"""`linestream calibrate`: measures the instrument from lamp scans and writes its calibration file."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from linestream.base.errors import errors_at
from linestream.base.files import read_start, write_atomically
from linestream.base.text import printable
from linestream.cli.options import fsr_option, log_option, scan_file, sidebands_option, with_read_options
from linestream.cli.refusal import refusing
from linestream.output.messages import Remarks, complain, file_names
from linestream.output.progress import ProgressLine
from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from linestream.drivers.formats import ReadOptions

_START_BYTES = 1 << 20
_LAMPS = "ar, cd, h, he, hg, kr, ne, xe, or as in hg,ar"


@click.command(short_help="Measure an instrument from lamp scans.")
@click.argument("files", nargs=-1, required=True, type=scan_file, metavar="FILE...")
@click.option("--output", "-o", required=True, type=Path, metavar="TOML", help="The calibration file to write.")
@click.option("--lamp", multiple=True, metavar="GASES", help=f"Also correct the wavelengths: {_LAMPS}.")
@click.option("--lines", type=Path, metavar="FILE", help="Correct them by your own list of lines, as well or instead.")
@click.option("--vacuum", is_flag=True, help="With --lamp: wavelengths in vacuum, not in air.")
@click.option("--wavelengths", metavar="FIRST:LAST", help="With --lamp, for an axis in pixels: its rough range in nm.")
@click.option("--dark", multiple=True, type=Path, metavar="FILE", help="Scans without light, for level and hot pixels.")
@fsr_option
@sidebands_option
@click.option("--saturation", type=float, metavar="LEVEL", help="The level at which samples clip, if it is not found.")
@click.option("--plot", type=Path, metavar="FILE", help="Draw the fit, as .png, .svg or .pdf.")
@log_option
@with_read_options
def calibrate(
    files: Sequence[Path],
    output: Path,
    dark: Sequence[Path],
    plot: Path | None,
    log: bool,
    read_options: "ReadOptions",
    **options: Any,
) -> None:
    """Measure the line shape, its change along the axis and the noise, from scans of one line lamp or of several."""
    from linestream.batch.files import FileBatch
    from linestream.drivers.formats import ScanFileError
    from linestream.output.calibration_report import report
    from linestream.output.plots.calibration import draw_findings
    from linestream.output.plots.figure import check_destination, save
    from linestream.processing import calibrating
    from linestream.solver.calibrate.scans.exposures import LampError

    with refusing(RequestError, ScanFileError), ProgressLine("calibrating") as progress:
        request = calibrating.parse_request(**options)
        _check_outputs([output, plot], [*files, *dark, options["lines"]])
        _check_replaceable(output)
        if plot:
            check_destination(plot)
        batch = FileBatch(files, read_options, Remarks(), progress)
        darks = batch.blanks("dark", dark)
        scans = batch.all_scans(is_corrected=bool(darks))
        with errors_at(file_names(files), LampError, RequestError):
            findings = calibrating.calibrate(scans, darks, *request)
        summary = report(findings)
        origin = printable(f"Measured by linestream from {file_names(files)}.")
        _write(output, findings.calibration.to_toml([origin, *summary]))
        print("\n".join(map(printable, [*summary, f"Wrote {output}"])))
        for warning in findings.warnings:
            complain(f"warning: {warning}")
        if plot:
            save(draw_findings(findings, log), plot)


def _check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise RequestError(f"{path}: named twice, and would be overwritten; choose another name for the output")
        if path.is_dir() or not path.parent.is_dir():
            raise RequestError(f"{path}: {'is a directory' if path.is_dir() else 'its directory does not exist'}")
        taken.add(path.resolve())


def _check_replaceable(path: Path) -> None:
    """Spare a scan, as after `-o *.csv`, and a daemon's config. Even a faulty calibration has a response."""
    with errors_at(path, raised=RequestError):
        start = read_start(path, _START_BYTES) if path.is_file() else b""
    if b"[instrument]" in start or (start and path.suffix != ".toml" and b"[response]" not in start):
        raise RequestError(f"{path}: exists and is no calibration; delete it, or choose another name for the output")


def _write(path: Path, text: str) -> None:
    """Replace the file in one step, since a running daemon may reload it at any moment."""
    try:
        write_atomically(path, text)
    except OSError as error:
        raise RequestError(f"{path}: {error.strerror}") from None
