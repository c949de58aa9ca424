"""Rows that say that no feasible move of one variable lowers the objective."""

from __future__ import annotations

import math

from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, ProofColumns
from pyomo_sonc.proof.prover.journal import Fact, Journal, expansion

_MOST_CONSTRAINTS = 8  # among more, one nearly always blocks the variable


class SlopeFacts:
    def __init__(self, columns: ProofColumns, journal: Journal) -> None:
        self._columns, self._journal = columns, journal
        program = columns.program
        body = {} if program.objective is None else program.objective.body
        moves: set[tuple[int, bool]] = set()
        if all(monomial in columns.index for monomial in body):
            for monomial in body:
                coordinates = program.logarithm(monomial)[0]
                if list(coordinates.values()) != [1] or not next(iter(coordinates))[0]:
                    moves.update((m[0][0], is_log) for is_log, m in coordinates if m)
        self._facts: list[Fact] = [
            ("slope", symbol, "scale" if is_log else "shift", sign)
            for symbol, is_log in sorted(moves)
            if symbol in program.bounds and symbol not in program.integers
            if len(rows := program.constraints_on(symbol)) <= _MOST_CONSTRAINTS
            if not any(row.is_equation for row in rows)
            for sign in (1, -1)
        ]

    def extended(self, region: NodeRanges, box: FloatRanges, rows: list[Cut]) -> list[Cut]:
        """The rows of a larger region, and those that hold only in this one."""
        program = region.program
        is_bounded = all(box.upper[f[1]] - box.lower[f[1]] < math.inf for f in self._facts)
        if program.movable is None and region.is_root and self._facts and is_bounded:
            self._journal.take(region, "minimise")
        if program.movable is None:
            return rows
        known, more = {row.fact for row in rows}, []
        for fact in self._facts:
            if fact not in known and (terms := expansion(region, [(1, fact)])):
                own = {m: float(c) for m, c in terms.items() if m in self._columns.index}
                more.append(self._columns.cut(fact, own))
        return rows + more
