"""Products in which factors of one quantity merge: x * x**0.5, x / x**2 and x * log(x).

Factor by factor these relax badly, and the last has no bound at all where x reaches 0.
"""

from __future__ import annotations

from collections import Counter, defaultdict

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.terms import (
    Sum,
    Term,
    Value,
    polynomial,
    scaled,
    simplified,
    total,
)


def merged_product(builder: ProblemBuilder, left: Value, right: Value) -> Value:
    if isinstance(left, float) or isinstance(right, float) or not builder.has_calls:
        return builder.product(left, right)
    left, right = simplified(left), simplified(right)
    for factor, other in ((left, right), (right, left)):
        if isinstance(other, Sum) and not isinstance(factor, float):
            terms = _as_entropies(builder, factor, polynomial(other))
            if terms is not None:
                return terms
    return _merged(builder, builder.product(left, right))


def power_of(builder: ProblemBuilder, number: int) -> tuple[int, float]:
    """The quantity of which this one is a power, and the exponent."""
    entry = builder.entries[number]
    if isinstance(entry, Call) and entry.function == "power":
        return entry.argument, entry.parameter
    return number, 1.0


def _as_entropies(builder: ProblemBuilder, factor: Term | Sum, other: Polynomial) -> Value | None:
    """The product multiplied out, if that brings a quantity together with its logarithm."""
    logged = {base for v in other.variables() if (base := _logged(builder, v)[0]) is not None}
    if not logged:
        return None
    term = builder.as_term(factor)
    if logged.isdisjoint(number for number, _ in term.monomial):
        return None
    parts = [term.times(Term(c, monomial)) for monomial, c in other.items()]
    return total([_merged(builder, part) for part in parts])


def _merged(builder: ProblemBuilder, value: Value) -> Value:
    if not isinstance(value, Term):
        return value
    powers = dict(value.monomial)
    coefficient = unrounded.times(value.coefficient, _merge_logarithms(builder, powers))
    _merge_powers(builder, powers)
    monomial: Monomial = tuple(sorted((v, power) for v, power in powers.items() if power))
    return scaled(Term(1.0, monomial), coefficient) if monomial else coefficient


def _logged(builder: ProblemBuilder, number: int) -> tuple[int | None, float]:
    """The v and c for which this quantity is log(c * v)."""
    call = builder.entries[number]
    if not (isinstance(call, Call) and call.function == "log"):
        return None, 1.0
    own = builder.stands_for.get(call.argument, call.argument)
    argument = builder.entries[own]
    if isinstance(argument, Polynomial) and len(argument) == argument.degree() == 1:
        return min(argument.variables()), next(iter(argument.terms.values()))
    return own, 1.0


def _merge_logarithms(builder: ProblemBuilder, powers: dict[int, int]) -> float:
    """Put xlogx in the place of x * log(x), and return the factor that this takes."""
    factor = 1.0
    for number in list(powers):
        (base, scale), call = _logged(builder, number), builder.entries[number]
        if base is not None and isinstance(call, Call) and powers.get(base):
            count = min(powers[base], powers[number])
            entropy = builder.defined(Call("xlogx", call.argument))
            powers[entropy] = powers.get(entropy, 0) + count
            powers[base] -= count
            powers[number] -= count
            factor = unrounded.times(factor, unrounded.whole_power(scale, -count))
            if number in builder.restricting:  # the closure of the domain is enough for bounds
                builder.restricting.remove(number)
                builder.restricting.add(entropy)
    return factor


def _merge_powers(builder: ProblemBuilder, powers: dict[int, int]) -> None:
    """Give each quantity one power, where no pole or sign is lost by that."""
    factors: dict[int, dict[int, float]] = defaultdict(dict)
    for number, power in powers.items():
        base, exponent = power_of(builder, number)
        if power:
            factors[base][number] = unrounded.times(exponent, float(power))
    merged = Counter[int]()
    for base, own in factors.items():
        if len(own) < 2:
            continue
        exponent, (low, high) = float(unrounded.total(list(own.values()))), builder.range_at(base)
        is_whole = all(power_of(builder, number)[1].is_integer() for number in own)
        if not (low > 0 or (low == 0 and min(own.values()) > 0) or (is_whole and high < 0)):
            continue
        powers.update(dict.fromkeys(own, 0))
        if not exponent.is_integer():
            merged[builder.defined(Call("power", base, exponent))] += 1
        elif exponent:
            whole = base if exponent > 0 else builder.defined(Call("power", base, -1.0))
            merged[whole] += int(abs(exponent))
    for number, power in merged.items():  # a base may itself be a factor, as a power of another
        powers[number] = powers.get(number, 0) + power
