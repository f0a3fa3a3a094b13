"""Turns the columns that were picked into scans, with an ordered axis and linear values."""
