"""Gives the calibration's tables no more rows and digits than their accuracy needs."""

import numpy as np

from linestream.base.arrays import Array, Indices
from linestream.solver.calibration.schema import ErrorTable, WidthLaw

ROUNDING = 0.002  # share of the width, or of the peak, that a thinner table may be off by


def rounded(value: float, resolution: float) -> float:
    """Round to the decimal place that shows `resolution`."""
    return round(float(value), -int(np.floor(np.log10(resolution)))) + 0.0


def significant(value: float, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{value:.{digits}g}")


def width_table(positions: Array, widths: Array, spacings: Array) -> WidthLaw:
    """Samples cannot show a line narrower than their own spacing, so no width is stated as less."""
    widths = np.maximum(widths, spacings)
    kept = needed_rows(positions, np.log(widths)[:, None])
    kept = kept if kept.size > 1 else np.unique([0, positions.size - 1])
    return WidthLaw(table=tuple(zip(positions[kept].tolist(), widths[kept].tolist(), strict=True)))


def error_table(positions: Array, sigmas: Array) -> ErrorTable:
    """Return rows for `axis.error`, to two digits, without those that the others give to a tenth."""
    kept = needed_rows(positions, sigmas[:, None], np.maximum(sigmas, sigmas.max() / 1000)[:, None] / 10)
    resolution = np.ptp(positions) / 1000
    return tuple({rounded(positions[k], resolution): significant(sigmas[k], 2) for k in kept}.items())


def needed_rows(knots: Array, rows: Array, allowed: Array | float = ROUNDING) -> Indices:
    """Return the fewest rows between which straight lines give all the others."""
    if np.all(np.ptp(rows, axis=0) < 2 * allowed):
        return np.array([knots.size // 2])
    kept = [0, knots.size - 1]
    while True:
        straight = np.transpose([np.interp(knots, knots[kept], unit) for unit in np.eye(len(kept))]) @ rows[kept]
        errors = np.max(np.abs(straight - rows) / allowed, axis=1)
        if errors.max() < 1:
            return np.array(kept)
        kept = sorted([*kept, int(np.argmax(errors))])
