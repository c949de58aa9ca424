"""Rows that the proof derives at its root, and that serve the LP better than the model's own."""

from __future__ import annotations

from collections import Counter
from decimal import Decimal

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.proof.checker.tree.program import EXACT, ExactProgram, Monomial
from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.prover.journal import (
    Combination,
    Journal,
    expansion,
    polynomial_of,
    text_of,
)

_LARGEST_FORM = 200  # variables; the checker then multiplies some millions of pairs of terms
_NEARLY_CONVEX = 1e-3  # rounded data leave a singular covariance matrix eigenvalues up to this
_FLAT = 1e-11  # a smaller eigenvalue or pivot, beside a diagonal of ones, is rounding


def substitute_objective(journal: Journal, region: NodeRanges, goal: int, places: list[int]) -> int:
    """Put rows in the place of the variables that they define. Returns the goal's new place.

    A row that is then of no more use is removed from `places`.
    """
    program = region.program
    uses = Counter(s for k in (goal, *places) for m in program.rows[k].body for s, _ in m)
    for place in list(places):
        row, body = program.rows[place], program.rows[goal].body
        if row.guard or all(sum(power for _, power in m) <= 1 for m in row.body):
            continue
        for monomial, c in row.body.items():
            symbol = monomial[0][0] if len(monomial) == 1 and monomial[0][1] == 1 else -1
            if monomial not in body or uses[symbol] != 2 or not _is_plain(program, symbol):
                continue
            sign = 1 if c * body[monomial] < 0 else -1
            is_free = not program.bounds[symbol][body[monomial] > 0].is_finite()
            if not (row.is_equation or (sign > 0 and is_free)):
                continue
            size = -c.adjusted()
            parts: Combination = [
                (c.copy_abs().scaleb(size, EXACT), ("row", goal, 1)),
                (body[monomial].copy_abs().scaleb(size, EXACT), ("row", place, sign)),
            ]
            if _kept(journal, region, parts, set(body) | set(row.body)):
                goal = len(program.rows) - 1
                if not any(end.is_finite() for end in program.bounds[symbol]):
                    places.remove(place)
            break
    return goal


def _is_plain(program: ExactProgram, symbol: int) -> bool:
    is_variable = symbol in program.bounds and symbol not in program.integers
    return is_variable and symbol not in program.followers


def _kept(
    journal: Journal, region: NodeRanges, parts: Combination, monomials: set[Monomial]
) -> bool:
    return journal.take(region, "keep", parts, [text_of(m) for m in sorted(monomials)])


def as_squares(
    journal: Journal, region: NodeRanges, place: int, sign: int, values: list[float]
) -> list[int]:
    """Write a row's convex quadratic forms as sums of squares of new symbols.

    Returns the places of the rows that define those, and last of the new row; or nothing. The
    symbols' `values` are extended.
    """
    program = region.program
    body = expansion(region, [(1, ("row", place, sign))]) or {}
    quadratic = {m: c for m, c in body.items() if sum(power for _, power in m) == 2}
    if not any(len(m) == 2 for m in quadratic):
        return []
    symbols = sorted({symbol for m in quadratic for symbol, _ in m})
    if len(symbols) > 10 * _LARGEST_FORM:
        return []
    spot = {symbol: k for k, symbol in enumerate(symbols)}
    form = np.zeros((len(symbols), len(symbols)))
    for monomial, c in quadratic.items():
        form[spot[monomial[0][0]], spot[monomial[-1][0]]] -= float(c) / 2
    form += form.T
    count, labels = connected_components(form != 0, directed=False)
    parts: Combination = [(1, ("row", place, sign))]
    kept, added, replaced = set(body), [], set()
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        own = [symbols[k] for k in members]
        factors = _factors(form[np.ix_(members, members)])
        for factor in factors:
            linear = {((s, 1),): c for s, c in zip(own, factor.tolist(), strict=True) if c}
            new = program.size
            if not journal.take(region, "define", polynomial_of(linear.items())):
                return []
            values.append(float(factor @ np.array([values[s] for s in own])))
            added.append(len(program.rows) - 1)
            # (L - s)(L + s) = L² - s²
            other = polynomial_of([*linear.items(), (((new, 1),), 1)])
            parts.append((1, ("multiple", added[-1], other)))
            kept.add(((new, 2),))
            replaced.update(own)
    if not added:
        return []
    kept -= {m for m in quadratic if m[0][0] in replaced}
    # What rounding leaves of a product with no bound is moved to the squares, which have room.
    for monomial, c in (expansion(region, parts) or {}).items():
        if len(monomial) == 1 and float(c) > _FLAT * abs(float(quadratic.get(monomial, 0))):
            kept.add(monomial)
        if len(monomial) == 2 and monomial not in kept and not _is_bounded(region, monomial):
            root = polynomial_of([(monomial[:1], 1), (monomial[1:], -1 if c > 0 else 1)])
            parts.append((EXACT.multiply(c.copy_abs(), Decimal("0.5")), ("square", root)))
    return [*added, len(program.rows) - 1] if _kept(journal, region, parts, kept) else []


def _is_bounded(region: NodeRanges, monomial: Monomial) -> bool:
    return all(end.is_finite() for symbol, _ in monomial for end in region.of(symbol))


def _factors(form: Floats) -> list[Floats]:
    """Linear forms whose squares sum to a hair less than it; none unless it is nearly convex."""
    diagonal = np.diag(form)
    if not (1 < len(form) <= _LARGEST_FORM and np.isfinite(form).all() and (diagonal > 0).all()):
        return []
    scale = np.sqrt(diagonal)
    rest = form / np.outer(scale, scale)
    least = np.linalg.eigvalsh(rest)[0]
    if least < -_NEARLY_CONVEX:
        return []
    if least < -_FLAT:  # the row then keeps a small concave part, in the variables' own squares
        rest -= np.eye(len(form)) * 1.1 * least
    rest -= np.eye(len(form)) * (_FLAT if least > 100 * _FLAT else 0.0)
    factors = []
    while (open_ := np.diag(rest) > _FLAT).any():
        pivot = np.argmax(np.where(open_, np.diag(rest) * diagonal, -1.0))
        factor = rest[pivot] / np.sqrt(rest[pivot, pivot])
        rest -= np.outer(factor, factor)
        rest[pivot], rest[:, pivot] = 0.0, 0.0
        factors.append(factor * scale)
    return factors
