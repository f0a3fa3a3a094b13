"""Reads and writes the daemon's config file."""
