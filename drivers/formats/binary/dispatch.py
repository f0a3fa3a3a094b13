"""Tells a binary format by its content, and hands the file to that format's reader, which is loaded only then."""

import re
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from linestream.drivers.formats.binary import signatures
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import DataTable

Reader = Callable[[bytes, ReadOptions, list[str]], list[DataTable]]


class BinaryFormat(NamedTuple):
    """`module` stands beside this one, and has a Reader called `read_tables`. `library` is what it needs from PyPI."""

    name: str
    matches: Callable[[bytes], object]
    module: str
    library: str = ""


_FORMATS = (
    BinaryFormat("a NumPy .npy file", re.compile(rb"\x93NUMPY").match, "npy"),
    BinaryFormat("a FITS file", re.compile(rb"SIMPLE  =").match, "fits", "astropy"),
    BinaryFormat("an Andor .sif file", re.compile(rb"Andor Technology Multi-Channel File").match, "sif", "sif-parser"),
    BinaryFormat(
        "an Avantes AvaSoft 8 file", re.compile(rb"AVS[89]\d[\x01-\x20].{0,64}\x00", re.S).match, "avasoft8", "avaread"
    ),
    BinaryFormat("an Avantes AvaSoft 6 or 7 file", signatures.is_avasoft7, "avasoft7"),
    BinaryFormat("an Excel .xlsx workbook", signatures.is_workbook, "workbook", "python-calamine"),
    BinaryFormat("an Ocean .ProcSpec file", signatures.is_procspec, "procspec"),
    BinaryFormat("a Princeton .spe file", signatures.is_spe, "spe", "spexread"),
    BinaryFormat("a GRAMS .spc file", signatures.is_spc, "spc", "spcfile"),
)


def read_binary(raw: bytes, options: ReadOptions, notes: list[str]) -> list[DataTable] | None:
    """Return the file's tables, or None if it may be text."""
    known = next((each for each in _FORMATS if each.matches(raw)), None)
    if known is None:
        signatures.refuse_unread(raw)
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # the libraries remark on every departure from a standard
            read: Reader = import_module(f"{__package__}.{known.module}").read_tables
            return read(raw, options, notes)
    except ScanFileError:
        raise
    except ImportError:
        raise ScanFileError(
            f"is {known.name}, which needs linestream's extra `formats`: pip install {known.library}; "
            "or export the scan as text"
        ) from None
    except Exception as error:  # the libraries do not validate, so damage surfaces as any kind of error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ScanFileError(f"is {known.name}, but is damaged or of a kind that is not read: {cause}") from None
