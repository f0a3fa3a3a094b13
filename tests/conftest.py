import fcntl
from pathlib import Path


def pytest_collection_finish(session):
    """Compile the solver once, outside any test's time limit, so that no test or daemon starts cold."""
    if not session.config.option.collectonly:
        from linestream.solver.pool import warm_up

        with Path(__file__).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            warm_up()
