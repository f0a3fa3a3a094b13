"""Holds the newest result, and works out what it takes to draw its fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linestream.base.arrays import Array
from linestream.processing.corrections import clipping_level
from linestream.processing.scan_solver import Solved
from linestream.protocol.messages import Raised, ResultMessage
from linestream.solver.photometry.photometer import reference_position
from linestream.solver.result import Result

# Curves are worked out in the thread that answers requests. These keep that to tens of milliseconds.
_MAX_EVALUATED = 4_000_000
_MAX_SENT = 300_000
# A curve ends where it is lost in the noise and is also small beside its own peak.
_NOISE_SHARE = 0.3
_PEAK_SHARE = 0.01
_LABELS = ("version", "instrument", "run", "sequence", "time", "unit")


@dataclass(frozen=True, eq=False)
class Published:
    """Nothing is worked out unless somebody asks.

    Attributes:
        body: the encoded `message`.
        result: that of `solved`, after tracking.
        raised: the alarms that stand, by name.
    """

    message: ResultMessage
    body: bytes
    solved: Solved
    result: Result
    raised: dict[str, Raised]

    def scan_message(self) -> dict[str, Any]:
        scan, result = self.solved.shown, self.result
        return {key: getattr(self.message, key) for key in _LABELS} | {
            "axis": scan.axis if result.axis is None else result.axis,
            "values": scan.values,
            "fit": result.fit,
            "continuum": result.continuum,
            "fsr": self.solved.calibration.content.response.fsr,
            "origin": reference_position(result),
        }

    @cached_property
    def drawing(self) -> dict[str, Any]:
        """This is the answer to the request `newest`."""
        saturation = clipping_level(self.solved.shown, self.solved.calibration.content.detector)
        return {
            "result": self.body,
            "scan": self.scan_message(),
            "sigma": self.result.sample_sigmas() if self.result.keeps_fit else None,
            "saturation": float(saturation) if np.isfinite(saturation) else None,
            "curves": line_curves(self.result),
        }


def line_curves(result: Result) -> list[list[tuple[int, Array]]]:
    """Return each line's curve, as pairs of a first sample and the values from there on. The faintest may get none."""
    curves: list[list[tuple[int, Array]]] = [[] for _ in result.lines]
    if not result.keeps_fit or result.fit is None:
        return curves
    room, effort = _MAX_SENT, _MAX_EVALUATED
    tallest = sorted(range(len(result.lines)), key=lambda index: -abs(result.lines[index].height))
    floors = [min(_NOISE_SHARE * result.noise or np.inf, _PEAK_SHARE * abs(result.lines[k].height)) for k in tallest]
    for index, floor, (samples, values) in zip(tallest, floors, result.curves_above(tallest, floors), strict=True):
        if (effort := effort - samples.size) < 0:
            break
        order = samples.argsort(kind="stable")
        visible = order[np.convolve(np.abs(values[order]) > floor, np.ones(3, bool))[1:-1]] if order.size else order
        if 0 < visible.size <= room:
            room -= visible.size
            runs = np.split(visible, np.flatnonzero(np.diff(samples[visible]) > 1) + 1)
            curves[index] = [(int(samples[run[0]]), values[run]) for run in runs]
    return curves
