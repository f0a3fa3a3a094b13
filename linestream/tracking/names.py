"""Names the lines of a scan after the known lines near them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.base.units import nm_per_unit
from linestream.catalogue.lamps import STRENGTHS
from linestream.catalogue.line_lists import KnownLine
from linestream.tracking.line_table import LineTable
from linestream.tracking.name_table import NameTable

MAX_CANDIDATES = 3
# The search for the axis's error. It tries those that put anchors on known lines, and scores the bright lines.
ANCHORS, BRIGHT_LINES, MAX_TRIALS = 5, 24, 400
USUAL_OFFSET_NM, USUAL_OFFSET_FWHM = 6.0, 10.0  # whichever is more
USUAL_TILT, MAX_TILT = 0.015, 0.1
SCATTER_FWHM = 0.2  # of the lines about the list, on an axis that is right but for its offset and tilt
LISTED_SHARE = 0.6
MIN_EVIDENCE = np.log(1000)


class Namer:
    """Names the scans of one series. Where the list fits far better on a shifted or tilted axis, it is used there.

    Attributes:
        offset: the most that this moves a bright line.
    """

    def __init__(self, known: Sequence[KnownLine], unit: str, tolerance: float | None) -> None:
        """`tolerance` is in `unit`, that of the axis. Raises ValueError if wavelengths do not suit that."""
        nm = nm_per_unit(unit or "nm")  # An axis without a unit is taken to be in nm, as most are.
        has_wavelengths = any(line.is_wavelength for line in known)
        if nm is None and has_wavelengths:
            raise ValueError(f"the known lines are wavelengths, but the axis is in {unit}")
        # Two tables may both hold a wavelength, with other last digits. A plain list may well repeat a name.
        wavelengths = {
            line.name: line._replace(position=line.position / (nm or 1)) for line in known if line.is_wavelength
        }
        lines = sorted({*wavelengths.values(), *(line for line in known if not line.is_wavelength)})
        self._positions = np.array([line.position for line in lines], float)
        self._names, self._strengths = [line.name for line in lines], [line.strength for line in lines]
        self._unit, self._tolerance = unit, tolerance
        self._usual_offset = USUAL_OFFSET_NM / nm if nm and has_wavelengths else 0.0
        self._searched = np.array([np.inf])
        # A steady line meets the same known ones in every scan.
        self._table = NameTable(self._positions, lru_cache(4096)(self._join))
        self._correction = 0.0, 0.0  # the offset at zero, and the tilt
        self.offset = 0.0

    @property
    def warning(self) -> str | None:
        if not self.offset:
            return None
        distance = float(f"{abs(self.offset):.2g}")
        size = f"{'up to' if self._correction[1] else ''} {distance:g} {self._unit}".strip()
        return (
            f"the axis reads {size} too {'low' if self.offset > 0 else 'high'} for the known lines. Names allow for "
            "that, and positions do not; correct the axis with linestream calibrate --lamp or --lines"
        )

    def name(self, lines: LineTable) -> list[str | None]:
        """Return a name or None for each line. A known line names only the line nearest to it."""
        if lines.count > 2 and self._positions.size > 2 and not lines.period:
            self._follow_offset(lines)
        names: list[str | None] = self._table.names(lines, self._tolerance or 0.0, *self._correction)
        return names

    def _join(self, low: int, high: int) -> tuple[str | None, bool]:
        """Join the strongest of these known lines, in rising order, and tell whether they are more than faint."""
        strength = max(self._strengths[low:high], default=0.0)
        names = [self._names[k] for k in range(low, high) if self._strengths[k] == strength]
        if len(names) > MAX_CANDIDATES:
            names[MAX_CANDIDATES - 1 :] = [f"{len(names) - MAX_CANDIDATES + 1} others"]
        return " or ".join(names) or None, strength > STRENGTHS[-1]

    def _follow_offset(self, lines: LineTable) -> None:
        """Look for a better correction, unless the brightest lines are where the last search saw some."""
        if self._table.are_among(lines, ANCHORS, self._searched, SCATTER_FWHM):
            return
        bright = np.argsort(-np.abs(np.asarray(lines.intensity)))[:BRIGHT_LINES]
        at, scatter = np.asarray(lines.position)[bright], SCATTER_FWHM * np.asarray(lines.width)[bright]
        self._searched = at
        usual = max(self._usual_offset, USUAL_OFFSET_FWHM * lines.width[int(bright[0])])
        # Only an axis on which the list fits nowhere nearby is sought along the whole list.
        for reach, max_tilt in (usual, USUAL_TILT), (usual + np.abs(self._positions[[0, -1]] - at[0]).max(), MAX_TILT):
            trials = np.vstack([[0.0, 0.0], self._correction, self._trials(at[:ANCHORS], reach, max_tilt)])
            nearest, log_odds = self._score(trials[:, :1] + at * (1 + trials[:, 1:]), scatter, usual)
            scores = log_odds.sum(axis=1)
            # An offset could have been chosen in this many ways, and a tilt in that many more.
            ways = reach / scatter[0], 1 + max_tilt * np.ptp(at) / scatter[0]
            merits = scores - np.log(ways[0]) - np.log(ways[1]) * (trials[:, 1] != 0)
            if max(merits.max(), *scores[:2]) > MIN_EVIDENCE:
                break
        best = int(np.argmax(merits))
        if merits[best] - MIN_EVIDENCE > max(scores[0], scores[1], 0):
            is_listed = log_odds[best] > 0
            at, errors = at[is_listed], (self._positions[nearest[best]] - at)[is_listed]
            tilt = float(np.polyfit(at - at.mean(), errors, 1)[0]) if trials[best, 1] else 0.0
            self._correction = float(np.median(errors - tilt * at)), tilt
            self.offset = float(max(self._correction[0] + tilt * at, key=abs))
        elif scores[0] > max(scores[1], 0):
            self._correction, self.offset = (0.0, 0.0), 0.0

    def _trials(self, anchors: Array, reach: float, max_tilt: float) -> Array:
        """Return (trials, 2) offsets at zero and tilts, which put one anchor or two on known lines."""
        low, high = (self._positions.searchsorted(anchors + side * reach) for side in (-1, 1))
        at = np.repeat(anchors, high - low)
        known = np.concatenate([np.arange(*ends) for ends in zip(low, high, strict=True)])
        errors, strengths = self._positions[known] - at, np.take(self._strengths, known)
        kept = np.lexsort((abs(errors), -strengths))[:MAX_TRIALS]
        at, errors, strengths = at[kept], errors[kept], strengths[kept]
        is_paired = strengths > STRENGTHS[-1]  # Pairs are many, so faint lines form none.
        first, second = np.nonzero((at[:, None] < at) & is_paired & is_paired[:, None])
        tilts = (errors[second] - errors[first]) / (at[second] - at[first])
        kept = np.flatnonzero(abs(tilts) < max_tilt)
        kept = kept[np.lexsort((abs(tilts[kept]), -strengths[first[kept]] * strengths[second[kept]]))[:MAX_TRIALS]]
        tilts, first = np.append(np.zeros(at.size), tilts[kept]), np.append(np.arange(at.size), first[kept])
        return np.column_stack([errors[first] - tilts * at[first], tilts])

    def _score(self, at: Array, scatter: Array, reach: float) -> tuple[Indices, Array]:
        """Return the known line nearest to each position, and the log of the odds that this is no chance."""
        known, total = self._positions, np.cumsum([0, *self._strengths])
        nearest = ((known[1:] + known[:-1]) / 2).searchsorted(at)
        window = 4 * reach
        around = total[known.searchsorted(known[nearest] + window)] - total[known.searchsorted(known[nearest] - window)]
        spacing = 2 * window * np.diff(total)[nearest] / around
        likelihood = spacing * np.exp(-0.5 * ((known[nearest] - at) / scatter) ** 2) / (np.sqrt(2 * np.pi) * scatter)
        return nearest, np.log(1 - LISTED_SHARE + LISTED_SHARE * likelihood)
