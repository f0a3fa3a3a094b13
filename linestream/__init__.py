"""Spectrometer scans in, spectral lines out.

The names in `__init__.pyi` are the public Python interface; submodules are private. Each loads on first use, so a
subscriber does not pay for the solver.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
