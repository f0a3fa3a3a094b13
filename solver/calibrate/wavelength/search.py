"""Finds which known line each peak is, and the evidence for that against chance.

The axis's error is a polynomial with a Gaussian prior. The peaks are taken one by one, and each hypothesis branches:
the peak is one of the known lines near its prediction, which updates the polynomial as in a Kalman filter, or it is
not in the list. The likeliest hypotheses are kept (multiple hypothesis tracking). A hypothesis's weight is its
likelihood ratio against peaks that lie at random. Every choice is thus paid for, and random peaks reach a total weight
of W in at most one case of W.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from linestream.base.arrays import Array, Indices, Mask
from linestream.catalogue.lamps import STRENGTHS

DEGREE = 7
NOISE_SCALES = 1.0, 3.0  # of the peaks' stated errors
JUMP_SIGMA = 0.04  # of the span
JUMP_CHANCE = 0.1  # that the axis jumps anywhere
MAX_JUMP_PLACES = 24
# Hypotheses compete only with those that have the same jump, since a jump shows only once the search has crossed it.
SMOOTH_HYPOTHESES = 2500  # are kept, besides those with a jump
MAX_LOG_DEFICIT = 15.0  # of a hypothesis that is kept, behind the best
MAX_PEAKS = 100
STRETCHES = 10  # of the axis, which share those equally
GATE = 3.5  # sigmas
TALL_PEAKS = 4
# The chance that a list holds one of the tallest peaks, another sharp peak, or a band such as a phosphor's.
LISTED_TALL, LISTED_OTHER, LISTED_BAND = 0.85, 0.7, 0.3
UNLISTED = -1


@dataclass(frozen=True, eq=False)
class SeenPeaks:
    """(peaks,) positions with their errors, the instrument's width there, and which are bands."""

    position: Array
    fwhm: Array
    sigma: Array
    height: Array
    band: Mask

    def select(self, chosen: Indices) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[chosen] for field in fields(self)})


@dataclass(frozen=True)
class AxisPrior:
    """Says how wrong the axis may be between its `ends`.

    `offset` is the sigma of the mean error. The `shapes` are equally likely. Each gives the sigmas of the linear and
    the quadratic Chebyshev term, as shares of the span, and the ratio by which those of the higher terms fall.
    """

    ends: tuple[float, float]
    offset: float
    shapes: tuple[tuple[float, float, float], ...]
    degree: int = DEGREE

    @property
    def span(self) -> float:
        return self.ends[1] - self.ends[0]

    def basis(self, positions: Array) -> Array:
        """Return the (positions, terms) values of the polynomial's terms."""
        return np.asarray(chebvander(2 * (positions - self.ends[0]) / self.span - 1, self.degree), float)

    def sigmas(self, tilt: float, bow: float, ratio: float) -> Array:
        return np.array([self.offset, tilt * self.span, *bow * self.span * ratio ** np.arange(self.degree - 1)])


@dataclass(frozen=True, eq=False)
class Targets:
    """(lines,) known lines as the instrument would show them, rising: a blend is one line with an error."""

    position: Array
    sigma: Array
    strength: Array


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """(hypotheses, ...) readings of the peaks.

    Attributes:
        mean, covariance: of the polynomial's terms and, last, the size of a jump.
        jump: the index of the jump's place, or 0 for none.
        jump_at: that place, or infinity. The jump moves the peaks on its two sides apart, by half its size each.
        family: the index of the prior shape and noise scale.
        hit_rate: how many of the last few peaks were in the list.
        lines: (hypotheses, peaks) the index of each peak's target, or UNLISTED.
    """

    log_weight: Array
    mean: Array
    covariance: Array
    jump: Indices
    jump_at: Array
    family: Indices
    hit_rate: Array
    lines: NDArray[np.int32]

    def select(self, chosen: Indices) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[chosen] for field in fields(self)})

    @property
    def evidence(self) -> float:
        """The log of the odds against a chance match."""
        return float(np.logaddexp.reduce(self.log_weight))

    @property
    def probability(self) -> Array:
        return np.exp(self.log_weight - self.evidence)

    def errors(self, prior: AxisPrior, positions: Array) -> Array:
        """Return the (hypotheses, positions) amounts by which the true axis exceeds the given one."""
        return np.asarray(self.mean[:, :-1] @ prior.basis(positions).T + self.mean[:, -1:] * self.side(positions))

    def side(self, positions: Array) -> Array:
        """Return the (hypotheses, positions) share of the jump that applies."""
        return np.where(positions > self.jump_at[:, None], 0.5, -0.5) * (self.jump[:, None] > 0)


