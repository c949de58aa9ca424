"""The disjunctions of a problem, whether or not a `Disjunction` wrote them."""

from __future__ import annotations

from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.deadline import watched


def disjunctions_of(problem: Problem) -> list[list[int]]:
    """The binaries of each row which says that exactly one of them is 1."""
    binaries = {((z, 1),) for z in problem.binaries()}
    return [
        [monomial[0][0] for monomial in row.body.terms]
        for row in watched(problem.constraints if binaries else ())
        if row.lower == row.upper and abs(row.upper) >= 1.0
        if set(row.body.terms.values()) == {row.upper} and row.body.terms.keys() <= binaries
    ]
