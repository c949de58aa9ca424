"""Choose the circuit cuts that are worth another solver's time."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.algebra.rows import CIRCUIT
from pyomo_sonc.lp.first_order import root_backend
from pyomo_sonc.presolve.defined_objective import substitute_objective_variables
from pyomo_sonc.presolve.simplify import with_integer_bounds
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.export import exported_cut
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.relax.separators.circuits import Circuits
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.support.deadline import Deadline, enforced

_WIDE = 1e3  # on a narrower range, another solver's own envelopes are of use
_FEW_CUTS = 1000  # so many cost another solver little, however small the model


def cuts_for_other_solvers(problem: Problem, deadline: Deadline) -> tuple[Polynomial, ...]:
    """Polynomials that are nonnegative at every feasible point: no cutoff is used here."""
    with enforced(deadline):
        problem = substitute_objective_variables(with_integer_bounds(problem)).problem
        lifted = LiftedProblem(problem)
        cut_loop = CutLoop(
            Relaxation(lifted, root_backend(lifted.columns.products, has_other_bound=True)),
            circuits=True,
        )
    circuits = next((s for s in cut_loop.separators if isinstance(s, Circuits)), None)
    if circuits is None:
        return ()
    box = NodeState(-math.inf, *lifted.ranges(problem.box.lower, problem.box.upper))
    if first_bound(cut_loop, box, math.inf, deadline).bound == math.inf:
        return ()
    rows = _binding_circuits(cut_loop, box, deadline)
    first_unit_cut = lifted.rows.size[0]
    _append_unit_cuts(circuits, lifted, box)
    rows += range(first_unit_cut, lifted.rows.size[0])
    cuts = (exported_cut(lifted, row, box.lower, box.upper) for row in rows)
    return tuple(dict.fromkeys(cut.upper - cut.body for cut in cuts if cut is not None))


def _binding_circuits(cut_loop: CutLoop, box: NodeState, deadline: Deadline) -> list[int]:
    """The circuit cuts that the LP's bound rests on."""
    multipliers = cut_loop.relaxation.minimise_objective(box.lower, box.upper, deadline).multipliers
    if multipliers is None:
        return []
    is_circuit = cut_loop.lifted.rows.recipe[: len(multipliers)] == CIRCUIT
    rows = np.flatnonzero(is_circuit & (multipliers != 0.0))
    # A first-order solution spreads its multipliers over many cuts that are nearly the same.
    most = max(_FEW_CUTS, sum(map(len, cut_loop.lifted.flat.polynomials())))
    return sorted(rows[np.argsort(-np.abs(multipliers[rows]))[:most]].tolist())


def _append_unit_cuts(circuits: Circuits, lifted: LiftedProblem, box: NodeState) -> None:
    """Bound each wide term of the objective by the highest even powers, linearised at |x| = 1.

    The binding cuts use those powers up exactly. These leave slack, which another solver needs
    in order to find finite ranges.
    """
    is_wide = (box.upper - box.lower > _WIDE) & (lifted.cost != 0.0)
    highest = list(lifted.columns.highest_even_powers().values())
    point = np.where(lifted.cost > 0.0, -1.0, 1.0) * 1e3
    point[highest] = 1.0
    tolerance = np.where(is_wide, 1.0, math.inf)
    point = np.clip(point, box.lower, box.upper)
    others = np.abs(point) < 1.0
    others[highest] = False
    point[others] = np.where(box.lower >= 0.0, 1e3, -1e3)[others]
    tolerance[others] = math.inf
    circuits.separate(box.lower, box.upper, point, tolerance, lifted.rows)
