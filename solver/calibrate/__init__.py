"""Measures an instrument from lamp scans."""
