"""What the solvers of the conic program without constraints have in common."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.sonc.circuits import Covers
from pyomo_sonc.sonc.cone_solver import ConeStatus
from pyomo_sonc.sonc.conic.proposal import Proposal
from pyomo_sonc.sonc.scaling import Scaling
from pyomo_sonc.sonc.terms import CONSTANT, log_magnitudes, sums_by

_LARGEST_LOG = 300.0  # the product of two such values is still a float


class Unconstrained:
    """Each monomial either gives to covers, or lowers the objective as far as they let it.

    A pair's flow is how much of its target's worth it pays for.
    """

    def __init__(self, covers: Covers) -> None:
        terms = covers.terms
        self.covers = covers
        self.first_pairs = np.flatnonzero(np.diff(covers.owner, prepend=-1))
        self.low, self.high = (ends[covers.slot_variable] for ends in log_magnitudes(terms.box))
        self.size = np.abs(terms.objective)
        self.log_reach = np.log(np.where(terms.objective < 0, terms.above, terms.below))
        self._gives = terms.objective * terms.sign > 0
        self._gives[CONSTANT] = False

    def balancing_values(self, flows: Floats) -> Floats:
        """The logarithm of the value at which each monomial's coefficient is just spent."""
        terms = self.covers.terms
        spent = sums_by(self.covers.cover, flows, len(terms)) / self.size
        logs = np.clip(np.log(np.maximum(spent, terms.least)), -_LARGEST_LOG, _LARGEST_LOG)
        return np.where(self._gives, logs, 0.0)

    def log_limits(self, log_y: Floats, z: Floats) -> Floats:
        """What each pair allows its target's log w to be."""
        return log_y[self.covers.cover] + self.covers.steps @ z

    def proposal(
        self, claim: ConeStatus, log_y: Floats, z: Floats, weight: Floats, flows: Floats
    ) -> Proposal:
        """Its objective is the value of a feasible primal point."""
        covers, terms = self.covers, self.covers.terms
        logs = np.where(self._gives, log_y, self.log_reach)
        limits = np.minimum.reduceat(self.log_limits(log_y, z), self.first_pairs)
        logs[covers.target] = np.minimum(logs[covers.target], limits)
        values = np.where(self._gives, self.size, -self.size) * np.exp(logs)
        values[CONSTANT], logs[CONSTANT] = terms.objective[CONSTANT], 0.0
        return Proposal(
            claim,
            objective=float(values.sum()),
            multipliers=np.zeros(len(terms.lower)),
            multiplier_sizes=np.zeros(len(terms.lower)),
            weight=weight,
            coefficient=flows / np.exp(self.balancing_values(flows)[covers.cover]),
            scaling=Scaling(np.zeros(len(terms.box.lower)), logs),
            magnitudes=np.ones(len(terms)),
            log_points=z,
        )
