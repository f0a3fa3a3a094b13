"""Workers solve a batch in this process, in several, or on a Dask cluster. They answer in the tasks' order."""

import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from itertools import chain
from typing import TypeVar

from linestream.processing.errors import RequestError

TASKS_PER_SLOT = 2  # one being solved and one waiting, so that no worker idles while an answer travels
MAX_BATCH = 32  # items, which then take far longer than the millisecond that a task costs to hand out
Task = TypeVar("Task")
Answer = TypeVar("Answer")


class ClusterError(RequestError):
    """The workers cannot do the work. The message names the cause."""


class Workers:
    """Does each task in this process, when its answer is asked for. The subclasses do `slots` tasks at once."""

    is_parallel = False
    slots = 1

    def map(self, work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Take only a few tasks ahead of the answers. `work` and the tasks must pickle."""
        return map(work, tasks)

    def map_in_batches(
        self, work: Callable[[Task], Answer], items: Iterable[Task], share: Callable[[Task], float]
    ) -> Iterator[Answer]:
        """Do as `map` does, with several items to a task. `share` is how much of a task an item fills, by its size."""
        if not self.is_parallel:
            return map(work, items)
        return chain.from_iterable(self.map(partial(_do_each, work), self._batches(items, share)))

    def _batches(self, items: Iterable[Task], share: Callable[[Task], float]) -> Iterator[list[Task]]:
        batch, filled = [], 0.0
        for count, item in enumerate(items):
            batch.append(item)
            filled += share(item)
            # The first batches are short, so that a few items also keep all workers busy.
            if filled >= 1 or len(batch) >= min(count // (TASKS_PER_SLOT * self.slots), MAX_BATCH):
                yield batch
                batch, filled = [], 0.0
        yield batch

    def close(self) -> None:
        pass


def _do_each(work: Callable[[Task], Answer], items: list[Task]) -> list[Answer]:
    return list(map(work, items))


class Processes(Workers):
    is_parallel = True

    def __init__(self, count: int) -> None:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        self.slots = count
        ignore_interrupts = (signal.SIGINT, signal.SIG_IGN)
        self._pool = ProcessPoolExecutor(count, get_context("spawn"), signal.signal, ignore_interrupts)

    def map(self, work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        waiting: deque[Future[Answer]] = deque()
        try:
            for task in tasks:
                waiting.append(self._pool.submit(work, task))
                if len(waiting) > TASKS_PER_SLOT * self.slots:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except BrokenExecutor:
            raise ClusterError("--jobs: a process was killed; if memory is short, use fewer") from None

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
