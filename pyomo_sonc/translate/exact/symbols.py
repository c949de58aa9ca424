"""Names a model's variables, brackets and calls, and builds products and powers of them.

Stored certificates rely on these names, and on which sums keep their brackets.
"""

from __future__ import annotations

import hashlib
import math
from fractions import Fraction
from typing import Any

from pyomo_sonc.errors import ModelError
from pyomo_sonc.proof.checker.tree.statement import (
    Applied,
    Factors,
    Guard,
    Statement,
    Uncertain,
    Unknown,
)
from pyomo_sonc.proof.checker.tree.syntax import MAX_FACTORS
from pyomo_sonc.translate.exact.arithmetic import (
    NoRule,
    as_constant,
    constant,
    expanded,
    log_of_constant,
    monomials,
    read_number,
    reciprocal,
    symbol,
)

_MOST_DISTRIBUTED = 50  # terms of a sum that is multiplied out by a single term
_LONGEST_NAME = 200
_MOST_POWER = 10_000  # as for any model
_NEARLY_WHOLE = Fraction(1, 10**6)  # an integer's bound may miss a whole number by this much
_CROSSED_BY_ROUNDING = Fraction(1, 10**12)
_HAIR = Fraction(1, 10**7)  # a solver's result may be this far from a number with four places
_NO_EXPONENT = Fraction(0), Fraction(0)


class Symbols:
    """Adds each symbol to the statement when it is first met."""

    def __init__(self, statement: Statement) -> None:
        self._statement, self._meanings = statement, statement.symbols
        self._read: dict[int, Uncertain] = {}
        self.variables: dict[str, Any] = {}
        self.binaries: set[str] = set()
        self.has_computed_values = False
        """Whether a variable is fixed at what looks like a solver's result."""

    def variable(self, variable: Any) -> Uncertain:
        if id(variable) not in self._read:
            self._read[id(variable)] = self._new(variable)
        return self._read[id(variable)]

    def _new(self, variable: Any) -> Uncertain:
        is_boolean = variable.is_logical_type() and not variable.is_numeric_type()
        if variable.fixed:
            if variable.value is None:
                raise ModelError(f"variable '{variable.name}' is fixed but has no value")
            value, doubt = read_number(variable.value)
            self.has_computed_values |= _looks_computed(variable.value)
            return constant(value, doubt)
        # Pyomo's accessor would add a variable to a transformed model, for an unused Boolean.
        link = variable._associated_binary if is_boolean else None
        if link is not None and not hasattr(link, "_boolvar"):
            return self.variable(variable.get_associated_binary())
        name = variable.name
        if name in self._meanings:
            raise ModelError(f"two different things are both named {name!r}")
        unknown = Unknown((Fraction(0), Fraction(1)), True) if is_boolean else self._of(variable)
        self._meanings[name], self.variables[name] = unknown, variable
        low, high = unknown.bounds
        if unknown.is_integer and low is not None and high is not None and low >= 0 and high <= 1:
            self.binaries.add(name)
        return symbol(name)

    def _of(self, variable: Any) -> Unknown:
        try:
            lower, upper = variable.bounds
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ModelError(f"variable '{variable.name}' has a bad bound: {error}") from None
        low, high = _widened(lower, -1), _widened(upper, 1)
        if low is not None and high is not None:
            if 0 < low - high <= _CROSSED_BY_ROUNDING * max(Fraction(1), abs(low)):
                low, high = high, low
            self.has_computed_values |= lower == upper and _looks_computed(lower)
        if variable.is_integer():
            low = None if low is None else Fraction(math.ceil(low - _NEARLY_WHOLE))
            high = None if high is None else Fraction(math.floor(high + _NEARLY_WHOLE))
        elif not variable.is_continuous():
            self._statement.without_rule.append(f"the gaps in the domain of '{variable.name}'")
        return Unknown((low, high), variable.is_integer())

    def name_of(self, polynomial: Uncertain) -> str:
        """The symbol that it is, or else a bracket around it."""
        if not polynomial.doubts and list(polynomial.terms.values()) == [1]:
            (factors,) = polynomial.terms
            if len(factors) == 1 and factors[0][1] == 1:
                return factors[0][0]
        terms = (_term_text(m, polynomial) for m in sorted(monomials(polynomial)))
        name = _shortened(f"({' + '.join(terms)})")
        if self._meanings.setdefault(name, polynomial) != polynomial:
            raise ModelError(f"two different things are both named {name!r}")
        return name

    def call(
        self,
        function: str,
        argument: Uncertain,
        guard: Guard,
        exponent: tuple[Fraction, Fraction] = _NO_EXPONENT,
    ) -> Uncertain:
        inner = self.name_of(argument)
        extra = f", {_number_text(*exponent)}" if function == "pow" else ""
        name = _shortened(f"{function}({inner}{extra})")
        known = self._meanings.setdefault(name, Applied(function, inner, exponent, set()))
        if not isinstance(known, Applied) or known[:3] != (function, inner, exponent):
            raise ModelError(f"two different things are both named {name!r}")
        known.guards.add(guard)
        return symbol(name)

    def product(self, left: Uncertain, right: Uncertain, guard: Guard) -> Uncertain:
        """Two sums keep their brackets. A single term is distributed over a short sum."""
        if as_constant(left) or as_constant(right):
            return expanded(left, right, self.binaries)
        sizes = len(monomials(left)), len(monomials(right))
        if (min(sizes) > 1 and not _are_parallel(left, right)) or max(sizes) > _MOST_DISTRIBUTED:
            left, right = map(self._single, (left, right))
        result = expanded(left, right, self.binaries)
        for factors in monomials(result):
            if len(factors) > MAX_FACTORS or any(power > _MOST_POWER for _, power in factors):
                raise NoRule(f"a term has over {MAX_FACTORS} factors or a power over {_MOST_POWER}")
        renamed = {m: self._with_entropy(m, guard) for m in monomials(result)}
        if len(set(renamed.values())) < len(renamed):
            return result
        return Uncertain(*({renamed[m]: c for m, c in part.items()} for part in result))

    def _single(self, polynomial: Uncertain) -> Uncertain:
        return symbol(self.name_of(polynomial)) if len(monomials(polynomial)) > 1 else polynomial

    def _with_entropy(self, factors: Factors, guard: Guard) -> Factors:
        """x · log(x) is one call, since the product of the two ranges has no bound next to 0."""
        for name, power in factors:
            meaning = self._meanings[name]
            if power == 1 and isinstance(meaning, Applied) and meaning.function == "log":
                powers = dict(factors)
                if meaning.argument in powers:
                    entropy = self.name_of(self.call("xlogx", symbol(meaning.argument), guard))
                    powers[name], powers[meaning.argument] = 0, powers[meaning.argument] - 1
                    powers[entropy] = powers.get(entropy, 0) + 1
                    return tuple(sorted(pair for pair in powers.items() if pair[1]))
        return factors

    def power(self, base: Uncertain, exponent: Uncertain, guard: Guard) -> Uncertain:
        known = as_constant(exponent)
        if known is None:
            return self.call("exp", self.product(exponent, self._log(base, guard), guard), guard)
        value, doubt = known
        if doubt or value.denominator > 1:
            if abs(value - round(value)) <= doubt + _CROSSED_BY_ROUNDING * abs(value):
                raise NoRule("an exponent is whole only up to rounding")
            return self.call("pow", base, guard, known)
        if abs(value) > _MOST_POWER:
            raise NoRule(f"an exponent passes {_MOST_POWER}")
        if value in (0, 1):
            return base if value else constant(1)
        result = base = self.inverse(base, guard) if value < 0 else self._single(base)
        for bit in bin(abs(int(value)))[3:]:
            result = self.product(result, result, guard)
            result = self.product(result, base, guard) if bit == "1" else result
        return result

    def inverse(self, polynomial: Uncertain, guard: Guard) -> Uncertain:
        if known := as_constant(polynomial):
            return reciprocal(*known)
        single = self._single(polynomial)
        (factors,) = monomials(single)
        result = reciprocal(*(part.get(factors, Fraction(0)) for part in single))
        for name, power in factors:
            call = self.name_of(self.call("pow", symbol(name), guard, (Fraction(-1), Fraction(0))))
            result = self.product(result, Uncertain({((call, power),): Fraction(1)}, {}), guard)
        return result

    def _log(self, base: Uncertain, guard: Guard) -> Uncertain:
        """Of the base of a power. That may be 0 or negative in a model, so it must be shown not."""
        if known := as_constant(base):
            return log_of_constant(*known)
        least = Fraction(0)
        for factors in monomials(base):
            term = base.terms.get(factors, Fraction(0)) - base.doubts.get(factors, 0)
            for name, power in factors:
                meaning = self._meanings[name]
                low = meaning.bounds[0] if isinstance(meaning, Unknown) else None
                if low is None or low < 0 or term < 0:
                    raise NoRule("the base of a variable power is not plainly positive")
                term *= low**power
            least += term
        if least <= 0:
            raise NoRule("the base of a variable power is not plainly positive")
        return self.call("log", base, guard)


