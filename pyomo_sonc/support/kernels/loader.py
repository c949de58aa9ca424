"""Wait for the kernels, or interpret them while another process compiles them."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
from numba.core import event

from pyomo_sonc.support.collector import collector_paused
from pyomo_sonc.support.compiled import kernels_are_cached, set_stand_in
from pyomo_sonc.support.deadline import Deadline, clock_stopped, enforced
from pyomo_sonc.support.kernels.interpreted import interpret
from pyomo_sonc.support.kernels.lock import cache_folder, turn_to_compile
from pyomo_sonc.support.processes import start_python

_NO_CACHE = "to keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written"
_LOOK_SECONDS = 0.1  # well within what Ctrl-C may take
_PATIENCE = 300.0  # seconds; a process that compiles for longer has probably been suspended
_INTERPRETED_SECONDS = 2.5  # for a process: all that a hard model can lose by not waiting at once
_LARGEST_ARRAY = 10_000  # entries; one interpreted call on more can take seconds


class CompilationInterrupted(BaseException):
    """Not an `Exception`, which numba would take for a failure to find types."""


class KernelLoader:
    """No deadline runs while kernels are compiled, loaded or interpreted."""

    def __init__(self, exercise: Callable[[], object], program: str) -> None:
        """`exercise` calls every kernel; `program` makes another process `wait` for them."""
        self._exercise, self._program = exercise, program
        self._lock = threading.Lock()
        self.is_ready = self._has_begun = False
        self._interpreted_seconds = 0.0
        self._deadline: Deadline | None = None
        self._handler: Any = None

    def wait(self, deadline: Deadline | None) -> None:
        """Return with every kernel compiled, unless Ctrl-C ends the deadline."""
        if self.is_ready:
            return
        with clock_stopped(), self._lock:
            if self.is_ready:
                return
            with (
                nullcontext() if kernels_are_cached() else _compiling(deadline),
                collector_paused(),  # which would take a twelfth of numba's time
                event.install_listener("numba:run_pass", _Stopper(deadline)),
                enforced(None),
                np.errstate(all="ignore"),
            ):
                set_stand_in(None)
                self._exercise()
            set_stand_in(None)
            self.is_ready = True

    def start_at_once(self, deadline: Deadline) -> None:
        """Load the kernels if they are cached. If not, put off the wait until it has to be."""
        with clock_stopped(), self._lock:
            if not (self.is_ready or kernels_are_cached()):
                self._deadline, self._handler = deadline, signal.getsignal(signal.SIGINT)
                if not self._has_begun:
                    self._has_begun = True
                    _run_in_background(self._program)
                set_stand_in(self._substitute)
                return
        self.wait(deadline)

    def _substitute(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        # Within a subsolver that holds back Ctrl-C, nothing could end the wait.
        is_held = signal.getsignal(signal.SIGINT) != self._handler
        is_large = any(isinstance(a, np.ndarray) and a.size > _LARGEST_ARRAY for a in arguments)
        if is_large or self._interpreted_seconds > _INTERPRETED_SECONDS * (2 if is_held else 1):
            try:
                self.wait(self._deadline)
                return None
            except CompilationInterrupted:  # the search is about to end
                set_stand_in(self._substitute)
        return partial(self._interpret, function)

    def _interpret(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        started = time.thread_time()
        with clock_stopped():
            result = interpret(function, *arguments, **keywords)
        self._interpreted_seconds += time.thread_time() - started
        return result


class _Stopper(event.Listener):
    """Compiling takes far longer than Ctrl-C may, so it is broken off between two passes."""

    def __init__(self, deadline: Deadline | None) -> None:
        self._deadline, self._thread = deadline, threading.current_thread()

    def on_start(self, _: Any) -> None:
        is_ours = threading.current_thread() is self._thread
        if is_ours and self._deadline is not None and self._deadline.interrupted:
            raise CompilationInterrupted

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _compiling(deadline: Deadline | None) -> Iterator[None]:
    """Wait for any other process that compiles, since its cache then serves this one too."""
    if deadline is not None and deadline.interrupted:
        raise CompilationInterrupted
    advice = "later runs reuse them" if cache_folder() else _NO_CACHE
    print(f"pyomo_sonc: waiting for its kernels to compile; {advice}.", file=sys.stderr)
    give_up = time.monotonic() + _PATIENCE
    while deadline is None or not deadline.interrupted:
        with turn_to_compile() as is_ours:
            if is_ours or time.monotonic() > give_up:
                yield
                return
        time.sleep(_LOOK_SECONDS)
    raise CompilationInterrupted


def _run_in_background(program: str) -> None:
    """The process shares no stream with this one and outlives it, so a script ends when it will."""
    with turn_to_compile() as is_ours:
        if not is_ours or cache_folder() is None:
            return
    with suppress(OSError):  # the first model that needs the kernels then compiles them
        nowhere = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        process = start_python(program, cwd=os.path.abspath(os.sep), **nowhere)
        threading.Thread(target=process.wait, daemon=True).start()
        print("pyomo_sonc: compiling its kernels in the background, once.", file=sys.stderr)
