"""Write a proof in rationals, and keep it only if the checker accepts it for the user's model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import CertificateError
from pyomo_sonc.presolve.defined_objective import DefinedObjective
from pyomo_sonc.proof.certificate import Certificate, CertifiedCircuit, CoverTerm
from pyomo_sonc.proof.checker.check import proved_bound
from pyomo_sonc.proof.checker.model import ExactModel, Powers
from pyomo_sonc.proof.checker.reader import MAX_DIGITS, parse_certificate
from pyomo_sonc.sonc.exact.rational import Equation, corrected, exact_weights
from pyomo_sonc.sonc.lagrangian import Lagrangian
from pyomo_sonc.sonc.repair import Proof

_AGREEMENT = 1e-6


def certify(method: str, model: ExactModel, defined: DefinedObjective, proof: Proof) -> Certificate:
    """Raises CertificateError if rounding on the way from the model cannot be repaired."""
    problem = defined.problem
    steps = tuple(
        (problem.names[step.variable], problem.constraints[step.row].name)
        for step in defined.substitutions
    )
    return _Writer(method, model, problem, steps, proof).checked()


@dataclass(frozen=True, eq=False)
class _Writer:
    method: str
    model: ExactModel
    problem: Problem
    substitutions: tuple[tuple[str, str], ...]
    proof: Proof

    def checked(self) -> Certificate:
        draft = self._draft()
        try:
            bound = proved_bound(self.model, draft)
        except CertificateError:
            draft = replace(draft, multipliers=self._cancelling_multipliers(draft))
            bound = proved_bound(self.model, draft)
        claimed = Fraction(self.proof.value)
        loss = claimed - (-bound if draft.maximize else bound)
        if loss > _AGREEMENT * max(1.0, abs(self.proof.value)):
            raise CertificateError("it proves only a weaker bound there")
        weights = (term.weight for circuit in draft.circuits for term in circuit.cover)
        numbers = (bound, *draft.multipliers.values(), *weights)
        if max(max(abs(n.numerator), n.denominator) for n in numbers) >= 10**MAX_DIGITS:
            raise CertificateError(f"it needs numbers of more than {MAX_DIGITS} digits")
        return parse_certificate(replace(draft, bound=bound).to_json().encode())

    def _draft(self) -> Certificate:
        problem, box = self.problem, self.proof.circuits.covers.terms.box
        in_use = sorted({v for polynomial in problem.polynomials() for v in polynomial.variables()})
        # A proof that ignores the constraints has no multipliers at all.
        multipliers = zip(problem.constraints, self.proof.multipliers, strict=False)
        return Certificate(
            method=self.method,
            maximize=self.model.maximize,
            bound=Fraction(0),
            substitutions=self.substitutions,
            box={
                problem.names[v]: (_side(box.lower[v]), _side(box.upper[v]))
                for v in in_use
                if problem.names[v] in self.model.bounds
            },
            multipliers={constraint.name: value for constraint, value in multipliers if value},
            circuits=tuple(self._circuits()),
        )

    def _circuits(self) -> Iterator[CertifiedCircuit]:
        circuits = self.proof.circuits
        terms = circuits.covers.terms
        for circuit, pairs in circuits.members().items():
            target = terms.monomials[circuits.covers.target[circuit]]
            cover = [terms.monomials[column] for column in circuits.covers.cover[pairs]]
            weights = exact_weights(target, cover, circuits.weight[pairs].tolist(), terms.box)
            if weights is None:
                raise CertificateError("a circuit's weights have no exact counterpart")
            coefficients = map(Fraction, circuits.coefficient[pairs].tolist())
            parts = map(CoverTerm, map(self._powers, cover), coefficients, weights)
            paid = Fraction(self.proof.paid[circuit])
            yield CertifiedCircuit(self._powers(target), paid, tuple(parts))

    def _cancelling_multipliers(self, draft: Certificate) -> dict[str, Fraction]:
        """Multipliers that cancel in the exact model the terms they cancel in the rounded one."""
        terms = self.proof.circuits.covers.terms
        rounded = Lagrangian.of(terms, self.proof.multipliers)
        cancelled = (rounded.low == 0) & (rounded.high == 0) & np.isinf(terms.above + terms.below)
        rows: dict[Powers, dict[int, Fraction]] = {
            self._powers(terms.monomials[column]): {} for column in np.flatnonzero(cancelled)
        }
        model = self.model.substituted(draft.substitutions)
        for unknown, name in enumerate(draft.multipliers):
            for powers, coefficient in model.constraint(name).body.items():
                rows.get(powers, {})[unknown] = coefficient
        equations: list[Equation] = [
            (row, model.objective.get(powers, Fraction(0))) for powers, row in rows.items()
        ]
        values = list(draft.multipliers.values())
        exact = corrected(values, equations, lambda unknown: float(abs(values[unknown])))
        return dict(zip(draft.multipliers, exact or values, strict=True))

    def _powers(self, monomial: Monomial) -> Powers:
        return tuple(sorted((self.problem.names[v], power) for v, power in monomial))


def _side(bound: float) -> Fraction | None:
    return Fraction(bound) if math.isfinite(bound) else None
