"""Finds out what the columns of a table are: the axis, the scans, their errors, and what to leave out."""
