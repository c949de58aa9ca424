"""Hands a solution's values, duals, reduced costs and slacks to Pyomo."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.gradient import gradient
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Constraint
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.feasibility import Evaluator
from pyomo_sonc.translate.translation import Translation
from pyomo_sonc.translate.translator import sides_and_body

logger = logging.getLogger("pyomo_sonc")

_NO_DUALS = "sonc_bb: there are no duals or reduced costs, as their LP could not be solved"


class SoncSolutionLoader(SolutionLoader):
    """Duals are d(objective)/d(side), with the integer variables held fixed."""

    def __init__(self, model: Any, translation: Translation, point: Floats) -> None:
        self._pyomo_model = model
        self._translation = translation
        self._point = point

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        values = ComponentMap(
            (variable, bool(value) if isinstance(variable, BooleanVarData) else value)
            for variable, value in self._by_variable(self._point.tolist())
        )
        for boolean, binary in self._translation.linked_booleans:
            values[boolean] = bool(values.get(binary, binary.value))
        if vars_to_load is None:
            return values
        # A variable that is fixed, or occurs nowhere, keeps its value.
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def load_solution(self) -> None:
        # Everything that can fail comes before the first change to the model.
        suffixes = self._pyomo_model.component_objects(pyo.Suffix, active=True)
        if any(s.import_enabled() and s.local_name in ("dual", "rc") for s in suffixes):
            self.get_duals()
        super().load_solution()

    def load_import_suffixes(self) -> None:
        super().load_import_suffixes()
        for name, suffix in active_import_suffix_generator(self._pyomo_model):
            if name == "slack":
                suffix.clear()
                suffix.update(self.get_slacks())

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        values = self.get_vars(vars_to_load)
        before = [(variable, variable.value) for variable in values]
        try:
            StaleFlagManager.mark_all_as_stale()
            _set_values(list(values.items()))
        except BaseException:  # Ctrl-C must not leave half a solution behind
            _set_values(before)
            raise
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._multipliers is None:
            if cons_to_load is not None:
                raise NoDualsError(_NO_DUALS)
            return {}
        translation = self._translation
        values = translation.problem.extended(self._point)
        duals = {}
        for constraint in translation.rows if cons_to_load is None else cons_to_load:
            if constraint not in translation.rows:
                raise NoDualsError(f"'{constraint.name}' has no dual in this solve")
            row = translation.rows[constraint]
            own = translation.problem.constraints[row]
            duals[constraint] = translation.sign * _signed(self._multipliers[row], own, values)
        return duals

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._multipliers is None:
            if vars_to_load is not None:
                raise NoReducedCostsError(_NO_DUALS)
            return ComponentMap()
        problem, sign = self._translation.problem, self._translation.sign
        weighted = (
            c.body * -m for c, m in zip(problem.constraints, self._multipliers, strict=True)
        )
        slopes = gradient(problem, Polynomial.sum([problem.objective, *weighted]), self._point)
        costs = ComponentMap((v, sign * slope) for v, slope in self._by_variable(slopes))
        if vars_to_load is None:
            return costs
        return ComponentMap((variable, costs.get(variable, 0.0)) for variable in vars_to_load)

    def get_slacks(self) -> dict[Any, float]:
        """Side minus body, for each constraint that applies.

        Of a range's two sides it is the farther, as in Pyomo's interface to Gurobi.
        """
        evaluate = Evaluator({id(v): x for v, x in self._by_variable(self._point.tolist())})
        slacks = {}
        for constraint, switch in self._translation.requirements:
            if constraint.ctype is pyo.Constraint and all(evaluate(b)[0] for b in switch or ()):
                lower, body, upper = sides_and_body(constraint)
                value = evaluate(body)[0]
                gaps = [side - value for side in (lower, upper) if math.isfinite(side)]
                slacks[constraint] = max(gaps, key=abs, default=math.inf)
        return slacks

    @cached_property
    def _multipliers(self) -> list[float] | None:
        from pyomo_sonc.nlp.multipliers import multipliers
        from pyomo_sonc.search.warm_up import prepare_kernels

        prepare_kernels(self._translation.problem, Deadline())
        found = multipliers(self._translation.problem, self._point)
        if found is None:
            logger.warning(_NO_DUALS)
        return None if found is None else found.tolist()

    def _by_variable(self, numbers: list[float]) -> list[tuple[Any, float]]:
        pairs = zip(self._translation.variables, numbers, strict=True)
        return [(variable, number) for variable, number in pairs if variable is not None]


def _set_values(pairs: list[tuple[Any, Any]]) -> None:
    for variable, value in pairs:
        # Setting a variable that is not stale would make Pyomo mark all the others stale.
        variable.stale = True
        variable.set_value(value, skip_validation=True)


def _signed(multiplier: float, constraint: Constraint, values: list[float]) -> float:
    """An inequality's multiplier with its side's sign, even where it is zero.

    GDPopt takes a cut's direction from that sign, so 0.0 on a `<=` would reverse the cut.
    """
    if constraint.lower == constraint.upper:
        return multiplier
    body = constraint.body.value(values)
    side = -1.0 if constraint.upper - body < body - constraint.lower else 1.0
    if math.isfinite(constraint.upper - constraint.lower) and multiplier:
        return multiplier
    return math.copysign(max(side * multiplier, 0.0), side)
