"""Reads a file's bytes, and turns them into lines of text."""

import re
import stat
from pathlib import Path

import chardet

from linestream.drivers.formats.options import ScanFileError

MAX_BYTES = 128 * 2**20
MAX_LINES = 2**22
MAX_LINE_LENGTH = 2**24

# Digits are the same in every legacy code page, so one stands for all. Only names can come out wrong.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_MARKUP_START = re.compile(r"\s*<(\?xml|!doctype|html)", re.I)
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Terminal colours, byte-order marks left by joining files, zero-width signs and the DOS end-of-file mark.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*[mK]|[\ufeff\u200b\u200e\u200f\x1a]")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，－＋", "-0123456789.,-+")
_WIDE = re.compile(f"[{''.join(map(chr, _TO_ASCII))}]+")


def read_bytes(path: Path) -> bytes:
    """Return the file's content. Pipes are welcome; devices, which may never end, are not."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise ScanFileError(f"is a folder; name the files in it, as with {path / '*.csv'} in a shell")
        if stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode):
            raise ScanFileError("is a device, not a file")
        if status.st_size <= MAX_BYTES:
            with path.open("rb") as file:
                # One read of MAX_BYTES would reserve that much memory for the smallest file.
                raw = file.read(status.st_size + 1 if status.st_size else MAX_BYTES + 1)
            if len(raw) <= MAX_BYTES:
                return raw
    except OSError as error:
        raise ScanFileError(error.strerror or str(error)) from None
    raise ScanFileError(f"is larger than the limit of {MAX_BYTES // 2**20} MiB; split it")


def text_lines(raw: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a text file, whatever its encoding and line ends."""
    encoding = encoding or chardet.detect(raw, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)["encoding"]
    text = raw.decode(encoding or "utf-8", errors="replace")
    if len(_CONTROL.findall(text[:4096])) > 8:
        raise ScanFileError("is a binary file of an unknown kind; export the scan as text (CSV) or JCAMP-DX")
    # Some programs pad their header with NULs. Within a row they mean a damaged file, and must stay to be noticed.
    text = re.sub(r"\x00+(?=[\r\n]|\Z)", "", text) if "\0" in text and text.count("\0") < 2**14 else text.rstrip("\0")
    if not text.isascii() or "\x1b" in text or "\x1a" in text:
        text = _WIDE.sub(lambda match: match[0].translate(_TO_ASCII), _INVISIBLE.sub("", text))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise ScanFileError("is empty")
    if _JSON_START.match(text) and text.rstrip().endswith(("}", "]")):
        raise ScanFileError("is JSON; give the scan as text (CSV), JCAMP-DX or .npy")
    if _MARKUP_START.match(text):
        raise ScanFileError("is XML or HTML; export the scan as text (CSV) or JCAMP-DX")
    if text.count("\n") > MAX_LINES:
        raise ScanFileError(f"has more than the limit of {MAX_LINES:,} lines; split it")
    lines = text.split("\n")
    if len(text) > MAX_LINE_LENGTH < max(map(len, lines)):
        raise ScanFileError(
            f"has a line of more than the limit of {MAX_LINE_LENGTH:,} characters; write one sample a line"
        )
    return lines
