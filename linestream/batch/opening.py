"""Chooses the workers that the options ask for."""

import os
from contextlib import AbstractContextManager, closing
from importlib.util import find_spec

from linestream.batch.workers import ClusterError, Processes, Workers


def open_workers(jobs: int = 1, scheduler: str | None = None) -> AbstractContextManager[Workers]:
    """Start the workers; 0 `jobs` is one for each core. Raises ClusterError, as their `map` may."""
    cores = os.cpu_count() or 1
    if scheduler is None:
        jobs = min(jobs or cores, 2 * cores)
        return closing(Workers() if jobs == 1 else Processes(jobs))
    if jobs != 1:
        raise ClusterError("give --jobs or --scheduler, not both")
    if find_spec("distributed") is None:
        raise ClusterError("--scheduler needs Dask, which is linestream's extra `cluster`: pip install distributed")
    from linestream.batch.cluster import Cluster

    return closing(Cluster(scheduler))
