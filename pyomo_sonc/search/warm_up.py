"""Compile the kernels, or load them from numba's cache, before any clock runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.presolve.ordered_sets import OrderedSets
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.lifting.calls import call_curvatures
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.relax.separators.disjunctions import Disjunctions
from pyomo_sonc.search.branching.brancher import Brancher
from pyomo_sonc.search.branching.pseudocosts import Pseudocosts
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.search.heuristics.multistart import Multistart
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts.elimination import sum_over_subsets
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.kernels.loader import CompilationInterrupted, KernelLoader

__all__ = ["CompilationInterrupted", "ensure_compiled", "prepare_kernels"]

_SMALL = 500  # variables, rows and terms; one interpreted call on more can take a second
_LONGEST_QUICK_LIMIT = 60.0  # seconds; a longer one tells of a long run, or of a benchmark's start
_LOADER = KernelLoader(
    lambda: _exercise_kernels(), f"from {__name__} import ensure_compiled; ensure_compiled()"
)


def ensure_compiled(deadline: Deadline | None = None) -> None:
    """Make every kernel ready, while no deadline runs. Ctrl-C may end this one."""
    _LOADER.wait(deadline)


def prepare_kernels(problem: Problem, deadline: Deadline) -> None:
    """As `ensure_compiled`, but a small problem starts at once, while another process compiles."""
    if _LOADER.is_ready:
        return
    size = problem.size + len(problem.constraints) + len(problem.definitions)
    is_small = size <= _SMALL and size + sum(map(len, problem.polynomials())) <= _SMALL
    is_long = _LONGEST_QUICK_LIMIT < deadline.remaining() < np.inf
    (_LOADER.start_at_once if is_small and not is_long else _LOADER.wait)(deadline)


def _exercise_kernels() -> None:
    x, y, z = map(Polynomial.variable, range(3))
    constraints = (Constraint(x + y, -np.inf, 1.0),)
    objective = x**4 + y**4 + z**4 - 3 * x * y - x * x + x * z * y + 0.1 * x
    box = Box(np.full(3, -2.0), np.full(3, 2.0))
    problem = Problem(objective, constraints, box, np.zeros(3, dtype=bool), ("x", "y", "z"))
    settings, deadline = Settings(), Deadline()
    tree = Tree(Incumbent(presolve(problem), settings), settings)
    context = HeuristicContext(tree.incumbent, tree.borrowed, tree.sub_nlp, 0, box)
    Multistart(context).run(None, deadline)
    tree.solve_root(deadline)
    # With no cutoff, so that there is a box to split however strong the root has become.
    cut_loop = CutLoop(tree.relaxation, circuits=True)
    whole = NodeState(-np.inf, *tree.lifted.ranges(box.lower, box.upper))
    first_bound(cut_loop, whole, np.inf, deadline)
    Brancher(cut_loop, tree.pseudocosts).branch(whole, 0, np.inf, deadline)
    sum_over_subsets(np.zeros(2))
    # Free columns, whose multipliers need a repair.
    free = LiftedProblem(replace(problem, objective=-x - y))
    Relaxation(free, HighsBackend()).minimise_objective(
        *free.ranges(box.lower[:0], box.upper[:0]), deadline
    )
    wave = replace(problem, objective=Polynomial.variable(3) + x, definitions=(Call("sin", 0),))
    wave = replace(wave, constraints=(Constraint(x - y * z, -np.inf, 0.0),))  # a load, for `Ratios`
    LocalSolver(wave).solve(np.zeros(4), box.lower, box.upper, deadline)
    cut_loop = CutLoop(Relaxation(LiftedProblem(wave), tree.relaxation.backend), circuits=False)
    whole = NodeState(-np.inf, *cut_loop.lifted.ranges(box.lower, box.upper))
    first_bound(cut_loop, whole, np.inf, deadline)
    call_curvatures(cut_loop.lifted.calls.defining, whole.lower, whole.upper, np.zeros(1))
    Brancher(cut_loop, Pseudocosts(4)).branch(whole, 0, np.inf, deadline)
    cubic = replace(problem, objective=Polynomial.variable(3), definitions=(x * y * z,))
    lifted = LiftedProblem(cubic, centred=1)
    lifted.fit_rows(*lifted.ranges(box.lower, box.upper))
    OrderedSets(problem).moves(box.lower)
    switched = (Constraint(x - 3 * z, -np.inf, 0.0),)
    unit, is_last = Box(np.zeros(3), np.ones(3)), np.arange(3) == 2
    lifted = LiftedProblem(replace(problem, constraints=switched, box=unit, integer=is_last))
    lower, upper = lifted.ranges(unit.lower, unit.upper)
    Disjunctions(lifted).separate(lower, upper, lower, lower, lifted.rows)
