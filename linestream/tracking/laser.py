# Compiled by Cython.
"""Reads the number and spacing of a laser's modes, how far the highest stands above the rest, and how it moves."""

import math
from typing import Any, Final

from linestream.solver.calibration.schema import Axis
from linestream.solver.photometry.photometer import reference_position
from linestream.solver.refit.profiles import voigt_slopes, voigt_width
from linestream.tracking.comb import Comb
from linestream.tracking.drift import DriftFollower
from linestream.tracking.fields import BLANKS, HOP, OF_MAIN_MODE, UNMEASURED, Reading
from linestream.tracking.line_table import NONE
from linestream.tracking.line_watches import joined
from linestream.tracking.readings import Readings
from linestream.tracking.tables import WatchTable

DEFAULT_WITHIN_DB: Final = 30.0  # a laser is commonly called single-mode from this suppression on
DB_PER_SHARE: Final = 10 / math.log(10)
# A side mode can hide best near the main one. These are the places, in its widths, at which that is judged.
_HIDING_PLACES = (-6.0, -2.0, 2.0, 6.0)
# The search finds half of all lines at about five sigmas, and nearly all at two more.
FINDING_SIGMAS: Final = 7


class LaserWatch:
    """Modes are compared by the heights of their peaks, as spectrum analysers do."""

    _name: str
    _low: float
    _high: float
    _min_share: float
    _comb: Comb
    _follower: DriftFollower
    _axis: Axis | None

    def __init__(self, watch: WatchTable) -> None:
        self._name = watch.name
        self._low, self._high = watch.range or (-math.inf, math.inf)
        self._min_share = 10 ** (-(watch.within_db or DEFAULT_WITHIN_DB) / 10)
        self._comb, self._follower, self._axis = Comb(), DriftFollower(), None

    def read(self, scan: Readings) -> Reading:
        heights, main, side, highest, second = {}, NONE, NONE, 0.0, 0.0
        for k in range(scan.table.count):
            if scan.table.is_between(scan.table.position[k], self._low, self._high):
                heights[k] = height = abs(scan.lines[k].height)
                if height > highest:
                    main, highest, side, second = k, height, main, highest
                elif height > second:
                    side, second = k, height
        if main == NONE:
            keys: Reading = {"mode_count": 0} if self._is_in_sight(scan) else {"flags": (UNMEASURED,)}
            return BLANKS["laser"] | keys | {"hops": self._follower.hops}
        modes = [k for k, each in heights.items() if each >= self._min_share * highest]
        line = scan.lines[main]
        keys = BLANKS["laser"].copy()
        keys["detected"], keys["mode_count"], keys["flags"] = True, len(modes), line.flags
        for field in OF_MAIN_MODE:
            keys[field] = getattr(line, field)
        scan.line_of[self._name] = main
        if line.lorentz_width is not None and line.gauss_width is not None:
            slopes = voigt_slopes(line.lorentz_width, line.gauss_width)
            gradient = {(main, "lorentz_width"): slopes[0], (main, "gauss_width"): slopes[1]}
            scan.gradients[self._name, "linewidth"] = gradient
            keys["linewidth"] = voigt_width(line.lorentz_width, line.gauss_width**2)
            keys["linewidth_sigma"] = scan.errors(gradient, False)[0]
        if side != NONE:
            self._read_suppression(keys, main, side, scan)
        else:
            keys["side_mode_suppression"] = self._min_suppression(main, scan)
            keys["flags"] += ("lower_limit",)
        if len(modes) > 1:
            self._read_spacing(keys, modes, scan)
        self._read_drift(keys, main, modes, scan)
        return keys

    def _is_in_sight(self, scan: Readings) -> Any:
        """Return whether the scan was fitted, and covers some of the range."""
        if (axis := scan.solved.axis) is None:
            return False
        return scan.table.period or (self._low < axis.max() + scan.shift and axis.min() + scan.shift < self._high)

    def _read_suppression(self, keys: Reading, first: int, second: int, scan: Readings) -> Any:
        main, side = scan.lines[first], scan.lines[second]
        # A height is known at least as well as the area.
        gradient = {(first, "intensity"): DB_PER_SHARE / main.intensity}
        gradient[second, "intensity"] = -DB_PER_SHARE / side.intensity
        scan.gradients[self._name, "side_mode_suppression"] = gradient
        keys["side_mode_suppression"] = 10 * math.log10(abs(main.height / side.height))
        keys["side_mode_suppression_sigma"] = scan.errors(gradient, False)[0]
        keys["flags"] = joined(keys["flags"], side.flags)

    def _min_suppression(self, main: int, scan: Readings) -> float | None:
        """No side mode shows, so any is fainter than the faintest that would."""
        line, narrow = scan.lines[main], scan.table.width[main]
        width = narrow + line.extra_width
        # Further round a free spectral range, places would meet each other or the main mode.
        reach = (scan.table.period or math.inf) / 2 - width
        places = [line.position + step * width for step in _HIDING_PLACES if abs(step) * width < reach]
        hidden = [FINDING_SIGMAS * each[1] for each in scan.forced(places) if each]
        hidden += [z for at, _, z, _ in scan.unreported() if scan.table.is_between(at, self._low, self._high)]
        # Those are the areas of narrow lines, which stand higher than a broad one of the same area.
        return max(10 * math.log10(line.intensity / max(hidden) * narrow / width), 0.0) if hidden else None

    def _read_spacing(self, keys: Reading, modes: list[int], scan: Readings) -> Any:
        comb = self._comb
        comb.fit(scan.table, modes)
        if not comb.spacing or comb.scatter:
            keys["flags"] += ("uneven",)
        if comb.spacing:
            keys["mode_spacing"] = comb.spacing
            keys["mode_spacing_sigma"] = max(scan.errors(comb.gradient, False)[0], comb.scatter)
            if not comb.scatter:
                scan.gradients[self._name, "mode_spacing"] = comb.gradient

    def _read_drift(self, keys: Reading, main: int, modes: list[int], scan: Readings) -> Any:
        follower, table = self._follower, scan.table
        if scan.calibration.axis != self._axis:
            self._axis, follower.height = scan.calibration.axis, 0.0
        # Positions that count from one of this laser's own modes would never move.
        zero = reference_position(scan.solved) if table.is_between(scan.shift, self._low, self._high) else 0.0
        width = max(table.width[main], keys["width"])
        has_hopped = follower.follow(scan.lines[main], [scan.lines[k] for k in modes], zero, table, width)
        keys["hops"] = follower.hops
        if has_hopped is not None:
            keys["drift"], keys["drift_sigma"] = follower.drift, follower.sigma
        if has_hopped:
            keys["flags"] += (HOP,)
