"""The numerical code is loaded when it is first needed, and not on the user's clock."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_sonc.support.collector import collector_paused
from pyomo_sonc.support.deadline import Deadline


@contextmanager
def off_the_clock(deadline: Deadline) -> Iterator[None]:
    started = time.perf_counter()
    with collector_paused():  # modules leave it nothing to find
        yield
    deadline.refund(time.perf_counter() - started)
