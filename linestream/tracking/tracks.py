# Compiled by Cython.
"""Gives each line a number that stays with it, by pairing the lines of a scan with the tracks so far."""

from typing import Any, Final

import numpy as np

from linestream.solver.core.numerics.primitives import INFINITY, Floats, Indices, apart, exp, log, quantile, sqrt
from linestream.tracking.line_table import NONE, LineTable
from linestream.tracking.track_table import TrackTable

# A track that was seen this often is remembered however long it is absent. Any other may be a stray line.
ESTABLISHED_SCANS: Final = 3
RECENT_SCANS: Final = 5
# Beyond the common shift, a line may move by its FWHM, and by as much again if its errors allow.
SIGMAS: Final = 3.0
CANDIDATES: Final = 6  # the tracks nearest to a line, half of them on either side
# A pair costs the squares of its misfits in these units: of a FWHM, and of the logarithm of the intensity.
POSITION_SCALE: Final = 0.3
INTENSITY_SCALE: Final = 0.7
# A line may well flare up or fade, so its intensity alone must never lose it its track.
MAX_INTENSITY_COST: Final = 6.0
ABSENCE_COST: Final = 2.0
# The common shift is read from the strongest lines, of which this share must agree.
ANCHORS: Final = 8
AGREEMENT: Final = 0.6
ABOVE_ANY_LEVEL: Final = 2000.0  # the logarithms of all doubles span less
FAR: Final = 40.0  # a squared misfit at which a Gaussian is down to 2e-9


