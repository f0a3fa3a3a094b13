"""Anything that yields a scan: instruments and scan files."""
