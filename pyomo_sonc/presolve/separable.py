"""Split a problem into parts that share no variable."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from pyomo_sonc.algebra.partition import connected_groups
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Box, Constraint, Problem


def independent_parts(problem: Problem) -> list[tuple[list[int], Problem]]:
    """Each part's variables, and its problem. Empty unless two or more parts are nonlinear.

    The parts' objectives leave out the constant, and constraints without a variable are dropped.
    """
    links = [{v for v, _ in monomial} for monomial in problem.objective.terms]
    links += [constraint.body.variables() for constraint in problem.constraints]
    links += [{k, *d.variables()} for k, d in enumerate(problem.definitions, problem.size)]
    groups = connected_groups(links)
    nonlinear = {m[0][0] for p in problem.polynomials() for m in p.terms if monomial_degree(m) > 1}
    nonlinear |= problem.calls().keys()
    curved = [group for group in groups if not nonlinear.isdisjoint(group)]
    if len(curved) < 2:
        return []
    linear = sorted(v for group in groups if nonlinear.isdisjoint(group) for v in group)
    groups = [*curved, linear] if linear else curved
    part_of = {v: k for k, group in enumerate(groups) for v in group}
    terms: dict[int, dict[Monomial, float]] = defaultdict(dict)
    for monomial, coefficient in problem.objective.items():
        if monomial:
            terms[part_of[monomial[0][0]]][monomial] = coefficient
    rows: dict[int, list[Constraint]] = defaultdict(list)
    for constraint in problem.constraints:
        if variables := constraint.body.variables():
            rows[part_of[min(variables)]].append(constraint)
    return [
        _restricted(
            replace(problem, objective=Polynomial(terms[k]), constraints=tuple(rows[k])), group
        )
        for k, group in enumerate(groups)
    ]


def _restricted(problem: Problem, group: list[int]) -> tuple[list[int], Problem]:
    variables = [v for v in group if v < problem.size]
    part = replace(
        problem,
        box=Box(problem.box.lower[variables], problem.box.upper[variables]),
        integer=problem.integer[variables],
        names=tuple(problem.names[v] for v in variables),
        definitions=tuple(problem.definitions[v - problem.size] for v in group[len(variables) :]),
    )
    numbers = {old: new for new, old in enumerate(group)}
    return variables, part.renumbered(numbers)
