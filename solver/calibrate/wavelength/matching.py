"""Corrects a wavelength axis, or gives one to an axis in pixels, by matching a lamp's peaks with known lines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from linestream.base.arrays import Array, Mask
from linestream.base.units import NM_PER_UNIT, wavelength_unit
from linestream.catalogue.lamps import VACUUM_NM
from linestream.catalogue.line_lists import KnownLine, built_in_lines
from linestream.solver.calibrate.findings import AxisFit
from linestream.solver.calibrate.scans.exposures import LampError
from linestream.solver.calibrate.wavelength.dispersion import Dispersion, corrected_axis, fit_dispersion, scaled_axis
from linestream.solver.calibrate.wavelength.search import (
    UNLISTED,
    AxisPrior,
    Hypotheses,
    SeenPeaks,
    Targets,
    blend,
    in_search_order,
    search,
)
from linestream.solver.calibration.schema import Axis

MAX_OFFSET_NM = 6.0
MAX_OFFSET_SHARE = 0.02  # of the span of an axis that is not in wavelengths
MAX_ROUGH_OFFSET = 0.15  # of the span of a rough range
FAR_SHIFTS = 0.0, -0.35, 0.35, -0.7, 0.7  # of the span: the rough ranges that are tried to explain a refusal
# The sigmas of an error's tilt and bow, as in AxisPrior. A grating's dispersion is bowed, and a maker's axis less so.
WAVELENGTH_SHAPES = (5e-3, 2e-3, 0.6), (3e-3, 1e-3, 0.25), (1e-3, 1e-4, 0.3), (1e-4, 1e-5, 0.3)
PIXEL_SHAPES = (0.05, 0.02, 0.2), (0.05, 0.005, 0.55), (0.05, 0.005, 0.1), (0.05, 3e-4, 0.2)
MIN_EVIDENCE = np.log(100)
# Above this, no other gas is tried. Noble gases have like patterns, so they fit each other better than chance would.
AMPLE_EVIDENCE = 25.0
NARROW_SEARCH, WIDE_SEARCH = 120, 1500  # hypotheses for each place of a jump; the second if many peaks stay unmatched
MIN_LINES, MIN_LINES_FOR_PIXELS = 3, 5
MAX_JUMP_PROBABILITY = 0.25  # a smaller one enters the axis's error
THREE_SIGMAS = 0.997


@dataclass(frozen=True)
class WavelengthRequest:
    """The lamp's gases, and further known `lines`, both in the medium that `vacuum` says.

    `rough` is the wavelength in nm at the lowest and the highest value of an axis in pixels.
    """

    lamps: Sequence[str] = ()
    vacuum: bool = False
    rough: tuple[float, float] | None = None
    lines: Sequence[KnownLine] = ()


@dataclass(frozen=True, eq=False)
class _Match:
    """A search of the peaks, which `to_list` has put roughly on the scale of the known lines."""

    unit: str
    to_list: Polynomial
    peaks: SeenPeaks
    targets: Targets
    prior: AxisPrior
    max_offset: float
    readings: Hypotheses

    @cached_property
    def smooth(self) -> Array:
        """The probability of each reading, or 0 if its axis jumps by more than half a line's width."""
        is_small = np.abs(self.readings.mean[:, -1]) <= np.median(self.peaks.fwhm) / 2
        return np.asarray(self.readings.probability * is_small)

    @cached_property
    def jumps(self) -> Array:
        """The probability of each other reading, or 0 if too few lines stand on one side to show the jump."""
        is_listed, side = self.readings.lines != UNLISTED, self.readings.side(self.peaks.position)
        fewer = np.minimum(np.sum(is_listed & (side < 0), axis=1), np.sum(is_listed & (side > 0), axis=1))
        return np.asarray((self.readings.probability - self.smooth) * (fewer >= MIN_LINES))

    @property
    def has_jump(self) -> bool:
        return bool(self.jumps.sum() > MAX_JUMP_PROBABILITY)

    @cached_property
    def best(self) -> int:
        """The index of the best reading, which has a jump only if that is likely."""
        return int(np.argmax(self.jumps if self.has_jump else self.smooth))

    @property
    def evidence(self) -> float:
        """The log of the odds against chance. Readings with a jump count only if that is likely."""
        return self.readings.evidence + (0 if self.has_jump else float(np.log(self.smooth.sum() + 1e-300)))

    def disagreement(self, positions: Array) -> Array:
        """Return the (readings, positions) distances from the best reading, where they mean another line."""
        errors = self.readings.errors(self.prior, positions)
        distance = np.abs(errors - errors[self.best])
        return np.asarray(distance * (distance > np.median(self.peaks.fwhm) / 2))

    @cached_property
    def matched(self) -> Mask:
        """Mark the peaks that are known lines in the best reading, with few rivals that say otherwise."""
        is_agreed = self.readings.probability @ (self.disagreement(self.peaks.position) > 0) < 0.1
        return np.asarray(is_agreed & (self.readings.lines[self.best] != UNLISTED))

    def dispersion(self) -> Dispersion:
        peaks, lines = self.peaks.select(np.flatnonzero(self.matched)), self.readings.lines[self.best][self.matched]
        sigma = np.hypot(peaks.sigma, self.targets.sigma[lines])
        fit = fit_dispersion(peaks.position, self.targets.position[lines], sigma, self.prior)
        return replace(fit, rivals_at=self._rivals_sigma, peaks=self.peaks.position.tolist())

    def _rivals_sigma(self, positions: Array) -> Array:
        """Return the spread of the readings. Three times that reaches all but the least likely of them."""
        distance, share = self.disagreement(positions), self.readings.probability
        reach = np.quantile(distance, THREE_SIGMAS, axis=0, weights=share, method="inverted_cdf")
        return np.asarray(np.maximum(np.sqrt(share @ distance**2), reach / 3))

    def true_at(self, positions: Array) -> Array:
        """Return the best reading's wavelengths at places on the scan's own axis."""
        rough = self.to_list(positions)
        return np.asarray(rough + self.readings.errors(self.prior, rough)[self.best])


