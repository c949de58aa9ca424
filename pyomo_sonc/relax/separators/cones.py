"""Tangents to rows that are second-order cones: a sum of squares below a product.

    sum(weight * (u + shift)**2) + constant <= t * partner,

where t is a shifted variable and the partner is linear: norms, x**2 / t, x / (1 - x) and the like.
Where neither factor is negative, Cauchy-Schwarz and AM/GM give, for |g| <= 1 and any ratio > 0,

    2 * g . (the squared forms) <= ratio * t + partner / ratio.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import ROUNDING, TINY
from pyomo_sonc.algebra.near_miss import near_miss
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.rows import Rows, append_row
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator

_MOST_ENTRIES = 30_000  # the cones are gone through in Python, in every round
_NEARLY_ZERO = Fraction(1, 10_000)  # an expanded (x - a)**2 leaves a constant of either sign
_SHORTENED = 1.0 - 1e-12  # keeps |g| <= 1 through its rounding
_LEAST_SHARE = 0.01  # keeps a factor near 0 from giving a nearly vertical cut
_LARGEST = 1e50  # products of a few such numbers neither overflow nor underflow


@dataclass(frozen=True)
class Product:
    """(factor + shift) * (partner + partner_constant)."""

    factor: int
    shift: Fraction
    partner: dict[int, float]
    partner_constant: float

    def factors_at(self, point: list[float]) -> tuple[float, float]:
        partner = self.partner_constant + sum(a * point[j] for j, a in self.partner.items())
        return point[self.factor] + float(self.shift), partner


@dataclass(frozen=True)
class Cone:
    """A row that reads: the squares and the constant are at most the product."""

    squares: tuple[tuple[int, float, float], ...]
    """Each u, with its weight and shift."""
    constant: float
    product: Product
    nonlinear: tuple[tuple[int, float], ...]
    """The row's nonlinear columns, with the sizes of their coefficients."""


class Cones(Separator):
    """Tangents to the rows that are second-order cones."""

    name = "cones"

    def __init__(self, cones: list[Cone]) -> None:
        self._cones = cones

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Cones | None:
        cones = list(find_cones(lifted))
        return cls(cones) if cones else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_cones(self._cones, lower, upper, point, tolerance, rows)

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        self.separate(lower, upper, point, np.full(len(lower), -math.inf), rows)


def find_cones(lifted: LiftedProblem) -> Iterator[Cone]:
    entries = 0
    for constraint in lifted.flat.constraints:
        body = constraint.body
        if body.degree() != 2 or entries > _MOST_ENTRIES:
            continue
        if not all(m in lifted.columns.index for m in body.terms if m):
            continue
        for sign, side in ((1.0, constraint.upper), (-1.0, -constraint.lower)):
            if math.isfinite(side) and (
                cone := _as_cone(sign * body, side, near_miss(constraint), lifted)
            ):
                entries += len(body)
                yield cone


def _as_cone(body: Polynomial, side: float, margin: float, lifted: LiftedProblem) -> Cone | None:
    """The row `body <= side` as a cone, if it is one."""
    weights = {m[0][0]: c for m, c in body.items() if len(m) == 1 and m[0][1] == 2 and c > 0.0}
    rest = {m: -c for m, c in body.items() if m and (len(m) > 1 or m[0][0] not in weights)}
    product = _factored(rest)
    if product is None or not (weights or len(rest) > 1):
        return None
    if any(v in weights for m in rest for v, _ in m):
        return None
    slopes = {u: body.coefficient(((u, 1),)) for u in weights}
    completed = sum(Fraction(slopes[u]) ** 2 / (4 * Fraction(w)) for u, w in weights.items())
    constant = Fraction(body.coefficient(ONE)) - Fraction(side) - completed
    constant += product.shift * Fraction(product.partner_constant)
    if not (weights or constant) or constant < -_NEARLY_ZERO * completed:
        return None
    if max(constant, completed, abs(product.shift)) > _LARGEST:
        return None
    if constant > 0:  # a near miss is allowed for, but not at a tip, where it would cost its root
        constant = max(constant - Fraction(margin), constant / 2)
    return Cone(
        tuple((u, w, slopes[u] / (2 * w)) for u, w in weights.items()),
        math.nextafter(float(constant), -math.inf) if constant else 0.0,
        product,
        tuple((lifted.columns.index[m], abs(c)) for m, c in body.items() if monomial_degree(m) > 1),
    )


def _factored(terms: dict[Monomial, float]) -> Product | None:
    """The product that has exactly these terms, besides a constant."""
    quadratic = {m: c for m, c in terms.items() if monomial_degree(m) == 2}
    linear = {m[0][0]: c for m, c in terms.items() if monomial_degree(m) == 1}
    if not quadratic or not (common := set.intersection(*({v for v, _ in m} for m in quadratic))):
        return None
    factor = min(common)
    partner = {sum(v * power for v, power in m) - factor: c for m, c in quadratic.items()}
    constant = linear.pop(factor, 0.0)
    shifts = {Fraction(linear.get(j, 0.0)) / Fraction(a) for j, a in partner.items()}
    if len(shifts) > 1 or not linear.keys() <= partner.keys():
        return None
    return Product(factor, shifts.pop(), partner, constant)