def blend(position: Array, strength: Array, fwhm: Array) -> Targets:
    """Join rising lines that the instrument does not resolve, each into its strongest neighbour."""
    low, high = np.searchsorted(position, position - fwhm), np.searchsorted(position, position + fwhm)
    rows, hidden = [], np.zeros(position.size, bool)
    for line in np.argsort(-strength, kind="stable"):
        if not hidden[line]:
            near = slice(low[line], high[line])
            offset = position[near] - position[line]
            hidden[near] |= np.abs(offset) < 0.7 * fwhm[line]
            weight = strength[near] * (1 - (offset / fwhm[line]) ** 4)
            centre = weight @ offset / weight.sum()
            spread = np.sqrt(weight @ (offset - centre) ** 2 / weight.sum())
            rows.append((position[line] + centre, 0.7 * spread, strength[line]))
    return Targets(*np.array(sorted(rows)).reshape(-1, 3).T)


def in_search_order(peaks: SeenPeaks, prior: AxisPrior) -> SeenPeaks:
    """Order the tallest peaks so that each is tall, and well predicted by those before it. That keeps branches few."""
    peaks = peaks.select(np.argsort(-peaks.height, kind="stable"))
    # A lamp may be faint at one end, where its few lines are needed most.
    stretch = np.floor(STRETCHES * (peaks.position - prior.ends[0]) / prior.span)
    taller_beside = np.tril(stretch[:, None] == stretch, -1).sum(axis=1)
    peaks = peaks.select(np.sort(np.argsort(taller_beside, kind="stable")[:MAX_PEAKS]))
    basis, covariance = prior.basis(peaks.position), np.diag(prior.sigmas(*max(prior.shapes)) ** 2)
    merit = np.log(_relative_height(peaks) * np.where(peaks.band, 0.1, 1))
    order = []
    for _ in peaks.position:
        variance = np.sum(basis @ covariance * basis, axis=1) + peaks.sigma**2
        order.append(peak := int(np.argmax(merit - 0.5 * np.log(variance + peaks.fwhm**2))))
        merit[peak] = -np.inf
        gain = covariance @ basis[peak]
        covariance -= np.outer(gain, gain) / variance[peak]
    return peaks.select(np.array(order))


def search(peaks: SeenPeaks, targets: Targets, prior: AxisPrior, per_jump: int) -> Hypotheses:
    """Return the likeliest readings of peaks that are in search order.

    `per_jump` is the number of hypotheses to keep for each place at which the axis may jump.
    """
    beam = _first_hypotheses(peaks, prior, per_jump > 0)
    heights = _relative_height(peaks)
    listed = np.where(peaks.band, LISTED_BAND, np.where(heights == 1, LISTED_TALL, LISTED_OTHER))
    window = max(np.ptp(peaks.position) / 6, 10 * np.median(peaks.fwhm))
    for peak in range(peaks.position.size):
        spacing = _spacing(targets, heights[peak], window, prior)
        beam = _branch(beam, peaks, peak, listed[peak], targets, spacing, prior, per_jump)
        beam = _merged(beam, peaks, peak, prior)
    return _weighed_by_missing_lines(beam, peaks, targets, prior)


