"""Reads the watches on single lines, whether or not the solver has found them."""

from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import NamedTuple

from linestream.solver.photometry.photometer import Forced, known_lines
from linestream.tracking.fields import WIDTHS, Reading, joined, reading, unmeasured
from linestream.tracking.line_table import DEFAULT_TOLERANCE_FWHM
from linestream.tracking.scan_lines import FORCED, Readings

DETECTION_SIGMAS = 3
# Of distances from a merged line. The centre of a pair is that much nearer to a line of twice the intensity.
_SHARING_FACTOR = 2


class Place(NamedTuple):
    name: str
    position: float
    tolerance: float  # 0 for the default


def read_known(places: Sequence[Place], readings: Readings) -> list[Place]:
    """Add the readings of the lines that were given to `refit`, and return the places of those that it left out."""
    left = []
    for number, (place, known) in enumerate(zip_longest(places, known_lines(readings.scan.solved) if places else ())):
        if known is None:
            left.append(place)
        elif (index := known[1]) is not None:
            _read_found(place, index, (), readings)
        else:
            line = known[0]
            keys = _unfound((line.intensity, line.intensity_sigma, line.intensity_noise, line.flags))
            readings.by_name[place.name] = keys
            readings.gradients[place.name, "intensity"] = {(-1 - number, "intensity"): 1.0}
    return left


def read_lines(places: Sequence[Place], readings: Readings) -> None:
    """Add the reading of each place."""
    lines, table = readings.scan.lines, readings.scan.table
    claims: dict[int, list[Place]] = {}
    unfound = []
    for place in places:
        if (index := table.line_at(place.position, place.tolerance)) is None:
            unfound.append(place)
        else:
            claims.setdefault(index, []).append(place)
    for index, claimants in claims.items():
        owners, flags = claimants, []
        if len(claimants) > 1:
            # A line that stands at one of several watches is no evidence for the others. One between them may be both.
            distances = {place: abs(table.offset(lines[index].position, place.position)) for place in claimants}
            owners = [place for place in claimants if distances[place] <= _SHARING_FACTOR * min(distances.values())]
            unfound += [place for place in claimants if place not in owners]
            flags = ["shared" if len(owners) > 1 else "blended"]
        for place in owners:
            _read_found(place, index, tuple(flags), readings)
            if "unresolved" in lines[index].flags:
                _join_halves(place, index, claims, readings)
    if unfound:
        _read_unfound(unfound, readings)


def _read_found(place: Place, index: int, flags: tuple[str, ...], readings: Readings) -> None:
    line, table = readings.scan.lines[index], readings.scan.table
    readings.lines[place.name] = index
    readings.by_name[place.name] = {
        "kind": "line",
        # The search has tested it against nothing, more strictly. Its sigma also holds errors in proportion to it.
        "detected": True,
        "intensity": line.intensity,
        "intensity_sigma": line.intensity_sigma,
        "intensity_noise": line.intensity_noise,
        # It is on the watch's own side of the end of a free spectral range, so that a trend does not jump.
        "position": place.position + table.offset(line.position, place.position) if table.period else line.position,
        "position_sigma": line.position_sigma,
        "position_noise": line.position_noise,
        "width": line.width,
        "width_sigma": line.width_sigma,
        "lorentz_width": line.lorentz_width,
        "lorentz_width_sigma": line.lorentz_width_sigma,
        "gauss_width": line.gauss_width,
        "gauss_width_sigma": line.gauss_width_sigma,
        "flags": joined(line.flags, flags),
        "found": True,
        "track": line.track,
    }


def _join_halves(place: Place, index: int, taken: Collection[int], readings: Readings) -> None:
    """A feature that is one line in this scan and a pair in the next must not seem to lose half its light."""
    scan, keys = readings.scan, readings.by_name[place.name]
    beside = sorted({(index + side) % len(scan.lines) for side in (-1, 1)}.difference(taken))
    near = (k for k in beside if scan.table.matches(k, place.position, place.tolerance))
    if not (halves := [k for k in near if "unresolved" in scan.lines[k].flags]):
        return
    intensities = {k: scan.lines[k].intensity for k in (index, *halves)}
    offsets = {k: scan.table.offset(scan.lines[k].position, scan.lines[index].position) for k in intensities}
    total = sum(intensities.values())
    centre = sum(intensity * offsets[k] for k, intensity in intensities.items()) / total
    keys |= {"intensity": total, **dict.fromkeys(WIDTHS)}
    keys["position"] += centre
    gradients = {
        "intensity": {(k, "intensity"): 1.0 for k in intensities},
        "position": {(k, "position"): intensity / total for k, intensity in intensities.items()}
        | {(k, "intensity"): (offset - centre) / total for k, offset in offsets.items()},
    }
    for field, gradient in gradients.items():
        readings.gradients[place.name, field] = gradient
        keys[f"{field}_sigma"], keys[f"{field}_noise"] = scan.errors(gradient)


def _read_unfound(places: list[Place], readings: Readings) -> None:
    scan, unreported = readings.scan, readings.scan.unreported()
    numbers: dict[float, int] = {}
    forced = []
    for name, position, tolerance in places:
        for at, width, intensity, sigma in unreported:
            if abs(scan.table.offset(at, position)) <= (tolerance or DEFAULT_TOLERANCE_FWHM * width):
                readings.by_name[name] = _unfound((intensity, sigma, sigma, ()))
                break
        else:
            forced.append((name, numbers.setdefault(position, len(numbers))))
    measured = scan.forced(list(numbers))
    for name, number in forced:
        readings.by_name[name] = _unfound(measured[number])
        readings.gradients[name, "intensity"] = {(number, FORCED): 1.0}


def _unfound(forced: Forced | None) -> Reading:
    if forced is None:
        return unmeasured("line")
    keys = reading("line")
    keys["intensity"], keys["intensity_sigma"], keys["intensity_noise"], keys["flags"] = forced
    keys["detected"] = forced[0] >= DETECTION_SIGMAS * forced[1]
    return keys
