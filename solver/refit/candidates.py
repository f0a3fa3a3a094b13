"""Chooses the lines with which the second fit starts, and divides them into regions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.core.records import BROAD
from linestream.solver.refit.least_squares import Candidate
from linestream.solver.refit.profiles import Profiles

DEFAULT_TOLERANCE = 0.5  # FWHM
CLAIMED = 0.6  # FWHM from a known line, within which the search's lines are taken for readings of it
BLENDED = 1.5  # widths
WANTED_REACH = 3.0  # widths from a known line, within which other lines get new values too
MAX_LINES_PER_REGION = 12


class Known(NamedTuple):
    """This line is to be in the model. It may lie up to `tolerance` away, and a `group` moves as one."""

    position: float
    tolerance: float | None = None
    group: str | None = None


def found_lines(components: Any, is_fixed_focus: bool) -> list[Candidate]:
    """Return the search's lines. What one has beyond the instrument's width is at first half Lorentzian."""
    lines = []
    for j, (kind, area, position, fwhm, log_width) in enumerate(
        components[["kind", "area", "position", "fwhm", "log_width"]].tolist()
    ):
        has_widths = is_fixed_focus or kind == BROAD
        width = fwhm * np.exp(log_width)
        lorentz = 0.5 * max(width - fwhm, 0.0) * has_widths
        gauss_square = max((width - 0.5346 * lorentz) ** 2 - 0.2166 * lorentz**2 - fwhm**2, 0.0) * has_widths
        start = area, position, lorentz, gauss_square
        lines.append(Candidate(start, 2 * width, j, j if has_widths else None, j, is_wanted=is_fixed_focus))
    return lines


def with_known(
    found: list[Candidate], known: Sequence[Known | None], profiles: Profiles, is_fixed_focus: bool
) -> list[Candidate]:
    """Put the known lines in the place of those that the search found there."""
    groups: dict[object, dict[int, Known]] = {}
    for k, line in enumerate(known):
        if line:
            groups.setdefault(("group", line.group) if line.group else ("known", k), {})[k] = line
    at = np.array([line.position for line in found])
    widths = np.array([line.width(profiles) for line in found])
    placed = [
        each for key, group in groups.items() for each in _placed(key, group, found, at, profiles, is_fixed_focus)
    ]
    distances = np.abs([profiles.offsets(at, line.position) for line in placed]).reshape(len(placed), at.size)
    fwhm = np.array([[profiles.fwhm_at(line.position)] for line in placed]).reshape(-1, 1)
    sources = {line.source for line in placed}
    is_claimed, is_near = (distances < CLAIMED * fwhm).any(axis=0), (distances < WANTED_REACH * widths).any(axis=0)
    others = (j for j in range(at.size) if not (is_claimed[j] or j in sources))
    return [*placed, *(replace(found[j], is_wanted=found[j].is_wanted or bool(is_near[j])) for j in others)]


def _placed(
    key: object, group: dict[int, Known], found: list[Candidate], at: Array, profiles: Profiles, is_fixed_focus: bool
) -> list[Candidate]:
    """A group moves only if the search saw a line in its reach, lest it settle on a peak of the noise."""
    homes = np.array([line.position for line in group.values()])
    fwhm = min(map(profiles.fwhm_at, homes))
    tolerance = max(line.tolerance or DEFAULT_TOLERANCE * fwhm for line in group.values())
    offsets, areas = profiles.offsets(at, homes[:, None]), np.array([line.start[0] for line in found])
    in_reach = offsets[np.abs(offsets) <= tolerance + DEFAULT_TOLERANCE * fwhm / 2]
    shifts = [0.0, *in_reach[np.abs(in_reach) > DEFAULT_TOLERANCE * fwhm]]
    light = [np.exp(-2 * ((offsets - shift) / fwhm) ** 2).max(axis=0) @ areas for shift in shifts]
    shift = shifts[int(np.argmax(np.multiply(light, [2] + [1] * (len(shifts) - 1))))]
    lines: list[Candidate] = []
    for row, k in sorted(enumerate(group), key=lambda pair: homes[pair[0]]):
        position, distances = homes[row] + shift, np.abs(offsets[row] - shift)
        source = int(distances.argmin()) if at.size and distances.min() < CLAIMED * fwhm else None
        area, _, lorentz, gauss_square = (0.0,) * 4 if source is None else found[source].start
        has_widths = source is not None and (is_fixed_focus or found[source].widens_with is not None)
        widens_with: object = ("known", k) if has_widths else None
        if lines and position - lines[-1].position < BLENDED * lines[-1].width(profiles):
            # The lines of a blend cannot each be given widths of their own.
            if lines[-1].widens_with is not None:
                widens_with, (_, _, lorentz, gauss_square) = lines[-1].widens_with, lines[-1].start
            area /= 2
        start = (area, position, lorentz, gauss_square) if widens_with else (area, position, 0.0, 0.0)
        lines.append(Candidate(start, tolerance / 2, key if in_reach.size else None, widens_with, source, k))
    return lines


def regions_of(lines: list[Candidate], profiles: Profiles) -> list[list[Candidate]]:
    """Divide the wanted lines at their widest gaps, but keep each group in one region."""
    wanted = sorted((line for line in lines if line.is_wanted), key=lambda line: line.position)
    widths = np.array([line.width(profiles) for line in wanted])
    gaps = np.diff([line.position for line in wanted]) / np.maximum(widths[1:], widths[:-1])
    regions: list[list[Candidate]] = []
    first = 0
    while first < len(wanted):
        end, least = len(wanted), first + MAX_LINES_PER_REGION // 3
        if end - first > MAX_LINES_PER_REGION:
            end = least + 1 + int(gaps[least : first + MAX_LINES_PER_REGION].argmax())
        keys = {line.moves_with for line in wanted[first:end]} - {None}
        is_tied = [any(line.moves_with in keys for line in region) for region in regions]
        tied = [line for region, flag in zip(regions, is_tied, strict=True) if flag for line in region]
        regions = [region for region, flag in zip(regions, is_tied, strict=True) if not flag]
        regions.append(tied + wanted[first:end])
        first = end
    return regions
