"""Dynamic programming for unconstrained problems in which each variable takes one of two values.

That covers binaries and, since a minimum is then at a vertex, continuous variables in which the
objective is linear. Variables are added in order and minimised out once no later term needs
them, so the cost is 2 ** (the most that are needed at once), whatever the degree.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import HUGE, ROUNDING
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import TooManyTermsError
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.support.deadline import Deadline, enforced

_WIDEST_TABLE = 22  # 32 MB of floats
_MOST_ENTRIES = 2.0**31  # some seconds of work
_MOST_STORED = 2.0**28  # the choices that are kept for the way back must fit in memory

Terms = dict[tuple[int, ...], float]


@dataclass(frozen=True)
class _Step:
    """Minimise `variable` out of a table whose index has one bit for each of `scope`."""

    variable: int
    scope: list[int]
    """Starts with `variable`, the lowest bit."""


def solve_by_elimination(incumbent: Incumbent, settings: Settings, monitor: Monitor) -> None:
    problem = incumbent.presolved.problem
    with enforced(monitor.deadline):
        terms = _on_unit_cube(problem)
    plan = None if terms is None else _plan(terms, monitor.deadline)
    if terms is None or plan is None:
        return
    enumerated, steps = plan
    # A sum has one addition for each bit of its table's index, and tables are added to tables.
    error = 2e-16 * (2 * len(steps) + 100) * sum(map(abs, terms.values()))
    error += _shifting_error(problem)
    by_terms = math.fsum(c if not term else min(c, 0.0) for term, c in terms.items())
    monitor.update(0, 1, by_terms - error)  # in case time runs out
    best = np.inf
    for choice in range(2 ** len(enumerated)):
        fixed = {v: (choice >> k) & 1 for k, v in enumerate(enumerated)}
        result = _minimise(_restricted(terms, fixed), steps, fixed, monitor)
        if result is None:
            return
        if result[0] < best:
            best, point = result[0], np.clip(0.0, problem.box.lower, problem.box.upper)
            for v, bit in result[1].items():
                point[v] = problem.box.upper[v] if bit else problem.box.lower[v]
            incumbent.offer(point)
        monitor.update(0, 1, -np.inf)
    monitor.update(1, 0, float(best) - error)


def _on_unit_cube(problem: Problem) -> Terms | None:
    """The objective with each variable running from 0 to 1, if the method applies."""
    lower, upper = problem.box.lower, problem.box.upper
    is_free = all(len(c.body) == 0 and c.lower <= 0 <= c.upper for c in problem.constraints)
    if problem.definitions or not is_free or problem.objective.degree() < 2:
        return None
    factors = {pair for monomial in problem.objective.terms for pair in monomial}
    if any(power > 1 or not upper[v] - lower[v] < np.inf for v, power in factors):
        return None
    shifted = {
        v: Polynomial.variable(v) * (upper[v] - lower[v]) + lower[v]
        for v, _ in factors
        if (lower[v], upper[v]) != (0, 1)
    }
    try:
        objective = problem.objective.substituted(shifted, 50_000)
    except TooManyTermsError:
        return None
    if not sum(map(abs, objective.terms.values())) < HUGE:  # no table's entry can overflow then
        return None
    return {tuple(v for v, _ in monomial): c for monomial, c in objective.items()}


def _shifting_error(problem: Problem) -> float:
    """Terms that cancel on the way to the unit cube leave their rounding behind."""
    lower, upper = problem.box.lower, problem.box.upper
    reach = np.abs(lower) + (upper - lower)
    sizes = Polynomial({monomial: abs(c) for monomial, c in problem.objective.items()})
    error = ROUNDING * (sizes.degree() + 1) * sizes.value(reach)
    # A product that underflows half-way is lost, however large its other factors are.
    largest = Polynomial({monomial: max(1.0, c) for monomial, c in sizes.items()})
    error += largest.value(np.maximum(reach, 1.0)) / HUGE
    return error if error < np.inf else np.inf


def _plan(terms: Terms, deadline: Deadline) -> tuple[list[int], list[_Step]] | None:
    """The variables to enumerate outside the tables, and the order in which the others go."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for term in terms:
        for v in term:
            neighbours[v].update(term)
    enumerated: list[int] = []
    while len(enumerated) < 15:
        steps = _least_degree_order({v: set(near) for v, near in neighbours.items()}, deadline)
        if steps is None:
            return None
        sizes = [2.0 ** len(step.scope) for step in steps]
        if sum(sizes) * 2 ** len(enumerated) > 2 * _MOST_ENTRIES:
            return None
        widest = max(steps, key=lambda step: len(step.scope)).scope if steps else []
        if len(widest) <= _WIDEST_TABLE and sum(sizes) <= _MOST_STORED:
            return enumerated, steps
        enumerated.append(max(widest, key=lambda v: len(neighbours[v])))
        del neighbours[enumerated[-1]]
        for near in neighbours.values():
            near.discard(enumerated[-1])
    return None


