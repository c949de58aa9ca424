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
from pyomo_sonc.relax.separators.circuits import CircuitSeparator
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.support.deadline import Deadline, enforced

_WIDE = 1e3  # on a narrower range, another solver's own envelopes are of use
_FEW_CUTS = 1000  # so many cost another solver little, however small the model
_LEAST_GAIN = 0.5  # of the root's gap; cuts that closed less only made SCIP slower


def cuts_for_other_solvers(
    problem: Problem, best: float, deadline: Deadline
) -> tuple[Polynomial, ...]:
    """Polynomials that are nonnegative at every feasible point: `best` serves as no cutoff."""
    with enforced(deadline):
        problem = substitute_objective_variables(with_integer_bounds(problem)).problem
        cut_loop = _cut_loop(problem, circuits=True)
    lifted = cut_loop.lifted
    circuits = next((s for s in cut_loop.separators if isinstance(s, CircuitSeparator)), None)
    if circuits is None:
        return ()
    box = _root(cut_loop, deadline)
    if box.bound == math.inf or _does_more_harm(lifted, box, best, deadline):
        return ()
    rows = _binding_circuits(cut_loop, box, deadline)
    first_unit_cut = lifted.rows.size[0]
    _append_unit_cuts(circuits, lifted, box)
    rows += range(first_unit_cut, lifted.rows.size[0])
    cuts = (exported_cut(lifted, row, box.lower, box.upper) for row in rows)
    return tuple(dict.fromkeys(cut.upper - cut.body for cut in cuts if cut is not None))


def _cut_loop(problem: Problem, circuits: bool) -> CutLoop:
    lifted = LiftedProblem(problem)
    backend = root_backend(lifted.columns.products, has_other_bound=True)
    return CutLoop(Relaxation(lifted, backend), circuits)


def _root(cut_loop: CutLoop, deadline: Deadline) -> NodeState:
    whole = cut_loop.lifted.problem.box
    box = NodeState(-math.inf, *cut_loop.lifted.ranges(whole.lower, whole.upper))
    return first_bound(cut_loop, box, math.inf, deadline)


def _does_more_harm(lifted: LiftedProblem, box: NodeState, best: float, deadline: Deadline) -> bool:
    """Whether the cuts are weak, on a model where a longer search is also a riskier one.

    SCIP 10 takes a node's tangent to an odd power for a global one while the base can have either
    sign. Each such tangent may cut off the optimum, with our cuts or without.
    """
    crosses_zero = (box.lower < 0) & (box.upper > 0)
    factors = (factor for monomial in lifted.columns.monomials for factor in monomial)
    if not any(power > 1 and power % 2 and crosses_zero[v] for v, power in factors):
        return False
    if best == math.inf or np.any((box.upper - box.lower)[lifted.columns.variables :] > _WIDE):
        return False
    with enforced(deadline):
        plain = _cut_loop(lifted.problem, circuits=False)
    return box.bound < _LEAST_GAIN * best + (1 - _LEAST_GAIN) * _root(plain, deadline).bound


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


def _append_unit_cuts(circuits: CircuitSeparator, lifted: LiftedProblem, box: NodeState) -> None:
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
