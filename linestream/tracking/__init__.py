"""Tracks and names say which line is which, and watches and alarms say what the chosen ones do."""
