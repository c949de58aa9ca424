"""Names constraints and bounds that make a model infeasible."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import is_potentially_variable
from pyomo.gdp import Disjunct

from pyomo_sonc.explain.conflict import Conflict, VariableBound
from pyomo_sonc.explain.deletion import Deletion
from pyomo_sonc.explain.subsets import Member, Subsets, Verdict, removable_bounds
from pyomo_sonc.formats.names import plain_name
from pyomo_sonc.plugins.sonc_bb.options import SoncConfig, configured
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.support.deadline import Deadline, OutOfTime, ctrl_c_interrupts
from pyomo_sonc.translate.components import components_of
from pyomo_sonc.translate.expressions.evaluator import is_variable
from pyomo_sonc.translate.expressions.folding import is_operator
from pyomo_sonc.translate.translation import Translation, translate


def infeasible_subset(model: Any, time_limit: float | None = None) -> Conflict:
    """A set of the model's constraints and bounds that is infeasible by itself.

    It is irreducible, unless the time limit or Ctrl-C comes first or a subset cannot be decided.
    Print the result to read it. For a feasible model it is empty, and says so. Fixed variables
    and integrality are taken as given, and the model is not changed.
    """
    time_limit = configured(SoncConfig(), {"time_limit": time_limit}).time_limit
    deadline = Deadline(time_limit)
    with ctrl_c_interrupts(deadline), full_passes_postponed(time_limit):
        try:
            translation = translate(model, deadline)
        except OutOfTime:
            return Conflict(Status.stopped_by(deadline).value)
        subsets, members, verdict = _first_proof(model, translation, deadline)
        if verdict is Verdict.INFEASIBLE:
            deletion = Deletion(subsets, members)
            deletion.run(time_limit is not None)
            return _conflict(deletion, subsets)
    if verdict is Verdict.OPEN:
        return Conflict(Status.stopped_by(deadline).value)
    return Conflict("feasible" if verdict is Verdict.FEASIBLE else Status.STALLED.value)


def _first_proof(
    model: Any, translation: Translation, deadline: Deadline
) -> tuple[Subsets, list[Member], Verdict]:
    box = translation.problem.box
    columns = [(n, v) for n, v in enumerate(translation.variables) if v is not None]
    columns = [(number, variable) for number, variable in columns if variable.is_numeric_type()]
    empty = [variable for n, variable in columns if box.lower[n] > box.upper[n]][:1]
    subsets = Subsets(deadline, always=empty)
    members = [] if empty else _constraints(model, translation)
    members += [b for v in empty or (v for _, v in columns) for b in removable_bounds(v)]
    verdict = subsets.decide(members, 0)
    if verdict is not Verdict.INFEASIBLE:
        verdict = subsets.decide(members, None)
    objective = translation.objective
    # The objective restricts a model too, if it holds a function such as log.
    if (
        verdict is Verdict.FEASIBLE
        and objective is not None
        and is_potentially_variable(objective.expr)
    ):
        members.insert(0, objective)
        verdict = subsets.decide(members, None)
    return subsets, members, verdict


def _constraints(model: Any, translation: Translation) -> list[Member]:
    components = components_of(model)
    claimed = {id(d) for disjunction, _ in translation.disjunctions for d in disjunction.disjuncts}
    alone = [disjunct for disjunct in components.disjuncts if id(disjunct) not in claimed]
    found = (*components.constraints, *components.disjunctions, *alone)
    return list({id(member): member for member in found}.values())  # a Reference repeats some


def _conflict(deletion: Deletion, subsets: Subsets) -> Conflict:
    bounds = [member for member in deletion.members if isinstance(member, VariableBound)]
    constraints = [member for member in deletion.members if not isinstance(member, VariableBound)]
    variables = {id(v): v for v in (*_variables(constraints), *(b.variable for b in bounds))}
    given = [f"{plain_name(v)} {fact}" for v in variables.values() if (fact := _given(v))]
    return Conflict(
        Status.INFEASIBLE.value,
        constraints,
        bounds,
        deletion.is_irreducible,
        subsets.trusts_mip_solver,
        given,
    )


def _variables(constraints: list[Any]) -> list[Any]:
    """Those that the members hold, fixed ones too."""
    parts, nodes, seen = list(constraints), [], set()
    for part in parts:
        if id(part) in seen:
            continue
        seen.add(id(part))
        if part.ctype is Disjunct:
            inner = components_of(part)
            parts += [*inner.constraints, *inner.disjunctions]
            nodes.append(part.indicator_var)
        elif part.ctype is pyo.SOSConstraint:
            nodes += part.variables
        else:
            parts += getattr(part, "disjuncts", ())
            nodes += getattr(part, "_args", None) or [getattr(part, "expr", None)]
    for node in nodes:
        if is_operator(node) and id(node) not in seen:
            seen.add(id(node))
            nodes += node.args
    return [node for node in nodes if is_variable(node)]


def _given(variable: Any) -> str | None:
    if variable.fixed:
        return f"is fixed at {variable.value}"
    if not variable.is_numeric_type() or variable.is_continuous():
        return None
    if variable.is_integer():
        return "is binary" if variable.is_binary() else "is an integer"
    return f"is in {variable.domain}"
