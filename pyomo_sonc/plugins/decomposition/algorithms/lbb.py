"""`sonc_lbb`: GDPopt's logic-based branch and bound."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.contrib.gdpopt.branch_and_bound import GDP_LBB_Solver
from pyomo.contrib.gdpopt.util import time_code

from pyomo_sonc.plugins.decomposition.algorithms.gdpopt_base import ABSOLUTE_GAP, SoncGdpopt
from pyomo_sonc.plugins.decomposition.decisions import indicator_columns
from pyomo_sonc.plugins.decomposition.master.mip_solver import MipSolver
from pyomo_sonc.plugins.decomposition.options import adapted
from pyomo_sonc.search.settings import Settings

_NODES_PER_LINE = 100  # of the log: about one line a second


class SoncLbb(SoncGdpopt, GDP_LBB_Solver):
    """Branch and bound on disjunctions, with a SONC bound at each node and sonc_bb at the leaves.

    A node is a box and not, as in GDPopt, a clone of the model.
    """

    CONFIG = adapted(GDP_LBB_Solver.CONFIG, ABSOLUTE_GAP)
    algorithm = "SONC-LBB"

    def _settings(self, config: Any) -> Settings:
        """There is no master problem, so `mip_solver` chooses the solver of the LPs."""
        lp_solver = "gurobi" if "gurobi" in config.mip_solver else "highs"
        return replace(super()._settings(config), lp_solver=lp_solver)

    def _prepare(self, config: Any) -> None:
        MipSolver(config.mip_solver, {}, self._job.deadline)  # refuses one that is missing

    def _search(self, config: Any) -> None:
        from pyomo_sonc.search.decomposition.logic_tree import LogicTree
        from pyomo_sonc.search.decomposition.regions import Regions

        job, global_bounds = self._job, self._job.global_bounds
        regions = Regions(job.translation.problem, job.settings, job.deadline)
        if global_bounds.best is not None:
            regions.lower_cutoff(global_bounds.value)
        tree = LogicTree(regions, self._disjunctions())
        global_bounds.bound_open(tree.bound())
        while not self.any_termination_criterion_met(config):
            self.explored_nodes = self.iteration = self.iteration + 1
            node = tree.pop()
            if node.bound >= global_bounds.enough:
                global_bounds.discard(node.bound)
            elif (assignment := tree.assignment(node)) is not None:
                job.fix(assignment)
                attempt = self._solve_subproblem(config)
                is_trusting = attempt.trusts_mip_solver and attempt.bound > node.bound
                global_bounds.discard(max(node.bound, attempt.bound), is_trusting)
                regions.cutoff = global_bounds.value
            else:
                with time_code(self.timing, "relaxation"):
                    tree.branch(node)
            global_bounds.bound_open(tree.bound())
            self._report(None if self.iteration % _NODES_PER_LINE else "node", config)

    def _disjunctions(self) -> list[list[int]]:
        """The columns of each disjunction's disjuncts, and of each disjunct that is in none."""
        translation = self._job.translation
        columns = indicator_columns(translation)
        groups = [
            [columns[disjunct] for disjunct in disjunction.disjuncts if disjunct in columns]
            for disjunction, _ in translation.disjunctions
        ]
        grouped = {column for group in groups for column in group}
        return groups + [[column] for column in columns.values() if column not in grouped]
