"""Turn a solver's approximate multipliers and circuits into a bound that is true.

Adding t·|x^β| − Σ c_α |x^α| <= 0 for each circuit only lowers the Lagrangian. What is then left
of each monomial is bounded by its range, so the bound holds whatever the solver proposed. The
repair only makes it good: it fits the circuits to what the Lagrangian really has to give.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.sonc.circuits import Circuits, Covers
from pyomo_sonc.sonc.exact.rational import exact_weights
from pyomo_sonc.sonc.lagrangian import Lagrangian, cancelling_lagrangian
from pyomo_sonc.sonc.terms import CONSTANT, Terms, sums_by
from pyomo_sonc.support.deadline import Deadline

_EPSILON = sys.float_info.epsilon
# Left unspent, so that a proof also holds for the model's unrounded coefficients.
_RESERVE = 1e-12
_BALANCING_STEPS = 60  # each about halves a shortfall, which must fall to `_RESERVE`
_CANCELLING_ROUNDS = 4  # each gives up on more targets, and later ones seldom help
_LARGEST_TIGHT_DENOMINATOR = 1000  # the exact test raises both sides to this power


@dataclass(frozen=True, eq=False)
class Proof:
    """The objective is at least `value`. Circuit k pays for `paid[k]` times its target."""

    value: float
    multipliers: list[Fraction]
    circuits: Circuits
    paid: Floats


@dataclass(frozen=True, eq=False)
class _Budget:
    """What each column can give to covers; what each circuit owes, and its price if unpaid."""

    supply: Floats
    debt: Floats
    price: Floats


def repaired(circuits: Circuits, multipliers: Floats, deadline: Deadline) -> Proof | None:
    """The proof that the proposal leads to; None if its bound is not finite."""
    covers, terms = circuits.covers, circuits.covers.terms
    uncovered = np.ones(len(terms), dtype=bool)
    uncovered[covers.target[circuits.used]] = False
    for _ in range(_CANCELLING_ROUNDS):
        lagrangian = cancelling_lagrangian(terms, multipliers, uncovered, deadline)
        if lagrangian is None:
            return None
        with np.errstate(all="ignore"):
            fitted, paid = _fitted(circuits, _budget(circuits, lagrangian, uncovered), deadline)
            leftovers = _leftovers(fitted, paid, lagrangian)
            value = _sum_down(leftovers)
        if math.isfinite(value):
            return Proof(value, lagrangian.multipliers, fitted, paid)
        failed = ~np.isfinite(leftovers) & ~uncovered
        if not failed.any() or not len(multipliers) or deadline.expired():
            break
        uncovered |= failed
    return None


def range_proof(terms: Terms) -> Proof | None:
    """The proof with no circuit and no multiplier: each term at its worst."""
    if Lagrangian.of(terms, []).unbounded_terms(terms).any() and not terms.is_constrained:
        return None
    nothing = np.zeros(0)
    covers = Covers(terms, nothing.astype(np.int64), nothing.astype(np.int64))
    proof = repaired(Circuits(covers, nothing, nothing), np.zeros(len(terms.lower)), Deadline())
    if proof is not None and not terms.objective[1:].any():  # nothing was rounded
        return replace(proof, value=float(terms.objective[CONSTANT]))
    return proof


def _solvers_error(terms: Terms) -> float:
    """A greater shortfall, relatively, was meant to be paid for by a range.

    A signomial's covers are long, and each error in them is multiplied by a range of logarithms.
    """
    return 1e-4 if terms.is_polynomial else 5e-2


def _budget(circuits: Circuits, lagrangian: Lagrangian, uncovered: Bools) -> _Budget:
    covers, terms = circuits.covers, circuits.covers.terms
    if_above = np.where(terms.above > 0, lagrangian.low, np.inf)
    if_below = np.where(terms.below > 0, -lagrangian.high, np.inf)
    worth = np.minimum(if_above, if_below)
    price = np.where(if_above <= if_below, terms.above, terms.below)
    # A column may lend more than it has, if its own circuit or its range pays for that.
    lent = sums_by(covers.cover, circuits.coefficient, len(terms))
    borrows = (
        (lent - worth > 0.1 * _solvers_error(terms) * lent)
        & (lent > 0)
        & (~uncovered | np.isfinite(price))
    )
    debt = np.maximum(np.where(borrows, lent, 0.0) - worth, 0.0)
    debt = np.where(worth + debt > 0, debt * (1 + _RESERVE), debt)
    supply = np.maximum(worth + debt, 0.0)
    if len(covers) and covers.target[0] == CONSTANT:
        # All that its circuit can pay is a gain, so it is given a debt that is out of reach.
        debt[CONSTANT], price[CONSTANT] = 4 * np.exp(circuits.log_numbers(terms.box)[0]), 1.0
    return _Budget(supply, debt[covers.target], price[covers.target])


def _fitted(circuits: Circuits, budget: _Budget, deadline: Deadline) -> tuple[Circuits, Floats]:
    """Circuits within the budget, and what each pays."""
    covers = circuits.covers
    wanted = (budget.debt > 0)[covers.owner]
    circuits = circuits.keeping(wanted)
    tight = np.zeros(len(covers), dtype=bool)
    fitted, paid = _with_best_constants(_balanced(circuits, budget, tight), budget, tight)
    must_pay = np.isinf(budget.price) & circuits.used
    short = must_pay & (paid < budget.debt)
    # Circuits that share a column with a tight one may be tight too, so next try them all.
    for suspects in (short, must_pay) if short.any() else ():
        snapped, tight = _snapped(circuits, budget, suspects, deadline)
        if tight.any() and not deadline.expired():
            fitted, paid = _with_best_constants(_balanced(snapped, budget, tight), budget, tight)
            if not (must_pay & (paid < budget.debt)).any():
                break
    return fitted, paid


def _balanced(circuits: Circuits, budget: _Budget, tight: Bools) -> Circuits:
    """Share out each column, serving first the circuits that the constant cannot help."""
    covers, terms = circuits.covers, circuits.covers.terms
    is_constant = covers.cover == CONSTANT
    # With less weight than that on the constant, a shortfall costs too much to make up there.
    error = _solvers_error(terms)
    rigid = (covers.totals(circuits.weight * is_constant) < error) & circuits.used & ~tight
    goal = np.log(budget.debt) + 2 * _RESERVE
    shortfall = goal - circuits.log_numbers(terms.box)
    rigid &= np.isinf(budget.price) | (shortfall < error)
    first, fixed = rigid[covers.owner], tight[covers.owner] | is_constant
    users = np.bincount(covers.cover, minlength=len(terms))
    supply = budget.supply * (1 - _RESERVE - 4 * _EPSILON * users)
    supply = np.maximum(supply - sums_by(covers.cover, circuits.coefficient * fixed, len(terms)), 0)
    kept = 0.1 * sums_by(covers.cover, circuits.coefficient * (~first & ~fixed), len(terms))
    for _ in range(_BALANCING_STEPS):
        growth = np.exp(np.where(rigid & np.isfinite(shortfall), shortfall, 0.0))
        asked = circuits.coefficient * growth[covers.owner]
        early = sums_by(covers.cover, asked * (first & ~fixed), len(terms))
        late = sums_by(covers.cover, asked * (~first & ~fixed), len(terms))
        left = np.maximum(supply - early, np.minimum(kept, 0.1 * supply)) * (late > 0)
        shares = np.array([(supply - left) / early, left / late])
        # A column that stays away from 0 is worth something unspent.
        keeps = (terms.least > 0) | np.array([late > 0, np.zeros_like(late, dtype=bool)])
        shares = np.nan_to_num(np.where(keeps, np.minimum(shares, 1.0), shares), posinf=0.0)
        share = np.where(first, shares[0, covers.cover], shares[1, covers.cover])
        circuits = replace(circuits, coefficient=np.where(fixed, asked, asked * share))
        if not rigid.any():
            break
        shortfall = goal - circuits.log_numbers(terms.box)
        if not (np.isfinite(shortfall) & (shortfall > _RESERVE))[rigid].any():
            break
    return circuits


def _with_best_constants(
    circuits: Circuits, budget: _Budget, tight: Bools
) -> tuple[Circuits, Floats]:
    """Raise each constant until the debt is paid, or the target's range is the cheaper way."""
    covers = circuits.covers
    is_constant = covers.cover == CONSTANT
    weight = covers.totals(circuits.weight * is_constant)
    unit = replace(
        circuits, coefficient=np.where(is_constant, circuits.weight, circuits.coefficient)
    )
    base = unit.log_numbers(covers.terms.box)
    owed = np.log(budget.debt) + _RESERVE
    needed = (owed - base) / weight
    worthwhile = (base + np.log(budget.price)) / (1 - weight)
    level = np.where(weight > 0, np.clip(np.minimum(needed, worthwhile), -600.0, 700.0), 0.0)
    reached = base + weight * level - 4 * _EPSILON * np.abs(weight * level)
    paid = np.where(
        reached >= owed - _RESERVE / 2, budget.debt * (1 + _RESERVE / 4), np.exp(reached)
    )
    paid = np.where(tight, budget.debt, np.nan_to_num(paid * (weight < 1)))
    constants = circuits.weight * np.exp(level)[covers.owner]
    coefficient = np.where(is_constant, constants, circuits.coefficient)
    live = (paid > 0)[covers.owner]
    return replace(circuits, coefficient=coefficient).keeping(live), paid


