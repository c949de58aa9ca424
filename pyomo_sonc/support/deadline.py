"""One clock for a whole solve, subsolvers included."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_ITEMS_PER_CHECK = 256  # milliseconds of work, beside which reading the clock costs nothing


class OutOfTime(Exception):
    """The deadline passed during set-up, which has no partial result."""


class Deadline:
    """A moment after which work must stop. `interrupt` brings it forward to now."""

    def __init__(self, seconds: float | None = None, parent: Deadline | None = None) -> None:
        self._start = time.perf_counter()
        self._seconds = math.inf if seconds is None else seconds
        self._parent = parent
        self._interrupted = False

    @property
    def interrupted(self) -> bool:
        return self._interrupted or (self._parent is not None and self._parent.interrupted)

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        own = 0.0 if self._interrupted else max(0.0, self._seconds - self.elapsed())
        return own if self._parent is None else min(own, self._parent.remaining())

    def expired(self) -> bool:
        return self.remaining() <= 0.0

    def within(self, seconds: float) -> Deadline:
        """A deadline `seconds` from now, and no later than this one."""
        return Deadline(seconds, self)

    def refund(self, seconds: float) -> None:
        """Stop counting time that was not the solve's, such as compilation."""
        self._start += seconds
        if self._parent is not None:
            self._parent.refund(seconds)

    def interrupt(self) -> None:
        self._interrupted = True


_ENFORCED: ContextVar[Deadline | None] = ContextVar("enforced deadline", default=None)


@contextmanager
def enforced(deadline: Deadline | None) -> Iterator[None]:
    """Within it, `check_time` and `watched` raise `OutOfTime` once the deadline has passed.

    It is for work that can be thrown away whole. Elsewhere, as in the tree, they do nothing.
    """
    token = _ENFORCED.set(deadline)
    try:
        yield
    finally:
        _ENFORCED.reset(token)


def check_time() -> None:
    deadline = _ENFORCED.get()
    if deadline is not None and deadline.expired():
        raise OutOfTime


def watched(items: Iterable[T]) -> Iterable[T]:
    """The items, for a loop whose length grows with the model. A short loop always finishes."""
    return items if _ENFORCED.get() is None else _watched(items)


def _watched(items: Iterable[T]) -> Iterator[T]:
    for count, item in enumerate(items, 1):
        if not count % _ITEMS_PER_CHECK:
            check_time()
        yield item


@contextmanager
def ctrl_c_interrupts(deadline: Deadline) -> Iterator[None]:
    """Let the first Ctrl-C end the deadline, so that work stops where its state is whole.

    A second one raises KeyboardInterrupt. A handler that the program has set is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> None:
        if deadline.interrupted:
            raise KeyboardInterrupt
        deadline.interrupt()

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
