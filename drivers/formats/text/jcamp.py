"""Reads JCAMP-DX: pairs (XY..XY), and evenly spaced ordinates (X++(Y..Y)) in plain, PAC, SQZ, DIF and DUP form."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from linestream.base.arrays import Array
from linestream.base.units import known_unit
from linestream.drivers.formats.options import ScanFileError
from linestream.drivers.formats.table import Column, DataTable, limit_numbers

# In the compressed forms, one letter stands for a number's sign and first digit.
_SQZ = {letter: str(digit) for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
_DIF = {letter: str(digit) for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
_DUP = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}
_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_TOKEN = re.compile(rf"{_PLAIN}(?:[eE][+-]?\d+)?|[^\s,;]", re.ASCII)
_PACKED_TOKEN = re.compile(rf"{_PLAIN}(?:[eE][+-]\d\d+)?|[@%A-Ra-r]\d*\.?\d*|[S-Zs]\d{{0,8}}|[^\s,;]", re.ASCII)


@dataclass
class _Block:
    labels: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, str]] = field(default_factory=list)

    def number(self, label: str, default: float | None = None) -> float:
        text = self.labels.get(label, "")
        try:
            value = float(text.replace(",", ".")) if text or default is None else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ScanFileError(f"##{label} must be a number, not {text[:40]!r}")
        return value


def is_jcamp(lines: list[str]) -> bool:
    labels = {_label(line) for line in lines[:2000] if "##" in line and line.lstrip().startswith("##")}
    return "TITLE" in labels and bool(labels & {"JCAMPDX", "XYDATA", "XYPOINTS"})


def read_table(lines: list[str]) -> DataTable:
    """Return one table for all the spectra of the file, each named by its title."""
    blocks = _blocks(lines)
    spectra = [block for block in blocks if block.rows]
    if not spectra:
        kinds = {"NTUPLES": "NTUPLES, which are not read", "PEAKTABLE": "a table of peaks, not a scan"}
        held = [kind for label, kind in kinds.items() if any(label in block.labels for block in blocks)]
        raise ScanFileError(f"holds {held[0] if held else 'no ##XYDATA or ##XYPOINTS'}")
    limit_numbers(2 * len(spectra) * max(block.number("NPOINTS", 0) for block in spectra))
    curves = [_curve(block) for block in spectra]
    length = max(x.size for x, _ in curves)
    limit_numbers(2 * len(spectra) * length)
    columns: list[Column] = []
    axis = np.empty(0)
    for block, (x, y) in zip(spectra, curves, strict=True):
        x_unit, title = block.labels.get("XUNITS", ""), block.labels.get("TITLE", "").rpartition(": ")[2]
        new = [] if np.array_equal(x, axis) else [(x, "x", known_unit(x_unit))]
        for values, name, unit in (*new, (y, title, block.labels.get("YUNITS", ""))):
            padded = np.pad(values, (0, length - values.size), constant_values=np.nan)
            columns.append(Column(len(columns) + 1, padded, name, unit))
        axis = x
    return DataTable(columns)


def _label(line: str) -> str:
    return re.sub(r"[\s#/_-]", "", line.partition("=")[0]).upper()


def _blocks(lines: list[str]) -> list[_Block]:
    blocks, label = [_Block()], ""
    for number, whole in enumerate(lines, 1):
        line = whole.partition("$$")[0].strip()
        if line.startswith("##"):
            label = _label(line) or label  # "##=" is a comment
            if label == "TITLE":
                blocks.append(_Block())
            blocks[-1].labels.setdefault(label, line.partition("=")[2].strip())
        elif line and label in ("XYDATA", "XYPOINTS"):
            blocks[-1].rows.append((number, line))
    return blocks


def _curve(block: _Block) -> tuple[Array, Array]:
    form = block.labels.get("XYDATA", block.labels.get("XYPOINTS", "")).replace(" ", "")
    if "++" in form:
        count = int(block.number("NPOINTS"))
        y = np.array(_ordinates(block.rows, count))
        x = np.linspace(block.number("FIRSTX"), block.number("LASTX"), y.size)
    elif form in ("(XY..XY)", "(XY)"):
        x, y = np.array([pair for row in block.rows for pair in _pairs(*row)]).reshape(-1, 2).T
        x, count = x * block.number("XFACTOR", 1), int(block.number("NPOINTS", x.size))
    else:
        raise ScanFileError(f"the form {form[:40]!r} is not read; (X++(Y..Y)) and (XY..XY) are")
    if y.size != count or not count:
        raise ScanFileError(f"##NPOINTS is {count}, but {y.size} samples follow; the file is damaged or cut short")
    return x, y * block.number("YFACTOR", 1)


def _pairs(number: int, line: str) -> list[list[float]]:
    if re.fullmatch(r"-?\d+(,\d+)?, +-?\d+(,\d+)?([eE][+-]?\d+)?", line):  # SpectraSuite with decimal commas
        line = re.sub(r",(?=\d)", ".", line)
    values = [_value(number, token) for token in _PLAIN_TOKEN.findall(line)]
    if len(values) % 2:
        raise ScanFileError(f"line {number}: x and y do not pair up")
    return [values[start : start + 2] for start in range(0, len(values), 2)]


def _value(number: int, token: str) -> float:
    try:
        return math.nan if token == "?" else float(token)
    except ValueError:
        raise ScanFileError(f"line {number}: {token[:40]!r} is not a number") from None


def _ordinates(rows: list[tuple[int, str]], count: int) -> list[float]:
    # E and e are exponents in the plain form and digits in SQZ. Other letters, or else the count, tell which.
    if not any(re.search(r"[@%A-DF-Za-df-s]", line) for _, line in rows):
        plain = [
            _value(number, token)
            for number, line in rows
            for token in _PLAIN_TOKEN.findall(line)[1:]
            if token not in "Ee"
        ]
        if len(plain) == count:
            return plain
    values: list[float] = []
    is_checked = False
    for number, line in rows:
        row, ends_in_difference = _expand(number, _PACKED_TOKEN.findall(line)[1:], count - len(values) + 1)
        # After a difference, the next line repeats the last value as a check. Some programs close with a 0 instead.
        if is_checked and row:
            is_closing = number == rows[-1][0] and row == [0]
            if not (math.isclose(row.pop(0), values[-1], rel_tol=1e-9, abs_tol=1e-9) or is_closing):
                raise ScanFileError(
                    f"line {number}: the check value does not match the line before; the file is damaged"
                )
        values += row
        is_checked = ends_in_difference
    return values


def _expand(number: int, tokens: list[str], room: int) -> tuple[list[float], bool]:
    """Return the values of one line, and whether the last was written as a difference."""
    row: list[float] = []
    difference: float | None = None
    for token in tokens:
        letter, digits = token[0], token[1:]
        if not row and (letter in _DIF or letter in _DUP):
            raise ScanFileError(f"line {number}: the first value is not written in full")
        if letter in _DUP:
            repeats = int(_DUP[letter] + digits) - 1
            if len(row) + repeats > room:
                raise ScanFileError(f"line {number}: there are more samples than ##NPOINTS")
            row += [row[-1] + step * (difference or 0) for step in range(1, repeats + 1)]
        elif letter in _DIF:
            difference = float(_DIF[letter] + digits)
            row.append(row[-1] + difference)
        else:
            difference = None
            row.append(_value(number, _SQZ.get(letter, letter) + digits))
    return row, difference is not None
