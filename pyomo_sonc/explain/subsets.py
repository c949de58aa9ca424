"""Decides whether some of a model's constraints and bounds can be met together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.errors import ModelError
from pyomo_sonc.explain.conflict import VariableBound
from pyomo_sonc.plugins.sonc_bb.options import SoncConfig, configured
from pyomo_sonc.plugins.sonc_bb.solving import solve_translation
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.translate.components import Components
from pyomo_sonc.translate.expressions.ranges import Range
from pyomo_sonc.translate.translation import Translation, translate_within
from pyomo_sonc.translate.variables import bounds_of

Member = Any
"""A constraint of any kind, a disjunction, a disjunct that is in none, the objective or a bound."""


class Verdict(Enum):
    INFEASIBLE = auto()
    FEASIBLE = auto()
    OPEN = auto()
    """More nodes might decide it."""
    STALLED = auto()


class Subsets:
    """Never changes the model: a bound is left out in the translation alone."""

    def __init__(self, deadline: Deadline, always: Sequence[Any] = ()) -> None:
        """`always` are variables that must have a value even if no member holds them."""
        self.deadline = deadline
        self.proof_nodes = 0
        """Of the last proof of infeasibility."""
        self.trusts_mip_solver = False
        """Whether that proof does."""
        self._always = [_having_a_value(variable) for variable in always]

    def decide(self, members: Sequence[Member], node_limit: int | None) -> Verdict:
        """With a limit of 0 nodes, only the relaxation is asked, and no point is sought."""
        try:
            translation = self._translated(members)
            if node_limit == 0:
                return self._relax(translation)
            config = configured(SoncConfig(), {"node_limit": node_limit})
            # A deadline of its own, from which the solve may set time aside.
            own = self.deadline.within(math.inf)
            answer = solve_translation(translation, config, own, lambda _: None)
        except OutOfTime:
            return Verdict.OPEN
        except ModelError:  # without its bounds, a term can pass a limit
            return Verdict.STALLED
        if answer.status is Status.INFEASIBLE:
            self.proof_nodes, self.trusts_mip_solver = answer.nodes, answer.trusts_mip_solver
            return Verdict.INFEASIBLE
        if answer.point is not None:
            return Verdict.FEASIBLE
        return Verdict.STALLED if answer.status is Status.STALLED else Verdict.OPEN

    def _relax(self, translation: Translation) -> Verdict:
        with off_the_clock(self.deadline):
            from pyomo_sonc.search.decomposition.regions import Regions
            from pyomo_sonc.search.warm_up import CompilationInterrupted, ensure_compiled

        try:
            ensure_compiled(self.deadline)
        except CompilationInterrupted:
            self.deadline.interrupt()
            return Verdict.OPEN
        with enforced(self.deadline):
            regions = Regions(translation.problem, Settings(), self.deadline)
        if not regions.is_empty(regions.root):
            return Verdict.OPEN
        self.proof_nodes, self.trusts_mip_solver = 0, False
        return Verdict.INFEASIBLE

    def _translated(self, members: Sequence[Member]) -> Translation:
        components, kept = Components(constraints=list(self._always)), {}
        for member in members:
            if isinstance(member, VariableBound):
                kept[id(member.variable), member.side] = member.value
            elif member.ctype is Disjunction:
                components.disjunctions.append(member)
            elif member.ctype is Disjunct:
                components.disjuncts.append(member)
            elif member.ctype is pyo.Objective:
                components.constraints.append(_having_a_value(member.expr))
            else:
                components.constraints.append(member)

        def bounds(variable: Any) -> Range:
            lower, upper = _given_range(variable)
            key = id(variable)
            return kept.get((key, "lower"), lower), kept.get((key, "upper"), upper)

        return translate_within(components, bounds, self.deadline)


def removable_bounds(variable: Any) -> list[VariableBound]:
    sides = zip(("lower", "upper"), bounds_of(variable), _given_range(variable), strict=True)
    return [VariableBound(variable, side, own) for side, own, given in sides if own != given]


def _given_range(variable: Any) -> Range:
    """A binary or a listed set stays what it is. The 0 of NonNegativeReals is a bound."""
    if variable.is_continuous() or (variable.is_integer() and not variable.is_binary()):
        return -math.inf, math.inf
    lower, upper = variable.domain.bounds()
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _having_a_value(expression: Any) -> Any:
    """A row without limits, which only keeps its functions within their domains."""
    row = pyo.Constraint(expr=RangedExpression((None, expression, None), strict=False))
    row.construct()
    return row