def match_axis(
    peaks: SeenPeaks, request: WavelengthRequest, unit: str, extent: tuple[float, float]
) -> tuple[Axis, AxisFit]:
    """Return the [axis] table that puts the peaks on the known lines. Raises LampError.

    Args:
        unit: of the scans' axis; guessed if it is "".
        extent: the lowest and the highest value of that axis.
    """
    needed = MIN_LINES_FOR_PIXELS if request.rough else MIN_LINES
    if peaks.position.size < needed:
        raise LampError(
            f"matching the wavelengths takes {needed} lines, and the scans show {peaks.position.size}; lengthen the "
            "exposure, or add scans of a second lamp"
        )
    match = _best_match(peaks, request, unit, extent, NARROW_SEARCH)
    if match is None:
        raise LampError(_why_no_lines(request, unit, extent))
    if match.evidence < AMPLE_EVIDENCE:
        _refuse_if_another_fits(match, peaks, request, unit, extent)
    if match.matched.mean() < 0.85:  # However strong the match, the rest may lie beyond a jump.
        match = _best_match(peaks, request, unit, extent, WIDE_SEARCH) or match
    if match.evidence >= MIN_EVIDENCE:
        _require_stated_range(match, request, extent)
        if match.has_jump:
            raise LampError(_describe_jump(match))
    elif wavelength_unit(match.unit):
        _refuse_if_far_off(match, peaks, request, extent)
    if match.evidence < MIN_EVIDENCE or match.matched.sum() < needed:
        raise LampError(_why_unproved(match, request, needed))
    found = match.dispersion()
    correction, error, fit = (scaled_axis if request.rough else corrected_axis)(found, match.to_list, extent)
    if not wavelength_unit(match.unit):
        return Axis(match.unit, None, correction, error=error), fit
    return Axis(match.unit, "vacuum" if request.vacuum else "air", correction, error=error), fit


