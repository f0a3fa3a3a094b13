"""Does the work of `linestream export`: names a journal's losses, solves its scans again, and saves them."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linestream.batch.workers import Workers
from linestream.drivers.scan import Scan
from linestream.journal.model import Damage, Item, Recorded, is_damage
from linestream.output.messages import complain
from linestream.output.scan_folder import ScanFolder
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.corrections import Corrections
from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from linestream.tracking.config import AnalysisConfig

_NO_SCANS = "these results have no raw scans; set scans = true under [journal] to keep them"
Exported = tuple[Recorded, dict[str, Any]]


class Export:
    """The steps of one export, each of which feeds the next. They raise RequestError once their input has ended."""

    def __init__(self, name: Path) -> None:
        self._name = name
        self.is_damaged = False
        self.count = 0

    def records(self, items: Iterable[Item]) -> Iterator[Recorded]:
        """Yield the results, and name all else on standard error."""
        dropped = 0
        for item in items:
            if isinstance(item, Recorded):
                dropped += item.sequence - item.previous - 1
                self.count += 1
                yield item
            else:
                self.is_damaged |= is_damage(item)
                complain(item if isinstance(item, Damage) else f"{self._name}: {item}")
        if dropped:  # An overload can leave one such gap between every two results, so they are summed.
            complain(f"{self._name}: the daemon dropped {dropped} scans unsolved, between `previous` and `sequence`")

    def solved_again(
        self,
        records: Iterable[Recorded],
        calibration: CalibrationFile,
        analysis: "AnalysisConfig",
        memory: int,
        workers: Workers,
    ) -> Iterator[Exported]:
        """Solve each run as a series of its own, with the dark and the reference that the daemon used."""
        from linestream.batch.engine import solve_scans
        from linestream.processing.scan_solver import ScanSolver
        from linestream.tracking.tracker import LineTracker

        solver, solved_count, first_failure = ScanSolver(calibration, memory), 0, None
        for _, run in groupby(records, lambda record: record.run):
            tracker = LineTracker(analysis)
            if solver.memory:
                solver.memory.forget()
            for record, solved in solve_scans(_with_scans(run), solver, workers):
                solved_count, first_failure = solved_count + 1, first_failure or solved.failure
                changed = {"calibration": calibration.digest, "unit": solved.unit}
                yield record, record.result() | solved.track(tracker).as_dict() | changed
        if self.count and not solved_count:
            raise RequestError(f"{self._name}: {_NO_SCANS}")
        if self.count > solved_count:
            complain(f"{self._name}: left out {self.count - solved_count} results that have no raw scan")
        if first_failure:
            raise RequestError(f"{self._name}: not every scan could be solved with that calibration: {first_failure}")

    def with_saved_scans(self, results: Iterable[Exported], directory: Path) -> Iterator[Exported]:
        """Save each result's raw scan, and add the names of its files."""
        folder, has_scans = ScanFolder(directory), False
        for record, result in results:
            names = folder.save(record)
            has_scans |= bool(names["scan_file"])
            yield record, result | names
        if self.count and not has_scans:
            raise RequestError(f"{self._name}: {_NO_SCANS}")


def _with_scans(records: Iterable[Recorded]) -> Iterator[tuple[Recorded, Scan, Corrections]]:
    return ((record, *raw) for record in records if (raw := record.raw()))
