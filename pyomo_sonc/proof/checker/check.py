"""The bound that a certificate proves for a model.

At a feasible point the objective is at least the Lagrangian. Each circuit says that
t·|x^β| − Σ c_α |x^α| <= 0 on the box, so adding it only lowers the Lagrangian. What is left is a
sum of terms p·x^m + q·|x^m|, and each is at least its least value over the range of x^m.
"""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction

from pyomo_sonc.proof.checker.box import checked_box, never_zero
from pyomo_sonc.proof.checker.claims import CertifiedCircuit, Claims, RowProduct
from pyomo_sonc.proof.checker.intervals import DOWN, ZERO, Interval, Ranges
from pyomo_sonc.proof.checker.model import (
    ExactModel,
    ExactPolynomial,
    Powers,
    Refusal,
    add_multiple,
    bit_length,
    bounded,
    powers_text,
    product,
)

# A power of this size takes about 10 ms, and all of a certificate's together a few seconds.
_TIE_BITS = 500_000
_ALL_TIES_BITS = 100_000_000


def proved_bound(model: ExactModel, certificate: Claims) -> Fraction:
    """In the model's own sense. Raises Refusal if no finite bound is proved."""
    if model.maximize != certificate.maximize:
        senses = ("minimises", "maximises")
        raise Refusal(
            f"the model {senses[model.maximize]}, but the certificate is for one that "
            f"{senses[certificate.maximize]}"
        )
    _check_names(model, certificate)
    model = model.substituted(certificate.substitutions)
    ranges = Ranges(checked_box(model, certificate.box), model.exponentials)
    inverted = {name for powers in _monomials(certificate) for name, power in powers if power < 0}
    if inverted and (unsure := inverted - never_zero(model, ranges)):
        raise Refusal(f"the certificate divides by {min(unsure)!r}, which the model allows to be 0")
    lagrangian = _lagrangian(model, certificate, ranges)
    magnitudes: ExactPolynomial = {}
    checker = _CircuitChecker(ranges)
    for number, circuit in enumerate(certificate.circuits, 1):
        if flaw := checker.flaw(circuit):
            raise Refusal(f"circuit {number}, for {powers_text(circuit.target)}, {flaw}")
        add_multiple(magnitudes, 1, {circuit.target: circuit.coefficient})
        for term in circuit.cover:
            add_multiple(magnitudes, -1, {term.monomial: term.coefficient})
    bound = _least_value(model, lagrangian, magnitudes, ranges)
    return -bound if model.maximize else bound


def _monomials(certificate: Claims) -> list[Powers]:
    covers = (term.monomial for circuit in certificate.circuits for term in circuit.cover)
    targets = (circuit.target for circuit in certificate.circuits)
    return [*targets, *covers, *(row.factor for row in certificate.products)]


def _check_names(model: ExactModel, certificate: Claims) -> None:
    for name in (*certificate.multipliers, *(name for _, name in certificate.substitutions)):
        model.constraint(name)
    factors = [name for powers in _monomials(certificate) for name, _ in powers]
    for name in (*certificate.box, *(name for name in factors if name not in model.exponentials)):
        if name not in model.bounds:
            raise Refusal(f"the model has no unfixed variable {name[:200]!r} in use")


def _lagrangian(model: ExactModel, certificate: Claims, ranges: Ranges) -> ExactPolynomial:
    lagrangian = dict(model.objective)
    plain = (RowProduct(name, value, ()) for name, value in certificate.multipliers.items())
    for row in (*plain, *certificate.products):
        name, multiplier = row.constraint, row.multiplier
        constraint = model.constraint(name)
        side = constraint.sides[multiplier < 0]
        if multiplier and side is None:
            missing = "upper" if multiplier < 0 else "lower"
            raise Refusal(f"constraint {name!r} has no {missing} side for its multiplier")
        if not ranges.is_nonnegative(row.factor):
            raise Refusal(f"the factor {powers_text(row.factor)} of {name!r} may be negative")
        body = {product(powers, row.factor): c for powers, c in constraint.body.items()}
        add_multiple(lagrangian, -multiplier, body)
        add_multiple(lagrangian, multiplier, {row.factor: side or Fraction(0)})
    return lagrangian


