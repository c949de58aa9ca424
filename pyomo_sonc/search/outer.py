"""The lifted linear relaxation, for a master problem that someone else solves."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.relax.export import exported_cut, exported_row
from pyomo_sonc.relax.highs import HighsBackend
from pyomo_sonc.relax.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.relax.separators import append_all_facets
from pyomo_sonc.search.bounding import Bounded, Bounder
from pyomo_sonc.search.presolve import with_integer_bounds
from pyomo_sonc.search.root import first_bound
from pyomo_sonc.search.warm_up import ensure_compiled


class OuterApproximation:
    """Rows that are linear if each monomial is read as a column of its own.

    They hold at every feasible point of the problem. Monomials are in the problem's variables
    and definitions, so problems that share those can share columns.
    """

    def __init__(self, problem: Problem, circuits: bool, deadline: Deadline) -> None:
        ensure_compiled(deadline)
        problem = with_integer_bounds(problem)
        self._lifted = lifted = LiftedProblem(problem)
        self._bounder = Bounder(Relaxation(lifted, HighsBackend()), circuits)
        self._box = box = Bounded(-math.inf, *lifted.ranges(problem.box.lower, problem.box.upper))
        with np.errstate(all="ignore"):
            if problem.box.is_empty():
                box.bound = math.inf
            else:
                first_bound(self._bounder, box, math.inf, deadline)
        self.bound = box.bound
        """A dual bound; +inf if the problem is proved infeasible, and nothing else applies."""
        append_all_facets(lifted, box.lower, box.upper)
        self.first_rows = [
            exported_row(lifted, row) for row in lifted.model_rows
        ] + self._take_cuts()
        """The constraints, the definitions, the envelopes and the cuts that gave `bound`."""

    def ranges(self) -> dict[Monomial, tuple[float, float]]:
        ranges = zip(self._box.lower.tolist(), self._box.upper.tolist(), strict=True)
        return dict(zip(self._lifted.columns.monomials, ranges, strict=True))

    def separate(self, values: Mapping[Monomial, float]) -> list[Constraint]:
        """The cuts that these column values violate."""
        box = self._box
        point = np.array([values.get(m, 0.0) for m in self._lifted.columns.monomials], dtype=float)
        with np.errstate(all="ignore"):
            self._bounder.separate(box.lower, box.upper, np.clip(point, box.lower, box.upper))
        return self._take_cuts()

    def tangents_at(self, point: Floats) -> list[Constraint]:
        """The tangents to the powers at a point in the problem's variables."""
        self._bounder.add_tangents(self._box.lower, self._box.upper, point)
        return self._take_cuts()

    def _take_cuts(self) -> list[Constraint]:
        lifted, box = self._lifted, self._box
        rows = range(lifted.permanent_rows, lifted.rows.size[0])
        cuts = [exported_cut(lifted, row, box.lower, box.upper) for row in rows]
        self._bounder.relaxation.restore(None)
        return list(dict.fromkeys(cut for cut in cuts if cut is not None))
