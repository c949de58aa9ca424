"""Let one process at a time fill the kernel cache. The system frees the lock of one that dies."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_sonc.support.kernels.cache import KernelCache


def cache_folder() -> str | None:
    """Where numba keeps this folder's kernels; None if it finds no place that can be written."""
    try:
        return str(KernelCache(cache_folder).cache_path)
    except RuntimeError:
        return None


@contextmanager
def turn_to_compile() -> Iterator[bool]:
    """False while another process has it. Where nothing can be locked, it is everyone's turn."""
    folder, file, is_ours = cache_folder(), None, True
    try:
        if folder is not None:
            name = f"compiling.{sys.implementation.cache_tag}.lock"
            file = os.open(os.path.join(folder, name), os.O_RDWR | os.O_CREAT, 0o666)
            _lock(file)
    except OSError as error:
        is_ours = file is None or error.errno not in (errno.EACCES, errno.EAGAIN)
    try:
        yield is_ours
    finally:
        if file is not None:
            os.close(file)


def _lock(file: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # unlike `flock`, no fork inherits it
