"""Functions, quotients and real powers, each as a definition with a column of its own.

Powers and logarithms of products are taken factor by factor where the signs allow it. A whole
signomial term is then one monomial, and its circuits can be read off.
"""

from __future__ import annotations

import math

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE, Polynomial
from pyomo_sonc.errors import ModelError
from pyomo_sonc.tolerances import NEAR_MISS
from pyomo_sonc.translate.builder import Edge, ProblemBuilder
from pyomo_sonc.translate.expressions.logic import Logic
from pyomo_sonc.translate.expressions.products import merged_product, power_of
from pyomo_sonc.translate.expressions.ranges import Range, magnitude_range
from pyomo_sonc.translate.expressions.terms import (
    OUT_OF_RANGE,
    Sum,
    Term,
    Value,
    difference,
    finite,
    polynomial,
    scaled,
    simplified,
    total,
    variable,
)

_LARGEST_SHIFT = 10.0  # exp(x - 1000) has a value where exp(x) has none
_OVERFLOWING = 1e300  # where intervals stop counting
# The logarithmic mean's tangent planes at a / b = 1, 1000 and 1 / 1000, rounded up.
_MEAN_PLANES = ((0.5, 0.5), (0.124, 20.8), (20.8, 0.124))


class Functions:
    """Writes the functions of the expressions that apply where the 0-1 valued `guard` is 1.

    A domain restricts the model only there: log(x) in one disjunct leaves x free in another.
    """

    def __init__(self, builder: ProblemBuilder, guard: Value) -> None:
        self._builder, self._guard = builder, guard
        self._stand_ins: dict[tuple[int, float, float], int] = {}
        self._magnitudes: dict[frozenset[Polynomial], Term] = {}
        self._means: dict[frozenset[Polynomial], Term] = {}

    def call(self, name: str, argument: Value, parameter: float = 0.0) -> Value:
        builder, argument = self._builder, simplified(argument)
        if isinstance(argument, float):
            return self._at_constant(Call(name, 0, parameter), argument)
        call = Call(name, builder.number_of(argument), parameter)
        low, high = self._reach(call)
        least, most = call.image(low, high)
        if least > most:
            return self.impossible()
        is_defined = call.is_defined_on(*builder.range_at(call.argument))
        if is_defined and least == most:
            return least
        overflows = high - low < math.inf and max(-least, most) >= _OVERFLOWING
        if not is_defined or name == "logmean":
            builder.edges.append(Edge(call, polynomial(self._guard)))
            self._keep_off_zero(call, argument)
        if self._guard != 1.0 and (overflows or not is_defined):
            return variable(builder.defined(Call(name, self._stand_in(call), parameter)))
        number = builder.defined(call)
        if not is_defined:
            builder.restricting.add(number)
        return variable(number)

    def rounded(self, name: str, argument: Value) -> Value:
        """floor or ceil. An argument on a grid is moved half a step, and so off every jump."""
        denominator = self._builder.denominator_of(argument)
        if denominator == 1:
            return argument
        shift = (0.5 if name == "floor" else -0.5) / denominator if denominator else 0.0
        return self.call(name, total((argument, shift)))

    def exp(self, argument: Value) -> Value:
        shift = polynomial(argument).coefficient(ONE)
        shift = shift if abs(shift) <= _LARGEST_SHIFT else 0.0
        return scaled(self.call("exp", difference(argument, shift)), math.exp(shift))

    def log(self, argument: Value) -> Value:
        term = self._positive_factors(argument)
        if term is None:
            return self.call("log", argument)
        parts: list[Value] = [unrounded.log_size(term.coefficient)]
        for number, power in term.monomial:
            base, exponent = self._as_power(number, power)
            parts.append(scaled(self.call("log", variable(base)), exponent))
        return total(parts)

    def log_mean(self, a: Value, b: Value) -> Value:
        """(a - b) / log(a / b). It is a variable, whose range lies between theirs."""
        builder, key = self._builder, frozenset((polynomial(a), polynomial(b)))
        if key not in self._means:
            a, b = (b, a) if isinstance(a, float) else (a, b)
            mean = merged_product(builder, b, self.call("logmean", self.quotient(a, b)))
            ends = (*builder.range_of(a), *builder.range_of(b))
            own = builder.auxiliary("mean", (min(ends), max(ends)), builder.start_of(mean))
            builder.require(difference(own, mean), 0.0, 0.0, self._guard)
            for p, q in _MEAN_PLANES if min(ends) == 0 else ():  # a / b then has no finite range
                plane = total((scaled(a, p), scaled(b, q)))
                builder.require(difference(own, plane), -math.inf, 0.0, self._guard)
            self._means[key] = own
        return self._means[key]

    def power(self, base: Value, exponent: float) -> Value:
        """As in Python, a fractional power needs a base that is not negative."""
        builder, base = self._builder, simplified(base)
        if isinstance(base, float):
            return self.call("power", base, exponent)
        if exponent.is_integer():
            term = builder.as_term(base)
            whole = term if exponent > 0 else self._reciprocal(term)
            return whole if isinstance(whole, float) else self._whole_power(whole, abs(exponent))
        factors = self._positive_factors(base)
        if factors is None:
            return self.call("power", base, exponent)
        result: Value = _real_power(factors.coefficient, exponent)
        for number, power in factors.monomial:
            root, own = self._as_power(number, power)
            result = merged_product(builder, result, self._simple_power(root, own, exponent))
        return result

    def variable_power(self, base: Value, exponent: Value) -> Value:
        """exp(exponent * log |base|), with Python's values at a base of 0 and below.

        A negative base is allowed only under an exponent that is an integer expression.
        """
        builder, logic = self._builder, Logic(self._builder)
        low, (least, most) = builder.range_of(base)[0], builder.range_of(exponent)
        if least == most:
            return self.power(base, least) if least else 1.0
        if low < 0 and builder.is_integral(exponent):
            builder.has_whole_exponents = True
            half = self.rounded("floor", scaled(exponent, 0.5))
            is_odd = difference(exponent, scaled(half, 2.0))
            flips = builder.product(logic.at_most(base, 0.0, strictly=True), is_odd)
            size = self._power_from_zero(self.magnitude(base), exponent)
            return builder.product(difference(1.0, scaled(flips, 2.0)), size)
        if low < 0:
            builder.require(base, 0.0, math.inf, self._guard)
        return self._power_from_zero(base, exponent)

    def quotient(self, top: Value, bottom: Value) -> Value:
        bottom = simplified(bottom)
        if not isinstance(bottom, float):
            return merged_product(self._builder, top, self.power(bottom, -1.0))
        if bottom == 0:
            return self.impossible()
        if isinstance(top, float):
            return finite(unrounded.quotient(top, bottom))
        return scaled(top, finite(unrounded.quotient(1.0, bottom)))

    def magnitude(self, value: Value) -> Value:
        """A binary for the sign makes one branching exact, and keeps a linear model linear."""
        builder = self._builder
        low, high = builder.range_of(value)
        if low >= 0 or high <= 0:
            return value if low >= 0 else scaled(value, -1.0)
        key = frozenset((polynomial(value), -polynomial(value)))
        if key not in self._magnitudes:
            start = builder.start_of(value)
            size = builder.auxiliary("abs", magnitude_range((low, high)), abs(start))
            is_positive = builder.binary("sign", start if math.isnan(start) else float(start >= 0))
            for sign, guard in ((1.0, is_positive), (-1.0, difference(1.0, is_positive))):
                excess = difference(size, scaled(value, sign))
                builder.require(excess, 0.0, math.inf)
                builder.require(excess, -math.inf, 0.0, guard)
            self._magnitudes[key] = size
        return self._magnitudes[key]

    def _power_from_zero(self, base: Value, exponent: Value) -> Value:
        """For a base that is not negative. 0**0 is 1, and a negative power of 0 has no value."""
        builder, logic = self._builder, Logic(self._builder)
        is_positive = simplified(logic.at_most(0.0, base, strictly=True))
        is_zero = simplified(difference(1.0, is_positive))
        parts = []
        if is_positive != 0.0:
            inner = Functions(builder, simplified(builder.product(self._guard, is_positive)))
            value = self.exp(merged_product(builder, exponent, inner.log(base)))
            parts.append(builder.product(is_positive, value))
        if is_zero != 0.0:
            builder.require(exponent, 0.0, math.inf, builder.product(self._guard, is_zero))
            parts.append(builder.product(is_zero, logic.at_most(exponent, 0.0)))
        return total(parts)

    def _reciprocal(self, term: Term) -> Value:
        result: Value = finite(unrounded.quotient(1.0, term.coefficient))
        for number, power in term.monomial:
            base, exponent = self._as_power(number, 1)
            factor = self._whole_power(self._simple_power(base, exponent, -1.0), power)
            result = merged_product(self._builder, result, factor)
        return result

    def _whole_power(self, base: Value, exponent: float) -> Value:
        if isinstance(base, float):
            return finite(unrounded.whole_power(base, int(exponent)))
        return self._builder.as_term(base).power(int(exponent))

    def _simple_power(self, number: int, first: float, second: float) -> Value:
        exponent = float(unrounded.times(first, second))
        if not exponent.is_integer():
            return self.call("power", variable(number), exponent)
        base = variable(number) if exponent > 0 else self.call("power", variable(number), -1.0)
        return self._whole_power(base, abs(exponent))

    def _as_power(self, number: int, power: int) -> tuple[int, float]:
        """The factor as a power of a quantity that is not negative, if it is one; else as it is."""
        base, exponent = power_of(self._builder, number)
        if self._builder.range_at(base)[0] < 0:
            return number, float(power)
        return base, unrounded.times(exponent, float(power))

    def _positive_factors(self, value: Value) -> Term | None:
        """The value as a product of which no factor is negative, if it is one."""
        builder, value = self._builder, simplified(value)
        if isinstance(value, float):
            return None
        term = builder.as_term(value) if isinstance(value, Sum) else value
        is_positive = all(builder.range_at(number)[0] >= 0 for number, _ in term.monomial)
        is_single = len(term.monomial) == 1 and term.monomial[0][1] == 1  # the domain sees to it
        return term if term.coefficient > 0 and (is_positive or is_single) else None

    def _reach(self, call: Call) -> Range:
        """The argument's range. A sum may round onto the domain's end, as 1 - 0.1 - 0.9 does."""
        low, high = self._builder.range_at(call.argument)
        if isinstance(self._builder.entries[call.argument], Polynomial):
            for end in call.domain():
                if low - NEAR_MISS <= end <= high + NEAR_MISS and _has_value(call, end):
                    low, high = min(low, end), max(high, end)
        return low, high

    def _keep_off_zero(self, call: Call, argument: Value) -> None:
        """An argument on a grid stays a whole step from a 0 at which the function has no value."""
        builder = self._builder
        is_one_sided = max(builder.range_at(call.argument)[0], call.domain()[0]) == 0
        if is_one_sided and not _has_value(call, 0.0) and (q := builder.denominator_of(argument)):
            builder.require(scaled(argument, float(q)), 1.0, math.inf, self._guard)

    def _stand_in(self, call: Call) -> int:
        """A variable within the domain, which equals the argument only where the guard is 1."""
        builder, (least, most) = self._builder, call.domain()
        key = call.argument, least, most
        if key not in self._stand_ins:
            argument, (low, high) = variable(call.argument), self._reach(call)
            bounds = max(low, least), min(high, most)
            stand_in = builder.auxiliary("argument", bounds, builder.start_of(argument))
            builder.require(difference(stand_in, argument), 0.0, 0.0, self._guard)
            self._stand_ins[key] = number = builder.number_of(stand_in)
            builder.stands_for[number] = call.argument
        return self._stand_ins[key]

    def _at_constant(self, call: Call, argument: float) -> float:
        value = call.at_constant(argument)
        return value if math.isfinite(value) else self.impossible()

    def impossible(self) -> float:
        """For a function that has no value at any point, which rules out whatever holds it."""
        self._builder.require(self._guard, 0.0, 0.0)
        return 0.0


def _has_value(call: Call, at: float) -> bool:
    return math.isfinite(call.value({call.argument: at}))


def _real_power(base: float, exponent: float) -> float:
    try:
        is_lost = unrounded.has_underflowed(base)
        value = math.exp(exponent * unrounded.log_size(base)) if is_lost else base**exponent
    except OverflowError:
        value = math.inf
    if not 0 < value < math.inf:
        raise ModelError(OUT_OF_RANGE)
    return value
