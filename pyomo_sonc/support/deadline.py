"""One clock for a whole solve, subsolvers included."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

_STEPS_PER_READING = 2048  # some milliseconds, beside which reading the clock costs nothing
_BATCH = 64  # items that are counted at once, which spares most of them a call


class OutOfTime(Exception):
    """The deadline passed during set-up, which has no partial result."""


class _Clock:
    """What every deadline of the process reads."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._state: tuple[float | None, float] = None, 0.0
        """The reading at which it stands, and the seconds that it has lost. Replaced as one."""

    def now(self) -> float:
        stands_at, lost = self._state
        return time.perf_counter() - lost if stands_at is None else stands_at

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Within it, no deadline comes nearer. It is for the first use of the kernels."""
        with self._lock:
            self._state, self._holders = (self.now(), 0.0), self._holders + 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._state = None, time.perf_counter() - self.now()


_CLOCK = _Clock()
clock_stopped = _CLOCK.stopped


class Deadline:
    """A moment after which work must stop. `interrupt` brings it forward to now."""

    def __init__(self, seconds: float | None = None, parent: Deadline | None = None) -> None:
        self._start = _CLOCK.now()
        self._seconds = math.inf if seconds is None else seconds
        self._parent = parent
        self._interrupted = False

    @property
    def interrupted(self) -> bool:
        return self._interrupted or (self._parent is not None and self._parent.interrupted)

    def elapsed(self) -> float:
        return _CLOCK.now() - self._start

    def remaining(self) -> float:
        own = 0.0 if self._interrupted else max(0.0, self._seconds - self.elapsed())
        return own if self._parent is None else min(own, self._parent.remaining())

    def expired(self) -> bool:
        return self.remaining() <= 0.0

    def within(self, seconds: float) -> Deadline:
        """A deadline `seconds` from now, and no later than this one."""
        return Deadline(seconds, self)

    def share(self, share: float) -> Deadline:
        """A deadline this share of the whole time from now; none if there is no limit."""
        return self.within(share * (self.elapsed() + self.remaining()))

    def refund(self, seconds: float) -> None:
        """Stop counting time that was not the solve's, such as loading the numerical code."""
        self._start += seconds
        if self._parent is not None:
            self._parent.refund(seconds)

    def reserve(self, seconds: float) -> None:
        """End earlier, to leave time for work that has to follow."""
        self._seconds -= seconds

    def interrupt(self) -> None:
        self._interrupted = True


@dataclass(slots=True)
class _Meter:
    """The steps of set-up since the clock was last read."""

    deadline: Deadline
    steps: int = 0


_METER: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def enforced(deadline: Deadline | None) -> Iterator[None]:
    """Within it, `count_steps` and `watched` raise `OutOfTime` once the deadline has passed.

    It is for set-up, which can be thrown away whole. Elsewhere, as in the tree, they do nothing.
    A small model's set-up ends before the clock is first read.
    """
    token = _METER.set(None if deadline is None else _Meter(deadline))
    try:
        yield
    finally:
        _METER.reset(token)


def count_steps(steps: int) -> None:
    """`Polynomial` calls this when its terms are read, which covers most loops over a problem."""
    meter = _METER.get()
    if meter is not None:
        meter.steps += steps
        if meter.steps >= _STEPS_PER_READING:
            meter.steps = 0
            if meter.deadline.expired():
                raise OutOfTime


def watched(items: Iterable[T]) -> Iterable[T]:
    """The items, for a long loop that reads no polynomial on its way."""
    return items if _METER.get() is None else _counted(items)


def _counted(items: Iterable[T]) -> Iterator[T]:
    for count, item in enumerate(items, 1):
        if not count % _BATCH:
            count_steps(_BATCH)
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
