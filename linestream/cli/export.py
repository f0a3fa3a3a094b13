"""`linestream export`: prints what a journal holds."""

import math
import re
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from linestream.cli.options import events_option, format_option, jobs_option, memory_option, scheduler_option
from linestream.cli.refusal import BAD_INPUT, refusing
from linestream.client.wide import RESULT_LABELS
from linestream.output.messages import complain
from linestream.output.progress import ProgressLine
from linestream.output.results import SAVED_SCAN_COLUMNS, Format, ResultPrinter
from linestream.processing.errors import RequestError

if TYPE_CHECKING:
    from linestream.batch.journals import Exported
    from linestream.tracking.config import AnalysisConfig

_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_TIME_FORMS = "2026-03-01T14:00 (local, or with Z or an offset), Unix seconds, or an age such as 30m, 12h or 7d"


@click.command(short_help="Print the results in a journal.")
@click.argument("directory", type=Path, metavar="JOURNAL")
@format_option(Format.jsonl)
@click.option("--since", metavar="TIME", help=f"From this time on: {_TIME_FORMS}.")
@click.option("--until", metavar="TIME", help="Before this time.")
@events_option
@click.option("--scans", type=Path, metavar="DIRECTORY", help="Also save each result's raw scan there, as a CSV file.")
@click.option("--show-calibration", metavar="DIGEST", help="Print a calibration that was used, in place of results.")
@click.option("--calibration", "-c", type=Path, metavar="TOML", help="Solve the recorded scans again.")
@click.option("--config", type=Path, metavar="TOML", help="Solve them again, with its names, watches and alarms.")
@memory_option
@jobs_option
@scheduler_option
def export(
    directory: Path,
    form: Format,
    since: str | None,
    until: str | None,
    events: bool,
    scans: Path | None,
    show_calibration: str | None,
    calibration: Path | None,
    config: Path | None,
    memory: int,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Print recorded results, in the order of publishing. The daemon may be running or not.

    JOURNAL is the journal's directory or file, or the daemon's config.

    All that can be read is printed. Each gap is named on standard error, and damage gives the exit status 2.
    """
    from linestream.batch.journals import Export
    from linestream.batch.opening import open_workers
    from linestream.daemon.config.loading import load_analysis, load_journal_directory
    from linestream.journal.model import JournalError
    from linestream.journal.reader import JournalReader
    from linestream.processing.calibration_file import read_calibration_file

    with refusing(JournalError, ValueError), ExitStack() as stack:
        analysis, configured = load_analysis(config) if config else (None, None)
        calibration = calibration or configured
        if config and not calibration:
            raise RequestError(f"{config}: names no calibration, so give --calibration too")
        for flag, is_given in ("--scheduler", scheduler is not None), ("--jobs", jobs != 1), ("--memory", memory):
            if is_given and not calibration:
                raise RequestError(f"{flag} applies only with --calibration, since nothing else is solved")
        journal = load_journal_directory(directory) if directory.suffix == ".toml" else directory
        reader = stack.enter_context(JournalReader(journal))
        if show_calibration:
            print(reader.calibration(show_calibration), end="")
            return
        job = Export(directory)
        records = job.records(reader.items(_time("--since", since, -math.inf), _time("--until", until, math.inf)))
        results: Iterable[Exported] = ((record, record.result()) for record in records)
        if calibration:
            chosen, workers = read_calibration_file(calibration), stack.enter_context(open_workers(jobs, scheduler))
            results = job.solved_again(records, chosen, analysis or _analysis_of(directory), memory, workers)
        if scans:
            results = job.with_saved_scans(results, scans)
        without = () if scans else SAVED_SCAN_COLUMNS
        printer = ResultPrinter(form, RESULT_LABELS[:4] if events else RESULT_LABELS, without, events)
        with ProgressLine("exporting") as progress:
            printer.print_all(progress.counting(result for _, result in results))
        if not job.count:
            complain(f"{directory}: holds no results" + " in that time" * bool(since or until))
    if job.is_damaged:
        sys.exit(BAD_INPUT)


def _analysis_of(path: Path) -> "AnalysisConfig":
    """Return the names, watches and alarms of the config by which the journal was named, if it was."""
    from linestream.daemon.config.loading import load_analysis
    from linestream.tracking.config import AnalysisConfig

    try:
        return load_analysis(path)[0] if path.suffix == ".toml" else AnalysisConfig()
    except ValueError as error:
        complain(f"{error}; so its names, watches and alarms are left out")
        return AnalysisConfig()


def _time(option: str, text: str | None, default: float) -> float:
    """Return the Unix seconds that an option states."""
    if text is None:
        return default
    if age := re.fullmatch(r"(\d+\.?\d*)([smhd])", text):
        return time.time() - float(age[1]) * _SECONDS_IN[age[2]]
    # Eight digits are a date, and four would be a year.
    if re.fullmatch(r"0|\d{9,11}(\.\d*)?", text):
        return float(text)
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{option}: {text!r} is not a time; give {_TIME_FORMS}") from None
