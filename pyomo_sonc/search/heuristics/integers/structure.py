"""Which binaries are alternatives, and which variables are near each other in the model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.relax.lifting.lifted import LiftedProblem

_STEPS = 8  # from a binary through a flow, a product and a balance to the next unit's binary


def alternatives(problem: Problem) -> Bools:
    """The binaries in rows `sum = 1` and `sum = parent`, as disjuncts are.

    The row `sum = 1` may also be within a disjunct, and then comes as two rows with a big M.
    """
    binary, found = problem.binaries(), np.zeros(problem.size, dtype=bool)
    halves = {half for row in problem.constraints for half in _switched_halves(row, binary)}
    found[[v for own, z, is_upper in halves if (own, z, not is_upper) in halves for v in own]] = (
        True
    )
    for row in problem.constraints:
        if row.lower != row.upper or row.body.degree() != 1 or not row.body.variables() <= binary:
            continue
        entries = [(monomial[0][0], a) for monomial, a in row.body.items() if monomial]
        for unit in {entries[0][1], -entries[0][1]}:
            members = [v for v, a in entries if a == unit]
            parents = [v for v, a in entries if a == -unit]
            is_choice = len(members) + len(parents) == len(entries) and len(members) > 1
            if is_choice and len(parents) + row.upper / unit == 1 and len(parents) <= 1:
                found[members] = True
    return found


def _switched_halves(
    row: Constraint, binary: set[int]
) -> Iterator[tuple[frozenset[int], int, bool]]:
    """Binaries, their switch, and whether it makes their sum at most 1 or else at least 1."""
    if len(row.body) < 4 or row.body.degree() != 1 or not row.body.variables() <= binary:
        return
    entries = sorted((a, monomial[0][0]) for monomial, a in row.body.items() if monomial)
    for (factor, switch), rest in ((entries[0], entries[1:]), (entries[-1], entries[:-1])):
        unit = rest[0][0]
        for side, is_upper in ((row.upper, unit > 0.0), (row.lower, unit < 0.0)):
            if rest[-1][0] == unit != factor and math.isclose(side - factor, unit):
                yield frozenset(v for _, v in rest), switch, is_upper


def cover(lifted: LiftedProblem, box: Box, ranks: Floats) -> Ints:
    """Columns that, once fixed, leave no product that an envelope misses. Low ranks stay free."""
    left, right, exponent = (own[: lifted.columns.products] for own in lifted.relations[1:4])
    is_open = box.upper - box.lower > lifted.integer  # more than one value, or than 0 and 1
    is_pair = (exponent == 0) & is_open[left] & is_open[right]
    partners: dict[int, list[int]] = defaultdict(list)
    for one, other in zip(left[is_pair].tolist(), right[is_pair].tolist(), strict=True):
        partners[one].append(other)
        partners[other].append(one)
    fixed: set[int] = set()
    for column in sorted(partners, key=ranks.__getitem__):
        if column not in fixed:
            fixed.update(partners[column])
    return np.array(sorted(fixed), dtype=int)


class Graph:
    """The columns, joined by the rows and by the products and functions that they occur in."""

    def __init__(self, lifted: LiftedProblem) -> None:
        rows, products, calls = lifted.rows, lifted.columns.products, lifted.calls.defining
        count = len(lifted.problem.constraints) + len(lifted.problem.sums())
        start = rows.start[1 : min(count + 2, lifted.model_rows.stop + 1)]
        triples = np.column_stack([own[:products] for own in lifted.relations[:3]])
        pairs = np.column_stack((calls["result"], calls["argument"]))
        lengths = np.concatenate((np.diff(start), [3] * products, [2] * len(calls))).astype(int)
        self._edge = np.repeat(np.arange(len(lengths)), lengths)
        entries = rows.column[start[0] : start[-1]]
        self._column = np.concatenate((entries, triples.ravel(), pairs.ravel())).astype(int)
        self._length, self._size = np.maximum(lengths, 1), len(lifted.columns)
        self._degree = np.maximum(np.bincount(self._column, minlength=self._size), 1)
        self.work = _STEPS * (2e-5 + 2e-8 * len(self._column))
        """Of one call of `nearness`."""

    def nearness(self, seeds: Ints, random: np.random.Generator) -> Floats:
        """For each column, the chance that a short random walk from it meets a seed."""
        heat = np.zeros(self._size)
        weight = random.exponential(size=len(self._length)) / self._length
        for _ in range(_STEPS):
            heat[seeds] = 1.0
            of_edges = weight * np.bincount(self._edge, heat[self._column], len(weight))
            heat = np.bincount(self._column, of_edges[self._edge], self._size) / self._degree
        heat[seeds] = np.inf
        return heat + 1e-100 * random.random(self._size)
