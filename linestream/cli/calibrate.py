"""`linestream calibrate`: measures the instrument from lamp scans and writes its calibration file."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from linestream.base.errors import errors_at
from linestream.base.text import printable
from linestream.cli.options import fsr_option, log_option, scan_file, sidebands_option, with_read_options
from linestream.cli.refusal import refusing
from linestream.output.messages import complain, file_names, print_notes
from linestream.output.progress import ProgressLine
from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from linestream.drivers.formats import ReadOptions
    from linestream.drivers.scan import Scan

MAX_SAMPLES = 20_000_000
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
    from linestream.drivers.formats import ScanFileError
    from linestream.output.calibration_report import report
    from linestream.output.plots.calibration import draw_findings
    from linestream.output.plots.figure import check_destination, save
    from linestream.processing import calibrating
    from linestream.solver.calibrate.scans.exposures import LampError

    with refusing(RequestError, ScanFileError), ProgressLine("calibrating"):
        request = calibrating.parse_request(**options)
        _check_outputs([output, plot], [*files, *dark, options["lines"]])
        if plot:
            check_destination(plot)
        scans, darks = _read(files, read_options), _read(dark, read_options)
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


def _read(files: Sequence[Path], options: "ReadOptions") -> list["Scan"]:
    from linestream.drivers.formats import read_scans

    scans: list[Scan] = []
    for file in files:
        content = read_scans(file, options)
        print_notes(file, content.notes)
        scans += content.scans
        if sum(scan.values.size for scan in scans) > MAX_SAMPLES:
            raise RequestError(f"{file}: over the limit of {MAX_SAMPLES:,} samples in all; give fewer scans")
    return scans


def _write(path: Path, text: str) -> None:
    """Replace the file in one step, since a running daemon may reload it at any moment."""
    from linestream.base.files import write_atomically

    try:
        write_atomically(path, text)
    except OSError as error:
        raise RequestError(f"{path}: {error.strerror}") from None
