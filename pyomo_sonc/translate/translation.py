"""A Pyomo model as a `Problem`, with what is needed to go back."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import ModelError
from pyomo_sonc.support.collector import collector_paused
from pyomo_sonc.support.deadline import Deadline, enforced, watched
from pyomo_sonc.translate.builder import Edge
from pyomo_sonc.translate.components import Components, check_is_model, components_of
from pyomo_sonc.translate.translator import Translator
from pyomo_sonc.translate.variables import Bounds, Piece


@dataclass(frozen=True, eq=False)
class Translation:
    """A model as a `Problem`, with what is needed to carry a point back."""

    problem: Problem
    """Always a minimisation: its objective is `sign` times the model's."""
    sign: float
    objective: Any
    """The model's objective, or None."""
    variables: tuple[Any, ...]
    """The model's variable for each of the problem's; None for an auxiliary."""
    start: Floats
    """The variables' current values; NaN where there is none."""
    rows: dict[Any, int]
    """The problem's constraint for each algebraic constraint that always applies."""
    requirements: tuple[tuple[Any, Any], ...]
    """Each constraint of any kind, with the binaries that together switch it on, or None."""
    disjunctions: tuple[tuple[Any, Any], ...]
    """Each disjunction, with the binaries that together switch it on, or None."""
    domains: dict[int, list[Piece]]
    linked_booleans: list[tuple[Any, Any]]
    edges: list[Edge]
    narrowed: list[Any]
    """The nested indicators that are kept false under an unselected parent, at no loss."""
    skipped: list[Any]
    has_whole_exponents: bool
    """If so, dropping integrality is no relaxation: x**n then loses its negative x."""

    @property
    def has_auxiliaries(self) -> bool:
        """Whether the problem's objective can differ from the model's by more than rounding."""
        return any(variable is None for variable in self.variables) or bool(self.problem.calls())

    def expression(self, polynomial: Polynomial) -> Any:
        """The polynomial in the model's own variables; None if it needs an auxiliary."""
        return _written(polynomial, self._symbols)

    @cached_property
    def _symbols(self) -> list[Any]:
        hidden = {id(None), *map(id, self.narrowed)}
        symbols = [
            v if id(v) not in hidden and v.is_numeric_type() else None for v in self.variables
        ]
        for definition in self.problem.definitions:
            if isinstance(definition, Call):
                symbols.append(_written_call(definition, symbols[definition.argument]))
            else:
                symbols.append(_written(definition, symbols))
        return symbols


def translate(
    model: Any, deadline: Deadline | None = None, *, skip_unsupported: bool = False
) -> Translation:
    """Translate a model or block as it stands now, without changing it.

    Raises `OutOfTime` if the deadline passes first.
    """
    check_is_model(model)
    with enforced(deadline):
        return _translate(components_of(model), deadline, skip_unsupported)


def translate_parts(
    constraints: Iterable[Any],
    objective: Any = None,
    deadline: Deadline | None = None,
    *,
    skip_unsupported: bool = False,
) -> Translation:
    """Translate the given constraints and objective, whether or not they are active.

    The constraints may be algebraic, logical or SOS, and all apply unconditionally.
    """
    components = Components([] if objective is None else [objective], list(constraints))
    with enforced(deadline):
        return _translate(components, deadline, skip_unsupported)


def translate_within(components: Components, bounds: Bounds, deadline: Deadline) -> Translation:
    """Translate some of a model's components, as if the variables had other bounds."""
    with enforced(deadline):
        return _translate(components, deadline, False, bounds)


def sole_objective(components: Components) -> Any:
    objectives = list({id(objective): objective for objective in components.objectives}.values())
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(f"the model has more than one active objective: {names}")
    return objectives[0] if objectives else None


@collector_paused()  # or its passes over the model make the time grow faster than the size
def _translate(
    components: Components, deadline: Deadline | None, may_skip: bool, bounds: Bounds | None = None
) -> Translation:
    objective = sole_objective(components)
    left_out: dict[int, Any] = {}
    # A second pass sheds the columns and rows that a component added before it was left out.
    for _ in range(2):
        translator = Translator(deadline, left_out if may_skip else None, bounds)
        cost = Polynomial() if objective is None else translator.objective(objective)
        translator.add(components)
        if not left_out:
            break
    narrowed = translator.nesting.link()
    problem, columns, edges = translator.builder.finish(cost)
    return Translation(
        problem=problem,
        sign=1.0 if objective is None else float(objective.sense),
        objective=objective,
        variables=tuple(column.source for column in columns),
        start=np.array([column.start for column in columns], dtype=float),
        rows=translator.rows,
        requirements=tuple(translator.requirements),
        disjunctions=tuple(translator.disjunctions),
        domains=translator.variables.domains,
        linked_booleans=translator.variables.linked_booleans,
        edges=edges,
        narrowed=narrowed,
        skipped=list(left_out.values()),
        has_whole_exponents=translator.builder.has_whole_exponents,
    )


def _written(polynomial: Polynomial, symbols: list[Any]) -> Any:
    if any(symbols[number] is None for number in polynomial.variables()):
        return None
    # The coefficient goes on last, so that other solvers see the same product in every row.
    return pyo.quicksum(
        float(coefficient) * pyo.prod(symbols[number] ** power for number, power in monomial)
        for monomial, coefficient in watched(polynomial.items())
    )


def _written_call(call: Call, argument: Any) -> Any:
    """None for a step, which few solvers take, and for a mean whose formula is 0 / 0 at 1."""
    if argument is None or call.is_whole or call.function == "logmean":
        return None
    if call.function == "power":
        return argument**call.parameter
    if call.function == "xlogx":
        return argument * pyo.log(argument)
    return getattr(pyo, call.function)(argument)


def sense_of(model: Any) -> float:
    """1 for a model that is minimised or has no objective, and -1 for one that is maximised."""
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    return 1.0 if objective is None else float(objective.sense)
