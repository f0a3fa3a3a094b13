"""Reads a TOML file as people save it into a validated struct, with messages that name the key or line."""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from linestream.base.files import read_start

MAX_BYTES = 4 * 2**20
Model = TypeVar("Model")
Text = Annotated[str, msgspec.Meta(min_length=1, pattern=r"\A[^\x00-\x1f]*\Z")]
_SLIPS = {
    "[\u00a0\u2000-\u200b\u202f\u3000]": "the line holds a no-break or other unusual space",
    "[“”„‘’]": "use straight quotes",
    r"=\s*[+-]?\d+,\d": "write decimals with a point",
    r'"[^"]*\\': "put a value with backslashes in single quotes",
    r"=\s*(?!true|false)[^\W\d]": "text needs quotes, and true and false are in lower case",
}


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table's keys are checked. A ValueError from `__post_init__` may start with "key: " to name its key."""


def read_text(path: Path) -> str:
    """Return the text of a file in any encoding of Unicode, with plain line ends. Raises ValueError."""
    if len(raw := read_start(path, MAX_BYTES + 1)) > MAX_BYTES:
        raise ValueError(f"larger than the limit of {MAX_BYTES // 2**20} MiB")
    try:
        return re.sub(r"\r+\n?", "\n", raw.decode(json.detect_encoding(raw)))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None


def decode(text: str, model: type[Model]) -> Model:
    """Parse TOML and validate it against a msgspec type. Raises ValueError."""
    try:
        return convert(tomllib.loads(text), model)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{error}{_typing_slip(text, str(error))}") from None


def convert(
    table: Mapping[str, Any], model: type[Model], name: str = "", dec_hook: Callable[[type, Any], Any] | None = None
) -> Model:
    """Validate a parsed table. Raises ValueError, whose message starts with the key, after the table's `name`."""
    _refuse_non_finite(table, name)
    try:
        return msgspec.convert(dict(table), model, dec_hook=dec_hook)
    except msgspec.ValidationError as error:
        raise ValueError(_explain(str(error), msgspec.inspect.type_info(model), name)) from None


def _typing_slip(text: str, message: str) -> str:
    """Name the likely cause of a syntax error. The line itself is never shown, since it may hold a password."""
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:500]
    return next((f"; {hint}" for pattern, hint in _SLIPS.items() if re.search(pattern, line)), "")


def _refuse_non_finite(value: Any, key: str) -> None:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            _refuse_non_finite(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list | tuple):
        for inner in value:
            _refuse_non_finite(inner, key)
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{key}: must be a finite number")


def _explain(message: str, model: msgspec.inspect.Type, name: str) -> str:
    """Reword msgspec's message in TOML's terms, and add what would have been accepted."""
    cause, _, place = message.partition(" - at `$")
    key, inner = place.strip(".`"), ""
    expected = _types_at(model, key)
    known = [field.encode_name for kind in expected for field in getattr(kind, "fields", ())]
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        close = difflib.get_close_matches(unknown[1], known, 1)
        hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
        cause = f"unknown key {unknown[1]!r}; {hint}"
    elif missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        inner, cause = missing[1], "this key is required"
    elif choices := [value for kind in expected for value in getattr(kind, "values", ())]:
        given = re.fullmatch("Invalid enum value (.*)", cause)
        cause = f"choose from {', '.join(map(str, choices))}" + (f", not {given[1]}" if given else "")
    elif "matching regex" in cause:
        cause = "holds a control character" if "x1f" in cause else "holds a character that is not allowed here"
    elif cause.endswith("got `object`") and any(hasattr(getattr(kind, "item_type", 0), "fields") for kind in expected):
        cause = f"write [[{key}]], with double brackets"
    elif cause.startswith("Expected"):
        cause = cause.replace(" | null", "").replace("object", "table").replace("`", "")
    elif name and cause.partition(": ")[0] in known:
        inner, _, cause = cause.partition(": ")
    key = ".".join(part for part in (name, key, inner) if part)
    return f"{key}: {cause}" if key else cause


def _types_at(model: msgspec.inspect.Type, key: str) -> list[msgspec.inspect.Type]:
    kinds = [model]
    for name in re.findall(r"[^.\[\]]+", key):
        inner = [field.type for kind in kinds for field in getattr(kind, "fields", ()) if field.encode_name == name]
        inner += [item for kind in kinds if (item := getattr(kind, "item_type", None))]
        kinds = [member for kind in inner for member in getattr(kind, "types", (kind,))]
    return kinds
