"""Judges a point on the user's own expressions, without touching the model's variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.gradient import gradient
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.expressions.folding import Fold, applied
from pyomo_sonc.translate.expressions.walker import constant_of, is_variable
from pyomo_sonc.translate.root_repair import with_roots_repaired
from pyomo_sonc.translate.translation import Translation
from pyomo_sonc.translate.translator import ordered_members, sides_and_body
from pyomo_sonc.translate.variables import associated_binary, nearest_member, nearest_piece

ROUNDING = 1e-13
"""What rounding may have cost, as a share of the magnitudes that went into a value."""

_SHARE_OF_DIVISOR = 0.01

Sized = tuple[Any, float]
"""A value, and the magnitude to which its rounding error is proportional."""


class Evaluator(Fold[Sized]):
    """Evaluates as Pyomo does, at `values` (by id) and the fixed variables' own."""

    def __init__(self, values: dict[int, float]) -> None:
        super().__init__()
        self._values = values
        self.least_divisor = math.inf

    def leaf(self, node: Any) -> Sized:
        value = self._values.get(id(node))
        if value is not None:
            return value, abs(value)
        if node.__class__ not in native_types and is_variable(node):
            if isinstance(node, BooleanVarData) and not node.fixed:
                return self.leaf(associated_binary(node))
            return float(node.value), abs(node.value)
        constant = constant_of(node)
        return constant, 0.0 if isinstance(constant, str) else abs(constant)

    def combine(self, node: Any, arguments: list[Sized]) -> Sized:
        if isinstance(node, numeric.ProductExpression):
            (left, left_size), (right, right_size) = arguments
            return left * right, max(left_size * abs(right), right_size * abs(left))
        value = applied(node, [value for value, _ in arguments])
        if isinstance(value, complex):
            raise ValueError("a fractional power of a negative number")
        if isinstance(node, numeric.SumExpression | numeric.NegationExpression):
            return value, sum(size for _, size in arguments)
        if isinstance(node, numeric.PowExpression):
            (base, base_size), (exponent, _) = arguments
            if exponent >= 1:
                return value, base_size * abs(base) ** (exponent - 1)
            if exponent < 0:
                self._note_divisor(node.args[0], base)
        if isinstance(node, numeric.DivisionExpression):
            self._note_divisor(node.args[1], arguments[1][0])
        return value, abs(value)

    def _note_divisor(self, node: Any, value: float) -> None:
        if abs(value) < self.least_divisor and is_potentially_variable(node):
            self.least_divisor = abs(value)

    def holds(self, node: Any, condition: Sized) -> bool:
        return bool(condition[0])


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
    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._sources = [(n, id(v)) for n, v in enumerate(translation.variables) if v is not None]
        self._sides = {
            id(constraint): sides_and_body(constraint)
            for constraint, _ in translation.requirements
            if constraint.ctype is pyo.Constraint
        }

    def solution(self, point: Floats) -> Solution | None:
        """The point, moved onto its variables' and its roots' domains, if it is feasible there."""
        if not np.isfinite(point).all():
            return None
        point = self._onto_domains(point)
        candidates = [point, *with_roots_repaired(self._translation, point)]
        return best_of(map(self._judged, candidates))

    def _judged(self, point: Floats) -> Solution | None:
        translation = self._translation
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
            return switch is None or bool(evaluate(switch)[0])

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
        if is_excused and not self._can_absorb(constraint, point):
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
