"""Fits a result's lines again, region by region, and puts the new ones in their place."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from msgspec.structs import astuple

from linestream.base.arrays import Array, Indices, Mask
from linestream.solver.calibration.schema import Calibration
from linestream.solver.core.records import BROAD, SPIKE, STEP
from linestream.solver.fitted import FittedModel, Refitted, SecondFit
from linestream.solver.line import Line
from linestream.solver.positions import with_axis_error, within_one_order
from linestream.solver.refit.background import background_columns
from linestream.solver.refit.candidates import Known, found_lines, regions_of, with_known
from linestream.solver.refit.figures import describe
from linestream.solver.refit.least_squares import AREA, Candidate, Region, RegionFit
from linestream.solver.refit.noise import noise_variance
from linestream.solver.refit.profiles import Profiles
from linestream.solver.refit.selection import select
from linestream.solver.result import Result
from linestream.solver.setup.optics import line_stretches
from linestream.solver.setup.rules import WIDEST_LINE

# How far the samples that are fitted reach from a line: in its own widths, but at most in so many of the instrument's.
REACH = 12.0, 200.0
NEIGHBOUR_REACH = 3.0, 10.0
MAX_NEIGHBOURS = 24
MAX_LINES_WITH_WIDTHS = 500
LISTING_SIGMAS = 3.0  # for a known line to stand in the result
NEGLIGIBLE_NOISE = 0.01
MAX_GOOD_CHI2 = 1.5
MIN_GOOD_WIDTH_RATIO = 0.9


def refit(result: Result, calibration: Calibration, known: Sequence[Known] = ()) -> Result:
    """Return the result with its lines' own widths if the focus is fixed, and with the `known` lines in its model.

    Their positions count as the result's do. A region that cannot be fitted keeps the lines that the search gave it.
    """
    if (model := result._model) is None or result.fit is None or result.continuum is None:
        return result
    scan, is_fixed_focus = _Scan(model.as_searched()), calibration.solver.focus == "fixed"
    lines = found_lines(scan.model.records, is_fixed_focus)
    # The search makes more of a clipped blend, since it knows that the top lies above the samples.
    suitable = [j for j, line in enumerate(scan.model.lines) if not {"saturated", "blended"} <= set(line.flags)]
    chosen = set(sorted(suitable, key=lambda j: -scan.model.lines[j].snr)[:MAX_LINES_WITH_WIDTHS])
    lines = [line if j in chosen else replace(line, is_wanted=False) for j, line in enumerate(lines)]
    if known:
        lines = with_known(lines, [scan.place(line, model.zero) for line in known], scan.profiles, is_fixed_focus)
    for wanted in regions_of(lines, scan.profiles):
        with suppress(np.linalg.LinAlgError, ArithmeticError, ValueError), np.errstate(all="raise", under="ignore"):
            scan.fit_region(wanted, lines, calibration.response.tolerance, is_fixed_focus)
    new = scan.finished(len(known), calibration)
    assert new.second
    changes = new.second.changes - (model.second.changes if model.second else 0.0)
    chi2 = result.reduced_chi2 + new.second.chi2_change - (model.second.chi2_change if model.second else 0.0)
    # Under a fixed focus, wide lines say nothing against the calibration. Narrow ones still do.
    is_explained = is_fixed_focus and chi2 < MAX_GOOD_CHI2 and result.width_ratio > MIN_GOOD_WIDTH_RATIO
    refitted = replace(
        result,
        lines=tuple(new.lines[own] for own in new.reordered or ()),
        reduced_chi2=max(chi2, 0.0),
        flags=tuple(flag for flag in result.flags if not (is_explained and flag in ("poor_fit", "shape_mismatch"))),
        fit=result.fit + new.in_scan(changes[0]),
        continuum=result.continuum + new.in_scan(changes[1]),
        width_ratio=min(result.width_ratio, 1.0) if is_fixed_focus else result.width_ratio,
        _model=new,
        _axis_errors=(),
    )
    return within_one_order(reduce(with_axis_error, result._axis_errors, refitted), calibration)


class _Scan:
    """Holds the search's fit in the core's units and order, and what has been put in its place so far."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self.profiles, self.x = model, Profiles(model.tables), model.tables.x
        self._weights, self._residual, self._variance = model.sample_state()
        units, every = model.units, model.all_records
        self._values = units.polarity * (model.fit[model.order] - units.offset) / units.scale + self._residual
        self._is_valid = self._weights > 0
        self._is_valid[every["sample"][every["kind"] == SPIKE]] = False
        self._steps = every["sample"][every["kind"] == STEP]
        every = every[every["kind"] <= BROAD]
        floors = NEGLIGIBLE_NOISE * np.sqrt(self._variance[every["sample"]])
        self._curves = dict(zip(every["row"].tolist(), line_stretches(model.tables, every, floors), strict=True))
        self._light = self._light_of(list(self._curves))
        self._replaced: set[int] = set()
        self._refitted: list[tuple[Candidate, Line, Refitted]] = []
        self._covariances: list[Array] = []
        self._new_residual, self._new_weights = self._residual.copy(), self._weights.copy()
        self._new_background = np.zeros(self.x.size)
        self._distance = np.full(self.x.size, np.inf)  # from each sample to the nearest line that has been fitted

    @property
    def chi2_change(self) -> float:
        change = self._new_weights @ self._new_residual**2 - self._weights @ self._residual**2
        return float(change / max(self._is_valid.sum(), 1))

    def place(self, line: Known, zero: float) -> Known | None:
        """Return a known line in the core's units, or None if the scan has no samples there."""
        units, period = self.model.units, self.model.tables.period
        position = (line.position + zero - units.origin) / units.unit
        position = position % period if period else position
        distances = np.abs(self.profiles.offsets(self.x[self._is_valid], position))
        if not (distances < self.profiles.fwhm_at(position)).any():
            return None
        return Known(position, line.tolerance and line.tolerance / units.unit, line.group)

    def fit_region(self, wanted: list[Candidate], lines: list[Candidate], tolerance: float, is_fixed: bool) -> None:
        near, ids = self._samples_near(wanted, *REACH), set(map(id, wanted))
        others = [line for line in lines if id(line) not in ids and self._overlaps(line, near)]
        others = sorted(others, key=lambda line: -line.start[AREA])[:MAX_NEIGHBOURS]
        free = [*wanted, *(replace(line, is_wanted=False) for line in others)]
        samples = np.flatnonzero(near | self._samples_near(others, *NEIGHBOUR_REACH))
        replaced = self._replaced_by(free, lines)
        own_light = self._light_of(self.model.records["row"][replaced].tolist())[samples]
        variance, is_valid = self._variance[samples], self._is_valid[samples]
        fitted = ids.union(map(id, others))
        background, curvature = self._background(samples, wanted, [line for line in lines if id(line) not in fitted])
        weights = is_valid / (variance + (tolerance * own_light) ** 2)
        values = np.where(is_valid, self._values[samples] - self._light[samples] + own_light, 0.0)
        stiffness = 1e3 * float(weights.sum()) / len(background)
        focus = (0.0, tolerance) if is_fixed else self._focus(wanted, tolerance)
        region = Region(self.profiles, self.x[samples], values, weights, background, curvature, stiffness, focus)
        density = float(np.median(self.model.tables.density[samples]))

        def reweighed(fit: RegionFit) -> tuple[RegionFit, Array]:
            variance = noise_variance(fit, self._variance[samples], density)
            return fit.with_best_background(is_valid / (variance + (tolerance * fit.signal) ** 2)), variance

        fit = reweighed(RegionFit(region, free).with_best_background(weights))[0]
        fit, variance = reweighed(select(fit, tolerance, is_fixed))
        described, covariances = describe(fit, variance, self.model, tolerance, is_fixed)
        if not (np.isfinite(covariances).all() and all(math.isfinite(sum(astuple(line)[:4])) for line in described)):
            return
        self._replaced.update(self._replaced_by(wanted, lines))
        for j, (candidate, line) in enumerate(zip(fit.lines, described, strict=True)):
            if candidate.is_wanted:
                curve = samples, fit.table[j, AREA] * fit.curves[j]
                self._refitted.append((candidate, line, Refitted(len(self._covariances), j, *curve)))
        self._covariances.append(covariances)
        distance = np.min([np.abs(self.profiles.offsets(region.x, line.position)) for line in wanted], axis=0)
        is_own = distance < self._distance[samples]
        own = samples[is_own]
        self._distance[own], self._new_weights[own] = distance[is_own], fit.region.weights[is_own]
        self._new_residual[own] = np.where(is_valid, fit.residual, self._residual[samples])[is_own]
        old_background = self._values[samples] - self._residual[samples] - self._light[samples]
        self._new_background[own] = (values - fit.residual - fit.signal - old_background)[is_own]

    def finished(self, known_count: int, calibration: Calibration) -> FittedModel:
        """Return the model with the new lines after the search's. Its `reordered` lists those of the result."""
        model, settings = self.model, calibration.solver
        first, lines = len(model.lines), (*model.lines, *(line for _, line, _ in self._refitted))
        listed = [own for own in range(first) if own not in self._replaced]
        known: list[int | None] = [None] * known_count
        light = -self._light_of(model.records["row"][sorted(self._replaced)].tolist())
        for own, (candidate, line, refitted) in enumerate(self._refitted, first):
            if candidate.known is None and line.width > WIDEST_LINE * model.units.unit * self.profiles.fwhm_at(
                candidate.position
            ):
                self._new_background[refitted.samples] += refitted.curve  # so wide a feature is background
                continue
            light[refitted.samples] += refitted.curve
            if candidate.known is not None:
                known[candidate.known] = own
            if line.intensity > (0 if candidate.known is None else LISTING_SIGMAS * line.intensity_noise):
                listed.append(own)
        lowest = settings.min_relative_height * max((lines[own].height for own in listed), default=0.0)
        listed = [own for own in listed if lines[own].snr >= settings.min_snr and lines[own].height >= lowest]
        records = np.zeros(len(self._refitted), model.records.dtype)
        records["fwhm"] = [self.profiles.fwhm_at(candidate.position) for candidate, _, _ in self._refitted]
        records["row"] = -1
        refitted_lines = tuple(each for _, _, each in self._refitted)
        changes = np.array([light + self._new_background, self._new_background])
        return replace(
            model,
            lines=lines,
            components=model.components + records.tobytes(),
            reordered=tuple(sorted(listed, key=lambda own: lines[own].position)),
            second=SecondFit(refitted_lines, tuple(self._covariances), tuple(known), changes, self.chi2_change),
        )

    def _replaced_by(self, free: list[Candidate], lines: list[Candidate]) -> list[int]:
        """Return the search's lines for which these stand. Those that known lines claimed go with the nearest."""
        sources = {line.source for line in free if line.source is not None}
        if known := [line for line in lines if line.known is not None]:
            at, numbers = np.array([line.position for line in known]), {line.known for line in free}
            for own in set(range(len(self.model.lines))) - {line.source for line in lines}:
                distances = np.abs(self.profiles.offsets(at, self.model.records["position"][own]))
                if known[distances.argmin()].known in numbers:
                    sources.add(own)
        return sorted(sources)

    def _light_of(self, rows: list[int]) -> Array:
        light = np.zeros(self.x.size)
        for samples, values in map(self._curves.__getitem__, rows):
            light[samples] += values
        return light

    def _overlaps(self, line: Candidate, is_near: Mask) -> bool:
        position, reach = line.position, 1.5 * line.width(self.profiles)
        places = [position + order * self.model.tables.period for order in (-1, 0, 1)]
        return any(is_near[slice(*self.x.searchsorted([at - reach, at + reach]))].any() for at in set(places))

    def _samples_near(self, lines: list[Candidate], widths: float, max_fwhms: float) -> Mask:
        is_near = np.zeros(self.x.size, bool)
        for line in lines:
            reach = min(widths * line.width(self.profiles), max_fwhms * self.profiles.fwhm_at(line.position))
            is_near |= np.abs(self.profiles.offsets(self.x, line.position)) <= reach
        return is_near

    def _background(self, samples: Indices, wanted: list[Candidate], far: list[Candidate]) -> tuple[Array, Array]:
        """It has the search's steps too, and the wings of the far lines on either side, which the search cuts short."""
        x, width = self.x[samples], float(np.median([line.width(self.profiles) for line in wanted]))
        columns, curvature = background_columns(self.model.basis, self.x, samples, width)
        more: list[Any] = [samples >= step for step in self._steps if step in samples and step - 1 in samples]
        for side in (-1, 1):
            beyond = [(line.position, line.start[AREA]) for line in far if side * (line.position - x.mean()) > 0]
            nearest = sorted(beyond, reverse=side < 0)[:MAX_NEIGHBOURS]
            wings = sum(area * width / (self.profiles.offsets(x, at) ** 2 + width**2) for at, area in nearest)
            if np.max(wings**2 / self._variance[samples]) > 1:
                more.append(wings / np.max(wings))
        return np.vstack([columns, *more]), np.pad(curvature, (0, len(more)))

    def _focus(self, wanted: list[Candidate], tolerance: float) -> tuple[float, float]:
        """The search's idea of the focus may rest on the very blend that is to be divided, so it is held loosely."""
        if not (tolerance and self.model.lines):
            return 0.0, tolerance
        records = self.model.records
        mean, variance = records["usual_log_width"][np.abs(records["position"] - wanted[0].position).argmin()].tolist()
        return mean, math.sqrt(variance + mean**2 + tolerance**2)
