"""Turns constraints, special ordered sets and disjunctions into a problem's rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.errors import ModelError, UnsupportedError
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.components import Components, components_of, refusal
from pyomo_sonc.translate.expressions.folding import OutOfTime
from pyomo_sonc.translate.expressions.terms import Value, difference, polynomial, scaled, total
from pyomo_sonc.translate.expressions.walker import Walker
from pyomo_sonc.translate.variables import Variables


class Translator:
    """One pass over a model.

    Unsupported components are added to `left_out`, by id; if that is None they are an error.
    """

    def __init__(self, deadline: Deadline | None, left_out: dict[int, Any] | None) -> None:
        self.builder = ProblemBuilder()
        self.variables = Variables(self.builder)
        self.rows: dict[Any, int] = {}
        self.requirements: list[tuple[Any, Any]] = []
        """Each constraint, with the binary variable that switches it on, or None."""
        self.disjunctions: list[tuple[Any, Any]] = []
        self._deadline = deadline
        self._left_out = left_out
        self._seen: set[int | tuple[int, int]] = set()
        self._walkers: dict[int, Walker] = {}

    def objective(self, objective: Any) -> Polynomial:
        self.builder.owner = objective
        with _blamed_on(objective):
            value = scaled(self._walker(None)(objective.expr), float(objective.sense))
            return self.builder.admitted(polynomial(value))

    def add(self, components: Components) -> None:
        """Add a block's components, then those of its disjuncts, however deeply they nest."""
        pending: list[tuple[Components, Any]] = [(components, None)]
        declared: list[tuple[Any, Any]] = []
        while pending:
            current, switch = pending.pop()
            self._add_own(current, switch)
            declared += [(disjunct, switch) for disjunct in current.disjuncts]
            for disjunction in current.disjunctions:
                for disjunct in disjunction.disjuncts:
                    pending += self._entered(disjunct, switch)
            # A disjunct belongs to its disjunction's parent, so those in none come last.
            while declared and not pending:
                pending += self._entered(*declared.pop())

    def _add_own(self, components: Components, switch: Any) -> None:
        for component in components.unsupported:
            self._attempt(component, _refuse, switch)
        for constraint in components.constraints:
            add = {pyo.SOSConstraint: self._add_sos, pyo.LogicalConstraint: self._add_logical}
            if self._attempt(constraint, add.get(constraint.ctype, self._add_algebraic), switch):
                self.requirements.append((constraint, switch))
        for disjunction in components.disjunctions:
            self._attempt(disjunction, self._add_disjunction, switch)

    def _attempt(self, component: Any, add: Callable[[Any, Any], None], switch: Any) -> bool:
        key = id(component)
        # Through a Reference, one constraint can apply in several disjuncts.
        use = key if component.ctype is Disjunction else (key, id(switch))
        if use in self._seen or (self._left_out and key in self._left_out):
            return False
        self._seen.add(use)
        if self._deadline is not None and self._deadline.expired():
            raise OutOfTime
        self.builder.owner = component
        try:
            add(component, switch)
        except UnsupportedError:
            if self._left_out is None:
                raise
            self._left_out[key] = component
            return False
        return True

    def _walker(self, switch: Any) -> Walker:
        if id(switch) not in self._walkers:
            guard = 1.0 if switch is None else self.variables.value_of(switch)
            self._walkers[id(switch)] = Walker(self.builder, self.variables, guard, self._deadline)
        return self._walkers[id(switch)]

    def _add_algebraic(self, constraint: Any, switch: Any) -> None:
        walker = self._walker(switch)
        with _blamed_on(constraint):
            lower, body, upper = sides_and_body(constraint)
            self.builder.require(walker(body), lower, upper, walker.guard, constraint.name)
        if switch is None:
            self.rows[constraint] = len(self.builder.constraints) - 1

    def _add_logical(self, constraint: Any, switch: Any) -> None:
        walker = self._walker(switch)
        with _blamed_on(constraint):
            truth = walker(constraint.expr)
            self.builder.require(truth, 1.0, math.inf, walker.guard, constraint.name)

    def _add_sos(self, constraint: Any, switch: Any) -> None:
        """One binary for each run of `level` neighbours; a member outside the chosen run is 0."""
        builder, walker, level = self.builder, self._walker(switch), constraint.level
        with _blamed_on(constraint):
            members = [walker(member) for member in ordered_members(constraint)]
            if len(members) <= level:
                return
            runs = [builder.binary("run") for _ in range(len(members) - level + 1)]
            builder.require(difference(total(runs), walker.guard), 0.0, 0.0, name=constraint.name)
            for place, member in enumerate(members):
                is_inside = total(runs[max(0, place - level + 1) : place + 1])
                is_outside = difference(walker.guard, is_inside)
                builder.require(member, 0.0, 0.0, is_outside, constraint.name)

    def _add_disjunction(self, disjunction: Any, switch: Any) -> None:
        with _blamed_on(disjunction):
            if not disjunction.disjuncts:
                raise ModelError("it has no disjuncts")
            chosen = [self._indicator(disjunct, switch) for disjunct in disjunction.disjuncts]
            surplus = difference(total(chosen), self._walker(switch).guard)
            most = 0.0 if disjunction.xor else math.inf
            self.builder.require(surplus, 0.0, most, name=disjunction.name)
        self.disjunctions.append((disjunction, switch))

    def _indicator(self, disjunct: Any, switch: Any) -> Value:
        """1 where the disjunct applies. One that is fixed to True applies with its parent."""
        value = self.variables.value_of(disjunct.indicator_var)
        if not disjunct.active and value != 0.0:
            raise ModelError(
                f"disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed "
                "to False"
            )
        return self._walker(switch).guard if value == 1.0 else value

    def _entered(self, disjunct: Any, switch: Any) -> list[tuple[Components, Any]]:
        """The disjunct's components with their switch, unless they can never apply."""
        if id(disjunct) in self._seen:
            return []
        self._seen.add(id(disjunct))
        if not disjunct.active and not disjunct.indicator_var.fixed:
            return []  # a GDP transformation has already written its constraints elsewhere
        with _blamed_on(disjunct):
            value = self.variables.value_of(disjunct.indicator_var)
            if value == 0.0 and disjunct.transformation_block is None:
                self._switch_off_below(disjunct)
            if value == 0.0 or not disjunct.active:
                return []
            components = components_of(disjunct)
            if components.objectives:
                raise ModelError(f"it holds the objective '{components.objectives[0].name}'")
        if value == 1.0:
            return [(components, switch)]
        if switch is not None:
            self.builder.require(difference(self._walker(switch).guard, value), 0.0, math.inf)
        return [(components, disjunct.binary_indicator_var)]

    def _switch_off_below(self, disjunct: Any) -> None:
        below = disjunct.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct))
        for inner in below:
            if not inner.indicator_var.fixed:
                self.builder.require(self.variables.value_of(inner.indicator_var), 0.0, 0.0)


def sides_and_body(constraint: Any) -> tuple[float, Any, float]:
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ModelError(str(error)) from None
    low = -math.inf if lower is None else float(lower)
    return low, body, math.inf if upper is None else float(upper)


def ordered_members(sos: Any) -> list[Any]:
    return [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]


def _refuse(component: Any, switch: Any) -> None:
    raise UnsupportedError(refusal(component))


@contextmanager
def _blamed_on(component: Any) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{component.ctype.__name__} '{component.name}': {error}") from None
