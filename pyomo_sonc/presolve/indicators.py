"""Binaries that switch variables off, as z does in 0 <= x <= 500 z, and what follows from that."""

from __future__ import annotations

import math
from collections import defaultdict

from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem

_LONGEST_ROW = 60  # a row gives up to its length squared in pairs, and switching rows are short


class Indicators:
    """What the linear rows say about which binary switches which variable off."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._box = problem, problem.box
        self._binary = problem.binaries()
        self._zero_at: dict[int, set[tuple[int, int]]] = defaultdict(set)
        """For each variable, the binaries and their values at which it must be 0."""
        self._copy_of: dict[int, int] = {}
        is_linear = not problem.calls() and all(p.degree() <= 1 for p in problem.polynomials())
        if not self._binary or is_linear:
            return
        for constraint in problem.constraints:
            body = constraint.body
            if len(body) > _LONGEST_ROW or body.degree() != 1:
                continue
            row = {monomial[0][0]: value for monomial, value in body.items() if monomial}
            constant = body.coefficient(ONE)
            if max(row) < problem.size:
                self._read(row, constraint.upper - constant)
                self._read({v: -value for v, value in row.items()}, constant - constraint.lower)
                if constraint.lower == constraint.upper == constant:
                    self._note_copy(row)

    def of_variables(self) -> dict[int, int]:
        """For each variable that has one, a binary that is 0 only where the variable is."""
        off = {v: [z for z, value in own if value == 0] for v, own in self._zero_at.items()}
        return {v: min(own) for v, own in off.items() if own and v not in self._binary}

    def identities(self) -> list[Polynomial]:
        """Each product minus a simpler one that equals it at every feasible point."""
        if not (self._zero_at or self._copy_of):
            return []
        monomials = dict.fromkeys(m for p in self._problem.polynomials() for m in p.terms)
        products = [m for m in monomials if monomial_degree(m) > 1]
        differences = (Polynomial({m: 1.0}) - self._simplest(m) for m in products)
        return [difference for difference in differences if difference]

    def _read(self, row: dict[int, float], side: float) -> None:
        """Terms that are never negative, and have no room left, are 0."""
        lower, upper = self._box.lower, self._box.upper
        negative = [v for v, a in row.items() if (lower[v] < 0.0 if a > 0.0 else upper[v] > 0.0)]
        if side == math.inf or len(negative) > 1:
            return
        for z in self._binary.intersection(negative or row):
            for value in (0, 1):
                if row[z] * value >= side:
                    for v in row.keys() - {z}:
                        self._zero_at[v].add((z, value))

    def _note_copy(self, row: dict[int, float]) -> None:
        binaries = self._binary.intersection(row)
        if len(row) == 2 and len(binaries) == 1 and sum(row.values()) == 0.0:
            self._copy_of[min(row.keys() - binaries)] = min(binaries)

    def _simplest(self, monomial: Monomial) -> Polynomial:
        powers = dict(monomial)
        for v in self._copy_of.keys() & powers.keys():
            del powers[v]
            powers[self._copy_of[v]] = 1
        for z in sorted(self._binary.intersection(powers)):
            if any((z, 1) in self._zero_at.get(v, ()) for v in powers):
                return Polynomial({})
            if any((z, 0) in self._zero_at.get(v, ()) for v in powers):
                del powers[z]
        return Polynomial({tuple(sorted(powers.items())): 1.0})
