"""Rewrite a problem for the tree, keeping its optimum and its variables' numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Box, Constraint, Definition, Problem
from pyomo_sonc.errors import TooManyTermsError
from pyomo_sonc.presolve.defined_objective import DefinedObjective, substitute_objective_variables
from pyomo_sonc.presolve.symmetry.order import Order
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

# Each term that is multiplied out needs a column, and past these the LP loses more than it gains.
_INLINED_LINEAR_TERMS = 200
_INLINED_TERMS = 40
_BINARY_TERMS = 5000
_MOST_DIGITS = 10  # of a float's 16, which leaves six for the gap
_LARGEST_TO_CANCEL = 1e4  # past it, the sum that is squared is the one with the smaller square


@dataclass(frozen=True)
class Presolved:
    """A problem after presolve, and the way back to the original's points."""

    original: Problem
    problem: Problem
    objective: DefinedObjective
    order: Order = field(default_factory=Order)
    """Only for a search that wants the optimum alone, and no range or cut that others could use."""

    def restore(self, point: Floats) -> Floats:
        return self.objective.restore(point)


def presolve(original: Problem) -> Presolved:
    objective = substitute_objective_variables(with_integer_bounds(original))
    return Presolved(original, simplify(objective.problem), objective)


def with_integer_bounds(problem: Problem) -> Problem:
    box, integer = problem.box, problem.integer
    lower = np.where(integer, np.ceil(box.lower - 1e-9), box.lower) + 0.0
    upper = np.where(integer, np.floor(box.upper + 1e-9), box.upper) + 0.0
    return replace(problem, box=Box(lower, upper))


def is_plainly_empty(problem: Problem) -> bool:
    """Whether a range is crossed."""
    sides = [(c.lower, c.upper) for c in problem.constraints]
    sides += zip(problem.box.lower, problem.box.upper, strict=True)
    return any(low > high or low == math.inf or high == -math.inf for low, high in sides)


def simplify(problem: Problem) -> Problem:
    simpler = _without_fixed_variables(_with_rows_as_bounds(problem))
    simpler = _without_unused_definitions(_with_binary_powers_reduced(_distributed(simpler)))
    if not all(p.is_finite() for p in simpler.polynomials()):
        return problem
    return replace(simpler, constraints=tuple(map(_plain, simpler.constraints)))


def _plain(row: Constraint) -> Constraint:
    """A row that has lost its variables is judged as a returned point would be."""
    constant = row.body.coefficient(ONE)
    if row.body.degree() or max(row.lower - constant, constant - row.upper) > FEASIBILITY_TOLERANCE:
        return row.without_constant()
    return Constraint(Polynomial(), 0.0, 0.0, row.name)


def _with_rows_as_bounds(problem: Problem) -> Problem:
    """Propagation rounds outwards, and so would let floor(x) be 1 under a row x >= 2."""
    lower, upper = problem.box.lower.copy(), problem.box.upper.copy()
    rows = list(problem.constraints)
    tolerant = _needing_tolerance(problem)
    for place, row in enumerate(rows):
        if len(row.body) != 1 or row.body.degree() != 1 or row.lower > row.upper:
            continue
        ((((v, _),), slope),) = row.body.items()
        # A side that is in doubt needs the margin for near misses, which a bound has not.
        is_typed = not (unrounded.doubt_of(row.lower) or unrounded.doubt_of(row.upper))
        if is_typed and v < problem.size and not problem.integer[v] and v not in tolerant:
            low, high = sorted(unrounded.quotient(side, slope) for side in (row.lower, row.upper))
            low, high = max(low, lower[v]), min(high, upper[v])
            if low <= high and low < math.inf and high > -math.inf:  # else it may be a near miss
                lower[v], upper[v] = low, high
                rows[place] = Constraint(Polynomial(), 0.0, 0.0, row.name)
    return replace(problem, box=Box(lower, upper), constraints=tuple(rows))


def _needing_tolerance(problem: Problem) -> set[int]:
    """The variables for which a function may have a value only just outside a row.

    So it is for x * log(x) under x <= 0, and for sqrt(1 - x - y) under x >= 0.1 and y >= 0.9.
    """
    found, sums = set[int](), problem.sums()
    for call in problem.calls().values():
        if call.argument in sums and math.isfinite(call.domain()[0]):
            found |= sums[call.argument].variables()
        elif call.function == "xlogx":
            found.add(call.argument)
    return found


def _without_fixed_variables(problem: Problem) -> Problem:
    lower, upper = problem.box.lower, problem.box.upper
    values = {v: Polynomial.constant(lower[v]) for v in np.flatnonzero(lower == upper).tolist()}
    definitions: list[Definition] = []
    for number, definition in enumerate(problem.definitions, problem.size):
        own = _with_values(definition, values)
        definitions.append(own)
        if isinstance(own, Polynomial) and len(own) <= 1:
            values[number] = own
    if not values:
        return problem
    sizes = {v: abs(own.coefficient(ONE)) for v, own in values.items() if not own.degree()}

    def substituted(row: Constraint) -> Constraint:
        new = row.with_body(row.body.substituted(values))
        if new is row or not (new.body.degree() and new.body.is_finite()):
            return new
        folded = Polynomial(
            {m: abs(c) for m, c in row.body.items() if all(v in sizes for v, _ in m)}
        )
        return new.without_constant().allowing_residue_of(folded.value(sizes))

    return replace(
        problem,
        objective=problem.objective.substituted(values),
        constraints=tuple(map(substituted, problem.constraints)),
        definitions=tuple(definitions),
    )


