"""Turns an array detector's pixels and counts into wavelengths and linear values."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from linestream.base.arrays import Array
from linestream.drivers.driver import InstrumentError
from linestream.drivers.scan import Scan, Setting, is_axis

# A frame of Toshiba's TCD1304 has dummy elements at both ends. Some of the first are shielded.
TCD1304_ELEMENTS, TCD1304_SHIELDED, TCD1304_LIT = 3694, slice(16, 28), slice(32, 3680)
log = logging.getLogger(__name__)


def wavelengths(coefficients: Sequence[float], pixels: int, first: int = 0) -> Array:
    """Return Σ coefficients[k] · p^k for each pixel p from `first` on. Raises ValueError unless that is an axis."""
    with np.errstate(all="ignore"):
        axis = np.asarray(polyval(np.arange(first, first + pixels, dtype=float), list(coefficients) or [0.0]))
    if not is_axis(axis):
        raise ValueError(f"wavelength: the coefficients {list(coefficients)} give no steadily rising or falling axis")
    return axis


def check_nonlinearity(coefficients: Sequence[float], full_scale: int) -> None:
    """Raise ValueError unless the correction is modest and keeps the order of the counts."""
    counts = np.linspace(0, full_scale, 256)
    with np.errstate(all="ignore"):
        response = polyval(counts, list(coefficients) or [1.0])
        if not ((response > 0.5) & (response < 2)).all() or not is_axis(counts / response):
            raise ValueError(f"nonlinearity: the coefficients {list(coefficients)} are not a plausible correction")


def own_wavelengths(coefficients: Sequence[float], pixels: int) -> Array:
    """Return the axis for coefficients that an instrument gave. Raises InstrumentError."""
    try:
        return wavelengths(coefficients, pixels)
    except ValueError as error:
        raise InstrumentError(f"the instrument's own {error}; set `wavelength` in the config") from None


class ArrayDetector:
    """Applies a spectrometer's coefficients.

    Args:
        dark_pixels: those that are shielded, and so give the dark level.
        missing_pixels: those that measure no light. They keep their place, so that pixel numbers stay the maker's.
    """

    def __init__(
        self,
        axis: Array,
        full_scale: int,
        nonlinearity: Sequence[float] = (),
        dark_pixels: Sequence[int] = (),
        missing_pixels: Sequence[int] = (),
    ) -> None:
        try:
            check_nonlinearity(nonlinearity, full_scale)
        except ValueError as error:
            if any(nonlinearity):  # many units are sold with these slots blank
                log.warning("the instrument's own %s, and are ignored; set `nonlinearity` in the config", error)
            nonlinearity = ()
        self._axis = axis
        self._full_scale = full_scale
        self._nonlinearity = list(nonlinearity) or [1.0]
        self._dark_pixels = list(dark_pixels)
        self._missing_pixels = list(missing_pixels)

    def scan(self, counts: Array, time: float, **settings: Setting) -> Scan:
        """Counts beyond the end of the axis are dropped. The dark is taken off for the correction, and put back."""
        dark = float(np.median(counts[self._dark_pixels])) if self._dark_pixels else 0.0
        above = np.append(np.minimum(counts[: self._axis.size], self._full_scale), self._full_scale) - dark
        linear = dark + above / polyval(np.maximum(above, 0), self._nonlinearity)
        linear[self._missing_pixels] = np.nan
        settings["linearised"] = self._nonlinearity != [1.0]
        return Scan(self._axis, linear[:-1], "nm", time, float(linear[-1]), settings=settings)
