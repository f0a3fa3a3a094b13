"""An attempt to calibrate runs in a child process, whose libraries and arithmetic stay out of the daemon."""

import pickle
import subprocess
import sys
from collections.abc import Callable
from threading import Thread
from typing import NamedTuple

from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.corrections import Corrections

MAX_SECONDS = 600.0  # generous, for the slowest board


class AttemptRequest(NamedTuple):
    """The child process gets this.

    Attributes:
        base: the calibration in force, which may be UNCALIBRATED.
        scans: in the order of their arrival.
        is_renewal: whether to measure only the response and the noise, from all the scans. Otherwise the child
            calibrates afresh, on the first scan that allows it and those that are like it.
        is_live: whether the source keeps its own pace, so that only some of many unlike scans can be tried.
    """

    base: CalibrationFile
    scans: list[tuple[Scan, Corrections]]
    is_renewal: bool = False
    is_live: bool = False


class AttemptOutcome(NamedTuple):
    """The child process answers with this.

    Attributes:
        text: a better calibration, measured on `used` scans; or else `cause` says why there is none.
        has_lines: False only if the scans were shown to hold no lines.
        examined: the number of leading scans on which another attempt would be of no use.
        examples: one scan of each kind that was tried, as the solver gets it.
    """

    text: str = ""
    used: int = 0
    cause: str = ""
    has_lines: bool = True
    examined: int = 0
    examples: tuple[Scan, ...] = ()


class Attempt(Thread):
    """Starts at once. When it has ended, `answer` is set, and so is `learned` if it succeeded."""

    def __init__(self, request: AttemptRequest, keep: Callable[[str], CalibrationFile]) -> None:
        """`keep` saves the text of a new calibration. It is called in this thread, since the disk may stall."""
        super().__init__(name="calibrate", daemon=True)
        self._request, self._keep = request, keep
        self._child: subprocess.Popen[bytes] | None = None
        self._is_cancelled = False
        self.answer = AttemptOutcome(cause="it was cancelled")
        self.learned: CalibrationFile | None = None
        self.start()

    def run(self) -> None:
        try:
            self.answer = self._ask()
            if self.answer.text and not self._is_cancelled:
                self.learned = self._keep(self.answer.text)
        except (OSError, ValueError, subprocess.TimeoutExpired) as error:
            self.answer = AttemptOutcome(
                cause=f"the calibrating process failed: {error}", examined=len(self._request.scans)
            )

    def cancel(self) -> None:
        self._is_cancelled = True
        if self._child:
            self._child.kill()

    def _ask(self) -> AttemptOutcome:
        command = sys.executable, "-P", "-m", "linestream.daemon.autocal.child"
        # In a group of its own it is spared a Ctrl-C, and can finish for the scans that wait.
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0) as self._child:
            try:
                request = b"" if self._is_cancelled else pickle.dumps(self._request)
                output, _ = self._child.communicate(request, MAX_SECONDS)
            finally:
                self._child.kill()
        if self._child.returncode or not output:
            raise ValueError(f"it ended with status {self._child.returncode}")
        answer: AttemptOutcome = pickle.loads(output)
        return answer
