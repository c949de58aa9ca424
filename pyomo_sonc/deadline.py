"""One clock for a whole solve, subsolvers included."""

from __future__ import annotations

import math
import time


class Deadline:
    """A moment after which work must stop. `interrupt` brings it forward to now."""

    def __init__(self, seconds: float | None = None, parent: Deadline | None = None) -> None:
        self._start = time.perf_counter()
        self._seconds = math.inf if seconds is None else seconds
        self._parent = parent
        self.interrupted = False

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        own = 0.0 if self.interrupted else max(0.0, self._seconds - self.elapsed())
        return own if self._parent is None else min(own, self._parent.remaining())

    def expired(self) -> bool:
        return self.remaining() <= 0.0

    def within(self, seconds: float) -> Deadline:
        """A deadline `seconds` from now, and no later than this one."""
        return Deadline(seconds, self)

    def refund(self, seconds: float) -> None:
        """Stop counting time that was not the solve's, such as compilation."""
        self._start += seconds

    def interrupt(self) -> None:
        self.interrupted = True
