"""`linestream convert`: shows what the reader makes of a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linestream.cli.output import write_csv_row
from linestream.cli.reading import print_notes, with_read_options
from linestream.cli.refusal import refusing

if TYPE_CHECKING:
    from linestream.drivers.files import ReadOptions


@with_read_options
def convert(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan file or an instrument's export.")],
    *,
    read_options: "ReadOptions",
) -> None:
    """Print a scan file as plain CSV: the axis, then a column for each scan, in linear units."""
    import numpy as np

    from linestream.drivers.files import ScanFileError, read_scans
    from linestream.drivers.files.table import MOST_NUMBERS

    with refusing(ScanFileError):
        content = read_scans(file, read_options)
        print_notes(file, content.notes)
        scans = content.scans
        axis, columns = scans[0].axis, [scan.values for scan in scans]
        if not all(np.array_equal(scan.axis, axis) for scan in scans):
            axis = np.unique(np.concatenate([scan.axis for scan in scans]))
            if len({scan.unit for scan in scans}) > 1 or axis.size * len(scans) > MOST_NUMBERS:
                raise ScanFileError(
                    f"{file}: the scans' axes differ too much to share a table; pick some with --column"
                )
            print_notes(file, ["the scans have different axes, which were merged; nan fills the gaps"])
            columns = [np.full(axis.size, np.nan) for _ in scans]
            for column, scan in zip(columns, scans, strict=True):
                column[np.searchsorted(axis, scan.axis)] = scan.values
    write_csv_row([f"x ({scans[0].unit})" if scans[0].unit else "x", *content.names])
    for row in np.column_stack([axis, *columns]):
        print(",".join(map(repr, row.tolist())))
