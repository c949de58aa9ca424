"""A function of one variable, as a definition of a problem."""

from __future__ import annotations

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.arrays import Floats, Ints

if TYPE_CHECKING:
    from pyomo_sonc.algebra.functions.interface import Function


@cache
def _module(name: str) -> Any:
    """Loaded at first use, since the functions bring numba with them."""
    return importlib.import_module(f"pyomo_sonc.algebra.functions.{name}")


def without_residue(function: str, argument: float, value: float) -> float:
    """The function's value at a constant, but 0 for sin(pi): a residue would decide a ray."""
    is_residue = function in ("sin", "cos", "tan") and abs(value) <= unrounded.doubt_of(argument)
    return 0.0 if is_residue else value


@dataclass(frozen=True)
class Call:
    """The named function of `argument`, the number of a variable or of an earlier definition."""

    function: str
    argument: int
    parameter: float = 0.0

    @property
    def code(self) -> int:
        """What stands for the function in `functions.dispatch`."""
        return _module("registry").CODES[self.function]

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        return self._function.IS_WHOLE

    @property
    def _function(self) -> Function:
        return _module("registry").FUNCTIONS[self.code]

    def variables(self) -> set[int]:
        return {self.argument}

    def renumbered(self, numbers: Mapping[int, int] | Sequence[int] | Ints) -> Call:
        return replace(self, argument=int(numbers[self.argument]))

    def value(self, point: Sequence[float] | Mapping[int, float] | Floats) -> float:
        """NaN outside the domain, and on overflow."""
        x = float(point[self.argument])
        try:
            value = self._function.value(x, self.parameter)
        except (ValueError, ArithmeticError):
            return math.nan
        return value if math.isfinite(value) and math.isfinite(x) else math.nan

    def at_constant(self, argument: float) -> float:
        value = self.value({self.argument: argument})
        return without_residue(self.function, argument, value)

    def slope(self, point: Sequence[float] | Mapping[int, float] | Floats) -> float:
        """Infinite at a vertical tangent, and NaN outside the domain's closed hull."""
        value, slope, _ = self._ask("derivatives", point[self.argument])
        return math.nan if math.isnan(value) else slope

    def domain(self) -> tuple[float, float]:
        """Its closed hull."""
        return self._ask("piece", -math.inf)[0], self._ask("piece", math.inf)[1]

    def is_defined_on(self, low: float, high: float) -> bool:
        """Whether it has a value at every point of the interval, overflow aside."""
        first, last = self.domain()
        if low < first or high > last:
            return False
        for x in (first, last, 0.0):
            if low <= x <= high and math.isfinite(x) and math.isnan(self.value({self.argument: x})):
                return False
        return self.is_whole or math.isnan(self._ask("split_point", low, high)[0])

    def image(self, low: float, high: float) -> tuple[float, float]:
        """The range over the interval's part in the domain; low > high if that is empty."""
        least, greatest = self._ask("image", low, high)
        return least, greatest

    def _ask(self, subkernel: str, *arguments: float) -> tuple[float, ...]:
        numbers = *arguments, self.parameter
        return _answer(subkernel, self.code, *(float(number).hex() for number in numbers))


@lru_cache(maxsize=1024)
def _answer(subkernel: str, code: int, *numbers: str) -> tuple[float, ...]:
    """An indexed constraint asks the same many times. As text, -0.0 is no key for 0.0."""
    with np.errstate(all="ignore"):
        answer = getattr(_module("ranges"), subkernel)(code, *map(float.fromhex, numbers))
    return tuple(map(float, answer))