def _least_value(
    model: ExactModel, signed: ExactPolynomial, magnitudes: ExactPolynomial, ranges: Ranges
) -> Fraction:
    rational: ExactPolynomial = {}
    irrational: dict[Powers, Interval] = defaultdict(lambda: Interval(ZERO, ZERO))
    for powers, coefficient in signed.items():
        varying, constant = model.split(powers)
        if constant:
            part = Interval.around(coefficient).times(ranges(constant))
            irrational[varying] = irrational[varying].plus(part)
        else:
            rational[powers] = coefficient
    total = irrational[()].low
    for powers in dict.fromkeys([*rational, *magnitudes, *irrational]):
        if powers:
            p, q, rest = rational.get(powers, 0), magnitudes.get(powers, 0), irrational[powers]
            values = ranges(powers)
            slopes = Interval.around(q + p).plus(rest), Interval.around(q - p).plus(rest.negated())
            least = min(
                slope.times(Interval(max(side.low, ZERO), side.high)).low
                for slope, side in zip(slopes, (values, values.negated()), strict=True)
                if side.high >= ZERO
            )
            total = DOWN.add(total, least)
        if not total.is_finite():
            raise Refusal(f"nothing bounds what is left of the term {powers_text(powers)}")
    return Fraction(total) + rational.get((), 0) + magnitudes.get((), 0)


class _CircuitChecker:
    """Checks t <= ∏ (c_α / λ_α)^λ_α / max |x|^r, where r = β − Σ λ_α α."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._tie_bits_left = _ALL_TIES_BITS

    def flaw(self, circuit: CertifiedCircuit) -> str | None:
        cover = circuit.cover
        if circuit.coefficient <= 0 or any(t.weight <= 0 or t.coefficient <= 0 for t in cover):
            return "has a weight or a coefficient that is not positive"
        total = Fraction(0)
        for term in cover:
            total = bounded(total + term.weight)
        if total != 1:
            return "has weights that do not sum to 1"
        residual = _residual(circuit)
        room = _log(circuit.coefficient).negated()
        for term in cover:
            room = room.plus(
                Interval.around(term.weight).times(_log(term.coefficient / term.weight))
            )
        for name, power in residual:
            room = room.plus(Interval.around(-power).times(self._ranges.log(name)))
            if not room.low.is_finite():
                return f"needs a bound on {name!r} that the box lacks"
        if room.low >= ZERO or (room.high >= ZERO and not residual and self._holds_tied(circuit)):
            return None
        return "does not hold: its coefficient passes its circuit number"

    def _holds_tied(self, circuit: CertifiedCircuit) -> bool:
        """Raise both sides to the weights' common denominator, where that is affordable."""
        root = 1
        for term in circuit.cover:
            root = min(math.lcm(root, term.weight.denominator), _TIE_BITS)
        ratios = [(term.coefficient / term.weight, term.weight) for term in circuit.cover]
        bits = root * max(map(bit_length, [circuit.coefficient, *(ratio for ratio, _ in ratios)]))
        self._tie_bits_left -= bits * len(ratios)
        if bits > _TIE_BITS or self._tie_bits_left < 0:
            return False
        above = math.prod(ratio.numerator ** int(weight * root) for ratio, weight in ratios)
        below = math.prod(ratio.denominator ** int(weight * root) for ratio, weight in ratios)
        target = circuit.coefficient**root
        return target.numerator * below <= above * target.denominator


def _residual(circuit: CertifiedCircuit) -> list[tuple[str, Fraction]]:
    residual: dict[str, Fraction] = defaultdict(Fraction)
    parts: list[tuple[Powers, Fraction]] = [(circuit.target, Fraction(1))]
    for powers, weight in parts + [(term.monomial, -term.weight) for term in circuit.cover]:
        for name, power in powers:
            residual[name] = bounded(residual[name] + weight * power)
    return [(name, power) for name, power in residual.items() if power]


def _log(value: Fraction) -> Interval:
    return Interval.around(value).log()
