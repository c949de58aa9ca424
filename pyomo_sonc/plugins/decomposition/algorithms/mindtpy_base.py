"""What `sonc_oa` and `sonc_goa` change in MindtPy's frame."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.contrib.mindtpy.algorithm_base_class import _MindtPyAlgorithm
from pyomo.opt import SolverResults

from pyomo_sonc.errors import OptionError
from pyomo_sonc.plugins.decomposition.job import Job
from pyomo_sonc.plugins.decomposition.master.mip_solver import MASTER_GAP, MipSolver
from pyomo_sonc.plugins.decomposition.options import adapted, checked, layered, settings_from
from pyomo_sonc.plugins.sonc_bb.options import as_dict

_ABSOLUTE_GAP = "absolute_bound_tolerance"
# These call the MIP solver past the checks on its bound and on its ending.
_REFUSED = ("single_tree", "use_tabu_list", "solution_pool", "add_regularization")
_NO_LIMIT = 10**9


def mindtpy_options(stock: ConfigDict, **defaults: Any) -> ConfigDict:
    unlimited = dict.fromkeys(("iteration_limit", "stalling_limit"), _NO_LIMIT)
    return adapted(stock, _ABSOLUTE_GAP, mip_solver_mipgap=MASTER_GAP, **unlimited, **defaults)


class SoncMindtpy(_MindtPyAlgorithm):
    """MindtPy works on a copy of the model, and takes its ending from `GlobalBounds`."""

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._lasting = checked(self.CONFIG, _ABSOLUTE_GAP, options)
        self.options = Bunch()

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model to global optimality. The options are MindtPy's."""
        options = self._lasting | layered(
            self.CONFIG, _ABSOLUTE_GAP, as_dict(self.options), keywords
        )
        config = self.CONFIG(options)
        for name in _REFUSED:
            if config[name]:
                raise OptionError(f"option '{name}' is not supported")
        super().__init__()  # MindtPy would go on from the last solve
        settings = settings_from(config, _ABSOLUTE_GAP)
        arguments = {"tee": config.solver_tee or config.nlp_solver_tee}
        arguments |= config.nlp_solver_args.value()
        self._job = job = Job(model, settings, config.time_limit, arguments)
        arguments = {"tee": config.solver_tee or config.mip_solver_tee}
        arguments |= config.mip_solver_args.value()
        self._mip_solver = MipSolver(
            config.mip_solver, arguments, job.deadline, config.mip_solver_mipgap, config.threads
        )
        self.results.solver.name = f"MindtPy{config.strategy}"
        job.run(lambda: self._run(options | {"time_limit": _NO_LIMIT}), config)
        self.results.solver.iterations = self.mip_iter
        return job.finish(self.results, config.load_solutions)

    def set_up_logger(self) -> None:
        """MindtPy would take the user's handlers off the logger for good."""

    def reached_time_limit(self) -> bool:
        return self._job.deadline.expired()

    def load_solution(self) -> None:
        """`solve` loads the best point, which was checked on the user's own model."""

    def _run(self, options: dict[str, Any]) -> None:
        super().solve(self._job.subproblem, **options)
