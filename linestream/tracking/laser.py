"""Reads the number and spacing of a laser's modes, how far the highest stands above the rest, and how it moves."""

import math

from linestream.solver.calibration.schema import Axis
from linestream.solver.photometry.photometer import reference_position
from linestream.solver.refit.profiles import voigt_slopes, voigt_width
from linestream.tracking.comb import Comb
from linestream.tracking.drift import DriftFollower
from linestream.tracking.fields import HOP, OF_MAIN_MODE, UNMEASURED, Reading, joined, reading
from linestream.tracking.scan_lines import Readings, ScanLines
from linestream.tracking.tables import WatchTable

DEFAULT_WITHIN_DB = 30.0  # a laser is commonly called single-mode from this suppression on
_DB_PER_SHARE = 10 / math.log(10)
# A side mode can hide best near the main one. These are the places, in its widths, at which that is judged.
_HIDING_PLACES = (-6.0, -2.0, 2.0, 6.0)
# The search finds half of all lines at about five sigmas, and nearly all at two more.
_FINDING_SIGMAS = 7


class LaserWatch:
    """Modes are compared by the heights of their peaks, as spectrum analysers do."""

    def __init__(self, watch: WatchTable) -> None:
        self._name = watch.name
        self._range = watch.range or (-math.inf, math.inf)
        self._min_share = 10 ** (-(watch.within_db or DEFAULT_WITHIN_DB) / 10)
        self._comb, self._follower = Comb(), DriftFollower()
        self._axis: Axis | None = None

    def read(self, readings: Readings) -> Reading:
        scan, (low, high) = readings.scan, self._range
        heights = {k: abs(scan.lines[k].height) for k in scan.table.between(low, high) if scan.lines[k].height}
        ranked = sorted(heights, key=heights.__getitem__, reverse=True)
        if not ranked:
            keys: Reading = {"mode_count": 0} if self._is_in_sight(scan) else {"flags": (UNMEASURED,)}
            return reading("laser", hops=self._follower.hops, **keys)
        line = scan.lines[ranked[0]]
        modes = [k for k in ranked if heights[k] >= self._min_share * heights[ranked[0]]]
        keys = reading("laser", detected=True, mode_count=len(modes), flags=line.flags)
        for field in OF_MAIN_MODE:
            keys[field] = getattr(line, field)
        readings.lines[self._name] = ranked[0]
        if line.lorentz_width is not None and line.gauss_width is not None:
            slopes = voigt_slopes(line.lorentz_width, line.gauss_width)
            gradient = {(ranked[0], "lorentz_width"): slopes[0], (ranked[0], "gauss_width"): slopes[1]}
            readings.gradients[self._name, "linewidth"] = gradient
            keys["linewidth"] = voigt_width(line.lorentz_width, line.gauss_width**2)
            keys["linewidth_sigma"] = scan.errors(gradient)[0]
        self._read_suppression(keys, ranked, readings)
        if len(modes) > 1:
            self._read_spacing(keys, sorted(modes), readings)
        self._read_drift(keys, modes, scan)
        return keys

    def _is_in_sight(self, scan: ScanLines) -> bool:
        """Return whether the scan was fitted, and covers some of the range."""
        if (axis := scan.solved.axis) is None:
            return False
        low, high = (end - scan.shift for end in self._range)
        return bool(scan.table.period or (low < axis.max() and axis.min() < high))

    def _read_suppression(self, keys: Reading, ranked: list[int], readings: Readings) -> None:
        scan = readings.scan
        if len(ranked) == 1:
            keys["side_mode_suppression"] = self._min_suppression(ranked[0], scan)
            keys["flags"] += ("lower_limit",)
            return
        main, side = (scan.lines[k] for k in ranked[:2])
        # A height is known at least as well as the area.
        gradient = {(ranked[0], "intensity"): _DB_PER_SHARE / main.intensity}
        gradient[ranked[1], "intensity"] = -_DB_PER_SHARE / side.intensity
        readings.gradients[self._name, "side_mode_suppression"] = gradient
        keys["side_mode_suppression"] = 10 * math.log10(abs(main.height / side.height))
        keys["side_mode_suppression_sigma"] = scan.errors(gradient)[0]
        keys["flags"] = joined(keys["flags"], side.flags)

    def _min_suppression(self, main: int, scan: ScanLines) -> float | None:
        """No side mode shows, so any is fainter than the faintest that would."""
        line, narrow = scan.lines[main], scan.table.widths[main]
        width = narrow + line.extra_width
        # Further round a free spectral range, places would meet each other or the main mode.
        reach = (scan.table.period or math.inf) / 2 - width
        places = [line.position + step * width for step in _HIDING_PLACES if abs(step) * width < reach]
        hidden = [_FINDING_SIGMAS * each[1] for each in scan.forced(places) if each]
        hidden += [z for at, _, z, _ in scan.unreported() if scan.table.is_between(at, *self._range)]
        # Those are the areas of narrow lines, which stand higher than a broad one of the same area.
        return max(10 * math.log10(line.intensity / max(hidden) * narrow / width), 0.0) if hidden else None

    def _read_spacing(self, keys: Reading, modes: list[int], readings: Readings) -> None:
        comb = self._comb
        comb.fit(readings.scan.table, modes)
        if not comb.spacing or comb.scatter:
            keys["flags"] += ("uneven",)
        if comb.spacing:
            gradient = {(k, "position"): factor for k, factor in comb.derivatives.items()}
            keys["mode_spacing"] = comb.spacing
            keys["mode_spacing_sigma"] = max(readings.scan.errors(gradient)[0], comb.scatter)
            if not comb.scatter:
                readings.gradients[self._name, "mode_spacing"] = gradient

    def _read_drift(self, keys: Reading, modes: list[int], scan: ScanLines) -> None:
        follower, table = self._follower, scan.table
        if scan.calibration.axis != self._axis:
            self._axis = scan.calibration.axis
            follower.restart()
        # Positions that count from one of this laser's own modes would never move.
        zero = reference_position(scan.solved) if table.is_between(scan.shift, *self._range) else 0.0
        width = max(table.widths[modes[0]], keys["width"])
        has_hopped = follower.follow([scan.lines[k] for k in modes], zero, table.period, width)
        keys["hops"] = follower.hops
        if has_hopped is not None:
            keys["drift"], keys["drift_sigma"] = follower.drift, follower.sigma
        if has_hopped:
            keys["flags"] += (HOP,)
