"""Hold back Python's cycle collector while very many objects are made, and few become garbage."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_SHORT_LIMIT = 60.0  # seconds; a longer one has slack for a full pass, and time to pile up garbage
_NEVER = 2**30  # a threshold that no count of allocations reaches


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pyomo's `PauseGC` raises when two threads leave it out of order."""
    # Resuming costs one pass over all that was made, for which a short limit has no slack.
    was_enabled = gc.isenabled() and gc.get_threshold()[2] != _NEVER
    if was_enabled:  # else the thread that paused it may just have ended its pause
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def full_passes_postponed(time_limit: float | None) -> Iterator[None]:
    """Under a short limit, collect only young objects.

    A pass over all of a large model takes seconds, cannot be stopped, and may start at any moment.
    """
    before = gc.get_threshold()
    is_ours = time_limit is not None and time_limit <= _SHORT_LIMIT and before[2] != _NEVER
    if is_ours:
        gc.set_threshold(before[0], before[1], _NEVER)
    try:
        yield
    finally:
        if is_ours:
            gc.set_threshold(*before)