def _are_parallel(left: Uncertain, right: Uncertain) -> bool:
    """As in (2x - 1)(x - 3), whose brackets would hide that it is convex."""
    varying = {factors for part in (left, right) for factors in monomials(part) if factors}
    return len(varying) == 1 and left != right


def _looks_computed(number: Any) -> bool:
    value, doubt = read_number(number)
    return bool(doubt) or 0 < abs(value - round(value, 4)) <= _HAIR * max(Fraction(1), abs(value))


def _widened(bound: Any, direction: int) -> Fraction | None:
    if bound is None or bound == direction * math.inf:
        return None
    value, doubt = read_number(bound)
    return value + direction * doubt


def _number_text(value: Fraction, doubt: Fraction) -> str:
    def text(number: Fraction) -> str:  # Python refuses to print a very long integer in decimal
        is_long = number.numerator.bit_length() + number.denominator.bit_length() > 2000
        return f"{number.numerator:#x}/{number.denominator:#x}" if is_long else str(number)

    return f"{text(value)}~{text(doubt)}" if doubt else text(value)


def _term_text(factors: Factors, polynomial: Uncertain) -> str:
    coefficient = _number_text(*(part.get(factors, Fraction(0)) for part in polynomial))
    powers = [name if power == 1 else f"{name}^{power}" for name, power in factors]
    return "*".join(powers if powers and coefficient == "1" else [coefficient, *powers])


def _shortened(name: str) -> str:
    """Without this, a recurrence's names would double in length at each step."""
    if len(name) <= _LONGEST_NAME:
        return name
    return f"#{hashlib.sha256(name.encode()).hexdigest()[:32]}"
