# Compiled by Cython.
"""Fits a variance, as a sum of known patterns with unknown sizes, to squared deviations that include outliers."""

from typing import Final

import numpy as np

from linestream.solver.core.numerics.lanes import LANES, Lanes, at_most, broadcast, lane_sums, load, round_up, store
from linestream.solver.core.numerics.primitives import Floats, ceil, exp, fill, log, quantile, sqrt

PATTERNS: Final = 4
CAP: Final = 6.25  # variances that a square counts for at most: up to a sixth of them may then be outliers
CAPPED_MEAN: Final = 0.9776  # of a squared normal deviate under that cap
MEDIAN_SQUARE: Final = 0.4549
MAX_SCORING_STEPS: Final = 16
SETTLED: Final = 0.03  # rms relative change of the variances
MAX_FALL: Final = 0.01  # in one step, of a pattern that must not vanish
MAX_SWEEPS: Final = 24
SWEEP_SETTLED: Final = 1e-3  # gain in the likelihood's χ²
MIN_FREEDOM: Final = 4.0  # with fewer, a few missing lines decide the median
NEIGHBOURS: Final = 2  # blocks on either side that a local mean takes in
PLAIN_DIFFERENCE: Final = 1.6  # in the logarithm
SIGNIFICANT: Final = 2.5  # standard errors by which a scale must exceed 1 before any of it is believed


def if_plainly_different(variance: float, usual: float) -> float:
    """A variance that one scan gives within a factor of three or so of the calibration's is taken to be that.

    The difference would be mostly chance, and would tip marginal decisions one way or the other from scan to scan.
    """
    difference = log(variance / usual)
    return usual * exp(difference * (1 - exp(-(((difference / PLAIN_DIFFERENCE) ** 2) ** 2))))


