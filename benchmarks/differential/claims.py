"""What a solver says about a case, and whether it is true."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from differential.cases import UNDEFINED, Case, Point, Selection
from differential.models import model_of
from differential.witnesses import excess, is_in_box, witnesses_near

REL_GAP, ABS_GAP, FEASIBILITY = 1e-4, 1e-6, 1e-6
_ROUNDING = Fraction(2, 10**13)
"""Of the terms' magnitude. A model's floats are merged and evaluated in floating point."""
_BOUND_SLACK = Fraction(1, 10**9)


@dataclass(frozen=True)
class Claim:
    """In the minimising sense, and in the variables of the case as it was generated."""

    solver: str
    status: str
    bound: float | Fraction = -math.inf
    point: Point | None = None
    value: float | None = None
    selection: Selection = frozenset()
    faults: tuple[str, ...] = ()
    """What was seen to be wrong while the solver ran."""


def best_witness(case: Case, points: list[Point], claims: list[Claim]) -> Point | None:
    """The best exactly feasible point near those that would contradict the strongest claim."""
    strongest = max(claim.bound for claim in claims)
    found = []
    for point in set(points):
        try:
            if case.cost(point) < strongest:
                found += witnesses_near(case, point)
        except UNDEFINED:
            continue
    return min(found, key=case.cost, default=None)


def refutation(
    case: Case, claim: Claim, witness: Point | None, slack: Fraction = _BOUND_SLACK
) -> str | None:
    """Why the claimed bound is false, if the witness shows that."""
    if witness is None:
        return None
    cost = case.cost(witness)
    allowed = slack * (1 + abs(cost)) + _ROUNDING * case.objective.size_at(witness)
    if claim.bound <= cost + allowed:
        return None
    where = ", ".join(_shown(x) for x in witness)
    return f"{claim.status} with bound {_shown(claim.bound)}, but ({where}) costs {_shown(cost)}"


def inconsistencies(case: Case, claim: Claim) -> Iterator[str]:
    """What is wrong with the claim's own point, value and status."""
    yield from claim.faults
    if math.isnan(claim.bound):
        yield "the bound is NaN"
    if claim.status == "infeasible" and claim.bound != math.inf:
        yield f"infeasible with the bound {claim.bound}"
    if claim.point is None or claim.value is None:
        if claim.status == "optimal":
            yield "optimal without a point"
        return
    try:
        yield from _faults_of_point(case, claim.point, claim.selection)
        rounding = _ROUNDING * case.objective.size_at(claim.point)
        is_exact = abs(case.cost(claim.point) - Fraction(claim.value)) <= rounding + _BOUND_SLACK
        # Next to a pole the two differ, and the solver promises Pyomo's value.
        if not is_exact and claim.value != _cost_in_pyomo(case, claim.point):
            yield f"reports {claim.value} at a point that costs {_shown(case.cost(claim.point))}"
    except UNDEFINED:
        yield "the model is not defined at its point"
        return
    gap = claim.value - claim.bound
    if gap < -rounding:
        yield f"the bound {claim.bound} passes the incumbent {claim.value}"
    if claim.status == "optimal" and gap > Fraction(allowed_gap(claim.value)) + rounding:
        yield f"optimal with the value {claim.value} and the bound {claim.bound}"
    if claim.status == "optimal" and gap and "constant objective" in case.traits:
        yield f"the constant {claim.value} has the bound {claim.bound}"


def allowed_gap(value: float) -> float:
    return max(ABS_GAP, REL_GAP * abs(value))


def _cost_in_pyomo(case: Case, point: Point) -> float:
    model = model_of(case)
    for variable, value in zip(model.x.values(), point, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return case.sign * model.objective()


def _faults_of_point(case: Case, point: Point, selection: Selection) -> Iterator[str]:
    if not is_in_box(case, point):
        yield "its point is outside the variables' domains"
    rows = case.rows_under(selection)
    if rows is None:
        yield f"the disjuncts {sorted(selection)} cannot be selected together"
    for row in rows or ():
        miss = abs(excess(row, point))
        is_whole = all(variable.is_integer for variable in case.variables)
        size = abs(row.body.at(point, Fraction)) if is_whole else row.body.size_at(point)
        if miss > Fraction(FEASIBILITY) + _ROUNDING * size:
            yield f"its point violates a row by {_shown(miss)}"


def _shown(number: float | Fraction) -> str:
    if abs(number) < 10**308:
        return repr(float(number))
    return "inf" if number > 0 else "-inf"