def _best_match(
    peaks: SeenPeaks, request: WavelengthRequest, unit: str, extent: tuple[float, float], per_jump: int = 0
) -> _Match | None:
    """Return the search with the most evidence, or None if too few known lines are in range."""
    known, matches = [*built_in_lines(request.lamps, request.vacuum), *request.lines], []
    for name, to_list, scale in _scales(request, unit, extent):
        ends = np.sort(to_list(np.array(extent)))
        if request.rough:
            max_offset, shapes = MAX_ROUGH_OFFSET * np.ptp(ends), PIXEL_SHAPES
        else:
            max_offset, shapes = MAX_OFFSET_NM if scale else MAX_OFFSET_SHARE * np.ptp(ends), WAVELENGTH_SHAPES
        prior = AxisPrior((ends[0], ends[1]), max_offset / 2.5, shapes)
        places = {line.position * (1 if line.is_wavelength else scale or 1): line.strength for line in known}
        position, strength = np.array(sorted(places.items())).T
        inside = (position > ends[0] - 2 * max_offset) & (position < ends[1] + 2 * max_offset)
        slope = abs(to_list.coef[1])
        rough = replace(peaks, position=to_list(peaks.position), fwhm=slope * peaks.fwhm, sigma=slope * peaks.sigma)
        rising = np.argsort(rough.position)
        fwhm = np.interp(position[inside], rough.position[rising], rough.fwhm[rising])
        targets = blend(position[inside], strength[inside], fwhm)
        if targets.position.size >= MIN_LINES:
            rough = in_search_order(rough, prior)
            readings = search(rough, targets, prior, per_jump)
            matches.append(_Match(name, to_list, rough, targets, prior, max_offset, readings))
    return max(matches, key=lambda match: match.evidence, default=None)


def _scales(
    request: WavelengthRequest, unit: str, extent: tuple[float, float]
) -> Iterator[tuple[str, Polynomial, float | None]]:
    """Yield each unit that the result may be in, the rough way from the axis to the list, and the unit's nm."""
    known = wavelength_unit(unit)
    if request.rough:
        yield "nm", Polynomial.fit(extent, request.rough, 1).convert(), 1.0
    elif known:
        yield unit, Polynomial([0, NM_PER_UNIT[known]]), NM_PER_UNIT[known]
    elif unit not in ("pixel", "px") and not request.lamps and not any(line.is_wavelength for line in request.lines):
        yield unit, Polynomial([0, 1]), None
    elif unit:
        raise LampError(
            f"the known lines are wavelengths, and the axis is in {unit!r}; for an axis in pixels, give its rough "
            "range in nm, as in --wavelengths 350:900"
        )
    else:
        yield from ((name, Polynomial([0, NM_PER_UNIT[name]]), NM_PER_UNIT[name]) for name in ("nm", "Å", "µm", "m"))


def _refuse_if_another_fits(
    match: _Match, peaks: SeenPeaks, request: WavelengthRequest, unit: str, extent: tuple[float, float]
) -> None:
    """Raise LampError if another gas, or the range the other way round, is proved and contradicts a weak match."""
    rivals = {}
    if request.rough:
        first, last = request.rough
        advice = f"the wavelengths run the other way along the pixels; swap the ends: --wavelengths {last:g}:{first:g}"
        rivals[advice] = replace(request, rough=(last, first))
    if request.rough or wavelength_unit(match.unit):
        for gas in sorted(set(VACUUM_NM) - set(request.lamps)):
            advice = f"the lines do not match the list, but those of another gas; if the lamp has it, give --lamp {gas}"
            rivals[advice] = replace(request, lamps=[gas], lines=())
    found = {advice: rival for advice, each in rivals.items() if (rival := _best_match(peaks, each, unit, extent))}
    advice = max(found, key=lambda each: found[each].evidence, default="")
    if not advice or found[advice].evidence < max(match.evidence, MIN_EVIDENCE):
        return
    if match.evidence >= MIN_EVIDENCE and match.matched.sum() >= MIN_LINES:
        # A second gas of the same lamp gives the same axis.
        rival = found[advice]
        places = (rival.peaks.position[rival.matched] - rival.to_list.coef[0]) / rival.to_list.coef[1]
        found_here, at = match.dispersion(), match.to_list(places)
        allowed = np.median(match.peaks.fwhm) + 3 * np.hypot(found_here.error_at(at), found_here.rivals_at(at))
        if np.all(np.abs(match.true_at(places) - rival.true_at(places)) < allowed):
            return
    raise LampError(advice)