def _snapped(
    circuits: Circuits, budget: _Budget, suspects: Bools, deadline: Deadline
) -> tuple[Circuits, Bools]:
    """Round circuits with no slack, such as x² − 2xy + y², and say which then hold exactly."""
    covers = circuits.covers
    users = sums_by(covers.cover, np.sign(circuits.weight), len(covers.terms))
    weight, coefficient = circuits.weight.copy(), circuits.coefficient.copy()
    tight = np.zeros(len(covers), dtype=bool)
    for circuit, pairs in circuits.members().items():
        if deadline.expired():
            break
        debt, columns = budget.debt[circuit], covers.cover[pairs]
        ratios = coefficient[pairs] / debt
        if not suspects[circuit] or CONSTANT in columns or not np.isfinite([debt, *ratios]).all():
            continue
        if (exact := _simple_weights(circuits, pairs)) is None:
            continue
        simple = np.array([float(_simple_near(ratio)) * debt for ratio in ratios])
        for rounded in (np.where(users[columns] == 1, budget.supply[columns], simple), simple):
            if _holds_exactly(exact, rounded, debt):
                weight[pairs], coefficient[pairs], tight[circuit] = exact, rounded, True
                break
    return replace(circuits, weight=weight, coefficient=coefficient), tight


def _simple_near(value: float) -> Fraction:
    for denominator in (10, 100, 1000, 10_000):
        simple = Fraction(value).limit_denominator(denominator)
        if abs(simple - value) <= 1e-3 * value:
            return simple
    return Fraction(value)


