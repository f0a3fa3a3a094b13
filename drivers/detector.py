"""From an array detector's pixels and counts to wavelengths and linear values."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from linestream.drivers.driver import InstrumentError
from linestream.drivers.scan import Scan

Array = NDArray[np.float64]
log = logging.getLogger(__name__)


def wavelengths(coefficients: Sequence[float], pixels: int, first: int = 0) -> Array:
    """(pixels,) Σ coefficients[k] · p^k, with p counted from `first`. Raises ValueError unless that is an axis."""
    with np.errstate(all="ignore"):
        axis = np.asarray(polyval(np.arange(first, first + pixels, dtype=float), list(coefficients) or [0.0]))
    if not is_axis(axis):
        raise ValueError(f"wavelength: the coefficients {list(coefficients)} give no steadily rising or falling axis")
    return axis


def is_axis(axis: Array) -> bool:
    return bool(np.isfinite(axis).all() and ((axis[1:] > axis[:-1]).all() or (axis[1:] < axis[:-1]).all()))


def check_nonlinearity(coefficients: Sequence[float], full_scale: int) -> None:
    """Raises ValueError unless the correction is modest and keeps the order of the counts."""
    counts = np.linspace(0, full_scale, 256)
    with np.errstate(all="ignore"):
        response = polyval(counts, list(coefficients) or [1.0])
        if not ((response > 0.5) & (response < 2)).all() or not is_axis(counts / response):
            raise ValueError(f"nonlinearity: the coefficients {list(coefficients)} are not a plausible correction")


class Detector:
    """Applies a spectrometer's coefficients. Raises InstrumentError if they give no axis."""

    def __init__(
        self, pixels: int, full_scale: int, wavelength: Sequence[float], nonlinearity: Sequence[float], first: int = 0
    ) -> None:
        try:
            self._axis = wavelengths(wavelength, pixels, first)
        except ValueError as error:
            raise InstrumentError(f"the instrument's own {error}; set `wavelength` in the config") from None
        try:
            check_nonlinearity(nonlinearity, full_scale)
        except ValueError as error:
            if any(nonlinearity):  # many units are sold with these slots blank
                log.warning("the instrument's own %s, and are ignored; set `nonlinearity` in the config", error)
            nonlinearity = ()
        self._nonlinearity = list(nonlinearity) or [1.0]
        self._full_scale = full_scale

    def scan(self, counts: Array, time: float, dark: float = 0.0) -> Scan:
        """The dark level is taken off for the correction, and put back."""
        above = np.append(counts, self._full_scale) - dark
        linear = dark + above / polyval(np.maximum(above, 0), self._nonlinearity)
        settings = {"linearised": self._nonlinearity != [1.0]}
        return Scan(self._axis, linear[:-1], "nm", time, float(linear[-1]), settings=settings)
