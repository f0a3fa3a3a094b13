"""Reads the wavelengths in a FITS image's header: the world coordinate keywords, or IRAF's multispec form."""

import re
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebval
from numpy.polynomial.legendre import legval

from linestream.base.arrays import Array
from linestream.base.units import known_unit
from linestream.drivers.formats.options import ScanFileError

MEDIA = {"WAVE": "vacuum", "AWAV": "air"}
# The kinds of spectral axis, and the unit that the standard gives each by default.
_SPECTRAL_UNITS = {
    "WAVE": "m",
    "AWAV": "m",
    "FREQ": "Hz",
    "WAVN": "",
    "ENER": "",
    "LAMB": "",
    "VELO": "",
    "VRAD": "",
    "VOPT": "",
}
_SKY = re.compile(r"RA--|DEC-|[GE]LON|[GE]LAT")
# IRAF spreads a long text over cards of this many characters, whose trailing blanks count.
_CARD_TEXT = 68
_LINEAR, _LOGARITHMIC = 0, 1
_SERIES = {1: chebval, 2: legval}


def spectral_axis_number(header: Any, lengths: tuple[int, ...]) -> int:
    """Return the number of the axis along which the spectra run. FITS counts from 1, and from the last of NumPy's."""
    kinds = [str(header.get(f"CTYPE{number + 1}", "")).upper() for number in range(len(lengths))]
    long = [number for number, length in enumerate(lengths, 1) if length > 1] or [1]
    if any(_SKY.match(kinds[number - 1]) for number in long):
        raise ScanFileError("is a FITS image of the sky, or a cube; extract a spectrum from it first")
    stated = [number for number in long if kinds[number - 1][:4] in _SPECTRAL_UNITS]
    return stated[0] if stated else 2 if header.get("DISPAXIS") == 2 == len(lengths) else long[0]


def dispersion(header: Any, along: int, shape: tuple[int, ...], notes: list[str]) -> tuple[Array, str] | None:
    """Return the axis of all rows, or of each, and its unit.

    `along` is FITS's number of the axis; `shape` (rows, samples).
    """
    kind = str(header.get(f"CTYPE{along}", "")).upper()
    stated_unit = re.search(r"units=(\w+)", _long_text(header, f"WAT{along}"))
    unit = known_unit(str(header.get(f"CUNIT{along}", stated_unit[1] if stated_unit else "")))
    pixels = np.arange(1.0, shape[1] + 1)
    if kind.startswith("MULTISPE"):
        axes = _multispec(header, (pixels - header.get("LTV1", 0)) / header.get("LTM1_1", 1))
        if axes is not None and len(axes) == shape[0]:
            return axes, unit
    elif f"CRVAL{along}" not in header:
        return None
    elif (axis := _world_coordinates(header, along, kind, pixels)) is not None:
        default = header.get(f"CUNIT{along}") or _SPECTRAL_UNITS.get(kind[:4], "")
        # Many programs leave the unit out and yet mean ångströms, which no spectrum in metres could be taken for.
        return axis, unit or (default if default == "Hz" or (default == "m" and abs(axis).max() < 0.01) else "")
    notes.append(f"the header's kind of dispersion, {kind!r}, is not read")
    return None


def _world_coordinates(header: Any, along: int, kind: str, pixels: Array) -> Array | None:
    scaled_step = float(header.get(f"CDELT{along}", 1)) * float(header.get(f"PC{along}_{along}", 1))
    offsets = float(header.get(f"CD{along}_{along}", scaled_step)) * (pixels - float(header.get(f"CRPIX{along}", 0)))
    reference = float(header[f"CRVAL{along}"])
    algorithm = kind[5:] if kind[4:5] == "-" else ""
    if header.get("DC-FLAG") == _LOGARITHMIC:
        return np.power(10, reference + offsets)
    if algorithm == "LOG":
        return np.asarray(reference * np.exp(offsets / reference))
    return reference + offsets if algorithm in ("", "WAV", "LIN") else None


def _multispec(header: Any, pixels: Array) -> Array | None:
    """Each row has: aperture, beam, kind, start, step, length, redshift, two limits, and then its functions."""
    axes = []
    for text in re.findall(r'spec\d+ ?= ?"([^"]*)"', _long_text(header, "WAT2")):
        numbers = [float(word) for word in text.replace("D", "E").split()]
        kind, start, step, _, redshift = numbers[2:7]
        axis: Array | None = start + step * (pixels - 1)
        if kind not in (_LINEAR, _LOGARITHMIC):
            axis = _function(numbers[9:], pixels)
        if axis is None:
            return None
        axes.append((10**axis if kind == _LOGARITHMIC else axis) / (1 + redshift))
    return np.array(axes)


def _function(numbers: list[float], pixels: Array) -> Array | None:
    """Return one Chebyshev or Legendre series. Splines, and sums of functions, are not read."""
    weight, offset, kind, order, first, last, *coefficients = numbers
    if kind not in _SERIES or len(coefficients) != order:
        return None
    scaled = (2 * pixels - first - last) / (last - first)
    return np.asarray(weight * (offset + _SERIES[int(kind)](scaled, coefficients)))


def _long_text(header: Any, key: str) -> str:
    return "".join(str(text).ljust(_CARD_TEXT) for text in header[f"{key}_*"].values())
