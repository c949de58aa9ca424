"""The decorators that turn a function into a cached machine-code kernel.

Kernels allocate nothing: their callers pass work arrays. That lets numba leave out reference
counting, which halves both the compile time and the cost of passing tuples of arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numba.extending

from pyomo_sonc.support.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_stand_in: Callable[..., Any] | None = None


def kernels_are_compiled() -> bool:
    """False while Python stands in for the kernels, a hundred times slower, on first use.

    Where a library can do a kernel's job, ask before each call. It is true during the warm-up.
    """
    return _stand_in is None


def kernel(function: _Function) -> _Function:
    """A kernel that Python calls."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so there is no cache
        dispatcher._cache = KernelCache(function)
    return cast(_Function, dispatcher)


def subkernel(function: _Function) -> _Function:
    """A function that only kernels call. It is cached as a part of them."""
    return cast(_Function, numba.extending.register_jitable(**_OPTIONS)(function))
