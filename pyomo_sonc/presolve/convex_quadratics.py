"""Write convex quadratic forms as sums of squares, whose tangents then lose nothing."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.partition import connected_groups
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.algebra.unrounded import as_written
from pyomo_sonc.presolve.indicators import Indicators

_MOST_VARIABLES = 400  # the factors are dense, and more would swamp the LP
_MOST_IN_FRACTIONS = 40  # elimination in rational numbers then takes a tenth of a second
_DIAGONAL_SHARE = 0.9  # of what could be taken, so that the rest stays well conditioned
_NEARLY = 1e-2  # an eigenvalue this far below 0 may come of data rounded to a few digits
_FEWEST_TO_SHIFT = 8  # branching closes a smaller block as it is
_LARGEST = 1e100  # products and ratios of entries must neither overflow nor underflow


def with_convex_forms_as_squares(problem: Problem) -> Problem:
    definitions = list(problem.definitions)
    binary = problem.binaries()
    has_tighter_square = {
        *np.flatnonzero(problem.integer).tolist(),
        *Indicators(problem).of_variables(),
    }
    has_range = set(np.flatnonzero(np.isfinite(problem.box.upper - problem.box.lower)).tolist())

    def rewrite(polynomial: Polynomial, sign: float) -> Polynomial:
        terms = dict(polynomial.terms)
        for variables, block in _quadratic_blocks(polynomial):
            if len(variables) > _MOST_VARIABLES or binary.issuperset(variables):
                continue
            keep_diagonal = not has_tighter_square.isdisjoint(variables)
            matrix = sign * _matrix(variables, block)
            squares = _as_squares(matrix, keep_diagonal)
            if squares is None:
                continue
            for monomial in block:
                del terms[monomial]
            slopes = np.array([terms.get(((v, 1),), 0.0) for v in variables])
            is_level = len(squares) < len(variables) and not has_range.issuperset(variables)
            moved = _slopes_of_forms(matrix, slopes, squares) if is_level else None
            for v in () if moved is None else variables:
                terms.pop(((v, 1),), None)
            for k, (weight, row) in enumerate(squares):
                form = Polynomial({((v, 1),): a for v, a in zip(variables, row, strict=True)})
                if len(form) > 1:
                    definitions.append(form)
                base = (
                    min(form.variables()) if len(form) == 1 else problem.size + len(definitions) - 1
                )
                terms[(base, 2),] = terms.get(((base, 2),), 0.0) + sign * weight
                if moved is not None:
                    terms[(base, 1),] = moved[k]
        return Polynomial(terms)

    def rewritten(constraint: Constraint) -> Constraint:
        sign = _convex_side(constraint)
        return replace(constraint, body=rewrite(constraint.body, sign)) if sign else constraint

    objective = rewrite(problem.objective, 1.0)
    constraints = tuple(map(rewritten, (*problem.constraints, *_squared_roots(problem))))
    return replace(
        problem, objective=objective, constraints=constraints, definitions=tuple(definitions)
    )


def _squared_roots(problem: Problem) -> Iterator[Constraint]:
    """The root of a quadratic may be a norm or a geometric mean, and its square is then a cone."""
    sums = problem.sums()
    for number, call in problem.calls().items():
        is_root = call.function == "power" and call.parameter == 0.5
        if is_root and call.argument in sums and sums[call.argument].degree() == 2:
            inner = sums[call.argument]
            if not _is_smooth_norm(inner):
                yield Constraint(inner - Polynomial.variable(number) ** 2, 0.0, 0.0)


def _is_smooth_norm(inner: Polynomial) -> bool:
    """Squares and a constant, all positive. Their root gets its tangents without a cone."""
    are_squares = all(c > 0.0 and all(power == 2 for _, power in m) for m, c in inner.items())
    return are_squares and ONE in inner.terms


def _convex_side(constraint: Constraint) -> float:
    """The sign under which a convex form would help. Of equalities, only t**2 = form has one."""
    if math.isfinite(constraint.lower) != math.isfinite(constraint.upper):
        return 1.0 if math.isfinite(constraint.upper) else -1.0
    if constraint.lower != constraint.upper or constraint.body.degree() != 2:
        return 0.0
    terms = constraint.body.terms
    coupled = {v for m in terms if len(m) == 2 for v, _ in m}
    lone = [c for m, c in terms.items() if monomial_degree(m) == 2 and m[0][0] not in coupled]
    return -math.copysign(1.0, lone[0]) if len(lone) == 1 else 0.0


def _quadratic_blocks(polynomial: Polynomial) -> list[tuple[list[int], dict[Monomial, float]]]:
    """The terms of degree 2, in groups of two or more variables that share no variable."""
    quadratic = {m: c for m, c in polynomial.items() if monomial_degree(m) == 2}
    groups = connected_groups((v for v, _ in m) for m in quadratic)
    leader = {v: group[0] for group in groups for v in group}
    blocks: dict[int, dict[Monomial, float]] = defaultdict(dict)
    for monomial, coefficient in quadratic.items():
        blocks[leader[monomial[0][0]]][monomial] = coefficient
    return [(group, blocks[group[0]]) for group in groups if len(group) > 1]


def _matrix(variables: list[int], block: dict[Monomial, float]) -> Floats:
    place = {v: k for k, v in enumerate(variables)}
    matrix = np.zeros((len(variables), len(variables)))
    for monomial, coefficient in block.items():
        matrix[place[monomial[0][0]], place[monomial[-1][0]]] = coefficient / 2
    return matrix + matrix.T


def _slopes_of_forms(
    matrix: Floats, slopes: Floats, squares: list[tuple[float, Floats]]
) -> list[float] | None:
    """The linear terms as multiples of the squared forms, if they are so exactly.

    Left as they are, they would not cancel the rounded forms where a singular matrix is level.
    """
    if not slopes.any() or len(slopes) > _MOST_IN_FRACTIONS or not np.isfinite(slopes).all():
        return None
    # Doubled, the entries beside the diagonal are the model's own coefficients again.
    rows = [[as_written(2 * a) for a in row] for row in np.vstack((matrix, slopes / 2)).tolist()]
    for k, own in enumerate(rows[:-1]):
        own[k] = 2 * as_written(float(matrix[k, k]))
    rank = 0
    for k in range(len(slopes)):
        if (own := rows[k])[k]:
            rank += 1
            for i in range(k + 1, len(rows)):
                factor = rows[i][k] / own[k]
                rows[i] = [a - factor * b for a, b in zip(rows[i], own, strict=True)]
        elif any(own):
            return None
    if rank != len(squares) or any(rows[-1]):
        return None
    forms, moved = np.array([row for _, row in squares]), []
    for k, row in enumerate(forms):
        pivot = np.flatnonzero((row == 1.0) & ~forms[k + 1 :].any(axis=0))[0]
        moved.append(float(slopes[pivot]))
        slopes = slopes - moved[-1] * row
    return moved


def _as_squares(matrix: Floats, keep_diagonal: bool) -> list[tuple[float, Floats]] | None:
    """Weights and linear forms from a pivoted LDL factorisation; None unless semidefinite.

    Squares of integer or switched variables have a tighter hull: `keep_diagonal` takes them first.
    A large matrix that is nearly semidefinite, as rounded covariances are, gives small negative
    weights to those squares.
    """
    diagonal, size = matrix.diagonal().copy(), len(matrix)
    if diagonal.min() < 1.0 / _LARGEST or np.abs(matrix).max() > _LARGEST:
        return None
    unit = np.sqrt(np.outer(diagonal, diagonal))
    squares: list[tuple[float, Floats]] = []
    least = np.linalg.eigvalsh(matrix / unit)[0]
    is_nearly_convex = -_NEARLY < least < -size * ROUNDING and size >= _FEWEST_TO_SHIFT
    if is_nearly_convex or (keep_diagonal and least > 1e-3):
        taken = (1.01 * least - 1e-9 if is_nearly_convex else _DIAGONAL_SHARE * least) * diagonal
        squares += zip(taken.tolist(), np.identity(size), strict=True)
        matrix = matrix - np.diag(taken)
    for _ in range(size):
        pivot = int(np.argmax(matrix.diagonal() / diagonal))
        weight = float(matrix[pivot, pivot])
        if weight <= size * ROUNDING * diagonal[pivot]:
            break
        row = matrix[pivot] / weight
        squares.append((weight, row))
        matrix = matrix - weight * np.outer(row, row)
        matrix[pivot, :] = matrix[:, pivot] = 0.0
    return squares if np.all(np.abs(matrix) <= size * ROUNDING * unit) else None
