"""Prepares one result and its scan for the page to draw."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import msgspec
import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.client.result import StreamResult, decode_result
from linestream.protocol.messages import StreamScan, as_array

# A first sample, and what a line adds to the continuum from there on.
Stretch = tuple[int, Array]
BINS = 1000
# The scan is drawn from the same line until another is this many times as strong.
_OUTSHINING = 2.0


class _Newest(msgspec.Struct):
    result: bytes
    scan: StreamScan
    sigma: Array | None
    saturation: float | None
    curves: list[list[Stretch]]


@dataclass(frozen=True, eq=False)
class Shown:
    """Only the control socket tells `sigma` (samples,), `saturation`, and `curves`, of which each line has one.

    Attributes:
        anchor: the index of the line from which a Fabry–Pérot's scan is drawn, so that it holds still.
    """

    result: StreamResult
    scan: StreamScan | None
    sigma: Array | None = None
    saturation: float | None = None
    curves: list[list[Stretch]] | None = None
    anchor: int | None = None

    @classmethod
    def from_answer(cls, answer: object) -> Self:
        """Read the answer to `newest`. Raises ValueError."""
        newest = msgspec.convert(answer, _Newest, dec_hook=as_array)
        return cls(decode_result(newest.result), newest.scan, newest.sigma, newest.saturation, newest.curves)

    def anchored(self, before: "Shown | None") -> Self:
        """Return this scan with its anchor: the reference line, or else a strong line that stays from scan to scan."""
        if not (self.scan and self.scan.fsr and (lines := self.result.lines)):
            return self
        track = None
        if before and before.anchor is not None and before.result.run == self.result.run:
            track = before.result.lines[before.anchor].track
        ranks = [(line.position == 0, line.intensity * (_OUTSHINING if line.track == track else 1)) for line in lines]
        return replace(self, anchor=ranks.index(max(ranks)))

    @property
    def key(self) -> str:
        return f"{self.result.run} {self.result.sequence} {self.scan is None} {self.curves is None}"

    @cached_property
    def size(self) -> int:
        """It holds about so many numbers."""
        in_curves = sum(values.size for curve in self.curves or () for _, values in curve)
        return in_curves + (5 * self.scan.axis.size if self.scan else 0)

    @property
    def extent(self) -> float:
        """This is the length of the axis."""
        axis = self.scan.axis[np.isfinite(self.scan.axis)] if self.scan else np.zeros(0)
        return float(np.ptp(axis)) if axis.size else 0.0

    @property
    def offset(self) -> float | None:
        """The page counts from this place on the scan's axis, where the anchor's middle peak is."""
        if self.anchor is None or not (self.scan and self.scan.fsr):
            return None
        peak = self.result.lines[self.anchor].position + self.scan.origin
        return peak + self.scan.fsr * round((np.nanmedian(self.scan.axis) - peak) / self.scan.fsr)

    def samples(self, zoom: tuple[float, float] | None) -> dict[str, Any] | None:
        """With `zoom`, which counts from `offset`, they are thinned to what a screen shows of that and of the whole."""
        if (scan := self.scan) is None:
            return None
        unknown = np.full(scan.axis.size, np.nan)
        columns = {"axis": scan.axis, "values": scan.values, "fit": scan.fit, "continuum": scan.continuum}
        known = {name: unknown if column is None else column for name, column in columns.items()}
        known["sigma"] = np.full(scan.axis.size, self.result.noise or np.nan) if self.sigma is None else self.sigma
        kept = np.arange(scan.axis.size)
        if zoom:
            low, high = np.add(zoom, self.offset or 0.0)
            parts = kept, np.flatnonzero((scan.axis >= low) & (scan.axis <= high))
            shapes = scan.values, (scan.values - known["fit"]) / known["sigma"]
            kept = np.unique(np.concatenate([_extremes(shape, part) for shape in shapes for part in parts]))
        curves = [[_among(kept, *stretch) for stretch in curve] for curve in self.curves or []]
        return {name: column[kept] for name, column in known.items()} | {"curves": curves}


def _among(kept: Indices, first: int, values: Array) -> Stretch:
    start, end = kept.searchsorted([first, first + values.size])
    return int(start), values[kept[start:end] - first]


def _extremes(curve: Array, indices: Indices) -> Indices:
    """Keep both ends, and the lowest and highest sample in each of BINS bins, so that no narrow line is lost."""
    if indices.size <= 4 * BINS:
        return indices
    bins = np.pad(indices, (0, -indices.size % BINS), mode="edge").reshape(BINS, -1)
    lowest = np.nan_to_num(curve[bins], nan=np.inf).argmin(axis=1)
    highest = np.nan_to_num(curve[bins], nan=-np.inf).argmax(axis=1)
    return np.concatenate([indices[[0, -1]], bins[np.arange(BINS), lowest], bins[np.arange(BINS), highest]])
