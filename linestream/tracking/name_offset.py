"""Finds the shift and tilt of an axis on which a list of known lines fits far better than on the scan's own."""

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.catalogue.lamps import STRENGTHS
from linestream.tracking.line_table import LineTable

# The search tries the errors that put anchors on known lines, and scores the bright lines.
ANCHORS, BRIGHT_LINES, MAX_TRIALS = 5, 24, 400
USUAL_OFFSET_NM, USUAL_OFFSET_FWHM = 6.0, 10.0  # whichever is more
USUAL_TILT, MAX_TILT = 0.015, 0.1
SCATTER_FWHM = 0.2  # of the lines about the list, on an axis that is right but for its offset and tilt
LISTED_SHARE = 0.6
MIN_EVIDENCE = np.log(1000)


class OffsetSearch:
    """Serves one series of scans. Its `correction` is the offset at zero, and the tilt."""

    def __init__(self, positions: Array, strengths: list[float], unit: str, nm: float | None) -> None:
        """`nm` is the length of the axis's unit, if the known lines are wavelengths."""
        self._positions, self._strengths, self._unit = positions, strengths, unit
        self._usual_offset = USUAL_OFFSET_NM / nm if nm else 0.0
        self.correction, self._offset = (0.0, 0.0), 0.0  # the most that it moves a bright line

    def warning(self) -> str | None:
        if not self._offset:
            return None
        distance = float(f"{abs(self._offset):.2g}")
        size = f"{'up to' if self.correction[1] else ''} {distance:g} {self._unit}".strip()
        return (
            f"the axis reads {size} too {'low' if self._offset > 0 else 'high'} for the known lines. Names allow for "
            "that, and positions do not; correct the axis with linestream calibrate --lamp or --lines"
        )

    def improve(self, lines: LineTable) -> Array:
        """Look for a better correction, and return the positions of the bright lines by which it was judged."""
        bright = np.argsort(-np.abs(np.asarray(lines.intensity)))[:BRIGHT_LINES]
        at, scatter = np.asarray(lines.position)[bright], SCATTER_FWHM * np.asarray(lines.width)[bright]
        usual = max(self._usual_offset, USUAL_OFFSET_FWHM * lines.width[int(bright[0])])
        # Only an axis on which the list fits nowhere nearby is sought along the whole list.
        for reach, max_tilt in (usual, USUAL_TILT), (usual + np.abs(self._positions[[0, -1]] - at[0]).max(), MAX_TILT):
            trials = np.vstack([[0.0, 0.0], self.correction, self._trials(at[:ANCHORS], reach, max_tilt)])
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
            self.correction = float(np.median(errors - tilt * at)), tilt
            self._offset = float(max(self.correction[0] + tilt * at, key=abs))
        elif scores[0] > max(scores[1], 0):
            self.correction, self._offset = (0.0, 0.0), 0.0
        return at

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
