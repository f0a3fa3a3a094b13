"""Averages the scans of any driver."""

from dataclasses import replace

import numpy as np

from linestream.daemon.acquisition.corrector import differing_settings
from linestream.drivers.scan import Scan
from linestream.processing.corrections import is_same_axis, readings
from linestream.solver.calibration.schema import Detector


class ScanAverage:
    """Averages scans that are alike. A sample is missing only if all lack it, and clipped if any clipped."""

    def __init__(self, first: Scan, detector: Detector) -> None:
        self._first = self._last = first
        self._detector = detector
        self._sum, self._variance, self._samples, self._axis_shift = np.zeros((4, first.values.size))
        self._clipped = np.full(first.values.shape, -np.inf)
        self._flags: dict[str, None] = {}
        self._receipts: list[str] = []
        self._frames = self.scans = 0
        self.add(first)

    def misfit(self, scan: Scan) -> str:
        """Say why a scan cannot join the average, or return "" if it can."""
        if differing := differing_settings(scan.settings, self._first.settings):
            return f"the {min(differing)} changes"
        if not is_same_axis(scan.axis, self._first.axis):
            return "the axis changes"
        return "" if (scan.sigma is None) == (self._first.sigma is None) else "only some state their errors"

    def add(self, scan: Scan) -> None:
        values, clipped = readings(scan, self._detector)
        present = np.isfinite(values)
        self._sum[present] += values[present]
        self._samples += present
        self._clipped[clipped] = np.maximum(self._clipped, values)[clipped]
        if scan.sigma is not None:
            self._variance[present] += scan.sigma[present] ** 2
        self._axis_shift += scan.axis - self._first.axis
        self._flags |= dict.fromkeys(scan.flags)
        self._receipts += [scan.receipt] * bool(scan.receipt)
        self._last = scan
        self._frames += scan.frames
        self.scans += 1

    def mean(self) -> Scan:
        """The mean has the first scan's file, the time midway, and a line of `receipt` for each scan."""
        first, clipped = self._first, self._clipped > -np.inf
        samples = np.where(self._samples > 0, self._samples, np.nan)
        return replace(
            first,
            axis=first.axis + self._axis_shift / self.scans,
            values=np.where(clipped, self._clipped, self._sum / samples),
            sigma=None if first.sigma is None else np.sqrt(self._variance) / samples,
            saturation=float(self._clipped[clipped].min()) if clipped.any() else first.saturation,
            frames=self._frames,
            time=(first.time + self._last.time) / 2,
            flags=tuple(self._flags),
            receipt="\n".join(self._receipts),
        )
