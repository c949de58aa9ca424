"""Puts what a file holds into a Pyomo model, under the file's names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from pyomo_sonc.formats.contents import bare_name
from pyomo_sonc.formats.names import remember_name, unique
from pyomo_sonc.tolerances import NEAR_MISS

# Solvers and `sonc.bound` give these attributes of a model a meaning of their own.
_SPECIAL_ATTRIBUTES = ("sonc", "dual", "rc", "slack")


def assembled(path: Path, components: Sequence[tuple[str, Any]]) -> pyo.ConcreteModel:
    """A component is renamed if Pyomo or an earlier component has taken its name."""
    model = pyo.ConcreteModel(name=Path(bare_name(path)).stem)
    used = {*dir(model), *_SPECIAL_ATTRIBUTES}
    taken = used | {name for name, _ in components}
    for number, (name, component) in enumerate(components):
        is_used = name in used or model.component(name) is not None  # as by a disjunction
        free = unique(f"{name}_{number}", taken) if is_used else name
        model.add_component(free, component)
        used.add(free)
        taken.add(free)
        if free != name:
            remember_name(component, name)
    return model


def constructed(component: Any) -> Any:
    """Ready for use in expressions before it has a name."""
    component.construct()
    return component


def set_range(variable: Any, lower: float, upper: float) -> None:
    variable.bounds = tuple(end if math.isfinite(end) else None for end in (lower, upper))


def with_empty_ranges(cost: Any, variables: Sequence[Any]) -> Any:
    """Pyomo overlooks a variable that occurs nowhere, even one that can have no value."""
    empty = [variable for variable in variables if _is_empty(variable)]
    used = set(map(id, identify_variables(cost))) if empty else set()
    return sum((0.0 * variable for variable in empty if id(variable) not in used), cost)


def _is_empty(variable: Any) -> bool:
    lower, upper = variable.bounds
    if lower is None or upper is None:
        return False
    return math.ceil(lower) > upper if variable.is_integer() else lower > upper


def constraint(lower: float, body: Any, upper: float) -> pyo.Constraint | None:
    """None for a row without limits."""
    if math.isinf(lower) and math.isinf(upper):
        return None
    if isinstance(body, int | float):
        # Constants such as 0.1 + 0.2 = 0.3 must not be made infeasible by rounding.
        holds = lower - NEAR_MISS <= body <= upper + NEAR_MISS
        return pyo.Constraint(expr=pyo.Constraint.Feasible if holds else pyo.Constraint.Infeasible)
    if lower > upper:
        return pyo.Constraint(expr=pyo.Constraint.Infeasible)
    if lower == upper:
        return pyo.Constraint(expr=body == lower)
    if math.isfinite(lower) and math.isfinite(upper):
        return pyo.Constraint(expr=(lower, body, upper))
    return pyo.Constraint(expr=body >= lower if math.isfinite(lower) else body <= upper)


def ordered_set(level: int, members: Sequence[tuple[Any, float]]) -> pyo.SOSConstraint:
    """Raises ValueError if the members' weights leave open which are neighbours."""
    members = sorted(members, key=lambda member: member[1])
    if level > 1 and len(members) > level and any(a[1] == b[1] for a, b in pairwise(members)):
        raise ValueError("two members of a set of type 2 have the same weight")
    variables, ranks = [variable for variable, _ in members], list(range(1, len(members) + 1))
    return pyo.SOSConstraint(rule=lambda _: (variables, ranks), sos=level)
