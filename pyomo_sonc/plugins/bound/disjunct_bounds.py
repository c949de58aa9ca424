"""Bounds a model as a whole, and again on the assumption that each disjunct is selected."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.plugins.bound.methods import BoundOptions, Relaxed, relax
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import Translation

# Without a time limit, the disjuncts share this much time, or get the second figure each.
_SHARED_SECONDS = 10.0
_LEAST_SECONDS = 0.1


def relax_model(
    translation: Translation, options: BoundOptions, deadline: Deadline
) -> tuple[Relaxed, dict[Any, Relaxed]]:
    """The relaxation of the whole model, and that of each undecided disjunct."""
    whole = relax(translation.problem, options, deadline)
    if whole.value == math.inf or not translation.disjunctions:
        return whole, {}
    parts = _relax_disjuncts(translation, options, deadline)
    value = max(whole.value, _disjunctive_bound(translation, parts))
    finished = whole.finished and all(part.finished for part in parts.values())
    return replace(whole, value=value, finished=finished and not deadline.expired()), parts


def _relax_disjuncts(
    translation: Translation, options: BoundOptions, deadline: Deadline
) -> dict[Any, Relaxed]:
    """A relaxation for each undecided disjunct, as far as the time goes."""
    problem = translation.problem
    columns = {id(variable): number for number, variable in enumerate(translation.variables)}
    undecided = {
        disjunct: columns[id(disjunct.binary_indicator_var)]
        for disjunction, _ in translation.disjunctions
        for disjunct in disjunction.disjuncts
        if disjunct.active and not disjunct.indicator_var.fixed
        if id(disjunct.binary_indicator_var) in columns
    }
    shared = deadline if options.time_limit is not None else deadline.within(_SHARED_SECONDS)
    relaxations: dict[Any, Relaxed] = {}
    for disjunct, column in undecided.items():
        if deadline.expired():
            break
        lower = problem.box.lower.copy()
        lower[column] = 1.0
        selected = replace(problem, box=Box(lower, problem.box.upper))
        seconds = max(_LEAST_SECONDS, shared.remaining() / (len(undecided) - len(relaxations)))
        own = replace(options, tighten=False)
        relaxations[disjunct] = relax(selected, own, deadline.within(seconds))
    return relaxations


def _disjunctive_bound(translation: Translation, relaxations: dict[Any, Relaxed]) -> float:
    """Some disjunct of each top-level disjunction is selected, so the least bound holds."""

    def bound(disjunct: Any) -> float:
        if disjunct in relaxations:
            return relaxations[disjunct].value
        is_excluded = disjunct.indicator_var.fixed and not disjunct.indicator_var.value
        return math.inf if is_excluded else -math.inf

    top_level = [disjunction for disjunction, switch in translation.disjunctions if switch is None]
    return max((min(map(bound, d.disjuncts)) for d in top_level), default=-math.inf)
