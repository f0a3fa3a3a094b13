"""Workers on a Dask cluster. Dask repeats a dead worker's tasks; this keeps the order, the bounds and the deadlines."""

import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from linestream.batch.remote_call import OtherBuildError, build, packed
from linestream.batch.workers import TASKS_PER_SLOT, Answer, ClusterError, Task, Workers

PATIENCE_KEY = "distributed.comm.timeouts.connect"
# Of that patience, 30 s by default. Dask itself takes five minutes to give up on a frozen worker.
PATIENCES_PER_TASK = 30
# Answers hold the scan, its fit and its continuum, so they come to about three times this.
MAX_BYTES_SENT = 64 << 20
CENSUS_SECONDS = 1.0


class Cluster(Workers):
    is_parallel = True

    def __init__(self, address: str) -> None:
        self._name = f"--scheduler {address}"
        self._patience = float(parse_timedelta(dask.config.get(PATIENCE_KEY)))
        self._threads = 0
        self._counted = self._staffed = time.monotonic()
        # Its tracebacks would only repeat the refusals below.
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
        self._client = self._connect(address)
        try:
            with self._explaining():
                self._check_builds()
                self._count_threads()
        except BaseException:
            self.close()
            raise

    def map(self, work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        waiting: deque[tuple[Future[bytes], int]] = deque()
        for task in tasks:
            call = packed(work, task)
            with self._explaining(), warnings.catch_warnings(action="ignore", category=UserWarning):  # of its size
                waiting.append((self._client.submit(pickle.loads, call, pure=False), len(call)))
            while len(waiting) > TASKS_PER_SLOT * self.slots or sum(size for _, size in waiting) > MAX_BYTES_SENT:
                yield pickle.loads(self._answer(waiting.popleft()[0]))
        while waiting:
            yield pickle.loads(self._answer(waiting.popleft()[0]))

    def close(self) -> None:
        with suppress(OSError):
            self._client.close(self._patience)

    def _connect(self, address: str) -> Client:
        if not address.strip():  # Dask would look for a cluster elsewhere, or start one
            raise ClusterError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
        try:
            return Client(address, timeout=self._patience, set_as_default=False)
        except (OSError, EOFError):
            raise ClusterError(f"{self._name}: no Dask scheduler answered within {self._patience:g} s") from None
        except Exception as error:  # a bad address, missing TLS keys, a release of Dask that the scheduler refuses
            raise ClusterError(f"{self._name}: cannot connect: {error}") from None

    def _check_builds(self) -> None:
        """Check the workers before any output. Each task checks again, for the workers that join later."""
        replies = self._client.run(pickle.loads, packed(build), on_error="return", callback_timeout=self._patience)
        for worker, reply in replies.items():
            if isinstance(reply, OtherBuildError | ImportError):
                raise self._unsuitable(f"the worker at {worker}", reply)

    def _count_threads(self) -> None:
        identity = self._client.sync(self._client.scheduler.identity, n_workers=0, callback_timeout=self._patience)
        self._threads, self._counted = identity["total_threads"], time.monotonic()
        self.slots = max(self._threads, 1)  # An adaptive cluster has no worker until it has a task.
        if self._threads:
            self._staffed = self._counted

    def _answer(self, future: Future[bytes]) -> bytes:
        began = self._staffed = time.monotonic()
        limit = PATIENCES_PER_TASK * self._patience
        with self._explaining():
            while True:
                if time.monotonic() - self._counted >= CENSUS_SECONDS:
                    self._count_threads()
                with suppress(TimeoutError):
                    future.exception(CENSUS_SECONDS)  # waits for the task, but not for its answer's transfer
                    # Its worker may die before the answer is fetched, and then this waits for another.
                    return bytes(future.result(self._patience))
                if not self._threads and time.monotonic() - self._staffed > self._patience:
                    raise ClusterError(f"{self._name}: the cluster has had no worker for {self._patience:g} s")
                if time.monotonic() - began > limit:
                    raise ClusterError(f"{self._name}: no worker finished the next task within {limit:g} s")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except ClusterError:
            raise
        except (OtherBuildError, ImportError) as error:
            raise self._unsuitable("a worker", error) from None
        except KilledWorker:
            raise ClusterError(f"{self._name}: worker after worker died on one task; do they lack memory?") from None
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise ClusterError(f"{self._name}: the connection to the scheduler was lost") from None
            raise ClusterError(f"{self._name}: a task failed: {error!r}") from None

    def _unsuitable(self, worker: str, error: Exception) -> ClusterError:
        if isinstance(error, OtherBuildError):
            fault = f"has linestream {error}"
        elif isinstance(error, ModuleNotFoundError) and error.name == "linestream":
            fault = "has no linestream"
        else:
            fault = f"has an older or incomplete linestream ({error})"
        return ClusterError(f"{self._name}: {worker} {fault}; install this one, {build()}, on every worker")
