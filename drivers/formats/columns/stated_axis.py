"""Makes the axis that a file's header states: by a start and a step, by its ends, or by a polynomial of the pixel."""

import re
from typing import Literal

import numpy as np
from numpy.polynomial.polynomial import polyval

from linestream.base.arrays import Array
from linestream.base.units import known_unit
from linestream.drivers.formats.table import Column, DataTable, is_ordered

_SCOPE_STEP_KEYS = (
    "increment",
    "tinc",
    "xincrement",
    "sampleinterval",
    "samplingperiod",
    "hresolution",
    "deltat",
    "deltax",
)
_SCOPE_START_KEYS = ("start", "t0", "xorigin", "hoffset", "x0")
_UNIT_KEYS = ("xaxisunit", "xunits", "xunit", "axisunit1", "horizontalunits", "hunit")

_QUANTITY = "(?:x|wave(?:length|number)?|wl|lambda|spectral|freq(?:uency)?|energy)"
_UNIT = r"(nm|[uµ]m|cm1|ev|[kmgt]?hz)?"
_START = "start(?:ing)?|first|begin|from|min(?:imum)?"
_END = "end(?:ing)?|stop|last|final|to|max(?:imum)?"
_STEP = "step(?:size)?|interval|increment|delta|spacing"
_NUMBER = r"[+-]?(?:\d{1,20}(?:\.\d*)?|\.\d+)(?:[eE][+-]?0?\d\d?)?"
_POLYNOMIAL_KEY = re.compile(rf"{_QUANTITY}?(cal|calib|calibration)?(coeff?s?|coefficients?)[ac]?(?P<power>\d?)")
_MAX_COEFFICIENTS = 8


def stated_unit(table: DataTable) -> str:
    is_ocean = table.fact("xaxismode") == "Wavelengths" or table.fact("numberofpixelsinprocessedspectrum")
    if is_ocean or table.fact("wlfreq") == "0":  # the latter is Yokogawa's
        return "nm"
    return known_unit(table.fact(*_UNIT_KEYS))


def stated_medium(axis: Column, table: DataTable) -> Literal["air", "vacuum"] | None:
    """Return whether the wavelengths are in air or in vacuum, if the axis's name or the header says so."""
    words = set(re.findall("[a-z]+", f"{axis.title} {axis.name} {table.fact('medium', *_UNIT_KEYS)}".lower()))
    is_vacuum = bool(words & {"vac", "vacuum"})
    return None if is_vacuum == ("air" in words) else "vacuum" if is_vacuum else "air"


def time_base(table: DataTable, counter: Column | None, notes: list[str]) -> Column | None:
    """Return an oscilloscope's axis, from its start and step. Rigol's files number their rows in `counter`."""
    step = table.stated_number(*(_SCOPE_STEP_KEYS[:1] if counter else _SCOPE_STEP_KEYS))
    if not step or (counter and (counter.unit or (np.diff(counter.values) != 1).any())):
        return None
    start = table.stated_number(*_SCOPE_START_KEYS)
    notes.append(f"made the axis from the stated start, {start:g}, and step, {step:g}")
    counts = counter.values if counter else np.arange(table.rows)
    is_time = table.fact("tinc") or (counter and counter.name == "X")
    return Column(counter.number if counter else 0, start + step * counts, unit="s" if is_time else stated_unit(table))


def spectral_axis(table: DataTable, notes: list[str]) -> Column | None:
    """Return a spectrometer's axis, for a table that holds only samples."""
    for made in (_from_start, _from_polynomial):
        values, unit, source = made(table)
        if values is not None and np.isfinite(values).all() and is_ordered(values):
            notes.append(f"made the axis, {values[0]:g} to {values[-1]:g}, from {source}; --axis none overrides")
            return Column(0, values, unit=unit or stated_unit(table))
    return None


def _from_start(table: DataTable) -> tuple[Array | None, str, str]:
    counts = np.arange(table.rows)
    if step := table.stated_number("xperchan"):  # EMSA
        return table.stated_number("offset") + step * counts, "", "the stated offset and step"
    start, unit = _setting(table, _START, needs_quantity=True)
    end, _ = _setting(table, _END, needs_quantity=True)
    step_size, _ = _setting(table, f"(?:data|sampling)?(?:{_STEP})", needs_quantity=False)
    if start is None and step_size:
        # A bare "start" may be a time of day, so it counts only if the step leads from it to the stated end.
        start, unit = _setting(table, "start|from", needs_quantity=False)
        end, _ = _setting(table, "end|stop|to", needs_quantity=False)
        if end is None:
            start = None
    if start is not None and end is not None:
        values = np.linspace(start, end, table.rows)
        if not step_size or abs(abs(end - start) / abs(step_size) - counts[-1]) < 0.5:
            return values, unit, "the stated ends"
    elif start is not None and step_size:
        return start + step_size * counts, unit, "the stated start and step"
    return None, "", ""


def _setting(table: DataTable, words: str, needs_quantity: bool) -> tuple[float | None, str]:
    """Return the value and unit of a setting such as "Start wavelength (nm): 540" or "wl_min = 540 nm"."""
    bare = "" if needs_quantity else f"|(?:{words})"
    pattern = re.compile(rf"(?:{_QUANTITY}(?:{words})|(?:{words}){_QUANTITY}{bare}){_UNIT}")
    for key, text in table.facts.items():
        named = pattern.fullmatch(key)
        if named and (value := re.fullmatch(rf"({_NUMBER}) ?(\S*)", text.replace(",", "."))):
            unit = known_unit(value[2] or (named[1] or "").replace("cm1", "cm-1"))
            if unit not in ("s", "ms", "µs", "ns") and (unit or not value[2]):
                return float(value[1]), unit
    return None, ""


def _from_polynomial(table: DataTable) -> tuple[Array | None, str, str]:
    numbered: dict[int, float] = {}
    listed: list[float] = []
    for key, text in table.facts.items():
        words = re.split(r"[\s,;]+", text.strip("[]() "))
        if (named := _POLYNOMIAL_KEY.fullmatch(key)) and all(re.fullmatch(_NUMBER, word) for word in words):
            if named["power"] and len(words) == 1:
                numbered[int(named["power"])] = float(words[0])
            elif len(words) > 1:
                listed = [float(word) for word in words]
    coefficients = listed or [numbered[power] for power in sorted(numbered)]
    if not 1 < len(coefficients) <= _MAX_COEFFICIENTS:
        return None, "", ""
    # Programs list them either way. The wavelength at the first pixel is far larger than the highest coefficient.
    if abs(coefficients[-1]) > abs(coefficients[0]) and abs(coefficients[-1]) > abs(coefficients[-2]):
        coefficients.reverse()
    # A detector's correction for non-linearity is a polynomial too, but starts near 1.
    if abs(coefficients[0]) < 2:
        return None, "", ""
    return np.asarray(polyval(np.arange(float(table.rows)), coefficients)), "", "the stated coefficients"
