"""Worker processes on this machine.

`multiprocessing` either forks, which the threads of HiGHS and of a notebook do not survive, or
runs the user's script again. These are forks where that is safe, and otherwise fresh interpreters
that import the search alone. Each ends when its input does, so none outlives a coordinator.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import subprocess
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import IO, Any, cast

from pyomo_sonc.search.parallel.fork import Fork, forked, may_fork
from pyomo_sonc.search.parallel.local_worker import serve, write_message
from pyomo_sonc.support.processes import start_python

logger = logging.getLogger("pyomo_sonc")

# The pipes leave the standard streams, which libraries print to.
_PROGRAM = """
pipes = open(os.dup(0), "rb"), open(os.dup(1), "wb")
for stream in (0, 1):
    os.dup2(os.open(os.devnull, os.O_RDWR), stream)
from pyomo_sonc.search.parallel.local_worker import serve
serve(*pipes)
"""
_MOST_RESTARTS = 5  # a process that dies more often will not get better


class LocalPool(Executor):
    """Starts its processes, and replaces those that die."""

    def __init__(self, size: int, delay: float, forks: bool = False) -> None:
        """Forks are made when first asked for; fresh interpreters load from `delay` seconds on."""
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._processes: list[_Process] = []
        self._keepers: list[threading.Thread] = []
        self._to_fork = size if forks and may_fork() else 0
        self._keep([None] * (size - self._to_fork), delay)

    def ready(self) -> int:
        """How many processes have loaded the kernels."""
        if self._to_fork and not self._closed.is_set():
            size, self._to_fork = self._to_fork, 0
            while len(self._processes) < size and (child := forked(serve)):
                self._processes.append(_Process(child))
            self._keep([*self._processes, *[None] * (size - len(self._processes))], 0.0)
        with self._lock:
            return sum(process.is_ready for process in self._processes)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        with self._lock:
            ready = [process for process in self._processes if process.is_ready]
            if not ready:
                raise BrokenExecutor("no worker process is running")
            return min(ready, key=lambda p: len(p.pending)).send((function, arguments, keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes at once, whatever they are running."""
        with self._lock:
            self._closed.set()
            for process in self._processes:
                process.kill()
        for keeper in self._keepers if wait else ():
            keeper.join()

    def _keep(self, processes: list[_Process | None], delay: float) -> None:
        for process in processes:
            keeper = threading.Thread(target=self._keep_running, args=(process, delay), daemon=True)
            self._keepers.append(keeper)
            keeper.start()

    def _start(self) -> _Process | None:
        with self._lock:
            if self._closed.is_set():
                return None
            try:
                child = start_python(_PROGRAM, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            except OSError as error:
                logger.warning("sonc_bb: cannot start a worker process: %s", error)
                return None
            self._processes.append(_Process(child))
            return self._processes[-1]

    def _keep_running(self, first: _Process | None, delay: float) -> None:
        self._closed.wait(delay)
        for _ in range(1 + _MOST_RESTARTS):
            process, first = first or self._start(), None
            if process is None:
                return
            process.listen()
            with self._lock:
                self._processes.remove(process)
            code = process.close()
            if not (process.is_ready or self._closed.is_set()):
                logger.warning("sonc_bb: a worker process ended with code %s as it started", code)
                return


class _Process:
    """Answers its tasks in the order in which they were sent."""

    def __init__(self, child: subprocess.Popen[bytes] | Fork) -> None:
        self._popen = child
        self._input = cast(IO[bytes], self._popen.stdin)
        self._output = cast(IO[bytes], self._popen.stdout)
        self._sender = ThreadPoolExecutor(1)  # a full pipe must not block the coordinator
        self.pending: deque[Future] = deque()
        self.is_ready = False

    def send(self, task: object) -> Future:
        future: Future = Future()
        future.set_running_or_notify_cancel()
        self.pending.append(future)
        self._sender.submit(write_message, self._input, task)
        return future

    def listen(self) -> None:
        """Complete the futures, until the process ends."""
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            self.is_ready = pickle.load(self._output)
            while True:
                result, error = pickle.load(self._output)
                if error is None:
                    self.pending.popleft().set_result(result)
                else:
                    self.pending.popleft().set_exception(RuntimeError(error))

    def kill(self) -> None:
        self._popen.kill()

    def close(self) -> int:
        """Release everything, fail what is pending, and return the exit code."""
        self.kill()
        code = self._popen.wait()
        self._sender.shutdown(cancel_futures=True)
        for pipe in (self._input, self._output):
            with contextlib.suppress(OSError):
                pipe.close()
        for future in self.pending:
            future.set_exception(BrokenExecutor(f"a worker process ended with code {code}"))
        return code
