"""Which of the problem's columns a decomposition fixes before it solves a subproblem."""

from __future__ import annotations

from typing import Any

from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_sonc.translate.translation import Translation

# Trying a wide integer's values one by one would be slower than branching on it in the subproblem.
_MOST_VALUES = 100


def indicator_columns(translation: Translation) -> dict[Any, int]:
    """The column of each disjunct that is not decided beforehand."""
    return {
        variable.parent_block(): column
        for column, variable in enumerate(translation.variables)
        if isinstance(variable, AutoLinkedBinaryVar)
    }


def logical_columns(translation: Translation) -> list[int]:
    """Those of indicators and other Boolean variables."""
    linked = {id(binary) for _, binary in translation.linked_booleans}
    return [
        column
        for column, variable in enumerate(translation.variables)
        if variable is not None
        if isinstance(variable, AutoLinkedBinaryVar)
        or not variable.is_numeric_type()
        or id(variable) in linked
    ]


def integer_columns(translation: Translation, widths: list[float]) -> list[int]:
    """Those of all the model's discrete variables whose range is short."""
    return [
        column
        for column, variable in enumerate(translation.variables)
        if variable is not None and translation.problem.integer[column]
        if widths[column] < _MOST_VALUES
    ]
