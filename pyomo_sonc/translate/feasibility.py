"""Judges a point on the user's own expressions, without touching the model's variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.gradient import gradient
from pyomo_sonc.support.deadline import watched
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.complementarity import complementary
from pyomo_sonc.translate.domain_repair import has_lost_its_digits, within_domains
from pyomo_sonc.translate.expressions.evaluator import ROUNDING, Evaluator
from pyomo_sonc.translate.translation import Translation
from pyomo_sonc.translate.translator import ordered_members, sides_and_body
from pyomo_sonc.translate.variables import nearest_member, nearest_piece

_SHARE_OF_DIVISOR = 0.01  # a miss this small leaves a quotient its sign and its size


@dataclass(frozen=True, eq=False)
class Solution:
    """A point that satisfies the user's model."""

    point: Floats
    value: float
    """The user's objective there, in the minimising sense."""
    rounding: float
    """How far rounding may have moved `value`."""


def best_of(solutions: Iterable[Solution | None]) -> Solution | None:
    return min(filter(None, solutions), key=lambda solution: solution.value, default=None)


class FeasibilityChecker:
    """Has the last word on every point."""

    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._sources = [(n, id(v)) for n, v in enumerate(translation.variables) if v is not None]
        self._sides = {
            id(constraint): sides_and_body(constraint)
            for constraint, _ in watched(translation.requirements)
            if constraint.ctype is pyo.Constraint
        }

    def solution(self, point: Floats) -> Solution | None:
        """The point, moved into its variables' and functions' domains, if it is feasible."""
        if not np.isfinite(point).all():
            return None
        point = self._onto_domains(point)
        repaired = filter(None, map(self._judged, within_domains(self._translation, point)))
        return best_of((self._judged(point), next(repaired, None)))

    def _judged(self, point: Floats) -> Solution | None:
        translation = self._translation
        if has_lost_its_digits(translation, point):
            return None
        values = point.tolist()
        evaluate = Evaluator({key: values[number] for number, key in self._sources})
        try:
            violation = self._worst_violation(evaluate, point)
            if violation > FEASIBILITY_TOLERANCE:
                return None
            objective = translation.objective
            value, size = (0.0, 0.0) if objective is None else evaluate(objective.expr)
        except (ArithmeticError, ValueError):  # outside an expression's domain
            return None
        # Under x >= 0, the tolerance must not let 1 / x be -1e9.
        if not math.isfinite(size) or violation > _SHARE_OF_DIVISOR * evaluate.least_divisor:
            return None
        return Solution(point, translation.sign * value, ROUNDING * size)

    def _onto_domains(self, point: Floats) -> Floats:
        problem, domains = self._translation.problem, self._translation.domains
        rounded = np.where(problem.integer, np.round(point), point)
        point = np.clip(rounded, problem.box.lower, problem.box.upper) + 0.0  # and -0.0 becomes 0.0
        for number, key in self._sources if domains else ():
            if key in domains:
                piece = nearest_piece(domains[key], point[number])
                point[number] = nearest_member(piece, point[number])
        return point

    def _worst_violation(self, evaluate: Evaluator, point: Floats) -> float:
        """Of the constraints that apply. It may stop at one that passes the tolerance."""

        def applies(switch: Any) -> bool:
            return switch is None or all(evaluate(binary)[0] for binary in switch)

        translation, worst = self._translation, 0.0
        for disjunction, switch in translation.disjunctions:
            if applies(switch) and not _is_decided(disjunction, evaluate):
                return math.inf
        for constraint, switch in translation.requirements:
            if worst <= FEASIBILITY_TOLERANCE and applies(switch):
                worst = max(worst, self._violation(constraint, evaluate, point))
        return worst

    def _violation(self, constraint: Any, evaluate: Evaluator, point: Floats) -> float:
        """The part of the violation that rounding does not explain."""
        if constraint.ctype is pyo.LogicalConstraint:
            return 0.0 if evaluate(constraint.expr)[0] else math.inf
        if constraint.ctype is Complementarity:
            pair = complementary(constraint)
            (body, size), (force, other) = evaluate(pair.body), evaluate(pair.force)
            is_finite = math.isfinite(size + other)
            return (
                pair.violation(body, force) - ROUNDING * (size + other) if is_finite else math.inf
            )
        if constraint.ctype is pyo.SOSConstraint:
            sizes = [abs(evaluate(member)[0]) for member in ordered_members(constraint)]
            places = [place for place, size in enumerate(sizes) if size > FEASIBILITY_TOLERANCE]
            return 0.0 if not places or places[-1] - places[0] < constraint.level else math.inf
        lower, body, upper = self._sides[id(constraint)]
        value, size = evaluate(body)
        if not math.isfinite(size):
            return math.inf
        miss = max(lower - value, value - upper)
        is_excused = FEASIBILITY_TOLERANCE < miss <= FEASIBILITY_TOLERANCE + ROUNDING * size
        # Next to y = 1, rounding would excuse any value of (y - 1) * (z / (y - 1)).
        is_near_pole = miss > _SHARE_OF_DIVISOR * evaluate.least_divisor
        if is_excused and (is_near_pole or not self._can_absorb(constraint, point)):
            size = abs(value)
        return miss - ROUNDING * size

    def _can_absorb(self, constraint: Any, point: Floats) -> bool:
        """Whether a continuous variable moves the body. b * x - x == 1 fails at b = 1 for any x."""
        problem, row = self._translation.problem, self._translation.rows.get(constraint)
        if row is None:
            return True
        slopes = np.array(gradient(problem, problem.constraints[row].body, point))
        return bool(slopes[~problem.integer & (problem.box.lower < problem.box.upper)].any())


def _is_decided(disjunction: Any, evaluate: Evaluator) -> bool:
    count = sum(evaluate(disjunct.indicator_var)[0] for disjunct in disjunction.disjuncts)
    return count == 1 if disjunction.xor else count >= 1