def _simple_weights(circuits: Circuits, pairs: list[int]) -> list[Fraction] | None:
    """The circuit's weights with r = 0, if they have a small common denominator."""
    covers, terms = circuits.covers, circuits.covers.terms
    target = terms.monomials[covers.target[covers.owner[pairs[0]]]]
    cover = [terms.monomials[column] for column in covers.cover[pairs]]
    weights = exact_weights(target, cover, circuits.weight[pairs].tolist(), None)
    if weights is None or math.lcm(*(w.denominator for w in weights)) > _LARGEST_TIGHT_DENOMINATOR:
        return None
    return weights


def _holds_exactly(weights: list[Fraction], coefficients: Floats, debt: float) -> bool:
    root = math.lcm(*(weight.denominator for weight in weights))
    parts = zip(coefficients.tolist(), weights, strict=True)
    return bool(np.isfinite(coefficients).all()) and Fraction(debt) ** root <= math.prod(
        (Fraction(c) / weight) ** int(weight * root) for c, weight in parts
    )


def _leftovers(circuits: Circuits, paid: Floats, lagrangian: Lagrangian) -> Floats:
    """The least value on the box of what the circuits leave of each term."""
    covers, terms = circuits.covers, circuits.covers.terms
    flows: list[list[float]] = [[] for _ in range(len(terms))]
    columns = np.concatenate([covers.target, covers.cover]).tolist()
    amounts = np.concatenate([paid, -circuits.coefficient]).tolist()
    for column, amount in zip(columns, amounts, strict=True):
        flows[column].append(amount)
    sides = ((lagrangian.low, terms.above), (-lagrangian.high, terms.below))
    return np.minimum(*(_least_on_side(terms, own, reach, flows) for own, reach in sides))


def _least_on_side(terms: Terms, own: Floats, reach: Floats, flows: list[list[float]]) -> Floats:
    # An exactly rounded sum has the right sign, which is what an infinite range asks of it.
    slope = np.array([_exact_sum([c, *flow]) for c, flow in zip(own.tolist(), flows, strict=True)])
    return np.where(reach > 0, slope * np.where(slope < 0, reach, terms.least), np.inf)


def _exact_sum(values: list[float]) -> float:
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.nan


def _sum_down(values: Floats) -> float:
    return _exact_sum(values.tolist()) - 4 * _EPSILON * float(np.abs(values).sum())
