"""The master's side of global outer approximation, for GDPopt's loop and for MindtPy's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Termination

from pyomo_sonc.plugins.decomposition.copies import point_of
from pyomo_sonc.plugins.decomposition.decisions import (
    indicator_columns,
    integer_columns,
    logical_columns,
)
from pyomo_sonc.plugins.decomposition.job import Attempt, Job
from pyomo_sonc.plugins.decomposition.master.milp import Master
from pyomo_sonc.plugins.decomposition.master.mip_solver import MIP_TOLERANCE, MipAnswer, MipSolver
from pyomo_sonc.search.decomposition.conflicts import widest_conflict
from pyomo_sonc.search.decomposition.outer import OuterApproximation
from pyomo_sonc.search.decomposition.regions import Regions

_MOST_CHOICES = 8
"""An integer with more values gets no relaxation of its own for each."""
_MAYBE_UNBOUNDED = (Termination.unbounded, Termination.infeasibleOrUnbounded)


class GlobalMaster:
    """Proposes one assignment after another, and learns from each one's subproblem."""

    def __init__(self, job: Job, twin: Any, solver: MipSolver, fixes_integers: bool) -> None:
        self._job, self._solver = job, solver
        translation = job.translation
        self._regions = regions = Regions(translation.problem, job.settings, job.deadline)
        self.decisions: list[int] = []
        self.assignment: dict[int, int] = {}
        self._values = np.zeros(0)
        self._tried: set[tuple[int, ...]] = set()
        if job.global_bounds.best is not None:
            regions.lower_cutoff(job.global_bounds.value)
        job.global_bounds.bound_open(regions.root.bound)
        if job.global_bounds.termination() is not None:
            return
        lower, upper = regions.root.lower, regions.root.upper
        integers = integer_columns(translation, (upper - lower).tolist())
        self.decisions = integers if fixes_integers else logical_columns(translation)
        indicators = set(indicator_columns(translation).values())
        choices = [
            (j, value)
            for j in integers
            if 0 < upper[j] - lower[j] < _MOST_CHOICES
            # What follows from a disjunct's being left out follows from another's being chosen.
            for value in ([1] if j in indicators else range(int(lower[j]), int(upper[j]) + 1))
        ]
        self._outer = OuterApproximation(regions, choices)
        rows = self._outer.rebuild()
        self._master = Master(twin, self._outer.integer, self._outer.ranges(), job.deadline)
        self._master.set_relaxation(rows, self._outer.ranges())

    def propose(self, wishes: Mapping[int, float] | None = None) -> bool:
        """Solve the master and fix its assignment in the subproblem; False if there is none.

        With `wishes`, the master maximises that sum of columns and not its own objective.
        """
        global_bounds = self._job.global_bounds
        answer = self._solve(None if wishes is None else {j: -w for j, w in wishes.items()})
        if answer.termination in _MAYBE_UNBOUNDED:
            answer = self._solve(dict.fromkeys(self.decisions, 0.0))
        bound = self._outer.scale * (answer.bound - MIP_TOLERANCE) + self._outer.offset
        is_trusted = self._outer.is_well_scaled()
        if is_trusted and bound >= global_bounds.enough:
            is_trusted = not self._job.refutes(bound)
        if is_trusted:
            global_bounds.bound_open(bound, trusts_mip_solver=True)
        if answer.is_loaded:
            self._values = self._master.values()
            self.assignment = {j: round(self._values[j]) for j in self.decisions}
        if global_bounds.termination() is not None:
            return False
        key = tuple(self.assignment.values())
        is_stuck = not answer.is_loaded or key in self._tried
        if not is_trusted and (is_stuck or bound >= global_bounds.enough):
            self._job.search_whole_model()
            return False
        if is_stuck:
            is_late = answer.termination == Termination.maxTimeLimit
            global_bounds.ending = (
                Termination.maxTimeLimit if is_late else Termination.solverFailure
            )
            return False
        self._tried.add(key)
        self._job.fix(self.assignment)
        return True

    def learn(self, attempt: Attempt) -> None:
        """Cut off the assignment, with as many others as can be, and refine the relaxation."""
        job, global_bounds, regions = self._job, self._job.global_bounds, self._regions
        self._master.add_cuts(self._outer.cuts_off(self._values))
        if attempt.is_feasible:
            is_own = [variable is not None for variable in job.translation.variables]
            own = point_of(job.subproblem, job.translation)
            point = np.where(is_own, own, self._values[: len(own)])
            self._master.add_cuts(self._outer.tangents_at(point))
        if attempt.improved:
            regions.lower_cutoff(global_bounds.value)
        conflict = widest_conflict(regions, self.assignment, global_bounds.enough)
        box, bound = conflict or ({j: (v, v) for j, v in self.assignment.items()}, attempt.bound)
        global_bounds.discard(bound, conflict is None and attempt.trusts_mip_solver)
        global_bounds.bound_open(regions.root.bound if self._master.exclude(box) else math.inf)
        if attempt.improved and global_bounds.termination() is None:
            self._master.set_relaxation(self._outer.rebuild(), self._outer.ranges())
            self._solver.forget()

    def _solve(self, weights: Mapping[int, float] | None) -> MipAnswer:
        if weights is None:
            return self._solver.solve(self._master.model)
        # The sum must name a variable, so that the master is never empty.
        self._master.aim_at(weights or {0: 0.0})
        answer = self._solver.solve(self._master.model)
        self._master.aim_at(None)
        if answer.termination in (Termination.infeasible, Termination.infeasibleOrUnbounded):
            return MipAnswer(Termination.infeasible, math.inf, False)
        return MipAnswer(answer.termination, -math.inf, answer.is_loaded)
