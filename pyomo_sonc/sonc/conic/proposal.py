"""An approximate solution of the conic program, which proves nothing until it is repaired."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.sonc.candidates import Pairs
from pyomo_sonc.sonc.circuits import Covers
from pyomo_sonc.sonc.cone_solver import ConeStatus
from pyomo_sonc.sonc.scaling import Scaling
from pyomo_sonc.sonc.terms import CONSTANT, sums_by

_NEGLIGIBLE = 1e-12  # below the solver's accuracy


@dataclass(frozen=True, eq=False)
class Proposal:
    """Duals are in the model's units, and primal values in those of `scaling`."""

    claim: ConeStatus
    objective: float
    multipliers: Floats
    multiplier_sizes: Floats
    weight: Floats
    coefficient: Floats
    scaling: Scaling
    magnitudes: Floats
    log_points: Floats

    def log_point(self, covers: Covers) -> Floats:
        """The constant's own point, which suits all terms; else the mean of the targets' points."""
        weight = np.where(covers.target[covers.slot_owner] == CONSTANT, 1.0, _NEGLIGIBLE)
        weight *= np.isfinite(self.log_points)
        count = len(self.scaling.variables)
        total = sums_by(covers.slot_variable, weight * np.nan_to_num(self.log_points), count)
        return self.scaling.variables + total / sums_by(covers.slot_variable, weight, count)

    def violations(self, covers: Covers, pairs: Pairs) -> Floats:
        """By how much each pair's cone is broken, whether it is among the `covers` or not."""
        exponents, excess = covers.terms.exponents, self.scaling.excess(covers.terms)
        places = (covers.target[covers.slot_owner], covers.slot_variable)
        points = sparse.csr_array((self.log_points, places), shape=exponents.shape)
        own = exponents.multiply(points).sum(axis=1)
        other = exponents[pairs.cover].multiply(points[pairs.target]).sum(axis=1)
        w, y = self.magnitudes[pairs.target], self.magnitudes[pairs.cover]
        room = own[pairs.target] - other - excess[pairs.target] + excess[pairs.cover]
        return np.nan_to_num(w * (np.log(w / y) - room))