def _weighed_by_missing_lines(beam: Hypotheses, peaks: SeenPeaks, targets: Targets, prior: AxisPrior) -> Hypotheses:
    """Shift weight from the readings that leave strong known lines without a peak. The evidence stays as it is.

    That tells the peaks beyond a jump from those of a gas that was not named, beside which no line is missing.
    """
    is_strong, outermost = targets.strength >= STRENGTHS[0], np.array([peaks.position.min(), peaks.position.max()])
    ends = outermost + beam.errors(prior, outermost) + np.array([-1, 1]) * np.median(peaks.fwhm)
    in_range = np.diff(np.searchsorted(targets.position[is_strong], ends))[:, 0]
    found = np.sum(is_strong[beam.lines] & (beam.lines != UNLISTED), axis=1)
    missing = np.maximum(in_range - found, 0)
    share_missing = beam.probability @ ((missing + 2) / (missing + found + 2))
    log_weight = beam.log_weight + missing * np.log(share_missing)
    return replace(beam, log_weight=log_weight - np.logaddexp.reduce(log_weight) + beam.evidence)


def _first_hypotheses(peaks: SeenPeaks, prior: AxisPrior, jumps: bool) -> Hypotheses:
    rising = np.sort(peaks.position)
    gaps = np.unique(np.linspace(0, rising.size - 2, MAX_JUMP_PLACES * jumps).round().astype(int))
    places = np.append(np.inf, (rising[gaps] + rising[gaps + 1]) / 2)
    sigmas = np.array([[*prior.sigmas(*shape), JUMP_SIGMA * prior.span] for shape in prior.shapes])
    families = len(sigmas) * len(NOISE_SCALES)
    jump, family = np.divmod(np.arange(places.size * families), families)
    sigmas = sigmas[family // len(NOISE_SCALES)]
    # The axis may well be right on one side of a jump, and its mean error is then half of the jump.
    sigmas[:, 0] = np.hypot(sigmas[:, 0], (jump > 0) * sigmas[:, -1] / 2)
    return Hypotheses(
        log_weight=np.log(np.where(jump, JUMP_CHANCE / places.size, 1 - JUMP_CHANCE) / families),
        mean=np.zeros((jump.size, DEGREE + 2)),
        covariance=sigmas[:, None] ** 2 * np.eye(DEGREE + 2),
        jump=jump,
        jump_at=places[jump],
        family=family,
        hit_rate=np.ones(jump.size),
        lines=np.full((jump.size, rising.size), UNLISTED, np.int32),
    )


def _survivors(log_weight: Array, jump: Indices, per_jump: int) -> Indices:
    """Return the indices of the hypotheses that are kept, the best first."""
    best = np.full(MAX_JUMP_PLACES + 1, -np.inf)
    np.maximum.at(best, jump, log_weight)
    kept = np.flatnonzero(log_weight > np.maximum(best, best.max() - MAX_LOG_DEFICIT)[jump] - MAX_LOG_DEFICIT)
    kept = kept[np.argsort(-log_weight[kept])]
    by_jump = np.argsort(jump[kept].astype(np.int8), kind="stable")
    groups = jump[kept[by_jump]]
    rank = np.arange(kept.size) - np.searchsorted(groups, groups)
    return kept[np.sort(by_jump[rank < np.where(groups, per_jump, SMOOTH_HYPOTHESES + 4 * per_jump)])]


def _relative_height(peaks: SeenPeaks) -> Array:
    tall = np.sort(peaks.height)[-min(TALL_PEAKS, peaks.height.size)]
    return np.asarray(np.clip(peaks.height / tall, 1e-6, 1))


def _spacing(targets: Targets, height: float, window: float, prior: AxisPrior) -> Array:
    """Return the length of axis that each target stands for. To a tall peak, faint lines count for little."""
    weight = np.minimum(targets.strength / height, 1)
    total = np.concatenate([[0], np.cumsum(weight)])

    def density(low: Array, high: Array) -> Array:
        below, above = (total[np.searchsorted(targets.position, end)] for end in (low, high))
        return np.asarray((above - below) / (high - low))

    overall = density(*np.array(prior.ends)[:, None])
    return np.asarray(weight / np.maximum(density(targets.position - window, targets.position + window), overall))


def _branch(
    beam: Hypotheses,
    peaks: SeenPeaks,
    peak: int,
    listed: float,
    targets: Targets,
    spacing: Array,
    prior: AxisPrior,
    per_jump: int,
) -> Hypotheses:
    """Return the best ways to extend the hypotheses by one peak."""
    count, position = beam.family.size, peaks.position[peak : peak + 1]
    row = np.hstack([np.repeat(prior.basis(position), count, axis=0), beam.side(position)])
    gain = np.einsum("hij,hj->hi", beam.covariance, row)
    predicted = position + np.sum(beam.mean * row, axis=1)
    noise = np.take(NOISE_SCALES, beam.family, mode="wrap") * peaks.sigma[peak]
    variance = np.sum(gain * row, axis=1) + noise**2
    reach = GATE * np.sqrt(variance) + peaks.fwhm[peak] / 2
    low, high = (np.searchsorted(targets.position, predicted + side * reach) for side in (-1, 1))
    parent = np.repeat(np.arange(count), high - low)
    line = np.arange(parent.size) - (np.cumsum(high - low) - high)[parent]
    miss, variance = targets.position[line] - predicted[parent], variance[parent] + targets.sigma[line] ** 2
    # A list that lacked the last few peaks, as of a gas that was not named, may well lack this one.
    chance = listed * (0.15 + 0.85 * beam.hit_rate)
    log_ratio = np.log(chance[parent] * spacing[line] / np.sqrt(2 * np.pi * variance)) - miss**2 / (2 * variance)

    parent, line = np.append(parent, np.arange(count)), np.append(line, np.full(count, UNLISTED))
    miss, variance = np.append(miss, np.zeros(count)), np.append(variance, np.full(count, np.inf))
    log_weight = beam.log_weight[parent] + np.append(log_ratio, np.log1p(-chance))
    kept = _survivors(log_weight, beam.jump[parent], per_jump)
    kept = kept[(line[kept] == UNLISTED) | (beam.lines[parent[kept], :peak] != line[kept, None]).all(axis=1)]

    beam, gain = beam.select(parent[kept]), gain[parent[kept]]
    beam.lines[:, peak] = line[kept]
    return replace(
        beam,
        log_weight=log_weight[kept],
        mean=beam.mean + gain * (miss / variance)[kept, None],
        covariance=beam.covariance - gain[:, None] * (gain / variance[kept, None])[:, :, None],
        hit_rate=0.8 * beam.hit_rate + 0.2 * (line[kept] != UNLISTED),
    )


def _merged(beam: Hypotheses, peaks: SeenPeaks, peak: int, prior: AxisPrior) -> Hypotheses:
    """Let the best of the hypotheses that agree stand for all, so that its variants do not crowd out its rivals."""
    done = peaks.position[: peak + 1]
    places = np.linspace(done.min(), done.max(), 3)
    basis = prior.basis(places[[0, -1]])
    variance = np.sum(beam.covariance[:, :-1, :-1] @ basis.T * basis.T, axis=1) + np.median(peaks.sigma) ** 2
    errors = beam.errors(prior, places) / np.median(peaks.fwhm)
    keys = np.column_stack([np.round(2 * errors), np.round(np.log(variance) / 2), beam.family, beam.jump])
    _, first, group = np.unique(keys @ np.exp(np.arange(keys.shape[1]) * 0.37), return_index=True, return_inverse=True)
    best = beam.log_weight.max()
    log_weight = best + np.log(np.bincount(group, np.exp(beam.log_weight - best)))
    order = np.argsort(-log_weight, kind="stable")
    return replace(beam.select(first[order]), log_weight=log_weight[order])
