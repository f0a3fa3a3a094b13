"""Finds the column that states the errors of each scan, and turns it into standard errors."""

import re
from dataclasses import replace

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.formats.names import Role
from linestream.drivers.formats.table import MIN_ORDERED, Column, agree, varies
from linestream.signal.noise import difference_noise

# For the words that name each kind of error, the power of it that is the standard error.
_POWERS = {
    r"ivar|inv(erse)? ?var(iance)?": -0.5,
    r"var(iance)?": 0.5,
    r"(st(d|andard) ?)?(err(ors?|s)?|deviation)|std? ?dev|unc(ert(aint(y|ies))?)?|sig(ma)?|σ|std|sd|sem|fehler": 1.0,
}
_WORDS = {re.compile(rf"(?<![^\W\d_])({words})(?![^\W\d_])"): power for words, power in _POWERS.items()}
_PREFIXES = "e", "d", "s", "u", "err", "sig", "sigma", "std", "delta", "δ", "σ"
_BARE = re.compile(r"(flux|y|counts?|intensity|signal|stat|abs|total)?\d*")


def names_an_error(name: str) -> bool:
    return _kind(name) is not None


def standard_error(name: str, values: Array) -> Array:
    """Return the standard errors that a column of errors, variances or inverse variances stands for."""
    return np.asarray(np.where(values < 0, np.nan, values.astype(np.float64)) ** _power(name))


def with_errors(scans: list[Column], columns: list[Column], roles: dict[Column, Role]) -> dict[Column, Column]:
    """Return, for each column that holds the errors of one of the scans, that scan with its `sigma`."""
    found: dict[Column, Column] = {}
    named = {_letters(column.name): column for column in columns}
    left, own, waiting = None, set(scans), set(scans)
    for column in columns:
        stem = _stem(column, named, roles) if column not in own else None
        if stem is None:
            if roles[column] is not Role.UNCERTAINTY:
                left = named[_letters(column.name)] = column
            continue
        owner = named.get(stem) if stem else None
        if owner is None and _BARE.fullmatch(stem):
            owner = scans[0] if len(scans) == 1 and (left is None or scans[0].number < column.number) else left
        if owner in waiting and owner and (sigma := _sigma(column, owner)) is not None:
            waiting.remove(owner)
            found[column] = replace(owner, sigma=sigma)
    return found


def without_named_errors(columns: list[Column]) -> list[Column]:
    """Leave out the columns with a name like "dy" or "E" beside "y", or "sigma_I" beside "I"."""
    names = {_letters(column.name): column for column in columns}
    return [column for column in columns if _prefixed(column, names) is None]


def is_error_by_value(values: Array, errors: Array) -> bool:
    """Errors are the root of the counts; or are as large as the values' scatter, while they scatter far less."""
    if not (errors > 0).all() or not varies(errors):
        return False
    if agree(np.sqrt(abs(values)), errors):
        return True
    if values.size < 4 * MIN_ORDERED:
        return False
    scatter = difference_noise(values)
    return scatter / 3 < float(np.median(errors)) < 3 * scatter and difference_noise(errors) < scatter / 5


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _kind(name: str) -> tuple[str, float] | None:
    """Return the name without its word for an error, and the power that goes with that word."""
    name = re.sub(r"[\W_]+|(?<=flux)(?=err)|(?<=^[xy])(?=err)", " ", name.lower())
    kinds = [(_letters(words.sub("", name)), power) for words, power in _WORDS.items() if words.search(name)]
    return min(kinds, key=lambda kind: len(kind[0]), default=None)


def _prefixed(column: Column, names: dict[str, Column]) -> str | None:
    name = _letters(column.name)
    stems = ["y"] if name == "e" else [name.removeprefix(prefix) for prefix in _PREFIXES if name.startswith(prefix)]
    stem = next((stem for stem in stems if stem in names and stem and not stem.isdigit()), None)
    return None if stem is None or (column.values < 0).any() else stem


def _stem(column: Column, names: dict[str, Column], roles: dict[Column, Role]) -> str | None:
    """Return the name of what a column is the error of, which may be empty; or None if it is no error."""
    if kind := _kind(column.name):
        return kind[0]
    return "" if not column.name and roles[column] is Role.UNCERTAINTY else _prefixed(column, names)


def _power(name: str) -> float:
    return kind[1] if (kind := _kind(name)) else 1.0


def _sigma(errors: Column, scan: Column) -> Array | None:
    sigma = standard_error(errors.name, errors.values)
    if not (np.isfinite(sigma) & (sigma > 0)).any():
        return None
    if errors.unit == "%" != scan.unit:
        return sigma * abs(scan.values) / 100
    # A variance has another unit by nature, and the error of a level in dBm is in dB.
    is_same_unit = not scan.unit or errors.unit in ("", "dB", scan.unit) or _power(errors.name) != 1
    return sigma if is_same_unit else None
