"""Turns constraints, special ordered sets and disjunctions into a problem's rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.errors import ModelError, UnsupportedError
from pyomo_sonc.support.deadline import Deadline, OutOfTime
from pyomo_sonc.tolerances import SEARCH_TOLERANCE
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.complementarity import complementary
from pyomo_sonc.translate.components import Components, components_of, refusal
from pyomo_sonc.translate.expressions.folding import is_operator
from pyomo_sonc.translate.expressions.terms import (
    Value,
    difference,
    polynomial,
    scaled,
    simplified,
    total,
)
from pyomo_sonc.translate.expressions.walker import Walker
from pyomo_sonc.translate.nesting import EVERYWHERE, Nesting, Scope, nested_members
from pyomo_sonc.translate.variables import Bounds, Variables


class Translator:
    """One pass over a model.

    Unsupported components are added to `left_out`, by id; if that is None they are an error.
    """

    def __init__(
        self,
        deadline: Deadline | None,
        left_out: dict[int, Any] | None,
        bounds: Bounds | None = None,
    ) -> None:
        self.builder = ProblemBuilder()
        self.variables = Variables(self.builder, bounds)
        self.nesting = Nesting(self.builder, self.variables)
        self.rows: dict[Any, int] = {}
        self.requirements: list[tuple[Any, Any]] = []
        """Each constraint, with the indicators that switch it on, or None."""
        self.disjunctions: list[tuple[Any, Any]] = []
        self._deadline = deadline
        self._left_out = left_out
        self._seen: set[int | tuple[int, int]] = set()
        self._walkers: dict[int, Walker] = {}

    def objective(self, objective: Any) -> Polynomial:
        self.builder.owner = objective
        with _blamed_on(objective):
            walker = self._walker(EVERYWHERE)
            value = walker.as_pyomo(objective.expr, simplified(walker(objective.expr)))
            return self.builder.admitted(polynomial(scaled(value, float(objective.sense))))

    def add(self, components: Components) -> None:
        """Add a block's components, then those of its disjuncts, however deeply they nest."""
        pending = [(components, EVERYWHERE)]
        declared: list[tuple[Any, Scope]] = []
        nested = nested_members(components.disjuncts)
        while pending:
            current, scope = pending.pop()
            self._add_own(current, scope)
            declared += [(disjunct, scope) for disjunct in current.disjuncts]
            for disjunction in current.disjunctions:
                for disjunct in disjunction.disjuncts:
                    pending += self._entered(disjunct, scope)
            # A disjunct belongs to its disjunction's parent, so those in none come last.
            while declared and not pending:
                disjunct, scope = declared.pop()
                if id(disjunct) in self._seen or id(disjunct) not in nested:
                    pending += self._entered(disjunct, scope)
                else:  # declared beside a parent that has not been entered, and may never be
                    self.nesting.switch_off(disjunct)

    def _add_own(self, components: Components, scope: Scope) -> None:
        for component in components.unsupported:
            self._attempt(component, _refuse, scope)
        adders = {
            pyo.SOSConstraint: self._add_sos,
            pyo.LogicalConstraint: self._add_logical,
            Complementarity: self._add_complementarity,
        }
        for constraint in components.constraints:
            if self._attempt(constraint, adders.get(constraint.ctype, self._add_algebraic), scope):
                self.requirements.append((constraint, scope.switch))
        for disjunction in components.disjunctions:
            self._attempt(disjunction, self._add_disjunction, scope)

    def _attempt(self, component: Any, add: Callable[[Any, Scope], None], scope: Scope) -> bool:
        key = id(component)
        # Through a Reference, one constraint can apply in several disjuncts.
        use = key if component.ctype is Disjunction else (key, id(scope))
        if use in self._seen or (self._left_out and key in self._left_out):
            return False
        self._seen.add(use)
        if self._deadline is not None and self._deadline.expired():
            raise OutOfTime
        self.builder.owner = component
        try:
            add(component, scope)
        except UnsupportedError:
            if self._left_out is None:
                raise
            self._left_out[key] = component
            return False
        return True

    def _walker(self, scope: Scope) -> Walker:
        if id(scope) not in self._walkers:
            walker = Walker(self.builder, self.variables, scope.guard, self._deadline)
            self._walkers[id(scope)] = walker
        return self._walkers[id(scope)]

    def _add_algebraic(self, constraint: Any, scope: Scope) -> None:
        walker = self._walker(scope)
        with _blamed_on(constraint):
            lower, body, upper = sides_and_body(constraint)
            written = constraint.to_bounded_expression()
            lower = min(_readings(walker, written[0], lower))
            upper = max(_readings(walker, written[2], upper))
            self.builder.require(walker(body), lower, upper, scope.guard, constraint.name)
        if scope is EVERYWHERE:
            self.rows[constraint] = len(self.builder.constraints) - 1

    def _add_logical(self, constraint: Any, scope: Scope) -> None:
        with _blamed_on(constraint):
            truth = self._walker(scope)(constraint.expr)
            self.builder.require(truth, 1.0, math.inf, scope.guard, constraint.name)

    def _add_sos(self, constraint: Any, scope: Scope) -> None:
        """One binary for each run of `level` neighbours; a member outside the chosen run is 0."""
        builder, walker, level = self.builder, self._walker(scope), constraint.level
        with _blamed_on(constraint):
            members = [walker(member) for member in ordered_members(constraint)]
            if len(members) <= level:
                return
            runs = [builder.binary("run") for _ in range(len(members) - level + 1)]
            builder.require(difference(total(runs), scope.guard), 0.0, 0.0, name=constraint.name)
            for place, member in enumerate(members):
                is_inside = total(runs[max(0, place - level + 1) : place + 1])
                is_outside = difference(scope.guard, is_inside)
                builder.require(member, 0.0, 0.0, is_outside, constraint.name)

    def _add_complementarity(self, condition: Any, scope: Scope) -> None:
        """One binary for each side: the body is at that side, or the force has not its sign."""
        builder, walker, name = self.builder, self._walker(scope), condition.name
        with _blamed_on(condition):
            pair = complementary(condition)
            body, force = walker(pair.body), walker(pair.force)
            builder.require(body, pair.lower, pair.upper, scope.guard, name)
            for sign, side in ((1.0, pair.lower), (-1.0, pair.upper)):
                is_inside = scope.guard
                if math.isfinite(side) and force != 0.0:
                    start = sign * builder.start_of(force)
                    binds = builder.binary("side", start if math.isnan(start) else float(start > 0))
                    is_inside = difference(scope.guard, binds)
                    builder.require(is_inside, 0.0, math.inf)
                    builder.require(scaled(body, sign), -math.inf, sign * side, binds, name)
                builder.require(scaled(force, sign), -math.inf, 0.0, is_inside, name)

    def _add_disjunction(self, disjunction: Any, scope: Scope) -> None:
        with _blamed_on(disjunction):
            if not disjunction.disjuncts:
                raise ModelError("it has no disjuncts")
            chosen = [self._applies(disjunct, scope) for disjunct in disjunction.disjuncts]
            surplus = difference(total(chosen), scope.guard)
            most = 0.0 if disjunction.xor else math.inf
            self.builder.require(surplus, 0.0, most, name=disjunction.name)
        self.disjunctions.append((disjunction, scope.switch))

    def _applies(self, disjunct: Any, parent: Scope) -> Value:
        scope = self.nesting.scope(disjunct, parent)
        if not disjunct.active and scope is not None:
            raise ModelError(
                f"disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed "
                "to False"
            )
        return 0.0 if scope is None else scope.guard

    def _entered(self, disjunct: Any, parent: Scope) -> list[tuple[Components, Scope]]:
        """The disjunct's components with their scope, unless they can never apply."""
        if id(disjunct) in self._seen:
            return []
        self._seen.add(id(disjunct))
        if not disjunct.active and not disjunct.indicator_var.fixed:
            return []  # a GDP transformation has already written its constraints elsewhere
        with _blamed_on(disjunct):
            scope = self.nesting.scope(disjunct, parent)
            if scope is None and disjunct.transformation_block is None:
                self.nesting.switch_off_below(disjunct)
            if scope is None or not disjunct.active:
                return []
            components = components_of(disjunct)
            if components.objectives:
                raise ModelError(f"it holds the objective '{components.objectives[0].name}'")
        return [(components, scope)]


def _readings(walker: Walker, side: Any, rounded: float) -> list[float]:
    """A side without rounding and, where that differs enough to matter, as Pyomo rounds it."""
    own = simplified(walker(side)) if is_operator(side) and math.isfinite(rounded) else None
    if not isinstance(own, float):
        return [rounded]
    return [own] if abs(own - rounded) <= 0.1 * SEARCH_TOLERANCE else [own, rounded]


def sides_and_body(constraint: Any) -> tuple[float, Any, float]:
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ModelError(str(error)) from None
    low = -math.inf if lower is None else float(lower)
    return low, body, math.inf if upper is None else float(upper)


def ordered_members(sos: Any) -> list[Any]:
    return [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]


def _refuse(component: Any, scope: Scope) -> None:
    raise UnsupportedError(refusal(component))


@contextmanager
def _blamed_on(component: Any) -> Iterator[None]:
    try:
        yield
    except (ModelError, RecursionError) as error:
        kind = type(error) if isinstance(error, ModelError) else ModelError
        reason = error if isinstance(error, ModelError) else "its Expr_if are nested too deeply"
        raise kind(f"{component.ctype.__name__} '{component.name}': {reason}") from None