class VarianceFit:
    """squares[k] has the mean known[k] + Σ size[p] · pattern[room · p + k], and `freedom[k]` degrees of freedom."""

    count: int
    room: int
    squares: Floats
    freedom: Floats
    known: Floats
    pattern: Floats
    size: Floats
    lower: Floats
    upper: Floats
    _matrix: Floats
    _slope: Floats
    _step: Floats
    _scratch: Floats
    _block_sum: Floats
    _block_freedom: Floats

    def __init__(self, capacity: int) -> None:
        self.count = 0
        self.room = round_up(capacity)
        self.squares, self.freedom, self.known, self._scratch = np.zeros((4, self.room))
        self._block_sum, self._block_freedom = np.zeros((2, self.room))
        self.pattern = np.zeros(PATTERNS * self.room)
        self.size, self.lower, self.upper, self._slope, self._step = np.zeros((5, PATTERNS))
        self._matrix = np.zeros(PATTERNS * PATTERNS)

    def _mean(self, k: int) -> Lanes:
        total = load(self.known, k)
        for p in range(PATTERNS):
            total += self.size[p] * load(self.pattern, self.room * p + k)
        return total

    def maximise_likelihood(self) -> None:
        """Fisher scoring from the present `size`, within `lower` and `upper`."""
        fill(self.freedom, 0.0, self.count, round_up(self.count))
        fill(self.known, 1.0, self.count, round_up(self.count))
        for p in range(PATTERNS):
            fill(self.pattern, 0.0, self.room * p + self.count, self.room * p + round_up(self.count))
        for _ in range(MAX_SCORING_STEPS):
            self._score()
            self._bounded_step()
            change = 0.0
            total = 0.0
            for p in range(PATTERNS):
                change += self._step[p] * self._slope[p]
                self.size[p] += self._step[p]
                total += self._matrix[PATTERNS * p + p] * self.size[p] ** 2
            if change < min(1.0, SETTLED**2 * total):
                break

    def _score(self) -> None:
        """The likelihood's slope, and Fisher's information."""
        slope_a = slope_b = slope_c = slope_d = broadcast(0.0)
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = broadcast(0.0)
        for k in range(0, self.count, LANES):
            precision = 1 / self._mean(k)
            freedom = load(self.freedom, k)
            surprise = freedom * (at_most(load(self.squares, k) * precision, broadcast(CAP)) * (1 / CAPPED_MEAN) - 1)
            a = precision * load(self.pattern, k)
            b = precision * load(self.pattern, self.room + k)
            c = precision * load(self.pattern, 2 * self.room + k)
            d = precision * load(self.pattern, 3 * self.room + k)
            slope_a += a * surprise
            slope_b += b * surprise
            slope_c += c * surprise
            slope_d += d * surprise
            aa += freedom * a * a
            ab += freedom * a * b
            ac += freedom * a * c
            ad += freedom * a * d
            bb += freedom * b * b
            bc += freedom * b * c
            bd += freedom * b * d
            cc += freedom * c * c
            cd += freedom * c * d
            dd += freedom * d * d
        store(self._slope, 0, lane_sums(slope_a, slope_b, slope_c, slope_d))
        store(self._matrix, 0, lane_sums(aa, ab, ac, ad))
        store(self._matrix, PATTERNS, lane_sums(ab, bb, bc, bd))
        store(self._matrix, 2 * PATTERNS, lane_sums(ac, bc, cc, cd))
        store(self._matrix, 3 * PATTERNS, lane_sums(ad, bd, cd, dd))

    def _bounded_step(self) -> None:
        """By projected Gauss–Seidel."""
        fill(self._step, 0.0, 0, PATTERNS)
        for _ in range(MAX_SWEEPS):
            gain = 0.0
            for p in range(PATTERNS):
                if not self._matrix[PATTERNS * p + p] > 0:
                    continue
                slope = self._slope[p]
                for q in range(PATTERNS):
                    slope -= self._matrix[PATTERNS * p + q] * self._step[q]
                size = self.size[p] + self._step[p] + slope / self._matrix[PATTERNS * p + p]
                lower = max(self.lower[p], MAX_FALL * self.size[p]) if self.lower[p] else 0.0
                step = min(max(size, lower), self.upper[p]) - self.size[p]
                gain += (step - self._step[p]) ** 2 * self._matrix[PATTERNS * p + p]
                self._step[p] = step
            if gain < SWEEP_SETTLED:
                break

    def proved_size(self, p: int) -> float:
        """After `maximise_likelihood`: returns a size, shrunk to 0 as far as chance could have given it."""
        evidence = 0.5 * self._matrix[PATTERNS * p + p] * self.size[p] ** 2
        return self.size[p] * max(1 - (SIGNIFICANT**2 / evidence) ** 2, 0.0) if evidence else 0.0

    def normalise(self) -> None:
        """Divides each square by its mean."""
        for k in range(0, self.count, LANES):
            store(self.squares, k, load(self.squares, k) / self._mean(k))

    def typical(self, low: int, high: int) -> float:
        """The mean of squares `low` to `high`, judged by the median of those that count."""
        count: int = 0
        for k in range(low, high):
            self._scratch[count] = self.squares[k]
            count += self.freedom[k] > 0
        return quantile(self._scratch, count, 0.5) / MEDIAN_SQUARE

    def total_freedom(self) -> float:
        return self._freedom_of(0, self.count)

    def _freedom_of(self, low: int, high: int) -> float:
        total = 0.0
        for k in range(low, high):
            total += self.freedom[k]
        return total

    def _capped_sum(self, low: int, high: int, scale: float) -> float:
        total = 0.0
        for k in range(low, high):
            total += self.freedom[k] * min(self.squares[k], CAP * scale)
        return total / CAPPED_MEAN

    def excess(self) -> float:
        """The factor by which normalised squares exceed 1, as far as that is no accident; at least 1."""
        freedom = self.total_freedom()
        if freedom < MIN_FREEDOM or self._capped_sum(0, self.count, 1.0) < freedom + sqrt(2 * freedom):
            return 1.0
        scale = self.typical(0, self.count)
        excess = log(max(min(self._capped_sum(0, self.count, scale) / freedom, 2 * scale), 1.0))
        chance = SIGNIFICANT * (2 / freedom) ** 0.5
        if excess <= chance:
            return 1.0
        return exp(excess * (1 - (chance / excess) ** 4))

    def local_scale(self, block: int, out: Floats) -> None:
        """How the mean of the squares runs about 1, in blocks of so many, as a factor for each square.

        The blocks' logarithms are shrunk toward 0 by the share of their spread that chance explains.
        """
        blocks = self.count // block
        fill(out, 1.0, 0, self.count)
        if blocks < 4:
            return
        for b in range(blocks):
            low = b * self.count // blocks
            high = (b + 1) * self.count // blocks
            scale = self.typical(low, high)
            self._block_sum[b] = self._capped_sum(low, high, scale)
            self._block_freedom[b] = self._freedom_of(low, high)
        spread = 0.0
        chance = 0.0
        for b in range(blocks):
            ratio, variance = self._around(b, blocks)
            spread += ratio * ratio / variance / variance
            chance += 1 / variance
            self._scratch[b] = 1 / variance / variance
        weights = 0.0
        for b in range(blocks):
            weights += self._scratch[b]
        # The windows overlap, so fewer of them are independent.
        spread = max(spread - chance * (1 + SIGNIFICANT * sqrt(2 * (2 * NEIGHBOURS + 1) / blocks)), 0.0) / weights
        for b in range(blocks):
            ratio, variance = self._around(b, blocks)
            believed = spread / (spread + variance)
            self._scratch[b] = exp(believed * (ratio + variance))
        length = self.count / blocks
        fill(out, self._scratch[0], 0, self.count)
        for b in range(blocks):
            middle = (b + 0.5) * length - 0.5
            slope = (self._scratch[min(b + 1, blocks - 1)] - self._scratch[b]) / length
            factor = self._scratch[b] + slope * (ceil(middle) - middle)
            for k in range(ceil(middle), min(ceil(middle + length) + 1, self.count)):
                out[k] = factor
                factor += slope

    def _around(self, block: int, blocks: int) -> tuple[float, float]:
        """The logarithm of the mean over a block and its neighbours, and its variance."""
        total = 1.0
        freedom = 1.0
        for b in range(max(block - NEIGHBOURS, 0), min(block + NEIGHBOURS + 1, blocks)):
            total += self._block_sum[b]
            freedom += self._block_freedom[b]
        return log(total / freedom), 2 / freedom
