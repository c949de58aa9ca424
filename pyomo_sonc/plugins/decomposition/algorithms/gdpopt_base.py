"""What `sonc_gloa` and `sonc_lbb` change in GDPopt's frame."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.contrib.gdpopt import create_oa_subproblems as lists
from pyomo.contrib.gdpopt.algorithm_base_class import _GDPoptAlgorithm
from pyomo.contrib.gdpopt.util import time_code
from pyomo.opt import SolverResults

from pyomo_sonc.plugins.decomposition.copies import columns_of
from pyomo_sonc.plugins.decomposition.job import Attempt, Job
from pyomo_sonc.plugins.decomposition.options import checked, layered, settings_from
from pyomo_sonc.plugins.sonc_bb.options import as_dict
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import OutOfTime

ABSOLUTE_GAP = "bound_tolerance"


class SoncGdpopt(_GDPoptAlgorithm):
    """GDPopt works on a copy of the model, and takes its ending from `GlobalBounds`."""

    config: Any
    iteration: int

    def __init__(self, **options: Any) -> None:
        super().__init__(**checked(self.CONFIG, ABSOLUTE_GAP, options))
        self.options = Bunch()

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model to global optimality. The options are GDPopt's."""
        options = layered(self.CONFIG, ABSOLUTE_GAP, as_dict(self.options), keywords)
        lasting = self.config
        super().__init__()  # GDPopt would start from the bounds of the last solve
        self.config = lasting
        config = lasting(preserve_implicit=True).set_value(options)
        arguments = {**config.minlp_solver_args.value(), **config.nlp_solver_args.value()}
        self._job = job = Job(model, self._settings(config), config.time_limit, arguments)
        self._prepare(config)
        self.pyomo_results = SolverResults()
        self.pyomo_results.solver.name = f"GDPopt {self.version()} - {self.algorithm}"
        frame = super().solve
        job.run(lambda: frame(job.subproblem, **options), config)
        self.pyomo_results.solver.iterations = self.iteration
        return job.finish(self.pyomo_results, config.load_solutions)

    def bounds_converged(self, config: Any) -> bool:
        ending = self._job.global_bounds.termination()
        if ending is not None:
            config.logger.info(f"GDPopt exiting--{ending}.")
        return ending is not None

    def reached_time_limit(self, config: Any) -> bool:
        return self._job.deadline.expired()

    def _settings(self, config: Any) -> Settings:
        return settings_from(config, ABSOLUTE_GAP)

    def _prepare(self, config: Any) -> None:
        """Whatever may refuse an option, before GDPopt starts."""

    def _search(self, config: Any) -> None:
        raise NotImplementedError

    def _solve_gdp(self, model: Any, config: Any) -> None:
        self._log_header(config.logger)
        self._job.is_set_up = True
        with suppress(OutOfTime):
            with time_code(self.timing, "heuristics"):
                self._job.search_for_points()
            if self._job.global_bounds.best is not None:
                self._report("heuristics", config)
            self._search(config)
        self._report(None, config)

    def _gather_problem_info_and_solve_non_gdps(self, model: Any, config: Any) -> None:
        """A model with no discrete decision is one subproblem like any other."""
        self._create_pyomo_results_object_with_problem_info(model, config)
        self.original_util_block = with_util_block(model)

    def _transfer_incumbent_to_original_model(self, logger: Any) -> None:
        """GDPopt calls this even after an error; `solve` loads the point if there was none."""

    def _solve_subproblem(self, config: Any) -> Attempt:
        job = self._job
        arguments = self, job.subproblem, self.original_util_block
        config.call_before_subproblem_solve(*arguments)
        with time_code(self.timing, "nlp"):
            attempt = job.solve_subproblem()
        config.call_after_subproblem_solve(*arguments)
        if attempt.is_feasible:
            config.call_after_subproblem_feasible(*arguments)
        self._report("subproblem", config)
        return attempt

    def _report(self, step: str | None, config: Any) -> None:
        global_bounds, sign = self._job.global_bounds, self._job.translation.sign
        improved = self._update_bounds(
            sign * global_bounds.value, sign * global_bounds.bound, force_update=True
        )
        if step is not None:
            self._log_current_state(config.logger, step, improved)

    def relative_gap(self) -> float:
        return super().relative_gap() if math.isfinite(self.UB - self.LB) else math.inf


def with_util_block(twin: Any) -> Any:
    """Add the block of lists that GDPopt hands to callbacks."""
    block = lists.add_util_block(twin)
    lists.add_disjunct_list(block)
    lists.add_boolean_variable_lists(block)
    # Pyomo's own search for these fails on a long chain of named expressions.
    own = [v for v in columns_of(twin) if v is not None]
    block.algebraic_variable_list = [v for v in own if v.is_numeric_type()]
    lists.save_initial_values(block)
    objective = next(twin.component_data_objects(pyo.Objective, active=True))
    block.obj = pyo.Expression(expr=objective.expr)
    return block
