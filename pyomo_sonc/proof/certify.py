"""Write a proof in rationals, and keep it only if the checker accepts it for the user's model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pyomo_sonc.presolve.defined_objective import DefinedObjective
from pyomo_sonc.proof.certificate import Certificate
from pyomo_sonc.proof.checker.check import proved_bound
from pyomo_sonc.proof.checker.claims import CertifiedCircuit, CoverTerm, RowProduct
from pyomo_sonc.proof.checker.model import ExactModel, Powers, Refusal, product, raised
from pyomo_sonc.proof.checker.reader import MAX_DIGITS, parse_certificate
from pyomo_sonc.proof.exact_terms import ExactTerms
from pyomo_sonc.sonc.exact.rational import Equation, corrected
from pyomo_sonc.sonc.lagrangian import Lagrangian
from pyomo_sonc.sonc.repair import Proof
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.posynomial import StandardForm

_AGREEMENT = 1e-6  # the conic program's own accuracy


@dataclass(frozen=True, eq=False)
class Evidence:
    """The steps from a problem to what was bounded, and the proof for that."""

    defined: DefinedObjective
    form: SignomialForm
    standard: StandardForm | None
    proof: Proof


def certify(method: str, model: ExactModel, evidence: Evidence) -> Certificate:
    """Raises Refusal if rounding on the way from the model cannot be repaired."""
    return _Writer(method, model, evidence).checked()


class _Writer:
    """Puts one proof into the model's own names and exact numbers."""

    def __init__(self, method: str, model: ExactModel, evidence: Evidence) -> None:
        self._method, self._model, self._standard = method, model, evidence.standard
        self._problem, self._proof = problem, proof = evidence.form.problem, evidence.proof
        self._terms = proof.circuits.covers.terms
        self._substitutions = tuple(
            (problem.names[step.variable], problem.constraints[step.row].name)
            for step in evidence.defined.substitutions
        )
        self._reduced = reduced = model.substituted(self._substitutions)
        self._exact = ExactTerms(model, evidence.form, self._terms.box)
        self._is_polynomial = evidence.form.sources is None and self._standard is None
        if not self._is_polynomial:
            self._exact.learn(reduced.objective)
            self._exact.learn(m for row in reduced.constraints.values() for m in row.body)

    def checked(self) -> Certificate:
        draft = self._draft()
        try:
            bound = proved_bound(self._model, draft)
        except Refusal:
            if not draft.multipliers:
                raise
            draft = replace(draft, multipliers=self._cancelling_multipliers(draft))
            bound = proved_bound(self._model, draft)
        loss = Fraction(self._proof.value) - (-bound if draft.maximize else bound)
        if loss > _AGREEMENT * max(1.0, abs(self._proof.value)):
            raise Refusal("it proves only a weaker bound there")
        weights = (term.weight for circuit in draft.circuits for term in circuit.cover)
        multipliers = (*draft.multipliers.values(), *(row.multiplier for row in draft.products))
        numbers = (bound, *multipliers, *weights)
        if max(max(abs(n.numerator), n.denominator) for n in numbers) >= 10**MAX_DIGITS:
            raise Refusal(f"it needs numbers of more than {MAX_DIGITS} digits")
        certificate = replace(draft, bound=bound)
        parse_certificate(certificate.to_json().encode())  # the reader has limits of its own
        return certificate

    def _draft(self) -> Certificate:
        # A proof that ignores the constraints has no multipliers at all.
        rows = () if self._standard else self._problem.constraints
        multipliers = zip(rows, self._proof.multipliers, strict=False)
        products = tuple(self._products())
        return Certificate(
            method=self._method,
            maximize=self._model.maximize,
            bound=Fraction(0),
            substitutions=self._substitutions,
            box=self._exact.ranges(),
            multipliers={constraint.name: value for constraint, value in multipliers if value},
            circuits=tuple(self._circuits()),
            products=products,
            version=1 if self._is_polynomial else 2,
        )

    def _products(self) -> Iterator[RowProduct]:
        standard, exact = self._standard, self._exact
        if standard is None:
            return
        top = exact.powers(standard.maximised)
        factors = [product(top, raised(exact.powers(side.negative), -1)) for side in standard.sides]
        for side, factor, value in zip(
            standard.sides, factors, self._proof.multipliers, strict=True
        ):
            if value:
                name = self._problem.constraints[side.row].name
                exact.learn(product(m, factor) for m in ((), *self._reduced.constraint(name).body))
                yield RowProduct(name, value * int(side.sign), factor)

    def _circuits(self) -> Iterator[CertifiedCircuit]:
        circuits, monomials, exact = self._proof.circuits, self._terms.monomials, self._exact
        for circuit, pairs in circuits.members().items():
            target = exact.powers(monomials[circuits.covers.target[circuit]])
            cover = [exact.powers(monomials[column]) for column in circuits.covers.cover[pairs]]
            weights = exact.weights(target, cover, circuits.weight[pairs].tolist())
            if weights is None:
                raise Refusal("a circuit's weights have no exact counterpart")
            coefficients = map(Fraction, circuits.coefficient[pairs].tolist())
            parts = tuple(map(CoverTerm, cover, coefficients, weights))
            yield CertifiedCircuit(target, Fraction(self._proof.paid[circuit]), parts)

    def _cancelling_multipliers(self, draft: Certificate) -> dict[str, Fraction]:
        """Multipliers that cancel in the exact model the terms they cancel in the rounded one."""
        terms, model = self._terms, self._reduced
        rounded = Lagrangian.of(terms, self._proof.multipliers)
        cancelled = (rounded.low == 0) & (rounded.high == 0) & np.isinf(terms.above + terms.below)
        rows: dict[Powers, dict[int, Fraction]] = {
            self._exact.powers(terms.monomials[column]): {} for column in np.flatnonzero(cancelled)
        }
        for unknown, name in enumerate(draft.multipliers):
            for powers, coefficient in model.constraint(name).body.items():
                rows.get(powers, {})[unknown] = coefficient
        equations: list[Equation] = [
            (row, model.objective.get(powers, Fraction(0))) for powers, row in rows.items()
        ]
        values = list(draft.multipliers.values())
        exact = corrected(values, equations, lambda unknown: float(abs(values[unknown])))
        return dict(zip(draft.multipliers, exact or values, strict=True))
