"""A worker that is a copy of this process, and so has nothing to import or load.

A fork copies one thread, and any lock that another holds stays locked for ever. So it is used only
in a process that proves to have no other thread, which Linux can tell.
"""

from __future__ import annotations

import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import IO, NoReturn

Serve = Callable[[IO[bytes], IO[bytes]], None]


class Fork:
    """As much of `subprocess.Popen` as a pool needs."""

    def __init__(self, pid: int, stdin: IO[bytes], stdout: IO[bytes]) -> None:
        self.pid, self.stdin, self.stdout = pid, stdin, stdout

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        try:
            return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        except ChildProcessError:  # the program ignores SIGCHLD
            return 0


def may_fork() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return sys.platform == "linux" and is_main and threading.active_count() == 1


def forked(serve: Serve) -> Fork | None:
    """A process that serves on two pipes; None if it cannot be had safely."""
    if not may_fork():
        return None
    ends: list[int] = []
    # Until the copy has dropped this program's handlers, no signal may run one in it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        ends += os.pipe()
        ends += os.pipe()
        with warnings.catch_warnings(action="ignore"):  # of other threads, which are counted below
            if (pid := os.fork()) == 0:
                _become_worker(serve, ends[0], ends[3])
        child = Fork(pid, open(ends.pop(1), "wb"), open(ends.pop(1), "rb"))  # noqa: SIM115
    except OSError:
        return None
    finally:
        for end in ends:
            os.close(end)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    # Only now, as OpenBLAS ends its threads for a fork, and starts them again at its next use.
    with contextlib.suppress(OSError):
        if len(os.listdir("/proc/self/task")) == 1:
            return child
    child.kill()
    child.wait()
    child.stdin.close()
    child.stdout.close()
    return None


def _become_worker(serve: Serve, source: int, output: int) -> NoReturn:
    """Let go of all that is the program's: its terminal, handlers, files and finalisers."""
    try:
        gc.freeze()
        os.setsid()
        signal.set_wakeup_fd(-1)
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        nowhere = os.open(os.devnull, os.O_RDWR)
        for file in set(map(int, os.listdir("/proc/self/fd"))) - {2, source, output, nowhere}:
            os.dup2(nowhere, file)  # not closed, as an object that owns it may still write to it
        serve(open(source, "rb"), open(output, "wb"))  # noqa: SIM115
    finally:
        os._exit(1)
