# Compiled by Cython.
"""Reads the watches on single lines, whether or not the solver has found them."""

from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any, Final

from linestream.solver.photometry.photometer import Forced, known_lines
from linestream.tracking.fields import BLANKS, FIELDS, WIDTHS, Reading, unmeasured
from linestream.tracking.line_table import DEFAULT_TOLERANCE_FWHM, NONE
from linestream.tracking.readings import FORCED, Readings

DETECTION_SIGMAS: Final = 3
# Of distances from a merged line. The centre of a pair is that much nearer to a line of twice the intensity.
SHARING_FACTOR: Final = 2


class Place:
    name: str
    position: float
    tolerance: float  # 0 for the default

    def __init__(self, name: str, position: float, tolerance: float) -> None:
        self.name, self.position, self.tolerance = name, position, tolerance


def read_known(places: Sequence[Place], scan: Readings) -> list[Place]:
    """Add the readings of the lines that were given to `refit`, and return the places of those that it left out."""
    left = []
    for number, (place, known) in enumerate(zip_longest(places, known_lines(scan.solved))):
        if known is None:
            left.append(place)
        elif (index := known[1]) is not None:
            _read_found(place, index, (), scan)
        else:
            line = known[0]
            keys = _unfound((line.intensity, line.intensity_sigma, line.intensity_noise, line.flags))
            scan.by_name[place.name] = keys
            scan.unfound[place.name] = -1 - number, "intensity"
    return left


def read_lines(places: Sequence[Place], scan: Readings) -> Any:
    """Add the reading of each place."""
    claims: dict[int, list[Place]] = {}
    unfound = []
    place: Place
    for place in places:
        if (index := scan.table.line_at(place.position, place.tolerance)) == NONE:
            unfound.append(place)
        else:
            claims.setdefault(index, []).append(place)
    for index, claimants in claims.items():
        owners = claimants
        if len(claimants) > 1:
            # A line that stands at one of several watches is no evidence for the others. One between them may be both.
            at = scan.lines[index].position
            distances = {place: abs(scan.table.offset(at, place.position)) for place in claimants}
            owners = [place for place in claimants if distances[place] <= SHARING_FACTOR * min(distances.values())]
            unfound += [place for place in claimants if place not in owners]
        flags = ("shared",) if len(owners) > 1 else ("blended",) if len(claimants) > 1 else ()
        for place in owners:
            _read_found(place, index, flags, scan)
            if "unresolved" in scan.lines[index].flags:
                _join_halves(place, index, claims, scan)
    if unfound:
        _read_unfound(unfound, scan)


def _read_found(place: Place, index: int, flags: tuple[str, ...], scan: Readings) -> Any:
    line, table = scan.lines[index], scan.table
    scan.line_of[place.name] = index
    keys = scan.by_name[place.name] = BLANKS["line"].copy()
    for field in FIELDS["line"]:
        keys[field] = getattr(line, field)
    # The search has tested it against nothing, more strictly. Its sigma also holds errors in proportion to it.
    keys["detected"] = keys["found"] = True
    keys["flags"], keys["track"] = joined(line.flags, flags), line.track
    if table.period:  # It is on the watch's own side of the end of a free spectral range, so that no trend jumps.
        keys["position"] = place.position + table.offset(line.position, place.position)


def _join_halves(place: Place, index: int, taken: Collection[int], scan: Readings) -> Any:
    """A feature that is one line in this scan and a pair in the next must not seem to lose half its light."""
    keys = scan.by_name[place.name]
    beside = sorted({(index + side) % len(scan.lines) for side in (-1, 1)}.difference(taken))
    near = [k for k in beside if scan.table.matches(k, place.position, place.tolerance)]
    if not (halves := [k for k in near if "unresolved" in scan.lines[k].flags]):
        return
    intensities = {k: scan.lines[k].intensity for k in (index, *halves)}
    offsets = {k: scan.table.offset(scan.lines[k].position, scan.lines[index].position) for k in intensities}
    total = sum(intensities.values())
    centre = sum([intensity * offsets[k] for k, intensity in intensities.items()]) / total
    keys |= {"intensity": total, **dict.fromkeys(WIDTHS)}
    keys["position"] += centre
    gradients = {
        "intensity": {(k, "intensity"): 1.0 for k in intensities},
        "position": {(k, "position"): intensity / total for k, intensity in intensities.items()}
        | {(k, "intensity"): (offset - centre) / total for k, offset in offsets.items()},
    }
    for field, gradient in gradients.items():
        scan.gradients[place.name, field] = gradient
        keys[f"{field}_sigma"], keys[f"{field}_noise"] = scan.errors(gradient, True)


def _read_unfound(places: list[Place], scan: Readings) -> Any:
    unreported = scan.unreported()
    numbers: dict[float, int] = {}
    forced = {}
    place: Place
    for place in places:
        for at, width, intensity, sigma in unreported:
            if abs(scan.table.offset(at, place.position)) <= (place.tolerance or DEFAULT_TOLERANCE_FWHM * width):
                scan.by_name[place.name] = _unfound((intensity, sigma, sigma, ()))
                break
        else:
            forced[place.name] = numbers.setdefault(place.position, len(numbers))
    measured = scan.forced(list(numbers))
    for name, number in forced.items():
        scan.by_name[name] = _unfound(measured[number])
        scan.unfound[name] = number, FORCED


def joined(flags: tuple[str, ...], more: tuple[str, ...]) -> tuple[str, ...]:
    """Return each flag once."""
    return tuple(dict.fromkeys(flags + more)) if flags and more else flags or more


def _unfound(forced: Forced | None) -> Reading:
    if forced is None:
        return unmeasured("line")
    keys = BLANKS["line"].copy()
    keys["intensity"], keys["intensity_sigma"], keys["intensity_noise"], keys["flags"] = forced
    keys["detected"] = forced[0] >= DETECTION_SIGMAS * forced[1]
    return keys
