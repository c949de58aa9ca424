"""Keep Ctrl-C from being lost inside Uno.

Uno sets a SIGINT handler of its own for each solve, from any thread, and does not pass the signal
on. It also drops an exception that a Python handler raises within one of its callbacks.
"""

from __future__ import annotations

import ctypes
import signal
import threading
from typing import Any

# Unlike the `signal` module, these see the process's real handler, and work in every thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
_SYSTEM_DEFAULT = None


class HeldCtrlC:
    """A Ctrl-C within this context reaches the program's own handler on leaving it."""

    def __enter__(self) -> HeldCtrlC:
        self.is_pressed = False
        self._python_handler: Any = None
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(signal.getsignal(signal.SIGINT)):
            self._python_handler = signal.signal(signal.SIGINT, self._note)
        self._handler = _get_handler(signal.SIGINT)
        return self

    def reclaim(self) -> None:
        """Take the signal back from Uno, whose handler leaves the default behind once it fires."""
        displaced = _set_handler(signal.SIGINT, self._handler)
        if displaced is _SYSTEM_DEFAULT and self._handler is not _SYSTEM_DEFAULT:
            self._note()

    def __exit__(self, *_: object) -> None:
        self.reclaim()  # Uno restores the handler with flags that leave blocking calls deaf to it
        if self._python_handler is not None:
            signal.signal(signal.SIGINT, self._python_handler)
        if self.is_pressed:
            signal.raise_signal(signal.SIGINT)

    def _note(self, *_: object) -> None:
        self.is_pressed = True
