"""Models with every function that Pyomo has, with no care for domains, poles or overflow."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

from differential.cases import UNDEFINED, Call, Case, Row, Sum, Term, Variable
from differential.families.polynomial import PolynomialGenerator

_FUNCTIONS = {
    "exp": 4, "log": 4, "log10": 1, "sqrt": 2, "real power": 4, "a**x": 1, "x**y": 1,
    "x log x": 2, "log sum exp": 1, "quotient": 1, "abs": 1, "sin": 2, "cos": 2, "tan": 2,
    "asin": 1, "acos": 1, "atan": 1, "sinh": 1, "cosh": 1, "tanh": 1, "asinh": 1, "acosh": 1,
    "atanh": 1, "floor": 1, "ceil": 1, "Expr_if": 2,
}  # fmt: skip
_EXPONENTS = (-2.5, -1.0, -0.5, -0.283, 0.1, 0.6, 0.9999, 1.5, 1.852, math.e, math.pi)


def _plain(base: int | Call) -> Sum:
    return Sum((Term(1.0, ((base, 1),)),))


def _constant(value: float) -> Sum:
    return Sum((Term(value),))


class TranscendentalGenerator(PolynomialGenerator):
    """The polynomial families' variables, rows and disjunctions, around other terms."""

    families = (
        ("mixed functions", 8), ("gdp", 3), ("signomial", 3), ("exponentials", 2),
        ("complementarity", 1),
    )  # fmt: skip

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng = self.rng
        self.traits.add("functions")
        if self.family == "signomial":
            ranges = [(0.1, 10.0), (0.5, 2.0), (1.0, 100.0), (0.0, 4.0), (1e-3, math.inf)]
            self.variables = [Variable(*rng.choice(ranges)) for _ in range(rng.randint(1, 3))]
        elif self.family == "exponentials":
            ranges = [(-math.inf, math.inf)] * 3 + [(0.0, math.inf), (-2.0, 3.0), (-1e3, 1e3)]
            self.variables = [Variable(*rng.choice(ranges)) for _ in range(rng.randint(1, 3))]
        else:
            del self.variables[3:]
        self.planted = [self._value_of(variable) for variable in self.variables]

    def case(self) -> Case:
        rng = self.rng
        sign = -1 if self._has("maximised", 0.3) else 1
        terms = self._sum(rng.randint(1, 3)).terms
        if rng.random() < 0.8:
            terms += self._coercive_terms()
        rows = [self._row(self.planted) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
        if self.family == "complementarity":
            pair = Call("min", (self._argument(), self._argument()))
            rows.append(Row(0.0, _plain(pair), 0.0))
        disjunctions = (self._disjunction("a", True),) if self.family == "gdp" else ()
        objective = Sum(tuple(Term(sign * c, factors) for c, factors in terms))
        if self._has("defined objective", 0.12):
            objective = self._defined(objective, sign, rows)
        traits = self.traits - {"integers"}
        if any(variable.is_integer for variable in self.variables):
            traits.add("integers")
        return Case(
            tuple(self.variables), objective, sign, tuple(rows), disjunctions, (),
            frozenset(traits), tuple(self.planted),
        )  # fmt: skip

    def _coercive_terms(self) -> tuple[Term, ...]:
        """Terms that grow towards each end of a wide range."""
        terms = []
        for number, (lower, upper, _) in enumerate(self.variables):
            if self.family == "signomial":
                bases = [Call("power", (_plain(number), _constant(p))) for p in (3.5, -3.5)]
            elif self.family == "exponentials":
                bases = [Call("exp", (Sum((Term(p, ((number, 1),)),)),)) for p in (4.0, -4.0)]
            else:
                bases = [Sum((Term(1.0, ((number, 2),)),))] * (upper - lower > 100)
            terms += (Term(abs(self._coefficient()), ((base, 1),)) for base in bases)
        return tuple(terms)

    def _term(self) -> Term:
        rng, coefficient = self.rng, self._coefficient()
        numbers = self._some_variables()
        if self.family == "signomial":
            powers = [Call("power", (_plain(v), _constant(self._exponent()))) for v in numbers]
            return Term(coefficient, tuple((power, 1) for power in powers))
        if self.family == "exponentials":
            slopes = Sum(tuple(Term(self._exponent(), ((v, 1),)) for v in numbers))
            return Term(coefficient, ((Call("exp", (slopes,)), 1),))
        if rng.random() < 0.25:
            return self._monomial(rng.randint(1, 2))
        for _ in range(rng.choice([1, 4, 4, 4])):  # mostly with a value at the planted point
            factors = self._factors(name := self._pick(_FUNCTIONS))
            if self._has_value(Sum((Term(1.0, factors),))):
                break
        self.traits.add(name)
        return Term(coefficient, factors + ((numbers[0], 1),) * (rng.random() < 0.2))

    def _has_value(self, part: Sum) -> bool:
        try:
            part.at([Fraction(x) for x in self.planted], Fraction)
        except UNDEFINED:
            return False
        return True

    def _factors(self, name: str) -> tuple[tuple[int | Sum | Call, int], ...]:
        rng, argument = self.rng, self._argument()
        if name == "x log x":
            return (argument, 1), (Call("log", (argument,)), 1)
        if name == "abs":
            return ((replace(argument, is_absolute=True), 1),)
        if name == "quotient":
            return (Call(rng.choice(["exp", "log", "sin"]), (self._argument(),)), 1), (argument, -1)
        if name == "real power":
            call = Call("power", (argument, _constant(rng.choice(_EXPONENTS))))
        elif name == "a**x":
            call = Call("power", (_constant(rng.choice([0.5, 0.9, 2.0, 10.0])), argument))
        elif name == "x**y":  # a negative base has values too, but only at isolated points
            bases = [_plain(k) for k, v in enumerate(self.variables) if v.lower >= 0]
            positive = Sum((Term(1.0, ((argument, 2),)), Term(0.5)))
            call = Call("power", (rng.choice(bases or [positive]), self._argument()))
        elif name == "log sum exp":
            terms = [Term(1.0, ((Call("exp", (a,)), 1),)) for a in (argument, self._argument())]
            call = Call("log", (Sum((terms[0], rng.choice([terms[1], Term(1.0)]))),))
        elif name == "Expr_if":
            branches = self._argument(), rng.choice([self._argument(), _constant(1.0)])
            call = Call(rng.choice(["if >=", "if >"]), (self._dyadic(), *branches))
        elif name in ("floor", "ceil"):
            call = Call(name, (self._dyadic(),))
        else:
            if self._has("composed", 0.1):
                argument = _plain(Call(rng.choice(["sin", "atan", "tanh", "log"]), (argument,)))
            call = Call(name, (argument,))
        return ((call, rng.choice([1, 1, 1, 1, 2])),)

    def _argument(self) -> Sum:
        rng, numbers = self.rng, self._some_variables()
        if rng.random() < 0.35:
            return _plain(numbers[0])
        terms = [Term(self._coefficient(), ((v, rng.choice([1, 1, 1, 2])),)) for v in numbers]
        return Sum((*terms, Term(self._coefficient())))

    def _dyadic(self) -> Sum:
        """It is evaluated with one rounding, so that all agree on the side of a jump."""
        slope = Term(self.rng.choice([1.0, 1.0, -1.0, 2.0, 0.5]), ((self._some_variables()[0], 1),))
        return Sum((slope, Term(self.rng.choice([0.0, 0.5, -1.0, 0.25]))))

    def _some_variables(self) -> list[int]:
        count = len(self.variables)
        return self.rng.sample(range(count), min(count, self.rng.choice([1, 1, 2])))

    def _exponent(self) -> float:
        return self.rng.choice([-1, 1]) * self.rng.randint(1, 200) / 100
