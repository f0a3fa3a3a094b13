"""Connects the daemon's process to systemd, signals and the log."""
