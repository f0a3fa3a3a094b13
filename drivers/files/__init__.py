"""Reads the scan files that instruments and people save."""
