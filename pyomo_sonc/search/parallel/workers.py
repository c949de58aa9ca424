"""Where tasks run: local processes, a Dask cluster or the user's executor, behind one interface."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo_sonc.search.parallel.executors import is_dask_client
from pyomo_sonc.search.parallel.local_pool import LocalPool
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline

_SECONDS_ALONE = 0.1  # a solve that ends sooner starts no process and sends no task
_CENSUS_SECONDS = 0.5  # workers come and go over seconds, and asking may cost a round trip


@dataclass(frozen=True)
class Workers:
    """An executor, and how many work for it."""

    executor: Executor
    count: Callable[[], int]
    """How many there are now. It never blocks."""
    needed_from: float
    """The second of the solve before which nothing is sent to them."""


@contextmanager
def open_workers(
    threads: int, executor: Any, settings: Settings, deadline: Deadline
) -> Iterator[Workers | None]:
    """The workers besides this process. The user's executor or client stays open afterwards."""
    if executor is None and threads == 1:
        yield None
    elif executor is None:
        delay = max(0.0, _SECONDS_ALONE - deadline.elapsed())
        forks = settings.lp_solver == "highs"  # Gurobi's environment does not survive one
        with LocalPool(threads - 1, delay, forks) as pool:
            yield Workers(pool, pool.ready, _SECONDS_ALONE)
    elif is_dask_client(executor):
        with _census(executor) as count:
            yield Workers(executor.get_executor(pure=False), count, _SECONDS_ALONE)
    elif is_dask_client(client := getattr(executor, "_client", None)):
        with _census(client) as count:
            yield Workers(executor, count, _SECONDS_ALONE)
    else:
        # Executors have no public size, but the standard ones and their imitators share this name.
        size = threads if threads > 1 else getattr(executor, "_max_workers", None)
        yield Workers(executor, lambda: size or os.cpu_count() or 1, _SECONDS_ALONE)


@contextmanager
def _census(client: Any) -> Iterator[Callable[[], int]]:
    """Count a cluster's workers in a thread, since a scheduler may be slow to answer, or gone."""
    workers, stopped = 0, threading.Event()

    def keep_counting() -> None:
        nonlocal workers
        while not stopped.is_set():
            try:
                workers = len(client.nthreads())
            except Exception:  # the tasks that are sent meanwhile fail, and say why
                workers = max(workers, 1)
            stopped.wait(_CENSUS_SECONDS)

    threading.Thread(target=keep_counting, daemon=True).start()
    try:
        yield lambda: workers
    finally:
        stopped.set()
