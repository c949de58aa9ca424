"""The program that each process of a `LocalPool` runs."""

from __future__ import annotations

import gc
import os
import pickle
import queue
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from pyomo_sonc.search.warm_up import ensure_compiled


def serve(source: IO[bytes], output: IO[bytes]) -> None:
    """Threads tend the pipes, so that the search never waits for the coordinator."""
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(source, tasks), daemon=True).start()
    ensure_compiled()
    gc.freeze()  # the collector was off for the imports, which leave it little to find
    gc.enable()
    sender = ThreadPoolExecutor(1)
    sender.submit(write_message, output, True)
    while True:
        function, arguments, keywords = tasks.get()
        try:
            sender.submit(write_message, output, (function(*arguments, **keywords), None))
        except Exception:
            sender.submit(write_message, output, (None, traceback.format_exc()))


def write_message(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _receive(source: IO[bytes], tasks: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            tasks.put(pickle.load(source))
    finally:  # the coordinator is gone
        os._exit(0)
