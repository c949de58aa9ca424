"""Working copies of the user's model, which is itself only read."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.plugins.translation import Translation


def working_copy(model: Any, translation: Translation) -> Any:
    """A copy that shares no variable with the model, and has an objective.

    Its `columns_of` are the copies of the translation's variables, in its own clones too.
    """
    # Unlike `clone`, this also copies what a block uses from outside itself.
    twin, columns, _ = everything = copy.deepcopy((model, translation.variables, model.model()))
    twin._sonc_columns = list(columns)
    twin._sonc_owner = _Uncopied(everything[-1])  # a block refers to its parent only weakly
    if not hasattr(twin, "solutions"):
        twin.solutions = ModelSolutions(twin)
    if translation.objective is None:
        twin._sonc_objective = pyo.Objective(expr=0.0)
    return twin


def columns_of(twin: Any) -> list[Any]:
    """The copy's variable for each of the problem's; None for an auxiliary."""
    return twin._sonc_columns


def point_of(twin: Any, translation: Translation) -> Floats:
    """The copy's values. A variable that has none gets the value nearest to 0."""
    values = [0.0 if v is None or v.value is None else v.value for v in columns_of(twin)]
    box = translation.problem.box
    return np.clip(np.array(values, dtype=float), box.lower, box.upper)


class _Uncopied:
    def __init__(self, held: Any) -> None:
        self.held = held

    def __deepcopy__(self, memo: Any) -> _Uncopied:
        return self
