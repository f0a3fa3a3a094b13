"""Accuracy, speed and resolution of the solver, beside its peers. docs/benchmarks.md gives the method."""
