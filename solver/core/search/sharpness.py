# Compiled by Cython.
"""Tests a calibration that allows no error: a lone line that is narrower than calibrated disproves it."""

from typing import Final

from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, exp
from linestream.solver.core.records import NARROW, Component
from linestream.solver.core.shape.kernel import SIGMAS_PER_FWHM

REACH: Final = 2.5  # FWHM
SHARP_EVIDENCE: Final = 50.0  # χ²: seven sigmas, as the noise may still be a first guess
MIN_SHARP_LINES: Final = 0.25  # of those tested; a few more only stand on a background that missing lines have raised
MIN_SHARP_OF_ALL: Final = 0.1  # in a crowd, a ripple or two may pass for a line that is alone
ALONE_REACH: Final = 1.5  # FWHM to the middle of the stretch on each side, which is one FWHM long
ALONE_SHARE: Final = 0.3  # of its height; a Lorentzian is down to 0.2 where that stretch begins


def is_too_sharp(model: Model, noise: Floats) -> bool:
    """Returns whether lone lines are narrower than calibrated, as no blend can be."""
    clear: int = 0
    tested: int = 0
    sharp: int = 0
    for j in range(model.components.count):
        line = model.components.items[j]
        if line.kind == NARROW and line.information > SHARP_EVIDENCE:
            clear += 1
            if _stands_alone(model, line):
                tested += 1
                sharp += _is_sharp(model, line, noise)
    return sharp >= max(MIN_SHARP_LINES * tested, MIN_SHARP_OF_ALL * clear, 1.0)


def _stands_alone(model: Model, line: Component) -> bool:
    """Returns whether the samples are low and level on both sides of a line, as they are beside a lone one."""
    top = model.scan.values[line.sample]
    floor = top - model.optics.height(line)
    for side in range(-1, 2, 2):
        low, high = model.optics.span(line.position + side * ALONE_REACH * line.fwhm, 0.5 * line.fwhm)
        lowest = floor
        highest = floor
        for i in range(low, high):
            lowest = model.scan.values[i] if i == low else min(lowest, model.scan.values[i])
            highest = model.scan.values[i] if i == low else max(highest, model.scan.values[i])
        if highest - min(lowest, floor) > ALONE_SHARE * (top - floor):
            return False
    return True


def _is_sharp(model: Model, line: Component, noise: Floats) -> bool:
    """Tests the residual for a Gaussian's second derivative, less what a change of its area can do."""
    low, high = model.optics.span(line.position, REACH * line.fwhm)
    level = min(
        _mean_residual(model, line.position - line.fwhm * REACH, line.fwhm),
        _mean_residual(model, line.position + line.fwhm * REACH, line.fwhm),
        0.0,
    )
    pull = 0.0
    variance = 0.0
    largest = 0.0  # left out, as it may be a spike's
    for i in range(low, high):
        square = (SIGMAS_PER_FWHM * model.optics.offset(model.optics.x[i], line.position) / line.fwhm) ** 2
        pattern = (1 - 2 * square) * exp(-0.5 * square) if model.scan.valid[i] else 0.0
        pull += pattern * (model.scan.residual[i] - level)
        largest = max(largest, pattern * model.scan.residual[i])
        variance += pattern * pattern * noise[i]
    return pull > 2 * largest and pull * pull > SHARP_EVIDENCE * variance


def _mean_residual(model: Model, position: float, length: float) -> float:
    low, high = model.optics.span(position, 0.5 * length)
    total = 0.0
    for i in range(low, high):
        total += model.scan.valid_mask[i] * model.scan.residual[i]
    return total / max(high - low, 1)
