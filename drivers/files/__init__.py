"""Reads the scan files that instruments and people save."""

from linestream.drivers.files.options import ReadOptions, ScanFileError
from linestream.drivers.files.reader import ScanFile, read_scans

__all__ = ["ReadOptions", "ScanFile", "ScanFileError", "read_scans"]
