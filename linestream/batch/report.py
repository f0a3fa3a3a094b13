"""Tracks, prints and draws the results of `linestream solve` as they come."""

from pathlib import Path
from typing import NamedTuple

from linestream.base.text import printable
from linestream.batch.files import Origin
from linestream.output.messages import Remarks, complain
from linestream.output.results import ResultPrinter
from linestream.processing.scan_solver import Solved
from linestream.solver.result import Result
from linestream.tracking.config import AnalysisConfig
from linestream.tracking.tracker import LineTracker

MAX_PLOTS = 200


class PlotRequest(NamedTuple):
    """Says where to draw, whether on a logarithmic scale, and whether several files are solved."""

    path: Path
    log: bool
    is_batch: bool


class BatchReport:
    def __init__(
        self, printer: ResultPrinter, analysis: AnalysisConfig, plot: PlotRequest | None, remarks: Remarks
    ) -> None:
        self._printer, self._plot, self._remarks = printer, plot, remarks
        self._tracker = LineTracker(analysis, self._warn)
        self._warnings: set[str] = set()
        self._solved = 0

    def add(self, origin: Origin, solved: Solved) -> None:
        if solved.failure:
            is_mismatch = "calibration_mismatch" in solved.result.flags
            cause = "the calibration does not suit this axis: " * is_mismatch + solved.failure
            self._remarks.fail(f"{origin.path}: {cause}")
            return
        self._solved += 1
        for note in solved.notes(is_first=origin.number == 1):
            self._remarks.note(origin.path, note)
        tracked = solved.track(self._tracker)
        labels = {"file": str(origin.path), "scan": origin.number, "name": origin.name, "unit": solved.unit}
        self._printer.print(labels | tracked.as_dict())
        if self._plot and self._solved <= MAX_PLOTS:
            self._draw(self._plot, origin, solved, tracked.result)

    def finish(self) -> None:
        self._remarks.sum_up()
        if self._plot and self._solved > MAX_PLOTS:
            complain(f"drew only the first {MAX_PLOTS} of {self._solved} scans")

    def _draw(self, plot: PlotRequest, origin: Origin, solved: Solved, result: Result) -> None:
        from linestream.output.plots.figure import save
        from linestream.output.plots.result import draw_result

        is_numbered = plot.is_batch or origin.count > 1
        title = printable(origin.path.name + f", scan {origin.number}" * (origin.count > 1))
        period = solved.calibration.content.response.fsr
        figure = draw_result(solved.shown, result, title, solved.unit, period, plot.log)
        save(figure, plot.path.with_stem(f"{plot.path.stem}-{self._solved:03}") if is_numbered else plot.path)

    def _warn(self, code: str, message: str | None) -> None:
        if message and code not in self._warnings:
            self._warnings.add(code)
            complain(f"warning: {message}")
