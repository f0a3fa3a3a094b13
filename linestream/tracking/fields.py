"""Lists what each kind of watch reports."""

from collections.abc import Mapping
from typing import Any

from linestream.base.rounding import with_sigma

Reading = dict[str, Any]

# The widths of a line, which its watch repeats
WIDTHS = ("width", "width_sigma", "lorentz_width", "lorentz_width_sigma", "gauss_width", "gauss_width_sigma")
_OF_LINE = ("intensity", "intensity_sigma", "intensity_noise", "position", "position_sigma", "position_noise")
_OF_MODES = ("side_mode_suppression", "side_mode_suppression_sigma", "mode_count", "mode_spacing", "mode_spacing_sigma")
OF_MAIN_MODE = ("position", "position_sigma", "intensity", "intensity_sigma", *WIDTHS)
_OF_SOURCE = ("linewidth", "linewidth_sigma", "drift", "drift_sigma", "hops")
# The numbers of each kind, its main one first
FIELDS = {
    "line": (*_OF_LINE, *WIDTHS),
    "ratio": ("ratio", "ratio_sigma", "ratio_noise"),
    "spacing": ("spacing", "spacing_sigma", "spacing_noise"),
    "formula": ("value", "value_sigma", "value_noise"),
    "laser": (*_OF_MODES, *OF_MAIN_MODE, *_OF_SOURCE),
}
# In a wide table, these follow all the other columns.
TRAILING_FIELDS = frozenset((*WIDTHS, *_OF_SOURCE))
MAIN_FIELD = {kind: fields[0] for kind, fields in FIELDS.items()}
UNMEASURED = "unmeasured"  # the flag of a reading about which the scan tells nothing
HOP = "hop"  # the flag of a laser's reading in the scan in which it has hopped
# A reading has all the keys of its kind. Those that it does not set are None or false.
BLANKS: dict[str, Reading] = {
    kind: {"kind": kind, "detected": False, **dict.fromkeys(fields), "flags": ()} for kind, fields in FIELDS.items()
}
BLANKS["line"] |= {"found": False, "track": None}


def unmeasured(kind: str) -> Reading:
    return BLANKS[kind] | {"flags": (UNMEASURED,)}


def is_error(field: str) -> bool:
    return field.endswith(("_sigma", "_noise"))


def summary_of(reading: Mapping[str, Any]) -> str:
    """Return a text for people: "detected, intensity 12.3 ± 1.1, position 278.61 ± 0.04 (blended)"."""
    parts = ["detected" if reading["detected"] else "missing"] * (UNMEASURED not in reading["flags"])
    for field in FIELDS.get(reading["kind"], ()):
        if (value := reading.get(field)) is not None and not is_error(field):
            sigma = reading.get(f"{field}_sigma")
            parts.append(f"{field} {' ± '.join(with_sigma(value, sigma)) if sigma else format(value, '.3g')}")
    return f"{', '.join(parts)} ({' '.join(reading['flags'])})".removesuffix(" ()").strip()
