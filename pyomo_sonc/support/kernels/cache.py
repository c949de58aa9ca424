"""numba's cache of machine code, made to notice every change and to survive damage."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

from numba.core.caching import FunctionCache

_PACKAGE = __name__.partition(".")[0]


class KernelCache(FunctionCache):
    """numba looks only at the date of a kernel's own file, and so misses a subkernel in another."""

    def is_filled(self, context: Any) -> bool:
        """Whether it lists machine code of today's source, for this processor."""
        self._cache_file._source_stamp = source_digest(self._py_func)
        try:
            keys = self._cache_file._load_index()
            return any(key[1] == context.codegen().magic_tuple() for key in keys)
        except Exception:  # as in `load_overload`
            return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._cache_file._source_stamp = source_digest(self._py_func)
        try:
            # numba would first import all that it compiles with, for a quarter of a second.
            return self._load_overload(signature, context)
        except Exception:  # a file that is empty or cut off fails in any of pickle's many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or damage that cannot be overwritten
            if not self._cache_file._load_index():
                # numba writes the index first, which would name the old code if it went no further.
                for stale in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
                    stale.unlink(missing_ok=True)
            super().save_overload(signature, compiled)


def source_digest(kernel: Callable[..., Any]) -> str:
    """Of the files that a kernel's code comes from, and of the constants that it reads."""
    parts, seen, pending = set(), set(), list[Any]([kernel])
    while pending:
        value = pending.pop()
        value = getattr(value, "py_func", value)
        if isinstance(value, int | float):
            parts.add(repr(value))
        elif isinstance(value, tuple):
            pending += value
        elif inspect.isfunction(value) and value not in seen:
            seen.add(value)
            if value is kernel or value.__module__.startswith(_PACKAGE):
                parts.add(_file_digest(value.__code__.co_filename))
                pending += [value.__globals__.get(name) for name in global_names(value.__code__)]
                pending += [cell.cell_contents for cell in value.__closure__ or ()]
    return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()


def global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
