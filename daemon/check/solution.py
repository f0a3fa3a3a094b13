"""Solves one scan as the daemon would, and checks the names, the watches and the alarms on it."""

from collections.abc import Iterator, Sequence

import msgspec

from linestream.daemon.check.finding import Finding
from linestream.daemon.config.correction_files import CorrectionFiles
from linestream.daemon.config.loading import Config
from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import UNCALIBRATED, CalibrationFile
from linestream.processing.linearising import linearised
from linestream.processing.scan_solver import ScanSolver, Solved
from linestream.solver.calibration.schema import Calibration
from linestream.solver.result import Result
from linestream.tracking.config import AnalysisConfig
from linestream.tracking.fields import UNMEASURED, Reading, summary_of
from linestream.tracking.tables import Watching, WatchTable
from linestream.tracking.tracked import TrackedLine, TrackedResult
from linestream.tracking.tracker import LineTracker


def check_solution(
    config: Config, scan: Scan, calibration: CalibrationFile, files: CorrectionFiles
) -> Iterator[Finding]:
    raw, scan = scan, linearised(scan)
    span = f"{scan.axis.min():.6g} to {scan.axis.max():.6g} {scan.unit}".strip()
    yield Finding("ok", f"instrument: a scan has {scan.axis.size} samples from {span}")
    if calibration is UNCALIBRATED:
        return
    if (unit := calibration.content.axis.unit) and scan.unit and unit != scan.unit:
        yield Finding("note", f"calibration: its unit is {unit}, but the instrument's is {scan.unit}")
    solver = ScanSolver(calibration)
    if naming := config.analysis.naming:
        try:
            naming.namer(solver.unit(scan), calibration.content.axis.medium)
        except ValueError as error:
            naming = None
            yield Finding("problem", f"names: {error}")
    solved = solver.solve(raw, files.combine(files.scans, calibration))
    result, failure = solved.result, solved.failure
    summary = f"{len(result.lines)} lines, reduced chi2 {result.reduced_chi2:.2f} {' '.join(result.flags)}".strip()
    if "correction_mismatch" in result.flags:
        yield Finding("problem", f"correction: {failure}")
    elif failure:
        yield Finding("problem", f"calibration: {config.calibration or 'the learned one'}: {failure}")
    elif solved.is_poor(config.pipeline.poor_fit_chi2):
        yield Finding("note", f"calibration: it fits the scan poorly ({summary}); see linestream calibrate")
    else:
        yield Finding("ok", f"solver: {summary}")
    yield from _answers(AnalysisConfig(naming, config.analysis.watching), solved)


def _answers(analysis: AnalysisConfig, solved: Solved) -> Iterator[Finding]:
    watches, alarms = analysis.watching.watches, analysis.watching.alarms
    at_once = Watching(watches, tuple(msgspec.structs.replace(alarm, scans=1) for alarm in alarms))
    warnings: dict[str, str | None] = {}
    tracked = solved.track(LineTracker(AnalysisConfig(analysis.naming, at_once), warnings.__setitem__))
    if tracked.result.axis is None:
        return
    if analysis.naming and tracked.lines:
        yield Finding("note", f"names: {offset}") if (offset := warnings.get("names")) else _names(tracked.lines)
    if problem := warnings.get("widths"):
        yield Finding("problem", f"calibration: {problem}")
    yield from _watches(watches, tracked, solved.calibration.content)
    for alarm in alarms:
        if alarm.name in tracked.alarms:
            yield Finding("note", f"alarm {alarm.name!r}: its condition holds now, so it would be raised")
        else:
            yield Finding("ok", f"alarm {alarm.name!r}: its condition does not hold now")


def _names(lines: Sequence[TrackedLine]) -> Finding:
    summary = f"names: {sum(line.name is not None for line in lines)} of {len(lines)} lines have one"
    if max(lines, key=lambda line: line.intensity).name is None:
        return Finding("note", f"{summary}. The strongest has none: is its species listed, and the axis calibrated?")
    return Finding("ok", summary)


def _watches(watches: Sequence[WatchTable], tracked: TrackedResult, calibration: Calibration) -> Iterator[Finding]:
    result = tracked.result
    assert result.axis is not None
    for watch in watches:
        subject, reading = f"watch {watch.name!r}", tracked.watched[watch.name]
        if UNMEASURED in reading["flags"] and calibration.solver.method == "paper":
            yield Finding("note", f'{subject}: with method = "paper" it has a value only while its line is found')
        elif UNMEASURED in reading["flags"] and watch.kind in ("line", "laser"):
            span = f"{result.axis.min():.6g} to {result.axis.max():.6g}"
            yield Finding("problem", f"{subject}: the scan has no usable samples there; its axis runs from {span}")
        elif caveat := _caveat(watch, reading, result):
            yield Finding("note", f"{subject}: {summary_of(reading)}; {caveat}")
        else:
            yield Finding("ok", f"{subject}: {summary_of(reading)}")


def _caveat(watch: WatchTable, reading: Reading, result: Result) -> str | None:
    if "shared" in reading["flags"]:
        return "one line answers two watches, since the scan does not resolve them"
    if watch.formula and reading["value"] is None:
        return "it has no value in this scan: a line is missing, the instrument states no exposure, or it is undefined"
    if (position := watch.position) is None or reading["found"]:
        return None
    if "blended" in reading["flags"] and not watch.known and result.lines:
        nearest = min((line.position for line in result.lines), key=lambda at: abs(at - position))
        return f"the nearest line is at {nearest:.7g}. If that is meant, correct the position or raise the tolerance"
    return "no line is within its tolerance now, so it does not hold the axis" if watch.hold_axis else None
