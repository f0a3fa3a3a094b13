"""Corrects a wavelength axis by matching the lamp's lines with a table."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from linestream.solver.axis import Array
from linestream.solver.calibrate.exposures import LampError, Mask, robust_sigma
from linestream.solver.calibrate.findings import AxisFit
from linestream.solver.calibration import Correction

MOST_OFFSET = 6.0  # nm
MOST_STRETCH = 0.02
MOST_DEGREE = 4
LEAST_EVIDENCE = 3.0  # log of the odds against a chance match
NM_PER_UNIT = {"nm": 1.0, "Å": 0.1, "µm": 1e3, "m": 1e9}
SPELLINGS = {"a": "Å", "å": "Å", "angstrom": "Å", "um": "µm", "μm": "µm", "micron": "µm"}


@dataclass(frozen=True, eq=False)
class _Match:
    """All in nm. `error` is what must be added to the axis."""

    evidence: float
    error: Polynomial
    seen: Array
    true: Array


def match_axis(seen: Array, fwhm: Array, table: Array, unit: str) -> tuple[Correction, AxisFit, str]:
    """The correction that puts lines `seen` on the `table` (nm), and the axis's unit, which is guessed if it is ""."""
    known = SPELLINGS.get(unit.lower(), unit.lower())
    if unit and known not in NM_PER_UNIT:
        raise LampError(f"--lamp needs a wavelength axis in {', '.join(NM_PER_UNIT)}, and this one is in {unit!r}")
    matches = {
        name: match
        for name, scale in NM_PER_UNIT.items()
        if known in ("", name) and (match := _best_match(seen * scale, fwhm * scale, table))
    }
    name = max(matches, key=lambda name: matches[name].evidence, default="")
    if not name or matches[name].evidence < LEAST_EVIDENCE:
        raise LampError(
            f"the {seen.size} single lines do not match the table for --lamp. Check the lamp's gases (name each, as in "
            f"--lamp hg,ar), that at least three of its strong lines are in range, and that the axis is within "
            f"{MOST_OFFSET - 1:g} nm; or leave --lamp out"
        )
    match, scale = matches[name], NM_PER_UNIT[name]
    low, high = np.asarray(match.error.domain, dtype=float) / scale
    coefficients = tuple(float(f"{value / scale:.6g}") for value in match.error.coef.tolist())
    correction = Correction(float(f"{(low + high) / 2:.8g}"), float(f"{(high - low) / 2:.8g}"), coefficients)
    return correction, AxisFit(match.seen / scale, match.true / scale), unit or name


def _best_match(seen: Array, fwhm: Array, table: Array) -> _Match | None:
    table = table[(table > seen.min() - MOST_OFFSET) & (table < seen.max() + MOST_OFFSET)]
    table = _resolved(table, np.interp(table, seen, fwhm))
    if table.size < 3:
        return None
    # The odds that a line falls near a table's line by chance follow the table's density around it.
    density = np.maximum(np.sum(np.abs(table - seen[:, None]) < 2 * MOST_OFFSET, axis=1), 1) / (4 * MOST_OFFSET)
    starts = [
        (start, blur)
        for blur in (0.03, 0.1, 0.3)
        for start in _straight_guesses(seen, table, np.hypot(blur, fwhm / 10), density)
    ]
    matches = [_grow(seen, fwhm, table, density, start, blur) for start, blur in starts]
    return max((match for match in matches if match), key=lambda match: match.evidence, default=None)


def _resolved(table: Array, fwhm: Array) -> Array:
    """Lines far closer than the width count as one; those that would pull each other aside are dropped."""
    if not table.size:
        return table
    group = np.concatenate([[0], np.cumsum(np.diff(table) > 0.75 * fwhm[1:])])
    groups = [(table[group == number], fwhm[group == number][0]) for number in range(group[-1] + 1)]
    return np.array([lines.mean() for lines, width in groups if np.ptp(lines) < 0.15 * width])


def _nearest(table: Array, positions: Array) -> Array:
    return np.asarray(table[np.searchsorted((table[1:] + table[:-1]) / 2, positions)])


def _log_odds(miss: Array, sigma: Array, density: Array) -> Array:
    """Of a true match against chance, for each line. Half of a lamp's lines may be missing from the table."""
    return np.asarray(np.log(0.5 + 0.5 * np.exp(-0.5 * (miss / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma * density)))


def _straight_guesses(seen: Array, table: Array, sigma: Array, density: Array) -> list[Array]:
    """The errors at `seen` under the few straight lines, through two possible matches each, that match most."""
    line, entry = np.nonzero(np.abs(table - seen[:, None]) < MOST_OFFSET)
    at, error = seen[line], table[entry] - seen[line]
    run, rise = at - at[:, None], error - error[:, None]
    first, second = np.nonzero((run > 0) & (np.abs(rise) < MOST_STRETCH * run))
    guesses = error[first, None] + (rise[first, second] / run[first, second])[:, None] * (seen - at[first, None])
    odds = _log_odds(_nearest(table, seen + guesses) - seen - guesses, sigma, density).sum(axis=1)
    return list(guesses[np.argsort(-odds)[:3]])


def _grow(seen: Array, fwhm: Array, table: Array, density: Array, error: Array, blur: float) -> _Match | None:
    """Fit the lines that match, match again, and so follow a curved error out to the ends."""
    reach = 2.5 * np.hypot(blur, fwhm / 10)
    for step in range(8):
        true = _nearest(table, seen + error)
        matched: Mask = np.abs(true - seen - error) < reach
        if np.unique(true[matched]).size < 3:
            return None
        curve, matched = _fit_curve(seen, true, matched, fwhm)
        error = curve(seen)
        miss = (true - seen - error)[matched]
        scatter = np.hypot(np.sqrt(miss @ miss / (miss.size - curve.degree() - 1)), fwhm / 30)
        if step >= 3:
            reach = 4 * scatter + fwhm / 10
    odds = _log_odds(_nearest(table, seen + error) - seen - error, scatter, density)
    # Each coefficient could have been set to make one line match.
    trials = np.log(2 * MOST_OFFSET / np.mean(scatter) / np.sqrt(2 * np.pi)) + curve.degree() * np.max(odds)
    return _Match(float(np.sum(odds) - trials), curve, seen[matched], true[matched])


def _fit_curve(seen: Array, true: Array, matched: Mask, fwhm: Array) -> tuple[Polynomial, Mask]:
    """The polynomial of the degree that best predicts lines left out, after dropping outliers."""
    while True:
        x, error = seen[matched], (true - seen)[matched]
        count = np.unique(true[matched]).size
        margin = 0.05 * np.ptp(x)
        domain = [x.min() - margin, x.max() + margin]
        best = np.inf
        for degree in range(min(MOST_DEGREE, max(count // 2, 1)) + 1):
            basis, _ = np.linalg.qr(np.vander((x - x.mean()) / np.ptp(x), degree + 1))
            residual = error - basis @ (basis.T @ error)
            held_out = np.mean(np.abs(residual) / np.maximum(1 - np.sum(basis**2, axis=1), 0.05))
            if held_out < 0.9 * best:
                best, miss, curve = held_out, residual, Polynomial.fit(x, error, degree, domain)
        worst = int(np.argmax(np.abs(miss)))
        if count <= 4 or abs(miss[worst]) < max(4 * robust_sigma(miss), 0.1 * fwhm[matched][worst]):
            return curve, matched
        matched = matched & (np.arange(seen.size) != np.flatnonzero(matched)[worst])
