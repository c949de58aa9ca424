"""How good the stored point is. It has no part in the bound."""

from __future__ import annotations

from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from pyomo_sonc.proof.checker.intervals import ZERO, Interval
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import syntax
from pyomo_sonc.proof.checker.tree.functions import exactly
from pyomo_sonc.proof.checker.tree.program import ExactProgram
from pyomo_sonc.proof.checker.tree.statement import Applied, Statement, Uncertain, Unknown


class Judgement(NamedTuple):
    """The objective, in the model's sense, and the largest violation; neither flatters it."""

    objective: Fraction
    violation: Fraction


def judged(statement: Statement, program: ExactProgram, point: Any) -> Judgement | None:
    """None if there is no point, or if it lacks a variable or leaves a function's domain."""
    if point is None:
        return None
    if type(point) is not dict:
        raise Refusal("'point' is not an object")
    values: dict[str, Interval] = {}
    misses = [ZERO]

    def applies(guard: tuple[str, ...]) -> bool:
        return all(values[name].low for name in guard)

    for name, meaning in statement.symbols.items():
        if isinstance(meaning, Unknown):
            if name not in point:
                return None
            x, (low, high) = syntax.number(point[name]), Interval.between(meaning.bounds)
            values[name] = exactly(x)
            misses += [low - x, x - high, abs(x - round(x)) if meaning.is_integer else ZERO]
    for name, meaning in statement.symbols.items():
        if isinstance(meaning, Uncertain):
            values[name] = _value(meaning, values)
        elif isinstance(meaning, Applied):
            function = program.calls[program.numbers[name]].function
            low, high = values[meaning.argument]
            if high < function.domain.low or (function.excludes_zero and not (low or high)):
                if any(map(applies, meaning.guards)):
                    return None
                values[name] = exactly(0)
            else:
                values[name] = function.image(Interval(max(low, function.domain.low), high))
    for body, is_equation, guard in statement.requirements.values():
        if applies(guard):
            low, high = _value(body, values)
            misses += [-low, high if is_equation else ZERO]
    objective: Decimal = _value(statement.objective, values).high
    if not (objective.is_finite() and max(misses).is_finite()):
        return None
    sign = -1 if statement.maximize else 1
    return Judgement(sign * Fraction(objective), Fraction(max(misses)))


def _value(polynomial: Uncertain, values: dict[str, Interval]) -> Interval:
    total = exactly(0)
    for factors, coefficient in polynomial.terms.items():
        term = Interval.around(coefficient)
        for name, power in factors:
            term = term.times(values[name].power(power))
        total = total.plus(term)
    return total
