"""`linestream convert`: shows what the reader makes of a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linestream.cli.output import write_csv_row
from linestream.cli.reading import with_read_options
from linestream.cli.refusal import refusing

if TYPE_CHECKING:
    from linestream.drivers.files import ReadOptions


@with_read_options
def convert(
    file: Annotated[Path, typer.Argument(help="A scan file or an instrument's export.")],
    *,
    read_options: "ReadOptions",
) -> None:
    """Print a scan file as plain CSV: the axis, then a column for each scan, in linear units."""
    from linestream.drivers.files import ScanFileError, read_scans

    with refusing(ScanFileError):
        content = read_scans(file, read_options)
    write_csv_row(["x", *content.names])
    for row in zip(content.scans[0].axis.tolist(), *(scan.values.tolist() for scan in content.scans), strict=True):
        write_csv_row(row)
