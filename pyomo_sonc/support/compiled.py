"""The decorators that turn a function into a cached machine-code kernel.

Kernels allocate nothing: their callers pass work arrays. That lets numba leave out reference
counting, which halves both the compile time and the cost of passing tuples of arrays.
On first use they also run as plain Python: see `kernels.interpreted`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numba.extending

from pyomo_sonc.support.kernels.cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

StandIn = Callable[[Any, tuple[Any, ...]], Callable[..., Any] | None]
"""From a kernel's function and arguments, what to call in its place; None for the kernel itself."""

KERNELS: list[Any] = []
_stand_in: StandIn | None = None


def kernels_are_compiled() -> bool:
    """False while Python stands in for the kernels, a hundred times slower, on first use.

    Where a library can do a kernel's job, ask before each call. It is true during the warm-up.
    """
    return _stand_in is None


def set_stand_in(stand_in: StandIn | None) -> None:
    """It is asked at each call of a kernel that has no machine code yet."""
    global _stand_in
    _stand_in = stand_in


def kernels_are_cached() -> bool:
    return all(
        isinstance(k._cache, KernelCache) and k._cache.is_filled(k.targetctx) for k in KERNELS
    )


def kernel(function: _Function) -> _Function:
    """A kernel that Python calls."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    with suppress(RuntimeError):  # no folder is writable, so there is no cache
        dispatcher._cache = KernelCache(function)
    compile_for = dispatcher._compile_for_args

    def code_for(*arguments: Any, **keywords: Any) -> Any:
        substitute = _stand_in and _stand_in(function, arguments)
        return substitute or compile_for(*arguments, **keywords)

    # numba calls this only where it has no machine code, so a compiled kernel pays nothing.
    dispatcher._compile_for_args = code_for
    KERNELS.append(dispatcher)
    return cast(_Function, dispatcher)


def subkernel(function: _Function) -> _Function:
    """A function that only kernels call. It is cached as a part of them."""
    return cast(_Function, numba.extending.register_jitable(**_OPTIONS)(function))
