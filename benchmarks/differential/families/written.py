"""Models as users write them: decimal data that is consistent on paper, around a known point."""

from __future__ import annotations

import itertools
import math
import random
from fractions import Fraction

from differential.cases import Case, Disjunct, Row, Rule, Sum, Term, Variable
from differential.spelling import HABITS

_KINDS = {
    "tight rows": 4, "balances": 2, "defined objective": 2, "cancelling terms": 1,
    "constant objective": 1, "wide disjuncts": 2, "nested logic": 3,
}  # fmt: skip


def _linear(coefficient: Fraction | int, number: int) -> Term:
    return Term(Fraction(coefficient), ((number, 1),))


class WrittenGenerator:
    """Every number is a fraction, and the planted point meets the rows exactly."""

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, random.Random(seed)
        [self.kind] = self.rng.choices(list(_KINDS), list(_KINDS.values()))
        self.traits = {"on paper", "bounded objective", self.kind}
        self.traits |= {habit for habit in HABITS if self.rng.random() < 0.2}
        self.unit = Fraction(self.rng.choice(["0.1", "0.1", "0.01", "0.001", "1.1", "10.01"]))
        self.variables: list[Variable] = []
        self.planted: list[Fraction] = []
        self.rows: list[Row] = []
        self.costs: list[Term] = []
        self.disjunctions: list[tuple[Disjunct, ...]] = []
        self.rules: list[Rule] = []
        self.own = [self._variable(may_fix=k > 0) for k in range(self.rng.randint(2, 4))]

    def case(self) -> Case:
        for _ in range(self.rng.randint(1, 3)):
            self.costs += self._terms(self.rng.sample(self.own, 1), nonlinear_share=0.4)
        getattr(self, "_" + self.kind.replace(" ", "_"))()
        if self._has("integers", 0.5):
            self._knapsack()
        if self.kind == "constant objective":
            self.costs = [Term(self.rng.choice([Fraction(0), self._coefficient()]))]
        sign = -1 if self._has("maximised", 0.3) else 1
        return Case(
            tuple(self.variables), Sum(tuple(Term(sign * c, own) for c, own in self.costs)), sign,
            tuple(self.rows), tuple(self.disjunctions), tuple(self.rules), frozenset(self.traits),
            tuple(self.planted), self.seed,
        )  # fmt: skip

    def _tight_rows(self, most: int = 4) -> None:
        self.rows += (self._row(self.planted) for _ in range(self.rng.randint(1, most)))

    def _constant_objective(self) -> None:
        self._tight_rows(2)

    def _balances(self) -> None:
        """Supplies and demands with one total, so that each row follows from the others."""
        flows = [[self._variable() for _ in range(2)] for _ in range(self.rng.randint(2, 3))]
        for lines, is_supply in ((flows, True), (zip(*flows, strict=True), False)):
            for line in lines:
                body = Sum(tuple(_linear(1, v) for v in line))
                total = body.at(self.planted, Fraction)
                loose = Row(-math.inf, body, total) if is_supply else Row(total, body, math.inf)
                self.rows.append(self.rng.choice([loose, Row(total, body, total)]))
        for line in flows:
            self.costs += self._terms(line, nonlinear_share=0.2)

    def _defined_objective(self) -> None:
        """One or two definitions. A free variable may go into one, and come out of the cost."""
        self._tight_rows(2)
        for _ in range(self.rng.randint(1, 2)):
            free = [self._new(-math.inf, math.inf, Fraction(0))] * self.rng.randint(0, 1)
            terms = (*self.costs, *(_linear(1, v) for v in free))
            weight = Fraction(self.rng.choice(["1", "3", "49", "0.1", "0.7", "1.9"]))
            own = self._new(-math.inf, math.inf, Sum(terms).at(self.planted, Fraction) / weight)
            body = Sum((*terms, _linear(-weight, own)))
            self.rows.append(Row(self.rng.choice([0.0, 0.0, -math.inf]), body, 0.0))
            self.costs = [_linear(weight, own), *(_linear(-1, v) for v in free)]

    def _cancelling_terms(self) -> None:
        """On paper a variable drops out. In floating point it keeps a slope of 1e-17."""
        self._tight_rows(2)
        a, b = self._coefficient(), self._coefficient()
        lower, upper = self.rng.choice([(-math.inf, math.inf), (0.0, math.inf), (1.0, 100.0)])
        own = self._new(lower, upper, Fraction(1))
        nothing = (_linear(a, own), _linear(b, own), _linear(-a - b, own))
        if self.rng.random() < 0.5:
            self.costs += nothing
        else:
            self.rows[0] = self.rows[0]._replace(body=Sum(self.rows[0].body.terms + nothing))

    def _wide_disjuncts(self) -> None:
        """The cheapest disjunct holds an equality whose side is tiny beside the big-M."""
        for name in "ab"[: self.rng.randint(1, 2)]:
            far = 10.0 ** self.rng.randint(2, 7)
            value = Fraction(self.rng.randint(1, 99), 10 ** self.rng.randint(1, 5))
            own = self._new(self.rng.choice([0.0, -far]), far, value)
            body = Sum((_linear(self.rng.choice([1, 1, abs(self._coefficient())]), own),))
            side = body.at(self.planted, Fraction)
            near, distant = Row(side, body, side), Row(Fraction(far) / 100, body, math.inf)
            self.disjunctions.append(
                (Disjunct(f"{name}0", (near,)), Disjunct(f"{name}1", (distant,)))
            )
            self.costs.append(Term(Fraction(1), ((own, self.rng.choice([1, 1, 2])),)))

    def _nested_logic(self) -> None:
        rng, names = self.rng, list[str]()
        self.disjunctions += (self._disjunction(n, 2, names) for n in "ab"[: rng.choice([1, 1, 2])])
        for _ in range(rng.randint(1, 2)):
            chosen = rng.sample(names, min(len(names), rng.choice([1, 2, 2, 3])))
            count = len(chosen)
            least, most = rng.choice([(1, count), (1, count), (1, 1), (0, count - 1)])
            self.rules.append(Rule(least, tuple((n, rng.random() < 0.7) for n in chosen), most))

    def _disjunction(self, name: str, depth: int, names: list[str]) -> tuple[Disjunct, ...]:
        disjuncts = []
        for k in range(2):
            point = [self._value_in(v) for v in self.variables] if k else self.planted
            is_nested = self.rng.random() < (0, 0.1, 0.6)[depth]
            below = (self._disjunction(f"{name}{k}_", depth - 1, names),) if is_nested else ()
            disjuncts.append(Disjunct(f"{name}{k}", (self._row(point),), below))
            names.append(f"{name}{k}")
        return tuple(disjuncts)

    def _knapsack(self) -> None:
        """Integers that a local search misses, as a lucky first point hides an empty root."""
        weights = self.rng.sample([3, 5, 7, 11], 3)
        costs = [self.rng.randint(1, 4) for _ in weights]
        total = sum(weight * self.rng.randint(1, 3) for weight in weights)
        _, best = min(
            (sum(map(int.__mul__, costs, y)), y)
            for y in itertools.product(range(7), repeat=3)
            if sum(map(int.__mul__, weights, y)) == total
        )
        numbers = [self._new(0.0, 6.0, Fraction(y), is_integer=True) for y in best]
        self.rows.append(Row(total, Sum(tuple(map(_linear, weights, numbers))), total))
        self.costs += map(_linear, costs, numbers)

    def _row(self, point: list[Fraction]) -> Row:
        numbers = self.rng.sample(self.own, self.rng.randint(1, len(self.own)))
        terms = self._terms(numbers, nonlinear_share=0.15)
        if self.rng.random() < 0.4:  # least at this corner, so that the row leaves no other point
            signs = {v: 1 if point[v] == self.variables[v].lower else -1 for v in numbers}
            terms = [Term(abs(c) * signs.get(own[0][0], 1), own) for c, own in terms]
        body = Sum(tuple(terms))
        side = body.at(point, Fraction)
        sides = [(side, side), (side, side), (side, math.inf), (-math.inf, side), (side, side + 1)]
        lower, upper = self.rng.choice(sides)
        return Row(lower, body, upper)

    def _terms(self, numbers: list[int], nonlinear_share: float) -> list[Term]:
        rng, terms = self.rng, []
        for number in numbers:
            factors: tuple[tuple[int | Sum, int], ...] = ((number, 1),)
            if rng.random() < nonlinear_share:
                shifted = Sum((_linear(1, number), Term(-self.unit * rng.randint(1, 9))))
                product = ((number, 1), (rng.choice(self.own), 1))
                factors = rng.choice([product, ((number, rng.choice([2, 3])),), ((shifted, 2),)])
            if self._has("division by constants", 0.08):
                divisor = Fraction(rng.choice(["3", "7", "49", "0.3", "1.1", "3600"]))
                factors += ((Sum((Term(divisor),)), -1),)
            count = 1 + self._has("like terms", 0.08)
            terms += (Term(self._coefficient(), factors) for _ in range(count))
        return terms

    def _coefficient(self) -> Fraction:
        size = Fraction(self.rng.randint(1, 49), self.rng.choice([10, 10, 100]))
        return self.rng.choice([1, 1, -1]) * self.rng.choice([Fraction(1), size, size])

    def _variable(self, may_fix: bool = True) -> int:
        lower = self.unit * self.rng.choice([0, 0, 1, 2, 3, 7, -3])
        is_fixed = may_fix and self._has("fixed variables", 0.25)
        upper = lower + (0 if is_fixed else self.unit * self.rng.randint(1, 20))
        return self._new(lower, upper, self._value_in(Variable(lower, upper)))

    def _value_in(self, variable: Variable) -> Fraction:
        """Mostly a bound, where rounding can leave a tight row with no point."""
        share = Fraction(self.rng.choice([0, 0, 10, 10, self.rng.randint(1, 9)]), 10)
        return variable.lower + share * (variable.upper - variable.lower)

    def _new(self, lower: float, upper: float, value: Fraction, is_integer: bool = False) -> int:
        self.variables.append(Variable(lower, upper, is_integer))
        self.planted.append(value)
        return len(self.planted) - 1

    def _has(self, trait: str, chance: float) -> bool:
        if found := self.rng.random() < chance:
            self.traits.add(trait)
        return found
