"""`linestream solve`: the daemon's solver, on files."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linestream.cli.output import Format, FormatOption, ResultPrinter
from linestream.cli.reading import with_read_options
from linestream.cli.refusal import refusing

if TYPE_CHECKING:
    from linestream.drivers.files import ReadOptions


class Method(StrEnum):
    refine = "refine"
    paper = "paper"


@with_read_options
def solve(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Scan files or instruments' exports.")],
    calibration: Annotated[Path, typer.Option("--calibration", "-c", metavar="TOML", help="The calibration file.")],
    form: FormatOption = Format.table,
    method: Annotated[Method | None, typer.Option(help="Overrides the calibration's [solver] method.")] = None,
    *,
    read_options: "ReadOptions",
) -> None:
    """Find the lines in scan files: one result for each scan, in order."""
    from msgspec.structs import replace

    from linestream.drivers.files import ScanFileError, read_scans
    from linestream.solver.calibration import CalibrationError, load_calibration
    from linestream.solver.factor_cache import default_cache_directory
    from linestream.solver.pool import SolverPool

    with refusing(CalibrationError, ScanFileError):
        chosen = load_calibration(calibration)
        if method:
            chosen = replace(chosen, solver=replace(chosen.solver, method=method.value))
        pool = SolverPool(chosen, default_cache_directory())
        printer = ResultPrinter(form, ("file", "scan"))
        for path in files:
            for number, scan in enumerate(read_scans(path, read_options).scans, 1):
                result = pool.solve(scan.axis, scan.values, scan.saturation)
                printer.print({"file": str(path), "scan": number, **result.as_dict()})