def _with_values(definition: Definition, values: dict[int, Polynomial]) -> Definition:
    """A function that has no value at its fixed argument stays, and so empties the problem."""
    if isinstance(definition, Polynomial):
        return definition.substituted(values)
    argument = values.get(definition.argument)
    if argument is None or argument.degree():
        return definition
    value = definition.at_constant(argument.coefficient(ONE))
    return Polynomial.constant(value) if math.isfinite(value) else definition


def _distributed(problem: Problem) -> Problem:
    """Multiply out x * (a + b), which loses nothing, and products of sums of binaries."""
    if not problem.definitions:
        return problem
    binary = problem.binaries()
    definitions: dict[int, Polynomial] = {}

    def term(monomial: Monomial, coefficient: float) -> Polynomial:
        own = Polynomial({monomial: coefficient})
        sums = {v: definitions[v] for v, _ in monomial if v in definitions}
        if sums and all(s.variables() <= binary for s in sums.values()):
            if _would_cancel(monomial, sums):
                return own
            try:
                return own.substituted(sums, _BINARY_TERMS)
            except TooManyTermsError:
                return own
        if len(sums) == 2 and (multiple := _as_multiple(*sums.items())) is not None:
            return own.substituted(multiple) if dict(monomial)[min(multiple)] == 1 else own
        if len(sums) == 1 and dict(monomial)[min(sums)] == 1:
            only = sums[min(sums)]
            if len(only) <= (_INLINED_LINEAR_TERMS if only.degree() <= 1 else _INLINED_TERMS):
                return own.substituted(sums)
        return own

    def distribute(polynomial: Polynomial) -> Polynomial:
        if max(polynomial.variables(), default=0) < problem.size:
            return polynomial
        return Polynomial.sum(term(m, c) for m, c in polynomial.items())

    for number, definition in problem.sums().items():
        definitions[number] = distribute(definition)
    top = replace(problem, definitions=()).mapped(distribute)
    numbered = enumerate(problem.definitions, problem.size)
    return replace(top, definitions=tuple(definitions.get(k, own) for k, own in numbered))


def _would_cancel(monomial: Monomial, sums: dict[int, Polynomial]) -> bool:
    """Whether multiplying out gives terms of both signs whose rounding could hold a gap open."""
    factors = [(list(sums[v].terms.values()), power) for v, power in monomial if v in sums]
    if sum(power for _, power in factors) < 2 or not all(own for own, _ in factors):
        return False
    digits = sum(power * math.log10(sum(map(abs, own))) for own, power in factors)
    return digits > _MOST_DIGITS and any(min(own) < 0.0 < max(own) for own, _ in factors)


def _as_multiple(
    first: tuple[int, Polynomial], second: tuple[int, Polynomial]
) -> dict[int, Polynomial] | None:
    """One sum in terms of the other, if they are parallel: their product is a square."""
    base, other = ({m: c for m, c in own.items() if m} for _, own in (first, second))
    if not base or base.keys() != other.keys():
        return None
    ratios = {unrounded.quotient(other[m], base[m]) for m in base}
    if len(ratios) > 1:
        return None
    ratio = ratios.pop()
    one, two = first[1].coefficient(ONE), second[1].coefficient(ONE)
    if abs(ratio * one * one) > max(abs(one * two), _LARGEST_TO_CANCEL):
        return {first[0]: (Polynomial.variable(second[0]) - two) / ratio + one}
    return {second[0]: (Polynomial.variable(first[0]) - one) * ratio + two}


def _with_binary_powers_reduced(problem: Problem) -> Problem:
    """Use b**k = b, but leave a square that helps to make a mixed quadratic convex."""
    binary = problem.binaries()

    def reduce(polynomial: Polynomial) -> Polynomial:
        if not any(power > 1 and v in binary for m in polynomial.terms for v, power in m):
            return polynomial
        nonlinear = [m for m in polynomial.terms if monomial_degree(m) > 1]
        if polynomial.degree() == 2 and not all(v in binary for m in nonlinear for v, _ in m):
            return polynomial
        return Polynomial.from_terms(
            (tuple((v, 1 if v in binary else power) for v, power in monomial), coefficient)
            for monomial, coefficient in polynomial.items()
        )

    return problem.mapped(reduce) if binary else problem


def _without_unused_definitions(problem: Problem) -> Problem:
    if not problem.definitions:
        return problem
    # A function stays for the sake of its domain.
    used = replace(problem, definitions=()).used_variables() | problem.calls().keys()
    for k in reversed(range(len(problem.definitions))):
        if problem.size + k in used:
            used |= problem.definitions[k].variables()
    kept = [*range(problem.size), *sorted(v for v in used if v >= problem.size)]
    if len(kept) == problem.size + len(problem.definitions):
        return problem
    numbers = {old: new for new, old in enumerate(kept)}
    definitions = tuple(problem.definitions[v - problem.size] for v in kept[problem.size :])
    return replace(problem, definitions=definitions).renumbered(numbers)


def objective_step(problem: Problem) -> float:
    """A number of which any two feasible objective values differ by a multiple; else 0.

    Decimal coefficients count as the decimals that they were written as.
    """
    whole = set(np.flatnonzero(problem.integer).tolist())
    for number, definition in problem.sums().items():
        if definition.variables() <= whole and all(c.is_integer() for _, c in definition.items()):
            whole.add(number)
    if not problem.objective.variables() <= whole:
        return 0.0
    coefficients = [c for monomial, c in problem.objective.items() if monomial]
    for scale in (1, 10, 100, 1000):
        if all(abs(c) < 1e12 and round(c * scale) / scale == c for c in coefficients):
            return math.gcd(*(round(c * scale) for c in coefficients)) / scale
    return 0.0