class Tracks:
    """Numbers count from 1, and none is used twice. A line that fades and returns gets its old one back."""

    _tracks: TrackTable
    _found: TrackTable
    _absent: TrackTable
    _lines: LineTable
    _max_absent: int

    _anchors: Indices  # tracks
    _anchor_count: int
    _strongest: Indices  # lines
    _strongest_count: int
    _values: Floats  # (ANCHORS,)

    _keys: Floats  # (lines or tracks,)
    _candidates: Indices  # (lines, CANDIDATES) tracks
    _costs: Floats  # the same shape; infinite where the track is out of reach
    _track_of: Indices  # (lines,) or NONE
    _line_of: Indices  # (tracks,) or NONE

    def __init__(self, max_absent: int = 1000) -> None:
        self._max_absent = max_absent
        self._tracks, self._found, self._absent = TrackTable(), TrackTable(), TrackTable()
        self._anchors, self._strongest = np.zeros((2, 2 * ANCHORS), np.intp)
        self._values = np.zeros(ANCHORS)
        self._candidates, self._track_of, self._line_of = np.zeros((3, 1), np.intp)
        self._keys, self._costs = np.zeros((2, 1))

    def forget(self) -> Any:
        """Start afresh, because the next scan is of something else."""
        self._tracks.clear(0)

    def follow(self, lines: LineTable) -> list[int]:
        """List the number of each line of the next scan."""
        self._lines = lines
        self._found.read(lines)
        self._absent.clear(self._tracks.count)
        room = max(CANDIDATES * lines.count, self._tracks.count)
        if room > len(self._keys):
            self._candidates, self._track_of, self._line_of = np.zeros((3, 2 * room), np.intp)
            self._keys, self._costs = np.zeros((2, 2 * room))
        self._pair()
        self._number()
        self._keep_absent(self._common_move())
        self._tracks.clear(self._found.count + self._absent.count)
        self._tracks.merge(self._found, self._absent, lines)
        return [self._found.number[line] for line in range(lines.count)]

    def _pair(self) -> None:
        for line in range(self._found.count):
            self._track_of[line] = NONE
        for track in range(self._tracks.count):
            self._line_of[track] = NONE
        if self._found.count and self._tracks.count:
            self._choose_anchors()
            shift, gain = self._common_change()
            self._list_candidates(shift, gain)
            while self._pair_cheapest():
                pass
            self._uncross()

    def _move(self, line: int, track: int, shift: float) -> float:
        """Return how far a line is from a track that has been shifted."""
        move = self._found.position[line] - (self._tracks.position[track] + shift)
        return self._lines.offset(move, 0.0) if self._lines.period else move

    def _highest_keys(self, count: int, wanted: int, out: Indices) -> int:
        """List the places of the highest among so many `_keys`, in falling order. Return how many are finite."""
        listed: int = 0
        for k in range(count):
            if self._keys[k] > (self._keys[out[wanted - 1]] if listed == wanted else -INFINITY):
                listed = min(listed + 1, wanted)
                place = listed - 1
                while place > 0 and self._keys[out[place - 1]] < self._keys[k]:
                    out[place] = out[place - 1]
                    place -= 1
                out[place] = k
        return listed

    def _choose_anchors(self) -> None:
        """Choose the strongest tracks of the last scan, and then of recent ones."""
        self._rank_tracks(ABOVE_ANY_LEVEL)
        chosen = -INFINITY
        for a in range(self._anchor_count):
            chosen = max(chosen, self._tracks.level[self._anchors[a]])
        for track in range(self._tracks.count):
            # Strays that show while the source is off must not stand for it.
            if self._tracks.missed[track] <= RECENT_SCANS and self._tracks.level[track] > chosen + 2 * INTENSITY_SCALE:
                self._rank_tracks(0.0)
                break
        for line in range(self._found.count):
            self._keys[line] = self._found.level[line]
        self._strongest_count = self._highest_keys(self._found.count, 2 * ANCHORS, self._strongest)

    def _rank_tracks(self, for_absence: float) -> None:
        for track in range(self._tracks.count):
            missed = self._tracks.missed[track]
            self._keys[track] = self._tracks.level[track] - (for_absence if missed else 0.0)
            if missed > RECENT_SCANS:
                self._keys[track] = -INFINITY
        self._anchor_count = self._highest_keys(self._tracks.count, ANCHORS, self._anchors)

    def _common_change(self) -> tuple[float, float]:
        """Return the shift of all lines, and the logarithm of their change in intensity."""
        anchors = self._anchor_count
        # Lines may also have gone, so that there are fewer than anchors.
        needed = AGREEMENT * max(min(anchors, self._strongest_count), min(anchors, 2))
        if self._agreement(0.0, 0.0) >= needed:
            return 0.0, quantile(self._values, anchors, 0.5)
        best = 0.0
        most = 0.0
        for a in range(anchors):
            for s in range(min(self._strongest_count, ANCHORS)):
                shift = self._move(self._strongest[s], self._anchors[a], 0.0)
                agreement = self._agreement(shift, 1 / INTENSITY_SCALE)
                if agreement > most:
                    best = shift
                    most = agreement
        return best if most >= needed else 0.0, 0.0

    def _agreement(self, shift: float, level_weight: float) -> float:
        """Count the anchors that, so shifted, meet a strong line. Leave each one's change of level in `_values`."""
        total = 0.0
        for a in range(self._anchor_count):
            track = self._anchors[a]
            least = INFINITY
            for s in range(self._strongest_count):
                line = self._strongest[s]
                distance = self._move(line, track, shift)
                change = self._found.level[line] - self._tracks.level[track]
                misfit = (distance / (POSITION_SCALE * self._lines.width[line])) ** 2 + (level_weight * change) ** 2
                if misfit < least:
                    least = misfit
                    self._values[a] = change
            total += exp(-0.5 * least) if least < FAR else 0.0
        return total

    def _list_candidates(self, shift: float, gain: float) -> None:
        count = self._tracks.count
        following: int = 0
        for line in range(self._found.count):
            before = self._lines.folded(self._found.position[line] - shift)
            if following and self._tracks.position[following - 1] >= before:  # round the end of an order
                following = 0
            while following < count and self._tracks.position[following] < before:
                following += 1
            track = (following + CANDIDATES * count - CANDIDATES // 2) % count
            for c in range(CANDIDATES * line, CANDIDATES * (line + 1)):
                self._candidates[c] = track
                self._costs[c] = self._cost(line, track, shift, gain)
                track = track + 1 if track + 1 < count else 0

    def _cost(self, line: int, track: int, shift: float, gain: float) -> float:
        width = self._lines.width[line]
        distance = abs(self._move(line, track, shift))
        if not distance <= 2 * width:
            return INFINITY
        if distance > width + SIGMAS * sqrt(self._found.sigma[line] ** 2 + self._tracks.sigma[track] ** 2):
            return INFINITY
        change = (self._found.level[line] - self._tracks.level[track] - gain) / INTENSITY_SCALE
        cost = (distance / (POSITION_SCALE * width)) ** 2 + min(change * change, MAX_INTENSITY_COST)
        # When a line that was split in two is whole again, it is the older of the two.
        return cost + (ABSENCE_COST if self._tracks.missed[track] else 0.0) - log(1.0 * self._tracks.seen[track])

    def _pair_cheapest(self) -> bool:
        """Make each pair that is the cheapest open to both its line and its track. Return whether there was any."""
        for track in range(self._tracks.count):
            self._keys[track] = INFINITY
        for line in range(self._found.count):
            for c in range(CANDIDATES * line, CANDIDATES * (line + 1) if self._track_of[line] == NONE else 0):
                self._keys[self._candidates[c]] = min(self._keys[self._candidates[c]], self._costs[c])
        paired = False
        for line in range(self._found.count):
            least = INFINITY
            chosen: int = NONE
            for c in range(CANDIDATES * line, CANDIDATES * (line + 1) if self._track_of[line] == NONE else 0):
                if self._costs[c] < least and self._line_of[self._candidates[c]] == NONE:
                    least = self._costs[c]
                    chosen = self._candidates[c]
            if chosen != NONE and least <= self._keys[chosen]:
                self._track_of[line] = chosen
                self._line_of[chosen] = line
                paired = True
        return paired

    def _uncross(self) -> None:
        """Close neighbours keep their order, unless their intensities show that they have passed each other."""
        left: int = NONE
        for right in range(self._found.count):
            if self._track_of[right] == NONE:
                continue
            if left != NONE and self._is_crossed(left, right):
                track = self._track_of[left]
                self._track_of[left] = self._track_of[right]
                self._track_of[right] = track
                left = NONE
            else:
                left = right

    def _is_crossed(self, left: int, right: int) -> bool:
        first = self._track_of[left]
        second = self._track_of[right]
        if self._lines.offset(self._tracks.position[second], self._tracks.position[first]) >= 0:
            return False
        is_close = self._found.position[right] - self._found.position[left] < self._lines.width[right]
        rise = self._found.level[right] - self._found.level[left]
        is_told_apart = rise * (self._tracks.level[second] - self._tracks.level[first]) > INTENSITY_SCALE**2
        # A stray that was seen once must not take an established track's line.
        age = min(self._tracks.seen[first], ESTABLISHED_SCANS)
        are_peers = apart(age, min(self._tracks.seen[second], ESTABLISHED_SCANS)) <= 1
        return is_close and are_peers and not is_told_apart

    def _number(self) -> None:
        for line in range(self._found.count):
            track = self._track_of[line]
            if track == NONE:
                self._tracks.highest += 1
                self._found.number[line] = self._tracks.highest
            else:
                self._found.number[line] = self._tracks.number[track]
                self._found.seen[line] += self._tracks.seen[track]

    def _common_move(self) -> float:
        """Return the median move of the strongest lines that have been followed for a while."""
        for line in range(self._found.count):
            is_old = self._found.seen[line] >= ESTABLISHED_SCANS
            is_followed = is_old and self._tracks.missed[self._track_of[line]] <= RECENT_SCANS
            self._keys[line] = self._found.level[line] if is_followed else -INFINITY
        count = self._highest_keys(self._found.count, ANCHORS, self._strongest)
        for s in range(count):
            line = self._strongest[s]
            self._values[s] = self._move(line, self._track_of[line], 0.0)
        return 0.5 * (quantile(self._values, count, 0.499) + quantile(self._values, count, 0.501))

    def _keep_absent(self, move: float) -> None:
        """The tracks that got no line move along with the rest. Those least often seen for their absence give way."""
        count: int = 0
        for track in range(self._tracks.count):
            is_kept = self._tracks.seen[track] >= ESTABLISHED_SCANS or self._tracks.missed[track] < RECENT_SCANS
            self._keys[track] = -INFINITY
            if self._line_of[track] == NONE and is_kept:
                self._keys[track] = (self._tracks.missed[track] + 1) / self._tracks.seen[track]
                count += 1
        for _ in range(count - self._max_absent):
            self._highest_keys(self._tracks.count, 1, self._anchors)
            self._keys[self._anchors[0]] = -INFINITY
        for track in range(self._tracks.count):
            if self._keys[track] > -INFINITY:
                self._absent.put(self._absent.count, self._tracks, track)
                self._absent.position[self._absent.count] += move
                self._absent.missed[self._absent.count] += 1
                self._absent.count += 1
