"""`linestream convert`: shows what the reader makes of a file."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from linestream.cli.options import scan_file, with_read_options
from linestream.cli.refusal import refusing
from linestream.output.messages import complain
from linestream.output.progress import ProgressLine

if TYPE_CHECKING:
    from linestream.drivers.formats import ReadOptions


@click.command(short_help="Print a scan file as plain CSV.")
@click.argument("file", type=scan_file)
@click.option("--full", is_flag=True, help="Also print the errors, the clipping level and the medium.")
@with_read_options
def convert(file: Path, full: bool, read_options: "ReadOptions") -> None:
    """Print a scan file or an instrument's export as plain CSV: the axis, then each scan, in linear units."""
    from linestream.drivers.formats import ScanFileError, read_scans
    from linestream.output.scan_table import print_scans

    with refusing(ScanFileError), ProgressLine("converting"):
        content = read_scans(file, read_options)
        loses_errors = not full and any(scan.sigma is not None for scan in content.scans)
        for note in content.notes + ["the errors are printed only with --full"] * loses_errors:
            complain(f"{file}: {note}")
        bare = (replace(scan, sigma=None, saturation=None, medium=None) for scan in content.scans)
        print_scans(content.scans if full else list(bare), content.names)
