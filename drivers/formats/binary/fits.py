"""Reads spectra from FITS files: tables, and images with their wavelengths in the header or in an extension."""

import io
import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from astropy.io import fits

from linestream.base.arrays import Array
from linestream.base.units import known_unit
from linestream.drivers.formats.binary.fits_dispersion import MEDIA, dispersion, spectral_axis_number
from linestream.drivers.formats.binary.frames import curve_tables, frame_table, limit_frames
from linestream.drivers.formats.columns.uncertainties import names_an_error, standard_error
from linestream.drivers.formats.names import AXIS_ROLES, Role, role_of
from linestream.drivers.formats.options import ReadOptions, ScanFileError
from linestream.drivers.formats.table import MIN_ORDERED, Column, DataTable, is_ordered, limit_numbers

_MAX_EXTENSIONS = 1000
_SPECTRAL_ROLES = AXIS_ROLES[:2]
_COMPANION_ROLES = (*_SPECTRAL_ROLES, Role.UNCERTAINTY, Role.DARK, Role.REFERENCE)


def read_tables(raw: bytes, options: ReadOptions, notes: list[str]) -> list[DataTable]:
    """Tables that name a wavelength are read first; else the first image; else the first table."""
    with fits.open(io.BytesIO(raw), memmap=False, ignore_missing_end=True) as file:
        parts = [part for part in islice(file, _MAX_EXTENSIONS) if part.header.get("NAXIS") and _size(part)]
        limit_numbers(sum(_size(part) for part in parts if part.is_image))
        images = [part for part in parts if part.is_image]
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU) and not part.is_image]
        spectra = [part for part in tables if any(_role(name) in _SPECTRAL_ROLES for name in part.columns.names)]
        signals = [part for part in images if role_of(part.name) not in _COMPANION_ROLES] or images
        if spectra and not (signals and _has_axis(signals[0])):
            taken = [part for part in spectra if part.columns.names == spectra[0].columns.names]
            read = [table for part in taken for table in _from_table(part)]
        elif signals:
            others = [part for part in images if part is not signals[0]]
            axes = [part for part in others if role_of(part.name) in _SPECTRAL_ROLES][:1]
            errors = [part for part in others if part.shape == signals[0].shape and names_an_error(part.name)][:1]
            taken = signals[:1] + axes + errors
            read = _from_image(signals[0], axes[0] if axes else None, errors[0] if errors else None, notes)
        else:
            taken = tables[:1]
            read = [table for part in taken for table in _from_table(part)]
        if not read:
            raise ScanFileError("is a FITS file that holds no spectrum")
        if left_out := [part.name or str(file.index(part)) for part in parts if part not in taken]:
            notes.append(f"left out the extension {', '.join(left_out[:8])}")
    return read


def _size(part: Any) -> int:
    """Return the number of values by the header, which for a compressed image gives the size unpacked."""
    return math.prod(part.header[f"NAXIS{number + 1}"] for number in range(part.header["NAXIS"]))


def _has_axis(image: Any) -> bool:
    return "CRVAL1" in image.header and image.header["NAXIS"] == 1


def _role(name: str) -> Role:
    """Pipelines put the kind of extraction before the quantity, as in OPT_WAVE."""
    if name.upper() == "LOGLAM" or role_of(name.rpartition("_")[2]) is Role.WAVELENGTH:
        return Role.WAVELENGTH
    return role_of(name)


def _from_table(part: Any) -> list[DataTable]:
    """A row is a sample; or, where cells hold arrays, a whole scan or an echelle order."""
    fields = [(number, field, np.asarray(part.data[field.name])) for number, field in enumerate(part.columns, 1)]
    arrays = [each for each in fields if each[2].dtype == object or each[2][0].size > 1]
    is_packed = any(_role(field.name) in _SPECTRAL_ROLES for _, field, _ in arrays) or len(part.data) == 1
    limit_frames(len(part.data) if is_packed else 1, 1)
    tables = []
    for row in range(len(part.data)) if is_packed else [slice(None)]:
        cells = [(number, field, np.squeeze(values[row])) for number, field, values in fields]
        columns = [_column(*cell) for cell in cells if cell[2].ndim == 1 and cell[2].dtype.kind in "iuf"]
        length = max((column.values.size for column in columns), default=0)
        if length:
            tables.append(DataTable([column for column in columns if column.values.size == length]))
    return tables


def _column(number: int, field: Any, values: np.ndarray) -> Column:
    unit = field.unit or ""
    column = Column(number, values.astype(np.float64), field.name, known_unit(unit) or unit)
    if field.name.upper() == "LOGLAM":
        return Column(number, 10**column.values, "wavelength", "Å")
    is_unrecognised = _role(field.name) is not role_of(field.name)
    return replace(column, name="wavelength", title=field.name) if is_unrecognised else column


def _from_image(image: Any, wavelengths: Any, errors: Any, notes: list[str]) -> list[DataTable]:
    header, values = image.header, image.data
    sigma = None if errors is None else standard_error(errors.name, errors.data)
    # IRAF and others keep the errors, the sky and the like in further planes, which the header names.
    planes = [str(name).partition(" - ")[0] for name in header["BANDID?" if values.ndim == 3 else "ARRAY?"].values()]
    if values.ndim > 1 and planes and (values.ndim == 3 or any(role_of(name) is not Role.SIGNAL for name in planes)):
        notes.append(f"read the plane {planes[0][:40]!r}; the others hold its errors and the like")
        named = [(name, plane) for name, plane in zip(planes, values, strict=False) if names_an_error(name)]
        values, sigma = values[0], standard_error(*named[0]) if named else None
    along = spectral_axis_number(header, values.shape[::-1])
    limit_frames(values.size // values.shape[-along], values.shape[-along])

    def in_rows(array: np.ndarray) -> Array:
        return np.moveaxis(array, -along, -1).reshape(-1, array.shape[-along]).astype(np.float64)

    rows = in_rows(values)
    if wavelengths is not None and wavelengths.data.size in (rows.shape[1], rows.size):
        axes, unit = wavelengths.data.reshape(-1, rows.shape[1]), known_unit(wavelengths.header.get("BUNIT", ""))
    elif stated_axis := dispersion(header, along, rows.shape, notes):
        axes, unit = stated_axis
    else:
        return [_without_dispersion(rows, notes)]
    curves = zip(np.broadcast_to(axes.astype(np.float64), rows.shape), rows, strict=True)
    sigmas = iter([None] * len(rows) if sigma is None else in_rows(sigma))
    facts = {"medium": MEDIA.get(str(header.get(f"CTYPE{along}", "")).upper()[:4], "")}
    return [
        DataTable([table.columns[0], *(replace(scan, sigma=next(sigmas)) for scan in table.columns[1:])], facts)
        for table in curve_tables(list(curves), unit, notes)
    ]


def _without_dispersion(rows: Array, notes: list[str]) -> DataTable:
    """A narrow image may be a table, with the axis in its first row or column."""
    for columns in (rows, rows.T):
        if 1 < len(columns) < MIN_ORDERED <= columns.shape[1] and is_ordered(columns[0]):
            return DataTable([Column(number, values) for number, values in enumerate(columns, 1)])
    return frame_table(None, "", rows, notes)
