"""Polynomial and algebraic models, with or without disjunctions."""

from __future__ import annotations

import math
import random
from fractions import Fraction

from differential.cases import UNDEFINED, Case, Disjunct, Row, Rule, Sum, Term, Variable

_FAMILIES = {
    "polynomial": 5, "high degree": 3, "factored": 3, "quadratic": 2, "multilinear": 2,
    "algebraic": 2, "convex": 1, "gdp": 2, "linear": 1, "linear gdp": 1, "expanded squares": 2,
}  # fmt: skip
_RANGES = {
    "across 0": 8, "positive": 3, "negative": 2, "from 0": 3, "free": 3, "half-bounded": 3,
    "tiny": 1, "huge": 1, "fixed": 1,
}  # fmt: skip
_TAME_RANGES = {"across 0": 8, "positive": 3, "negative": 2, "from 0": 3, "fixed": 1}


class PolynomialGenerator:
    """Rows are drawn around a planted point, which most of them hold at."""

    families = tuple(_FAMILIES.items())

    def __init__(self, seed: int) -> None:
        self.rng = rng = random.Random(seed)
        self.family = self._pick(dict(self.families))
        self.traits = {self.family}
        self.is_wild = self._has("coefficients 1e-6 to 1e6", 0.25)
        self.is_whole = not self.is_wild and rng.random() < 0.4
        is_tame = rng.random() < (0.8 if self.family in ("gdp", "algebraic", "convex") else 0.3)
        share = rng.choice([0.5, 1] if self.family == "convex" else [0, 0, 0, 0.5, 0.5, 1])
        self.variables = [
            self._variable(self._pick(_TAME_RANGES if is_tame else _RANGES), rng.random() < share)
            for _ in range(rng.choice([1, 2, 2, 2, 3, 3, 4]) + 2 * ("linear" in self.family))
        ]
        self.planted = [self._value_of(variable) for variable in self.variables]

    def case(self) -> Case:
        rng = self.rng
        sign = -1 if self._has("maximised", 0.3) else 1
        objective = self._sum(rng.randint(2, 6))
        if self.family == "expanded squares":
            objective = Sum(self._squares() + objective.terms[: rng.randint(0, 2)])
        elif rng.random() < 0.8 and self.family != "convex" and "linear" not in self.family.split():
            objective = Sum(objective.terms + self._walls(objective))
        objective = Sum(tuple(Term(sign * c, factors) for c, factors in objective.terms))
        rows = [self._row(self.planted) for _ in range(rng.choice([0, 0, 1, 1, 2, 3]))]
        disjunctions, rules = self._logic() if "gdp" in self.family else ((), ())
        if self.family != "convex" and self._has("defined objective", 0.12):
            objective = self._defined(objective, sign, rows)
        return Case(
            tuple(self.variables), objective, sign, tuple(rows), disjunctions, rules,
            frozenset(self.traits), tuple(self.planted),
        )  # fmt: skip

    def _pick(self, weights: dict[str, int]) -> str:
        return self.rng.choices(list(weights), list(weights.values()))[0]

    def _has(self, trait: str, chance: float) -> bool:
        if found := self.rng.random() < chance:
            self.traits.add(trait)
        return found

    def _variable(self, kind: str, is_integer: bool) -> Variable:
        rng = self.rng
        if is_integer:
            self.traits.add("integers")
            if rng.random() < 0.35:
                return Variable(0.0, 1.0, True)
        self.traits.add(f"range: {kind}")
        a, b = (rng.randint(1, 5) if is_integer else rng.randint(1, 24) / 8 for _ in range(2))
        end, far = rng.choice([0.0, a, -a]), 10.0 ** rng.randint(3, 9)
        lower, upper = {
            "across 0": (-a, b),
            "positive": (a, a + b),
            "negative": (-a - b, -a),
            "from 0": rng.choice([(0, a), (-a, 0)]),
            "free": (-math.inf, math.inf),
            "half-bounded": rng.choice([(end, math.inf), (-math.inf, end)]),
            "tiny": (end - rng.choice([0, 1 / far]), end + 1 / far),
            "huge": rng.choice([(-far, far), (end, far), (far, 2 * far)]),
            "fixed": (end, end),
        }[kind]
        return Variable(float(lower), float(upper), is_integer)

    def _value_of(self, variable: Variable) -> float:
        lower, upper, is_integer = variable
        centre = min(max(0.0, lower), upper)
        value = self.rng.uniform(max(lower, centre - 2), min(upper, centre + 2))
        grid = 1 if is_integer else 16
        return min(max(round(value * grid) / grid, lower), upper)

    def _coefficient(self) -> float:
        rng = self.rng
        if self.is_wild:
            return rng.choice([-1, 1]) * float(f"{10 ** rng.uniform(-6, 6):.3g}")
        return rng.choice([-1.0, 1.0]) * (
            rng.randint(1, 5) if self.is_whole else round(rng.uniform(0.1, 5), 2)
        )

    def _monomial(self, degree: int) -> Term:
        rng, count = self.rng, len(self.variables)
        numbers = rng.sample(range(count), rng.randint(1, min(count, degree, 3)))
        ends = [0, *sorted(rng.sample(range(1, degree), len(numbers) - 1)), degree]
        powers = [ends[k + 1] - ends[k] for k in range(len(numbers))]
        return Term(self._coefficient(), tuple(zip(numbers, powers, strict=True)))

    def _bracket(self, degree: int, is_absolute: bool = False) -> Sum:
        rng = self.rng
        terms = [self._monomial(rng.randint(1, degree)) for _ in range(rng.randint(1, 2))]
        return Sum((*terms, Term(self._coefficient())), is_absolute)

    def _term(self) -> Term:
        rng, family, coefficient = self.rng, self.family, self._coefficient()
        if family == "convex":
            return Term(abs(coefficient), ((self._bracket(1), rng.choice([1, 2, 2, 4])),))
        if family == "multilinear":
            numbers = rng.sample(range(len(self.variables)), rng.choice([1, 1, 2, 3]))
            return Term(coefficient, tuple((number, 1) for number in numbers))
        if family == "factored" and rng.random() < 0.6:
            brackets = [self._bracket(rng.randint(1, 2)) for _ in range(rng.randint(1, 2))]
            return Term(coefficient, tuple((b, rng.choice([1, 2, 2, 3, 4])) for b in brackets))
        if family == "algebraic" and rng.random() < 0.4:
            power = rng.choice([1, -1, Fraction(1, 2), Fraction(3, 5), Fraction(3, 2)])
            special = (self._bracket(rng.randint(1, 2), is_absolute=power == 1), power)
            return Term(coefficient, (special, *self._monomial(1).factors[: rng.randint(0, 1)]))
        most = {"high degree": rng.choice([12, 30, 98]), "quadratic": 2, "polynomial": 6}
        most |= {"linear": 1, "linear gdp": 1, "expanded squares": 2}
        return self._monomial(rng.randint(1, most.get(family, 4)))

    def _sum(self, count: int) -> Sum:
        return Sum(tuple(self._term() for _ in range(count)))

    def _squares(self) -> tuple[Term, ...]:
        """Multiplied out, so that the terms cancel along a whole valley."""
        degree = self.rng.choice([1, 1, 2, 3])
        brackets = [self._bracket(degree).terms for _ in range(self.rng.randint(1, 3))]
        return tuple(
            Term(a.coefficient * b.coefficient, a.factors + b.factors)
            for terms in brackets
            for a in terms
            for b in terms
        )

    def _walls(self, objective: Sum) -> tuple[Term, ...]:
        """High even powers, which keep the objective from falling where a bound is missing."""
        degree = _degree(objective)
        power = degree + (1 if degree % 2 else self.rng.choice([0, 2, 2, 2]))
        return tuple(
            Term(abs(self._coefficient()), ((number, max(2, power)),))
            for number, (lower, upper, _) in enumerate(self.variables)
            if upper - lower > 100 or (self.family == "high degree" and self.rng.random() < 0.5)
        )

    def _row(self, point: list[float]) -> Row:
        """A row that holds at the point or, now and then, misses it."""
        rng, count = self.rng, self.rng.randint(1, 3)
        is_linear = rng.random() < 0.35
        body = (
            Sum(tuple(self._monomial(1) for _ in range(count))) if is_linear else self._sum(count)
        )
        try:
            value = float(body.at([Fraction(x) for x in point], Fraction))
        except UNDEFINED:
            value = 0.0
        value = value if abs(value) < 1e15 else 1.0
        step = max(abs(value), min(1.0, abs(body.terms[0].coefficient)))
        if rng.random() < 0.12:
            value += rng.choice([-1, 1]) * step * rng.choice([1e-4, 1, 10])
        below, above = (value + s * step * rng.choice([0, 0.125, 0.5, 1]) for s in (-1, 1))
        if self.family == "convex" and not is_linear:
            return Row(-math.inf, body, above)
        if self._has("equalities", 0.25):
            return Row(value, body, value)
        sides = [(below, math.inf), (-math.inf, above), (-math.inf, above), (below, above)]
        lower, upper = rng.choice(sides)
        return Row(lower, body, upper)

    def _disjunction(self, name: str, may_nest: bool) -> tuple[Disjunct, ...]:
        rng, disjuncts = self.rng, []
        for k in range(rng.choice([2, 2, 3])):
            point = [self._value_of(v) for v in self.variables] if k else self.planted
            rows = tuple(self._row(point) for _ in range(rng.randint(1, 2)))
            is_nested = may_nest and self._has("nested disjunctions", 0.12)
            below = (self._disjunction(f"{name}{k}_", False),) if is_nested else ()
            disjuncts.append(Disjunct(f"{name}{k}", rows, below))
        return tuple(disjuncts)

    def _logic(self) -> tuple[tuple[tuple[Disjunct, ...], ...], tuple[Rule, ...]]:
        found = tuple(self._disjunction(name, True) for name in "ab"[: self.rng.randint(1, 2)])
        if len(found) == 1 or not self._has("logical constraints", 0.5):
            return found, ()
        first, then = (self.rng.choice(disjunction).name for disjunction in found)
        return found, (Rule(1, ((first, False), (then, True)), 2),)

    def _defined(self, objective: Sum, sign: int, rows: list[Row]) -> Sum:
        """Move the objective into a row that defines a new variable."""
        rng, inf = self.rng, math.inf
        own = ((len(self.variables), 1),)
        bounds = rng.choice([(-inf, inf), (-inf, inf), (-10.0, inf), (-inf, 10.0), (-100.0, 100.0)])
        self.variables.append(Variable(*bounds))
        self.planted.append(0.0)
        lower, upper = rng.choice([(0.0, 0.0), (-inf, 0.0) if sign > 0 else (0.0, inf)])
        rows.append(Row(lower, Sum((*objective.terms, Term(-rng.choice([1.0, 3.0]), own))), upper))
        return Sum((Term(1.0, own),))


def _degree(part: int | Sum) -> int:
    if isinstance(part, int):
        return 1
    return max(sum(_degree(b) * math.ceil(p) for b, p in term.factors) for term in part.terms)
