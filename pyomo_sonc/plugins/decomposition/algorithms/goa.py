"""`sonc_goa`: MindtPy's global outer approximation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.contrib.gdpopt.util import get_main_elapsed_time
from pyomo.contrib.mindtpy.global_outer_approximation import MindtPy_GOA_Solver

from pyomo_sonc.plugins.decomposition.algorithms.mindtpy_base import SoncMindtpy, mindtpy_options
from pyomo_sonc.plugins.decomposition.copies import working_copy
from pyomo_sonc.plugins.decomposition.job import Attempt


class SoncGoa(SoncMindtpy, MindtPy_GOA_Solver):
    """Global outer approximation of a MINLP, with the lifted relaxation in place of MC++'s cuts.

    The loop is MindtPy's; these are its steps.
    """

    CONFIG = mindtpy_options(MindtPy_GOA_Solver.CONFIG, strategy="GOA")

    def check_config(self) -> None:
        """The master has no-good cuts of its own, which need no expansion into binaries."""
        config = self.config
        config.add_no_good_cuts = config.integer_to_binary = config.use_fbbt = False

    def initialize_subsolvers(self) -> None:
        """`solve` has made them."""

    def model_is_valid(self) -> bool:
        """A model with no discrete variable is one subproblem like any other."""
        return True

    def objective_reformulation(self) -> None:
        """The lifted relaxation makes the objective linear."""
        objective = self.working_model.MindtPy_utils.objective_list[0]
        self.results.problem.sense = self.objective_sense = objective.sense

    def initialize_mip_problem(self) -> None:
        from pyomo_sonc.plugins.decomposition.master.global_master import GlobalMaster

        job = self._job
        self.mip, self.fixed_nlp = working_copy(job.model, job.translation), job.subproblem
        for twin in (self.mip, self.fixed_nlp):
            self.create_utility_block(twin, "MindtPy_utils")
        job.is_set_up = True
        job.search_for_points()
        self._master = GlobalMaster(job, self.mip, self._mip_solver, fixes_integers=True)
        self.mip.MindtPy_utils.cuts.activate()

    def MindtPy_initialization(self) -> None:
        """The root relaxation stands for the relaxed NLP; the other ways add a first subproblem."""
        translation, strategy = self._job.translation, self.config.init_strategy
        self._report("Relaxation", self._job.global_bounds.bound)
        if strategy == "rNLP":
            return
        binaries = [j for j in self._master.decisions if translation.problem.box.upper[j] == 1]
        is_wanted = {j: strategy == "max_binary" or translation.start[j] > 0.5 for j in binaries}
        if self._propose({j: 1.0 if wanted else -1.0 for j, wanted in is_wanted.items()}):
            self.handle_nlp_subproblem_tc(*self.solve_subproblem())

    def solve_main(self) -> tuple[Any, bool]:
        self.mip_iter += 1
        return self.mip, self._propose()

    def handle_main_mip_termination(self, main_mip: Any, has_assignment: bool) -> bool:
        self._report("MILP", self._job.global_bounds.bound)
        return not has_assignment

    def solve_subproblem(self) -> tuple[Any, Attempt]:
        self.nlp_iter += 1
        return self.fixed_nlp, self._job.solve_subproblem()

    def handle_nlp_subproblem_tc(self, fixed_nlp: Any, attempt: Attempt) -> None:
        if attempt.improved:
            self.best_solution_found = fixed_nlp.clone()
            self.best_solution_found_time = get_main_elapsed_time(self.timing)
        if attempt.is_feasible:
            self.config.call_after_subproblem_feasible(fixed_nlp)
        self.nlp_infeasible_counter += attempt.bound == math.inf
        self._master.learn(attempt)
        self._report("Fixed NLP", attempt.bound, attempt.improved)

    def algorithm_should_terminate(self, check_cycling: bool) -> bool:
        """MindtPy's loop counts the iterations, and no assignment comes twice."""
        return self._job.global_bounds.termination() is not None

    def _propose(self, wishes: Mapping[int, float] | None = None) -> bool:
        return self._job.global_bounds.termination() is None and self._master.propose(wishes)

    def _report(self, step: str, value: float, improved: bool = False) -> None:
        global_bounds, sign = self._job.global_bounds, self._job.translation.sign
        self.update_primal_bound(sign * global_bounds.value)
        self.update_dual_bound(sign * global_bounds.bound)
        gap = self.rel_gap if math.isfinite(self.rel_gap) else math.inf
        figures = sign * value, self.primal_bound, self.dual_bound, gap
        mark, seconds = "*" if improved else " ", get_main_elapsed_time(self.timing)
        line = self.fixed_nlp_log_formatter.format(mark, self.mip_iter, step, *figures, seconds)
        self.config.logger.info(line)
