"""Lists the units of axes and signals, and the ways in which people spell them."""

import re
from functools import lru_cache

NM_PER_UNIT = {"nm": 1.0, "Å": 0.1, "µm": 1e3, "m": 1e9, "pm": 1e-3}
# Regular expressions, to be matched without regard to case.
_SPELLINGS = {
    "nm": "nm|nanomet(er|re)s?|nm[_ ]?(air|vac)",
    "Å": "å|[aå]ngstr(oe?|ö)ms?|ang|aa",
    "µm": "[uµμ]m|micromet(er|re)s?|microns?",
    "pm": "pm|picomet(er|re)s?",
    "cm-1": r"1/cm|cm\^?-1|cm⁻¹|wavenumbers?",
    "s": "s|sec|seconds?",
    "µs": "[uµμ]s",
    "V": "v|volts?",
    "µA": "[uµμ]a|microamps?",
    "cps": "cps",
    "pixel": "px|pixels?",
    "counts": "counts?|cts|cnt|adu",
    **{unit: unit for unit in ("ms", "ns", "Hz", "kHz", "MHz", "GHz", "THz", "eV", "mV", "mW", "dB", "dBm")},
}
# These are units of wavelength only where a wavelength is expected.
_SHORT_SPELLINGS = {"Å": "a", "m": "m|met(er|re)s?"}


@lru_cache(maxsize=1024)
def known_unit(text: str) -> str:
    """Return the usual symbol for a unit, however it is spelled; "" if it is not one that is known."""
    return _spelled(text, _SPELLINGS)


def wavelength_unit(text: str) -> str | None:
    """Return the key of `NM_PER_UNIT` that a text spells, or None if it is no unit of wavelength."""
    unit = known_unit(text) or _spelled(text, _SHORT_SPELLINGS)
    return unit if unit in NM_PER_UNIT else None


def nm_per_unit(text: str) -> float | None:
    """Return the length of a unit in nanometres, or None if it is no unit of wavelength."""
    return NM_PER_UNIT.get(wavelength_unit(text) or "")


def _spelled(text: str, spellings: dict[str, str]) -> str:
    if not re.fullmatch("|".join(spellings.values()), text.strip(), re.I):  # Most texts are no unit, and this is quick.
        return ""
    return next(unit for unit, pattern in spellings.items() if re.fullmatch(pattern, text.strip(), re.I))
