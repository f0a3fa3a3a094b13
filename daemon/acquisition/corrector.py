"""Keeps the dark and the reference in force, and gives each scan those that suit it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from linestream.daemon.config.correction_files import KINDS, CorrectionFiles, CorrectionKind
from linestream.daemon.config.instrument import PACE_KEYS
from linestream.daemon.health import Warnings
from linestream.drivers.scan import Scan, Setting
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.corrections import NO_CORRECTIONS, Corrections, is_same_axis
from linestream.processing.errors import CorrectionError
from linestream.solver.calibration.schema import Detector

log = logging.getLogger(__name__)


class Taken(NamedTuple):
    """An order took this dark or reference. It holds while the config's file has the digest that it `replaces`."""

    scan: Scan
    replaces: str = ""


class Corrector:
    """Only the acquisition's thread calls the methods.

    Attributes:
        changed_settings: those that differ from the config's, which the config's files were taken with.
    """

    def __init__(self, files: CorrectionFiles, calibration: Callable[[], CalibrationFile], warnings: Warnings) -> None:
        self.files, self._calibration, self._warnings = files, calibration, warnings
        self._made: dict[tuple[object, ...], Corrections | str] = {}
        self.taken: Mapping[CorrectionKind, Taken] = {}
        self.changed_settings: set[str] = set()

    @property
    def detector(self) -> Detector:
        return self._calibration().content.detector

    def use(self, files: CorrectionFiles, taken: Mapping[CorrectionKind, Taken]) -> None:
        """Put these in force. What was taken gives way to a file that has been named or edited since."""
        kept = {kind: each for kind, each in taken.items() if each.replaces == files.digest(kind)}
        for kind in taken.keys() - kept.keys():
            log.info("[correction] has been edited, so the %s that was taken is forgotten", kind)
        self.files, self.taken, self._made = files, kept, {}
        for kind in KINDS:
            self._warnings.clear(kind)

    def take(self, kind: CorrectionKind, scan: Scan | None) -> None:
        """Put a mean of scans in force, or with None forget it. Raises CorrectionError, and then changes nothing."""
        taken = {name: each for name, each in self.taken.items() if name != kind}
        if scan is not None:
            dark, _ = self._suited("dark", scan)
            self.files.combine({"dark": dark, kind: scan} if dark else {kind: scan}, self._calibration())
            taken[kind] = Taken(scan, self.files.digest(kind))
        self.use(self.files, taken)

    def time_of(self, kind: CorrectionKind) -> float | None:
        """Return the Unix time at which the one in force was taken, or read from its file. Any thread may ask."""
        taken = self.taken.get(kind)
        scan = taken.scan if taken else self.files.scans.get(kind)
        return scan.time if scan else None

    def apply_to(self, scan: Scan) -> tuple[Scan, Corrections]:
        """Return the corrections that suit a scan. If any is left out, the scan is flagged and the status warns."""
        (dark, dark_problem), (reference, problem) = (self._suited(kind, scan) for kind in KINDS)
        if reference and dark_problem:
            reference, problem = None, "the reference is not applied, since the dark that goes with it is not"
        elif not (reference or problem) and (self.files.absorbance or self.files.source):
            problem = "[correction] needs a reference; take one with linestream ctl reference"
        corrections = self._combined(dark, reference)
        if isinstance(corrections, str):
            problem, corrections = f"the reference is not applied: {corrections}", self._combined(dark, None)
        self._warnings.show("dark", dark_problem)
        self._warnings.show("reference", problem)
        flagged = replace(scan, flags=(*scan.flags, "uncorrected")) if dark_problem or problem else scan
        return flagged, NO_CORRECTIONS if isinstance(corrections, str) else corrections

    def _suited(self, kind: CorrectionKind, scan: Scan) -> tuple[Scan | None, str]:
        """Return the one in force if it suits the scan, or else why it does not."""
        if taken := self.taken.get(kind):
            own, differing = taken.scan, differing_settings(taken.scan.settings, scan.settings)
        elif stated := self.files.scans.get(kind):
            shared = stated.settings.keys() & scan.settings.keys()
            own, differing = stated, differing_settings(stated.settings, scan.settings) & shared
            differing |= self.changed_settings
        else:
            return None, ""
        if not differing and is_same_axis(own.axis, scan.axis):
            return own, ""
        cause = f"with another {' and '.join(sorted(differing))}" if differing else "on another axis"
        return None, f"the {kind} was taken {cause} and is not applied; take a new one"

    def _combined(self, dark: Scan | None, reference: Scan | None) -> Corrections | str:
        """The same object serves from scan to scan, since it caches. A text says why there is none."""
        if dark is None and reference is None:
            return NO_CORRECTIONS
        calibration = self._calibration()
        if (key := (calibration.digest, dark, reference)) not in self._made:
            self._made = {old: made for old, made in self._made.items() if old[0] == calibration.digest}
            scans = {kind: scan for kind, scan in zip(KINDS, (dark, reference), strict=True) if scan}
            try:
                self._made[key] = self.files.combine(scans, calibration)
            except CorrectionError as error:
                self._made[key] = str(error)
        return self._made[key]


def differing_settings(first: Mapping[str, Setting], second: Mapping[str, Setting]) -> set[str]:
    """Return the names of the settings that differ, and that may change the values of a scan."""
    return {key for key in {*first, *second} - PACE_KEYS if first.get(key) != second.get(key)}
