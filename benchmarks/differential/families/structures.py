"""Add to a case one of the structures that have cuts of their own, which chance seldom builds."""

from __future__ import annotations

import itertools
import math
import random
from dataclasses import replace
from fractions import Fraction

from differential.cases import Case, Row, Sum, Term, Variable

_RANGES = [(0, 3), (0, 3), (0.25, 2), (-2, 0), (-1, 2), (-3, -0.5), (0, 1e4), (1000, 1001)]


def with_structure(case: Case, rng: random.Random) -> Case:
    builder = _Builder(case, rng)
    name = rng.choice(["cone", "distances", "hyperbola", "switches", "mixer", "all pairs"])
    getattr(builder, name.replace(" ", "_"))()
    signed = (Term(case.sign * c, factors) for c, factors in builder.costs)
    return replace(
        case,
        variables=tuple(builder.variables),
        objective=Sum((*case.objective.terms, *signed)),
        rows=(*case.rows, *builder.rows),
        traits=(case.traits - {"convex"}) | {name, *builder.traits},
        planted=tuple(builder.planted),
    )


def _product(coefficient: float, *bases: int | Sum) -> Term:
    return Term(coefficient, tuple((base, 1) for base in bases))


class _Builder:
    def __init__(self, case: Case, rng: random.Random) -> None:
        self.rng, self.variables, self.planted = rng, list(case.variables), list(case.planted)
        self.rows: list[Row] = []
        self.costs: list[Term] = []
        self.traits: set[str] = set()

    def cone(self) -> None:
        rng, factor = self.rng, self._new()
        squares = [Term(self._size(), ((self._shifted(self._any()), 2),)) for _ in range(2)]
        partner = self._shifted(rng.choice([factor, self._new(), self._any()]))
        product = _product(-self._size(), self._shifted(factor), partner)
        constant = Term(rng.choice([0, 0, 0.5, -1e-5]))
        body = Sum((*squares[: rng.randint(0, 2)], product, constant))
        self.rows.append(Row(rng.choice([-math.inf, -math.inf, 0.0]), body, 0.0))

    def distances(self) -> None:
        place = self._new(), self._any()
        for _ in range(self.rng.randint(1, 3)):
            squared = Sum(tuple(Term(1.0, ((self._shifted(v), 2),)) for v in place))
            weight = self.rng.choice([1, 1, 1, -1]) * self._size()
            self.costs.append(Term(weight, ((squared, Fraction(1, 2)),)))
        self.traits.add("algebraic")

    def hyperbola(self) -> None:
        factors = tuple((v, self.rng.choice([1, 1, 2, 3])) for v in (self._new(), self._any()))
        body = Sum((Term(self._size(), factors),))
        value = body.at(self.planted)
        self.rows.append(Row(value, body, self.rng.choice([value, value + 1, math.inf])))

    def switches(self) -> None:
        rng, flows = self.rng, []
        for _ in range(rng.randint(1, 3)):
            flow, on = self._new(rng.choice([(0, 3), (-2, 0), (-1, 2)])), self._new((0, 1), True)
            gate = Sum((_product(-1.0, on), Term(1.0))) if rng.random() < 0.3 else on
            for sign in rng.choice([(1, -1), (1, -1), (1,), (-1,)]):
                link = Sum((_product(sign, flow), _product(-self._size(), gate)))
                self.rows.append(Row(-math.inf, link, rng.choice([0.0, 0.0, 0.0, 0.25])))
            self.costs.append(Term(self._size(), ((flow, rng.choice([2, 2, 3, 4])),)))
            self.costs.append(_product(self._signed(), rng.choice([on, flow]), self._any()))
            flows.append(_product(1.0, flow))
        self.rows.append(Row(rng.choice([-1.0, 0.5]), Sum(tuple(flows)), math.inf))

    def mixer(self) -> None:
        flows, quality = [self._new() for _ in range(3)], self._any()
        balance = Sum(tuple(_product(self._signed(), flow) for flow in flows))
        self.rows.append(Row(balance.at(self.planted), balance, balance.at(self.planted)))
        chosen = self.rng.sample(flows, self.rng.randint(2, 3))
        self.costs += (_product(self._signed(), flow, quality) for flow in chosen)

    def all_pairs(self) -> None:
        numbers = [self._new(is_integer=self.rng.random() < 0.2) for _ in range(7)]
        self.costs += (_product(self._signed(), *p) for p in itertools.combinations(numbers, 2))
        self.costs += (Term(self._signed(), ((v, 2),)) for v in self.rng.sample(numbers, 3))

    def _new(self, ends: tuple[float, float] | None = None, is_integer: bool = False) -> int:
        lower, upper = map(float, ends or self.rng.choice(_RANGES))
        self.variables.append(Variable(lower, upper, is_integer))
        value = lower + self.rng.randint(1, 8) / 8 * min(upper - lower, 4)
        self.planted.append(float(math.ceil(value)) if is_integer else value)
        self.costs.append(_product(self._signed(), len(self.planted) - 1))
        return len(self.planted) - 1

    def _any(self) -> int:
        return self.rng.randrange(len(self.variables)) if self.rng.random() < 0.5 else self._new()

    def _shifted(self, number: int) -> Sum:
        return Sum((_product(1.0, number), Term(self.rng.choice([0, 0, 1, self._signed()]))))

    def _size(self) -> float:
        return self.rng.choice([1.0, round(self.rng.uniform(0.1, 5), 2)])

    def _signed(self) -> float:
        return self.rng.choice([-1, 1]) * self._size()
