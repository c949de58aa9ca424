"""Pause Python's cycle collector while very many objects are made, and few become garbage."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pyomo's `PauseGC` raises when two threads leave it out of order."""
    was_enabled = gc.isenabled()
    if was_enabled:  # else the thread that paused it may just have ended its pause
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
