"""`sonc_gloa`: GDPopt's global logic-based outer approximation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.gdpopt.gloa import GDP_GLOA_Solver
from pyomo.contrib.gdpopt.util import time_code

from pyomo_sonc.errors import OptionError
from pyomo_sonc.plugins.decomposition.algorithms.gdpopt_base import (
    ABSOLUTE_GAP,
    SoncGdpopt,
    with_util_block,
)
from pyomo_sonc.plugins.decomposition.copies import working_copy
from pyomo_sonc.plugins.decomposition.decisions import indicator_columns
from pyomo_sonc.plugins.decomposition.master.mip_solver import MipSolver
from pyomo_sonc.plugins.decomposition.options import adapted


class SoncGloa(SoncGdpopt, GDP_GLOA_Solver):
    """Global outer approximation of a GDP, with the lifted relaxation in place of MC++'s cuts."""

    CONFIG = adapted(GDP_GLOA_Solver.CONFIG, ABSOLUTE_GAP, init_algorithm="no_init")
    algorithm = "SONC-GLOA"

    def _prepare(self, config: Any) -> None:
        arguments = config.mip_solver_args.value()
        self._mip_solver = MipSolver(config.mip_solver, arguments, self._job.deadline)
        for disjuncts in config.custom_init_disjuncts:
            for disjunct in disjuncts:
                if getattr(disjunct, "indicator_var", None) is None:
                    raise OptionError(f"custom_init_disjuncts holds '{disjunct}', not a disjunct")

    def _search(self, config: Any) -> None:
        from pyomo_sonc.plugins.decomposition.master.global_master import GlobalMaster

        job = self._job
        twin = working_copy(job.model, job.translation)
        self._master_util_block = with_util_block(twin)
        with time_code(self.timing, "relaxation"):
            self._master = GlobalMaster(job, twin, self._mip_solver, config.force_subproblem_nlp)
        self._master_util_block.no_good_cuts = pyo.ConstraintList()
        for wishes in self._first_wishes(config):
            if job.global_bounds.termination() is not None:
                break
            self.initialization_iteration += 1
            self._iterate(config, wishes)
        while not self.any_termination_criterion_met(config):
            self.iteration += 1
            self._iterate(config)

    def _iterate(self, config: Any, wishes: Mapping[int, float] | None = None) -> None:
        block = self._master_util_block
        config.call_before_discrete_problem_solve(self, block.parent_block(), block)
        with time_code(self.timing, "mip"):
            has_assignment = self._master.propose(wishes)
        config.call_after_discrete_problem_solve(self, block.parent_block(), block)
        self._report("discrete", config)
        if has_assignment:
            config.subproblem_initialization_method(self, self.original_util_block, block)
            attempt = self._solve_subproblem(config)
            with time_code(self.timing, "cut generation"):
                self._master.learn(attempt)

    def _first_wishes(self, config: Any) -> Iterator[dict[int, float]]:
        """GDPopt's ways to start, each as weights on the indicators that the master maximises."""
        columns = indicator_columns(self._job.translation)
        algorithm = config.init_strategy or config.init_algorithm
        if algorithm == "max_binary":
            yield dict.fromkeys(columns.values(), 1.0)
        elif algorithm == "fix_disjuncts":
            yield {j: 1.0 if d.indicator_var.value else -1.0 for d, j in columns.items()}
        elif algorithm == "custom_disjuncts":
            for chosen in map(set, config.custom_init_disjuncts):
                yield {j: 1.0 if d in chosen else -1.0 for d, j in columns.items()}
        elif algorithm == "set_covering":
            untried = set(columns.values())
            for _ in range(config.set_cover_iterlim):
                yield dict.fromkeys(sorted(untried), 1.0)
                tried = {j for j in untried if self._master.assignment.get(j)}
                untried -= tried
                if not (tried and untried):
                    break
