"""A problem written as linear rows over monomial columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import pack_monomials
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.polynomial import ONE, Polynomial
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.algebra.rows import append_row, empty_rows
from pyomo_sonc.presolve.indicators import Indicators
from pyomo_sonc.presolve.symmetry.order import Pairs
from pyomo_sonc.relax.lifting.alternative_limits import with_limits_joined
from pyomo_sonc.relax.lifting.calls import call_errors, call_tables, is_reciprocal
from pyomo_sonc.relax.lifting.centred import CentredForms, centred_forms, write_centred_rows
from pyomo_sonc.relax.lifting.columns import Columns
from pyomo_sonc.relax.lifting.links import expansion_links
from pyomo_sonc.relax.lifting.perspectives import Perspectives
from pyomo_sonc.relax.lifting.quotients import Quotients
from pyomo_sonc.relax.lifting.reduction import reduction_rows
from pyomo_sonc.relax.lifting.stationarity import (
    set_stationarity_sides,
    stationarity,
    stationary_polynomials,
)
from pyomo_sonc.relax.propagators.fbbt import new_agenda, propagate
from pyomo_sonc.relax.relevance import column_errors
from pyomo_sonc.support.deadline import watched

OBJECTIVE_ROW = 0
_FAR = 1e20  # what LP solvers take for infinite
_WIDE = 1e4  # beyond it, envelopes say little and tangents take many rounds to close in


class LiftedProblem:
    """The columns, and a row buffer whose first rows are permanent.

    Those are, in order: the objective, the constraints, the definitions, the identities, the
    centred forms of the last `centred` definitions, with `minimisers_only` the first-order
    conditions, and the `order` of symmetric variables. The cuts of the current node follow.
    """

    def __init__(
        self, problem: Problem, minimisers_only: bool = False, centred: int = 0, order: Pairs = ()
    ) -> None:
        problem, margins = with_limits_joined(problem)
        self.problem, self.order = problem, order
        self.flat = flat = problem.flattened()
        self.offset = problem.objective.coefficient(ONE)
        switches = Indicators(problem)
        identities = [*expansion_links(problem), *_binary_identities(flat)]
        quotients, switch_of = Quotients(problem), switches.of_variables()
        reductions = [*reduction_rows(problem), *quotients.cleared_rows()]
        exact = len(flat.constraints) - len(problem.constraints) - centred + len(identities)
        identities += [*(row for row, _ in reductions), *switches.identities()]
        identities += quotients.identities()
        known = itertools.chain(problem.polynomials(), identities)
        perspectives = Perspectives(problem, quotients, switch_of, known)
        identities += perspectives.identities
        stationary = stationary_polynomials(problem) if minimisers_only else {}
        constraints = [
            Constraint(problem.objective, -math.inf, math.inf),
            *flat.constraints[: len(flat.constraints) - centred],
            *(Constraint(identity, 0.0, 0.0) for identity in identities),
        ]
        self.stated_rows = range(1, 1 + len(flat.constraints) - centred)
        """The constraints and definitions, whose entries are the same on every box."""
        self.centred: list[CentredForms] = []
        patterns: list[Polynomial] = []
        if centred:
            dense = list(problem.sums().values())[-centred:]
            self.centred, patterns = centred_forms(dense, flat.size - centred, len(constraints))
        self.model_rows = range(1, len(constraints) + len(patterns))
        constraints += [
            Constraint(p, -math.inf, math.inf) for p in (*patterns, *stationary.values())
        ]
        self._order_rows = slice(len(constraints), len(constraints) + len(order))
        constraints += [
            Constraint(Polynomial.variable(small) - Polynomial.variable(large), -math.inf, 0.0)
            for large, small in order
        ]
        self.permanent_rows = len(constraints)

        self.columns = columns = Columns(flat.size)
        columns.include(m for constraint in constraints for m in constraint.body.terms)
        for relation in quotients.relations(m for c in constraints for m in c.body.terms):
            columns.relate(*relation)
        columns.include(perspectives.monomials())
        self.relations = columns.relations(switch_of)
        self.calls = call_tables(problem, columns, perspectives.found)
        self.is_linear = not (columns.products or len(self.calls.every))
        self.factors = pack_monomials(columns.monomials)
        self.stationarity = stationarity(
            problem, list(stationary), self.model_rows.stop, self.factors
        )
        whole = _whole_variables(problem)
        self.integer = np.array(
            [all(v in whole for v, _ in m) for m in watched(columns.monomials)], bool
        )
        self.cost = np.zeros(len(columns))
        for column, coefficient in columns.entries(problem.objective).items():
            self.cost[column] = coefficient

        cut_capacity = 4 * len(self.relations.result) + 12 * len(columns) + 500
        cut_capacity += 12 * len(self.calls.every)
        entries = sum(len(constraint.body) for constraint in constraints)
        self.rows = empty_rows(len(constraints) + cut_capacity, 3 * entries + 8 * cut_capacity)
        for constraint in constraints:
            constant = constraint.body.coefficient(ONE)
            sides = constraint.lower - constant, constraint.upper - constant
            append_row(self.rows, columns.entries(constraint.body), *sides)
        inherited = [0.0] * exact + [margin for _, margin in reductions] if reductions else []
        self.margins = np.array([0.0, *margins, *inherited])
        """For the first rows, the miss that proves nothing. For the others it is 0."""
        self._agenda = new_agenda(
            len(columns), self.relations, self.calls.plain, self.rows, self.permanent_rows
        )
        self._has_finite_box = problem.box.is_finite()

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """New column ranges that start with these, and are infinite after them."""
        if len(lower) == len(self.cost):
            return np.array(lower, float), np.array(upper, float)
        missing = np.full(len(self.columns) - len(lower), math.inf)
        return np.concatenate((lower, -missing)), np.concatenate((upper, missing))

    @contextmanager
    def unordered(self) -> Iterator[None]:
        """Allow every mirror image meanwhile, as a search near any given point needs."""
        self.rows.upper[self._order_rows] = math.inf
        try:
            yield
        finally:
            self.rows.upper[self._order_rows] = 0.0

    def has_wide_products(self, lower: Floats, upper: Floats, width: float = _WIDE) -> bool:
        return bool(np.any((upper - lower)[self.columns.variables :] > width))

    def interval_bound(self, lower: Floats, upper: Floats) -> float:
        """The objective's least value if every column were free within its range."""
        used = np.flatnonzero(self.cost)
        cost = self.cost[used]
        terms = np.append(cost * np.where(cost > 0, lower[used], upper[used]), self.offset)
        bound = float(terms.sum() - ROUNDING * len(terms) * np.abs(terms).sum())
        return bound if math.isfinite(bound) else -math.inf

    def objective_limit(self, cutoff: float) -> float:
        """The cutoff as a side of the objective's row."""
        return cutoff - self.offset + ROUNDING * (abs(cutoff) + abs(self.offset))

    def fit_rows(self, lower: Floats, upper: Floats) -> bool:
        """Rewrite the permanent rows that depend on the box. Return whether any got tighter."""
        for table in self.centred:
            write_centred_rows(table, lower, upper, self.rows)
        has_conditions = len(self.stationarity.variable) > 0
        return has_conditions and set_stationarity_sides(self.stationarity, lower, upper, self.rows)

    def propagate(self, lower: Floats, upper: Floats, cutoff: float, passes: int = 8) -> bool:
        """Narrow the ranges to the points at or below the cutoff; False if there is none."""
        if self._has_finite_box:
            return self._propagate(lower, upper, cutoff, passes)
        before = lower.copy(), upper.copy()
        feasible = self._propagate(lower, upper, cutoff, passes)
        if not (feasible and self._has_run_away(*before, lower, upper)):
            return feasible
        lower[:], upper[:] = before
        return self._sweep(False, lower, upper, 1)

    def _has_run_away(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> bool:
        """Whether the rows have chased a variable towards its missing bound.

        From y**4 <= 5 y and y >= 2 follow y >= 3.2, y >= 21 and so on: never an empty range, but
        soon numbers with which no LP can prove it empty.
        """
        if lower.max(initial=0.0) < _FAR and upper.min(initial=0.0) > -_FAR:
            return False
        rose = (upper == math.inf) & (lower > np.maximum(low, 1.0))
        fell = (lower == -math.inf) & (upper < np.minimum(high, -1.0))
        return bool((rose | fell)[: self.problem.size].any())

    def _propagate(self, lower: Floats, upper: Floats, cutoff: float, passes: int) -> bool:
        rows = self.rows
        rows.upper[OBJECTIVE_ROW] = self.objective_limit(cutoff)
        self.fit_rows(lower, upper)
        feasible = self._sweep(True, lower, upper, passes)
        if feasible and self.fit_rows(lower, upper):
            feasible = self._sweep(True, lower, upper, passes)
        rows.upper[OBJECTIVE_ROW] = math.inf
        return feasible

    def _sweep(self, with_rows: bool, lower: Floats, upper: Floats, passes: int) -> bool:
        return propagate(
            self.relations, self.calls.plain, self.rows, with_rows, self.margins, self.integer,
            lower, upper, passes, self._agenda,
        )  # fmt: skip

    def errors(self, point: Floats, error: Floats) -> None:
        """Fill in each column's true value, given its factors or argument, less the point's."""
        column_errors(self.factors, point, error)
        if len(self.calls.defining):
            call_errors(self.calls.defining, point, error)

    def lift(self, variables: Floats) -> Floats:
        """Each column's true value, given the variables and the definitions."""
        start, variable, power = self.factors
        if len(variable) == 0:
            return np.zeros(0)
        with np.errstate(all="ignore"):
            return np.multiply.reduceat(variables[variable] ** power, start[:-1])


def _whole_variables(problem: Problem) -> set[int]:
    """The integers, the staircases, and sums of these that may be at a jump or at a pole."""
    whole = set(np.flatnonzero(problem.integer).tolist())
    stairs = {number: call for number, call in problem.calls().items() if call.is_whole}
    whole.update(stairs)
    arguments = {c.argument for c in problem.calls().values() if c.is_whole or is_reciprocal(c)}
    for number, own in problem.sums().items():
        is_whole = number in arguments and own.variables() <= whole
        if is_whole and all(c.is_integer() for _, c in own.items()):
            whole.add(number)
    return whole


def _binary_identities(problem: Problem) -> list[Polynomial]:
    binary = problem.binaries()
    powers = {
        (v, power)
        for polynomial in problem.polynomials()
        for monomial in polynomial.terms
        for v, power in monomial
        if power > 1 and v in binary
    }
    return [Polynomial({((v, power),): 1.0, ((v, 1),): -1.0}) for v, power in sorted(powers)]