def separate_cones(
    cones: list[Cone], lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
) -> None:
    at, allowed = point.tolist(), tolerance.tolist()
    for cone in cones:
        size = max(cone.constant, 0.0)
        size += sum(w * (at[u] + shift) * (at[u] + shift) for u, w, shift in cone.squares)
        factor, partner = cone.product.factors_at(at)
        negligible = max(a * allowed[j] for j, a in cone.nonlinear)
        if not (1.0 / _LARGEST < size < _LARGEST and size - factor * partner > negligible):
            continue
        sign, product = _sheet(cone, lower, upper), cone.product
        if sign * factor > 0.0 and factor * partner < -size:
            # The asymptote. Tangents would only chase the factor towards infinity.
            entries = {j: -sign * a for j, a in product.partner.items()}
            append_row(rows, entries, -math.inf, sign * product.partner_constant)
        elif sign and (face := _face(cone, sign, at)):
            append_row(rows, face[0], -math.inf, face[1])
        elif sign:
            ratio = _best_ratio(sign * factor, sign * partner, size)
            entries, side = _product_side(product, sign, ratio, lower, upper)
            slopes, offset = _norm_side(cone, size, at)
            entries = {j: value for j, value in (entries | slopes).items() if value}
            if all(abs(value) < _LARGEST for value in (side, offset, *entries.values())):
                append_row(rows, entries, -math.inf, _sum_up([side, offset]))


def _sheet(cone: Cone, lower: Floats, upper: Floats) -> float:
    """The sign that both factors have at every feasible point of the box; 0 if there is none."""
    product = cone.product
    low, high, zero = float(lower[product.factor]), float(upper[product.factor]), -product.shift
    if low < zero < high:
        return 0.0
    sign = 1.0 if low >= zero else -1.0
    if cone.constant > 0.0 or (cone.constant == 0.0 and zero not in (low, high)):
        return sign
    negated = {j: -sign * a for j, a in product.partner.items()}
    most = [a * float(upper[j] if a > 0.0 else lower[j]) for j, a in negated.items()]
    return sign if _sum_up([*most, -sign * product.partner_constant]) <= 0.0 else 0.0


def _face(cone: Cone, sign: float, at: list[float]) -> tuple[dict[int, float], float] | None:
    """On an axis of a round cone, the tangent slope * |u + shift| <= |t|, with no needless margin.

    An objective such as |u| - u is level along it, and would fall for ever along a shortened one.
    """
    product = cone.product
    is_round = product.partner.keys() == {product.factor} and not product.partner_constant
    active = [square for square in cone.squares if at[square[0]] != -square[2]]
    if not is_round or cone.constant > 0.0 or len(active) != 1:
        return None
    (u, weight, shift), own = active[0], product.partner[product.factor]
    if not (own > 0.0 and 1.0 / _LARGEST < weight / own < _LARGEST):
        return None
    slope = math.sqrt(weight / own)
    while Fraction(slope) ** 2 * Fraction(own) > weight:
        slope = math.nextafter(slope, 0.0)
    slope = math.copysign(slope, at[u] + shift)
    side = _sum_up([-slope * shift, math.sqrt(-cone.constant / own)])
    return {u: slope, product.factor: -sign}, side


def _best_ratio(factor: float, partner: float, size: float) -> float:
    """The deepest cut's, but moderate where a factor is near 0."""
    if factor > 0.0:
        partner = max(partner, _LEAST_SHARE * size / factor)
    if not partner > 0.0:
        return 1.0
    factor = max(factor, _LEAST_SHARE * size / partner, 1.0 / _LARGEST)
    return max(math.sqrt(partner / factor), 1.0 / _LARGEST)


def _product_side(
    product: Product, sign: float, ratio: float, lower: Floats, upper: Floats
) -> tuple[dict[int, float], float]:
    """The cut's right side, as negated coefficients and a constant, rounded to weaken it."""
    entries: dict[int, float] = defaultdict(float)
    constants = [sign * ratio * float(product.shift), sign * product.partner_constant / ratio]
    terms = [(product.factor, ratio), *((j, a / ratio) for j, a in product.partner.items())]
    for j, value in terms:
        error = 4.0 * ROUNDING * abs(value) + TINY
        entries[j] -= sign * value
        if lower[j] < 0.0 < upper[j]:
            constants.append(error * max(-lower[j], upper[j]))
        else:
            entries[j] -= error if lower[j] >= 0.0 else -error
    return entries, _sum_up(constants)


def _norm_side(cone: Cone, size: float, at: list[float]) -> tuple[dict[int, float], float]:
    """The cut's left side, as coefficients and a negated constant."""
    scale = 2.0 * _SHORTENED / math.sqrt(size)
    slopes = {u: scale * w * (at[u] + shift) for u, w, shift in cone.squares}
    own = -scale * cone.constant if cone.constant >= 0.0 else 2.0 * math.sqrt(-cone.constant)
    return slopes, _sum_up([own, *(-slopes[u] * shift for u, _, shift in cone.squares)])


def _sum_up(terms: list[float]) -> float:
    """At least the sum, even if each term has been rounded twice."""
    return sum(terms) + ROUNDING * (len(terms) + 1) * sum(map(abs, terms))
