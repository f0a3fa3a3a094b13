"""The Python client loads neither the solver nor SciPy."""
