"""Reads a column's role and unit from its name."""

import re
import unicodedata
from enum import Enum
from functools import lru_cache

from linestream.base.units import known_unit

_QUANTITY = "counts?|intensity|signal|data|flux|spectrum|values?|level|scope|raw|norm|dn|rad|irrad|radiance|y"


def _about(words: str) -> str:
    """Return the pattern of these words among others that only name a quantity: "Dark counts", but not "dark red"."""
    return f"(({_QUANTITY}) )*({words})( ({_QUANTITY}))*"


class Role(Enum):
    """Each value is the pattern of the role's names, in lower case, without accents, unit or numbering."""

    WAVELENGTH = (
        r"((air|vacuum|vac|calibrated) )?(wave ?lengths?|wavelenght|wave|wavel|wavelen|wav|wvl|wl|lambda|lam|λ)"
        r"( (air|vacuum|vac))?|wellenla?e?nge|longueur d onde|longitud de onda|comprimento de onda"
        r"|lunghezza d onda|golflengte|длина волны|波长|波長"
    )
    SPECTRAL = r"wave ?numbers?|wellenzahl|(raman ?)?shift|rel wavenumber|freq(uency)?|detuning|(photon )?energy"
    ABSCISSA = r"x|x ?axis|x ?values?|position"
    TIME = r"time|t|seconds?|zeit"
    INDEX = r"(pixel|point|channel|sample) ?(number|num|no|nr|index|id)|pixels?|pix|px|index|idx|sequence|column|chan"
    BOOKKEEPING = r"roi|frame|row|region|stripe?|[xy]? ?(width|height)|timestamp|date|unnamed"
    MONITOR = r"(ramp|piezo|trigger|sync)( (monitor|voltage|signal))?|temperature|temp|(exposure|integration)( time)?"
    UNCERTAINTY = (
        r"(.* )?(err|errs|errors?|unc|uncert|uncertaint(y|ies)|stdev|stddev|stderr|std dev|variance|ivar|snr)( .*)?"
        r"|(.* )?(sigma|σ|std|sd|sem|var|flags?|mask|quality)|(flux|y) ?err|standard deviation|s n"
        rf"|{_about('noise|rms|weights?|saturated|valid|dq|qual|gpm|bpm|fehler')}"
    )
    PROCESSED = r"(scope )?corrected for dark|(scope|sample) dark|" + _about(
        "processed|corrected|(dark|background|bkg|bg|baseline|sky) (subtracted|corrected|sub|corr)"
    )
    DARK = _about("dark( current| frame| ref| reference)?|background|bkg|bg|baseline( % t)?|dunkel")
    REFERENCE = _about("ref|reference|white( ref| reference)?|referenz|sky")
    DERIVED = r"tr|% ?(t|tr|r)|[tr] ?%|(\w+ )?irradiance|.*correction ratio|(tgt|target) ref( %)?|" + _about(
        "(% )?(trans|transmi(ttance|ssion)|abs|absorbance|refl|reflect(ance|ion|ivity)?|ratio)( %)?"
        "|normali[sz]ed|smooth(ed)?|fit(ted)?|model|continuum|residuals?|derivative|min|max"
    )
    SIGNAL = r".*"


AXIS_ROLES = (Role.WAVELENGTH, Role.SPECTRAL, Role.ABSCISSA, Role.TIME, Role.INDEX)

# East Asian keyboards type these brackets.
_FULL_WIDTH_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_DECIBELS = re.compile(r"(?<![a-z])db(m|w|v|mv|[uµμ]v|fs|c)?(?![a-z])|(?-i:dBm)", re.I)
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]](.*)")
_QUALIFIER = re.compile(r"(ref|reference|white|dark|background|target|sample|raw|err|error|fit|smoothed)\.?", re.I)
_MEDIUM = re.compile(r"[\s,_]*(?:in )?(?<![a-z])(air|vac(?:uum)?)\b[\s,_]*", re.I)
_SUFFIXED = re.compile(r"(.*?)(?:\s+in\s+|[\s_/,]+)([^\s_,]+?)\.?")


@lru_cache(maxsize=1024)
def role_of(name: str) -> Role:
    if (unit := known_unit(name)) in ("nm", "µm", "Å"):
        return Role.WAVELENGTH
    if unit in ("cm-1", "eV", "MHz", "GHz", "THz"):
        return Role.SPECTRAL
    return _role_of_words(" ".join(re.findall(r"[^\W\d_]+|%", unicodedata.normalize("NFKC", name[:200]))))


@lru_cache(maxsize=1024)  # Thousands of columns may differ only in their numbers.
def _role_of_words(words: str) -> Role:
    letters = "".join(sign for sign in unicodedata.normalize("NFKD", words) if not unicodedata.combining(sign))
    return next(role for role in Role if re.fullmatch(role.value, letters.lower().removesuffix(" spectrum")))


def names_a_wavelength(name: str, unit: str) -> bool:
    """Tell whether it is like "Upper wavelength" or "vacuum (nm)". "546 nm" names what was measured there."""
    is_spectral = role_of(unit) in AXIS_ROLES[:2] or any(role_of(word) is Role.WAVELENGTH for word in name.split())
    return is_spectral and not any(map(str.isdigit, name))


def is_decibels(text: str) -> bool:
    return bool(_DECIBELS.search(text))


def is_unit(cell: str) -> bool:
    """Tell whether a header cell holds a unit and nothing else. "Pixel" or "Counts" may be a name as well."""
    name, unit = name_and_unit(cell)
    return bool(unit and name in ("", cell)) or cell.lower() in ("sequence", "a.u.", "%", "ampere", "watt")


@lru_cache(maxsize=1024)
def name_and_unit(cell: str) -> tuple[str, str]:
    """Part "Wavelength (nm)", "level_dBm" or "[counts]" into name and unit."""
    cell = cell.translate(_FULL_WIDTH_BRACKETS)
    cell = cell[:200].strip()
    if _DECIBELS.fullmatch(cell.partition("/")[0]):
        return "", cell
    if known_unit(cell):
        return cell, known_unit(cell)
    if match := _BRACKETED.fullmatch(cell):
        name, unit = " ".join(f"{match[1]} {match[3]}".split()), match[2].strip()
        if _QUALIFIER.fullmatch(unit):
            return cell, ""
        if medium := _MEDIUM.search(unit):  # as in "Wavelength (nm, vacuum)"
            name, unit = f"{name} {medium[1]}".strip(), _MEDIUM.sub("", unit)
        # One letter or a number in brackets names a trace, as in "Level(A)".
        if known_unit(unit) or unit in ("m", "%", "W") or (len(unit) > 1 and not unit.isdigit()):
            return name, known_unit(unit) or unit
        return name, ""
    if (match := _SUFFIXED.fullmatch(cell)) and (known_unit(match[2]) or is_decibels(match[2])):
        return match[1], known_unit(match[2]) or match[2]
    return cell, ""
