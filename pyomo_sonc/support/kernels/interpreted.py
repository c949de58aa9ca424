"""A kernel's Python source, run with the arithmetic of its machine code.

Python raises on 1 / 0, on overflow and outside a domain, where a kernel counts on inf and NaN. And
NumPy computes with narrow integers in their own width, where numba widens them first. So here every
float is a `float64` and every stored integer an `int64`. One difference is left: NumPy takes the
sum of two truth values for their "or".
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from pyomo_sonc.support.kernels.cache import global_names

_TWINS: dict[Any, Any] = {}


def interpret(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call the function as if it were compiled."""
    named = {name: _argument(value) for name, value in keywords.items()}
    with np.errstate(all="ignore"):
        return _result(_twin(function)(*map(_argument, arguments), **named))


class _Widening(np.ndarray):
    """An array of narrow integers, whose entries are read in 64 bits."""

    def __getitem__(self, index: Any) -> Any:
        entry = np.ndarray.__getitem__(self, index)
        return np.int64(entry) if isinstance(entry, np.integer) else entry


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view(_Widening) if value.dtype.kind in "iu" and value.itemsize < 8 else value
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_argument, value))
    if isinstance(value, float):
        return np.float64(value)
    is_integer = isinstance(value, int | np.signedinteger) and not isinstance(value, bool)
    return np.int64(value) if is_integer else value


def _result(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_result, value))
    return value.item() if isinstance(value, np.generic) else value


def _twin(function: Any) -> Any:
    """A copy that reads twins in the place of its constants, its subkernels, `math` and `np`."""
    if function not in _TWINS:
        scope = {"int": _truncated, "float": np.float64, "len": lambda x: np.int64(len(x))}
        for name in global_names(function.__code__):
            if name in function.__globals__:
                scope[name] = _constant(function.__globals__[name])
        cells = tuple(CellType(_constant(c.cell_contents)) for c in function.__closure__ or ())
        twin = FunctionType(
            _constant(function.__code__), scope, None, _constant(function.__defaults__), cells
        )
        _TWINS[function] = twin
    return _TWINS[function]


def _constant(value: Any) -> Any:
    value = getattr(value, "py_func", value)
    if value is math:
        return _MATH
    if value is np:
        return _NUMPY
    if inspect.isbuiltin(value) and value.__module__ == "math":
        return getattr(_MATH, value.__name__)
    if inspect.isfunction(value):
        return _twin(value)
    if isinstance(value, CodeType):
        return value.replace(co_consts=_constant(value.co_consts))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_constant, value))
    return _argument(value) if isinstance(value, float | np.ndarray) else value


def _truncated(value: Any) -> Any:
    return np.asarray(value).astype(np.int64)[()]


def _without_exceptions(name: str, numpy_name: str | None = None) -> Any:
    """The C library's value, as in machine code; NumPy knows what it gives where Python raises."""
    function = getattr(math, name)
    if not callable(function):
        return _argument(function)
    if name in ("floor", "ceil", "trunc"):
        return lambda x: _truncated(getattr(np, name)(x))

    def total(*arguments: Any) -> Any:
        try:
            return _argument(function(*arguments))
        except (ValueError, OverflowError):
            return getattr(np, numpy_name or name)(*arguments)

    return total


_MATH = SimpleNamespace(**{name: _without_exceptions(name) for name in dir(math) if name[0] != "_"})
# On some processors NumPy has its own code for these, whose last bit differs.
_TRANSCENDENTAL = {
    name: _without_exceptions(name.replace("arc", "a"), name)
    for name in (
        "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh",
        "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh",
    )
}  # fmt: skip
_NUMPY = SimpleNamespace(**vars(np) | _TRANSCENDENTAL)
