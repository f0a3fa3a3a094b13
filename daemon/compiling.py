"""Compiles the solver or loads it, also from a read-only install and after a power cut has damaged the cache."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Timer

from linestream.solver import factor_cache

log = logging.getLogger(__name__)
_SOLVER_FOLDER = Path(factor_cache.__file__).parent
_PATIENCE_SECONDS = 5.0


def compile_solver(say: Callable[[str], None]) -> None:
    """`say` explains a long wait. Call before anything else imports Numba, which reads its cache's place only once."""
    notice = Timer(_PATIENCE_SECONDS, say, ["loading the solver; its first use compiles it, which takes minutes"])
    notice.start()
    try:
        _load(_numba_cache())
    finally:
        notice.cancel()


def _load(cache: Path) -> None:
    from linestream.solver.pool import warm_up

    try:
        warm_up()
    except Exception as error:  # Unpickling a damaged file can raise anything.
        log.warning("the compiled solver cannot be loaded (%r), so it is compiled afresh", error)
        # A cache folder may be shared with other programs. Numba names each file after its module.
        for module in _SOLVER_FOLDER.rglob("*.py"):
            for stale in cache.rglob(f"{module.stem}.*.nb[ic]"):
                stale.unlink(missing_ok=True)
        warm_up()


def _numba_cache() -> Path:
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(given)
    if os.access(_SOLVER_FOLDER, os.W_OK):
        return _SOLVER_FOLDER
    cache = factor_cache.default_cache_directory().parent / "numba"
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):
        log.warning("%s cannot be written, so the solver is compiled at each start; set CACHE_DIRECTORY", cache)
        cache = Path(tempfile.mkdtemp(prefix="linestream-numba-"))
    os.environ["NUMBA_CACHE_DIR"] = str(cache)
    return cache
