"""An infeasible subset, and how it reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import expression_to_string
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.formats.names import plain_name
from pyomo_sonc.translate.expressions.folding import described

_KINDS = {
    "Objective": "the objective must have a value",
    "SOSConstraint": "a special ordered set",
    "Complementarity": "a complementarity condition",
    "Disjunct": "a disjunct",
}
_WIDEST_NAME = 40  # a longer one does not push the others' column to the right


class VariableBound(NamedTuple):
    """One side of a variable's range, as a member of a conflict."""

    variable: Any
    side: str
    """Either "lower" or "upper"."""
    value: float

    def __str__(self) -> str:
        sense = ">=" if self.side == "lower" else "<="
        return f"{plain_name(self.variable)} {sense} {self.value + 0:.12g}"


@dataclass(frozen=True, eq=False)
class Conflict:
    """Constraints and bounds that no point meets together. It is false if there are none."""

    status: str
    """`infeasible` or `feasible`; else `time limit`, `interrupted` or `stalled`."""
    constraints: list[Any] = field(default_factory=list)
    """The model's own components. A disjunction stands for its disjuncts too."""
    bounds: list[VariableBound] = field(default_factory=list)
    irreducible: bool = False
    """Whether a point was found for the rest, with each member left out in turn."""
    trusts_mip_solver: bool = False
    """Whether the set's infeasibility rests on the MIP solver's word."""
    _given: list[str] = field(default_factory=list, repr=False)
    """What was not up for removal: fixed values, and domains other than the reals."""

    def __bool__(self) -> bool:
        return self.status == "infeasible"

    def __str__(self) -> str:
        if self.status == "feasible":
            return "The model is feasible, so it has no conflict."
        if not self:
            return f"It is not known whether the model is feasible ({self.status})."
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        counts = ((len(self.constraints), "constraint"), (len(self.bounds), "bound"))
        sizes = [f"{count} {word}{'s' * (count > 1)}" for count, word in counts if count]
        yield f"The model is infeasible. The conflict has {' and '.join(sizes) or 'no members'}."
        if self.irreducible:
            yield "It is irreducible: without any one member, the rest can be met."
        else:
            yield "It is not known to be irreducible: some members may be innocent."
        if self.trusts_mip_solver:
            yield "Its infeasibility rests on the MIP solver's word."
        names = [plain_name(constraint) for constraint in self.constraints]
        width = min(max(map(len, names), default=0), _WIDEST_NAME)
        pairs = zip(names, self.constraints, strict=True)
        rows = [f"{name:{width}}  {_statement(constraint)}".rstrip() for name, constraint in pairs]
        for title, lines in (
            ("Constraints", rows),
            ("Bounds", self.bounds),
            ("Given", self._given),
        ):
            if lines:
                yield f"\n{title}"
                yield from (f"  {line}" for line in lines)


def _statement(component: Any) -> str:
    if component.ctype is Disjunction:
        return " or ".join(map(_alternative, component.disjuncts))
    if component.ctype.__name__ in _KINDS:
        return f"({_KINDS[component.ctype.__name__]})"
    if described(component.expr).endswith("(...)"):
        return "(too long to show)"
    text = expression_to_string(component.expr, labeler=plain_name)
    return " ".join(text.split())


def _alternative(disjunct: Any) -> str:
    """Its only constraint, or else its name."""
    kinds = (pyo.Constraint, pyo.LogicalConstraint, Disjunction, Disjunct)
    inner = list(disjunct.component_data_objects(kinds, active=True))
    is_simple = len(inner) == 1 and inner[0].ctype is pyo.Constraint
    return f"[{_statement(inner[0])}]" if is_simple else disjunct.name
