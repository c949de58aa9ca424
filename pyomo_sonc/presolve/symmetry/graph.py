"""A problem as a labelled graph, each of whose automorphisms is a symmetry of the problem."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Ints
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.algebra.near_miss import near_miss
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.deadline import watched

Colours = NDArray[np.uint64]
"""A hash for each node. Those that a symmetry can exchange have the same."""

_WORK_PER_PASS, _WORK_PER_ITEM = 4e-5, 2e-8


class Graph:
    """The first nodes are the variables and definitions, and the rest are sums and monomials.

    Each side of a row is a sum of its own, so that it does not matter which way round it is.
    """

    def __init__(self, problem: Problem) -> None:
        edges = _Edges(problem)
        self._kinds = integers(edges.kinds)
        self._tail, self._head = integers(edges.tails), integers(edges.heads)
        self._label = np.unique(edges.labels, return_inverse=True)[1]
        self._keys = self._sorted_edges(np.arange(len(self._kinds)))
        self._labels = [mixed(2 * self._label.astype(np.uint64) + np.uint64(k)) for k in (1, 2)]
        self.degree = np.bincount(self._head, minlength=len(self._kinds))
        """How many sums and monomials hold each node."""
        self.work = 0.0

    def first_colours(self) -> Colours:
        return mixed(self._kinds.astype(np.uint64))

    def refined(self, colours: Colours, most_work: float) -> Colours:
        """Tell nodes apart by their neighbours' colours, until that tells no more apart."""
        count, before = count_of(colours), 0
        while before < count < len(colours) and self.work < most_work:
            self._charge(1)
            new = colours.copy()
            np.add.at(new, self._tail, mixed(colours[self._head] ^ self._labels[0]))
            np.add.at(new, self._head, mixed(colours[self._tail] ^ self._labels[1]))
            colours = mixed(new)
            before, count = count, count_of(colours)
        return colours

    def is_automorphism(self, image: Ints) -> bool:
        """For a permutation of the nodes. This is exact, whatever the hashes did."""
        self._charge(4)
        return bool((self._kinds[image] == self._kinds).all()) and all(
            map(np.array_equal, self._sorted_edges(image), self._keys)
        )

    def _sorted_edges(self, image: Ints) -> tuple[Ints, Ints]:
        ends = image[self._tail] * len(image) + image[self._head]
        order = np.argsort(ends)  # no two edges have the same ends
        return ends[order], self._label[order]

    def _charge(self, passes: int) -> None:
        items = len(self._tail) + len(self._kinds)
        self.work += passes * (_WORK_PER_PASS + _WORK_PER_ITEM * items)


def count_of(colours: Colours) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(colours))))


def mixed(values: Colours) -> Colours:
    """The output function of SplitMix64, which is the same on every machine."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


class _Edges:
    """Each leads from an expression to one of its parts, and has its coefficient or power."""

    def __init__(self, problem: Problem) -> None:
        self.kinds: list[int] = []
        self.tails: list[int] = []
        self.heads: list[int] = []
        self.labels: list[float] = []
        self._numbers: dict[Hashable, int] = {}
        self._monomials: dict[Monomial, int] = {}
        box = problem.box
        for kind in zip(box.lower.tolist(), box.upper.tolist(), problem.integer, strict=True):
            self._node(kind)
        for own in problem.definitions:
            self._node("sum" if isinstance(own, Polynomial) else (own.function, own.parameter))
        self._sum("objective", problem.objective, 1.0)
        for row in watched(problem.constraints):
            for sign, side in ((1.0, row.upper), (-1.0, -row.lower)):
                if side < math.inf:
                    self._sum((side, near_miss(row)), row.body, sign)
        self._add_definitions(problem)

    def _add_definitions(self, problem: Problem) -> None:
        """A sum that has only even powers may turn into its negative, as in (x - y)**2."""
        signed = {v for p in problem.polynomials() for m in p.terms for v, power in m if power % 2}
        for number, call in problem.calls().items():
            signed.add(call.argument)
            self._edge(number, call.argument, 1.0)
        for number, own in watched(problem.sums().items()):
            for sign in (1.0,) if number in signed else (1.0, -1.0):
                self._edge(number, self._sum("definition", own, sign), 1.0)

    def _sum(self, role: Hashable, polynomial: Polynomial, sign: float) -> int:
        node = self._node(("terms", role, sign * polynomial.coefficient(ONE)))
        for monomial, coefficient in polynomial.items():
            if monomial:
                self._edge(node, self._monomial(monomial), sign * coefficient)
        return node

    def _monomial(self, monomial: Monomial) -> int:
        if len(monomial) == 1 and monomial[0][1] == 1:
            return monomial[0][0]
        if monomial not in self._monomials:
            self._monomials[monomial] = node = self._node("monomial")
            for variable, power in monomial:
                self._edge(node, variable, power)
        return self._monomials[monomial]

    def _node(self, kind: Hashable) -> int:
        self.kinds.append(self._numbers.setdefault(kind, len(self._numbers) + 1))
        return len(self.kinds) - 1

    def _edge(self, tail: int, head: int, label: float) -> None:
        self.tails.append(tail)
        self.heads.append(head)
        self.labels.append(label)