def _require_stated_range(match: _Match, request: WavelengthRequest, extent: tuple[float, float]) -> None:
    errors = np.abs(match.readings.errors(match.prior, match.peaks.position[match.matched])[match.best])
    # Across a jump, the stated range can be right on one side only.
    if errors.size and (errors.min() if match.has_jump else errors.max()) > match.max_offset:
        raise LampError(_describe_range(match, request, extent))


def _refuse_if_far_off(
    match: _Match, peaks: SeenPeaks, request: WavelengthRequest, extent: tuple[float, float]
) -> None:
    """Raise LampError if the lines are proved to lie in another range than the one in which they did not match."""
    first, last = match.to_list(np.array(extent))
    for shift in np.array(FAR_SHIFTS[bool(request.rough) :]) * (last - first):
        far = _best_match(peaks, replace(request, rough=(first + shift, last + shift)), "", extent)
        if far and far.evidence > AMPLE_EVIDENCE:
            raise LampError(_describe_range(far, request, extent))


def _describe_range(match: _Match, request: WavelengthRequest, extent: tuple[float, float]) -> str:
    first, last = match.true_at(np.array(extent))
    stated = "--wavelengths" if request.rough else "the axis"
    return (
        f"the lines match only if the scan runs from {first:.0f} to {last:.0f}, which is far from what {stated} "
        f"says. If that is right, give --wavelengths {first:.0f}:{last:.0f}"
    )


def _describe_jump(match: _Match) -> str:
    reading = match.readings.select(np.array([match.best]))
    # The jump lies between the nearest matched peaks on its two sides.
    places = np.sort([*match.prior.ends, *match.peaks.position[reading.lines[0] != UNLISTED]])
    edges = places[np.searchsorted(places, reading.jump_at[0]) - 1 :][:2]
    low, high = np.sort((edges - match.to_list.coef[0]) / match.to_list.coef[1])
    size = f"{abs(reading.mean[0, -1]) / np.median(match.peaks.fwhm):.1f} line widths"
    return (
        f"the axis jumps by {size} between {low:.5g} and {high:.5g}, as at an uncounted gap between detectors. "
        "No smooth curve can match that; calibrate each part by itself, with --range"
    )


def _why_no_lines(request: WavelengthRequest, unit: str, extent: tuple[float, float]) -> str:
    known = [line.position for line in (*built_in_lines(request.lamps, request.vacuum), *request.lines)]
    low, high = sorted(request.rough or extent)
    where = f"{low:g} and {high:g} {'nm' if request.rough else unit}".rstrip()
    hint = "--wavelengths is in nm" if request.rough else "for an axis in pixels, give --wavelengths"
    return (
        f"fewer than {MIN_LINES} known lines lie between {where} ({hint}); "
        f"the list runs from {min(known):.5g} to {max(known):.5g}"
    )


def _why_unproved(match: _Match, request: WavelengthRequest, needed: int) -> str:
    count = match.peaks.position.size
    if match.evidence >= MIN_EVIDENCE:
        return (
            f"fewer than {needed} of the {count} lines match the list in only one way; lengthen the exposure, or add "
            "scans of a second lamp"
        )
    within = "the ends of --wavelengths are right to a tenth of its span"
    if not request.rough:
        within = f"the axis is within {MAX_OFFSET_NM - 1:g} nm (for an axis in pixels, give --wavelengths)"
    return (
        f"the {count} lines do not match the list better than chance would. Check the lamp's gases (name each, as in "
        f"--lamp hg,ar), that at least {needed} of its strong lines are in range, and that {within}"
    )
