"""Keep long calls into a solver from holding up Ctrl-C."""

from __future__ import annotations

import concurrent.futures
from collections.abc import Callable

from pyomo_sonc.support.deadline import Deadline

_LOOK_SECONDS = 0.05  # a delay that nobody notices after Ctrl-C


def run_aside(
    work: Callable[[], object], stop: Callable[[], object], deadline: Deadline, grace: float
) -> bool:
    """Run `work` in a thread, since Python handles signals only in the main one, between calls.

    `stop` asks it to end. False if it is still running `grace` seconds after the deadline.
    """
    pool = concurrent.futures.ThreadPoolExecutor(1)
    running, patience = pool.submit(work), None
    pool.shutdown(wait=False)
    try:
        while not concurrent.futures.wait([running], _LOOK_SECONDS).done:
            if deadline.expired():
                stop()
                patience = patience or Deadline(grace)
                if patience.expired():
                    return False
    except BaseException:
        stop()
        concurrent.futures.wait([running], min(grace, 60.0))
        raise
    running.result()
    return True