def _least_degree_order(neighbours: dict[int, set[int]], deadline: Deadline) -> list[_Step] | None:
    scopes = []
    place = {v: k for k, v in enumerate(neighbours)}
    heap = sorted((len(near), place[v], v) for v, near in neighbours.items())
    while neighbours:
        degree, _, variable = heapq.heappop(heap)
        if degree != len(neighbours.get(variable, ())):  # a later entry has replaced this one
            continue
        scope = neighbours.pop(variable)
        if degree > math.log2(_MOST_ENTRIES) or deadline.expired():
            return None
        scopes.append((variable, scope))
        for v in scope - {variable}:
            neighbours[v] |= scope
            neighbours[v].discard(variable)
            heapq.heappush(heap, (len(neighbours[v]), place[v], v))
    rank = {variable: k for k, (variable, _) in enumerate(scopes)}
    return [_Step(variable, sorted(scope, key=rank.__getitem__)) for variable, scope in scopes]


def _restricted(terms: Terms, fixed: dict[int, int]) -> Terms:
    restricted: Terms = defaultdict(float)
    for term, coefficient in terms.items():
        if all(fixed.get(v, 1) for v in term):
            restricted[tuple(v for v in term if v not in fixed)] += coefficient
    return restricted


def _minimise(
    terms: Terms, steps: list[_Step], fixed: dict[int, int], monitor: Monitor
) -> tuple[float, dict[int, int]] | None:
    """The least value and a point that has it; None if time ran out."""
    rank = {step.variable: k for k, step in enumerate(steps)}
    buckets = defaultdict(list)
    for term, coefficient in terms.items():
        if term:
            buckets[min(term, key=rank.__getitem__)].append((term, coefficient))
    total, choices = terms.get((), 0.0), []
    messages: dict[int, list[tuple[list[int], Floats]]] = defaultdict(list)
    for step in steps:
        if monitor.deadline.expired():
            return None
        rest = step.scope[1:]
        bit = {step.variable: 0} | {v: 1 << k for k, v in enumerate(rest)}
        when_one = np.zeros(2 ** len(rest))
        for term, coefficient in buckets[step.variable]:
            when_one[sum(bit[v] for v in term)] += coefficient
        sum_over_subsets(when_one)
        when_one, when_zero = when_one.reshape((2,) * len(rest)), np.zeros(())
        for scope, table in messages.pop(step.variable, ()):
            table = table.reshape([2 if v in scope else 1 for v in reversed(step.scope)])
            when_one += table[..., 1]
            when_zero = when_zero + table[..., 0]
        choices.append(np.ravel(when_one < when_zero))
        least = np.minimum(when_one, when_zero)
        if rest:
            messages[rest[0]].append((rest, least))
        else:
            total += float(least)
    point = dict(fixed)
    for step, choice in zip(reversed(steps), reversed(choices), strict=True):
        point[step.variable] = int(choice[sum(point[v] << k for k, v in enumerate(step.scope[1:]))])
    return total, point


@kernel
def sum_over_subsets(table: Floats) -> None:
    """Turn a multilinear polynomial's coefficients into its values at the vertices."""
    span = 1
    while span < len(table):
        for block in range(0, len(table), 2 * span):
            low, high = table[block : block + span], table[block + span : block + 2 * span]
            for k in range(span):
                high[k] += low[k]
        span *= 2
