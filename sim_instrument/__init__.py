"""Simulated optics and wire-level instruments, sharing no code with the solver or the drivers."""
