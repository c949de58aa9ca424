"""`sonc_oa`: MindtPy's outer approximation for convex models."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.gdpopt.util import time_code
from pyomo.contrib.mindtpy.algorithm_base_class import _MindtPyAlgorithm
from pyomo.contrib.mindtpy.outer_approximation import MindtPy_OA_Solver
from pyomo.contrib.mindtpy.util import calc_jacobians, get_integer_solution
from pyomo.core import Constraint, ConstraintList, Objective, VarList
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.opt import SolverResults
from pyomo.opt import TerminationCondition as Termination
from pyomo.repn import generate_standard_repn

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.errors import ModelError
from pyomo_sonc.plugins.decomposition.algorithms.mindtpy_base import SoncMindtpy, mindtpy_options
from pyomo_sonc.plugins.decomposition.convexity.tangents import Tangents, convex_sides
from pyomo_sonc.plugins.decomposition.copies import columns_of
from pyomo_sonc.plugins.decomposition.master.mip_solver import MIP_TOLERANCE
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.support.deadline import OutOfTime
from pyomo_sonc.translate.translation import translate

# An NLP only has to give a point to linearise at: the proof is the master's.
_NLP_NODES = 20
_MOST_VISITS = 30  # each about halves the distance to a kink, so more would gain nothing
_LARGEST_NUMBER = 1e8  # beside it, the MIP solver's tolerances mean nothing
_DROPPED_NUMBER = 1e-9  # HiGHS reads a smaller entry as 0


class SoncOa(SoncMindtpy, MindtPy_OA_Solver):
    """Outer approximation with sonc_bb as the NLP solver.

    Its bounds count only on a model that is proved convex. Where it ends without a proof,
    sonc_bb closes the gap on the whole model.
    """

    # MindtPy linearises only the constraints that are active to within `zero_tolerance`.
    CONFIG = mindtpy_options(MindtPy_OA_Solver.CONFIG, zero_tolerance=1e-5)
    CONFIG.declare(
        "assume_convex",
        ConfigValue(False, Bool, description="Take the model for convex without a proof."),
    )

    def _run(self, options: dict[str, Any]) -> None:
        job = self._job
        job.is_set_up = True  # MindtPy's errors are caught here
        self._is_convex = self._is_cut_off = self._is_repeat = False
        self._tangents: Tangents | None = None
        self._visits = Counter[tuple[int, ...]]()
        self._requires_model_convexity = False  # MindtPy's own test takes quadratic time
        self._foreign_error: Exception | None = None
        callbacks = {name: self._foreign(f) for name, f in options.items() if "call_" in name}
        logger = self.CONFIG(options).logger
        logger.addFilter(is_news := lambda record: not _is_mindtpys_error(record))
        try:
            super()._run(options | callbacks)
        except (_NoProgress, OutOfTime):
            pass
        except Exception as error:
            # MindtPy's own steps raise errors of every kind on valid models: where a value
            # overflows or leaves its domain, or at an operator that they do not know.
            if error is self._foreign_error:
                raise
            logger.info(f"MindtPy stopped with {error!r}.")
        finally:
            logger.removeFilter(is_news)
        if job.global_bounds.termination() is None and self.mip_iter < self.config.iteration_limit:
            logger.info("Outer approximation has no proof; sonc_bb closes the gap.")
            job.search_whole_model()

    def _foreign(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A callback or a subsolver, whose errors are not MindtPy's and must reach the user."""

        def call(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except Exception as error:
                self._foreign_error = error
                raise

        return call

    def initialize_subsolvers(self) -> None:
        self.mip_opt = _Subsolver(self._solve_mip)
        self.nlp_opt = self.feasibility_nlp_opt = _Subsolver(self._foreign(self._solve_nlp))

    def model_is_valid(self) -> bool:
        """Whether it has integer variables, and nothing that MindtPy would overlook."""
        translation = self._job.translation
        own = self.working_model.MindtPy_utils.variable_list
        is_plain = (
            len(translation.rows) == len(translation.requirements)
            and not (translation.disjunctions or translation.domains)
            and {id(v) for v in columns_of(self.working_model) if v is not None} <= {*map(id, own)}
        )
        has_integers = bool(self.working_model.MindtPy_utils.discrete_variable_list)
        return is_plain and has_integers and super().model_is_valid()

    def objective_reformulation(self) -> None:
        """One row bounds a nonlinear objective.

        MindtPy would part its terms, convex or not, and bound them by Pyomo's interval arithmetic,
        which fails at the end of a domain.
        """
        self._stop_if_over()
        utilities = self.working_model.MindtPy_utils
        own = utilities.objective_list[0]
        self.results.problem.sense = self.objective_sense = own.sense
        degree = own.expr.polynomial_degree()
        if degree in self.mip_objective_polynomial_degree and not self.config.move_objective:
            return
        utilities.objective_value = VarList(initialize=0)
        utilities.objective_constr = ConstraintList()
        height = utilities.objective_value.add()
        row = utilities.objective_constr.add(int(own.sense) * (own.expr - height) <= 0)
        own.deactivate()
        utilities.objective = Objective(expr=height, sense=own.sense)
        utilities.objective_list.append(utilities.objective)
        utilities.variable_list.append(height)
        utilities.continuous_variable_list.append(height)
        utilities.constraint_list.append(row)
        is_linear = degree in self.mip_constraint_polynomial_degree
        rows = (
            utilities.linear_constraint_list if is_linear else utilities.nonlinear_constraint_list
        )
        rows.append(row)

    def initialize_mip_problem(self) -> None:
        """A convex model gets our tangents, and any other MindtPy's, for their points alone."""
        self._stop_if_over()
        box = self._job.translation.problem.box  # MindtPy would clip an integer to a bound of 0.5
        _tighten(self.working_model, box.lower, box.upper)
        _MindtPyAlgorithm.initialize_mip_problem(self)
        config, utilities = self.config, self.mip.MindtPy_utils
        utilities.cuts.oa_cuts = ConstraintList()
        for variable in utilities.variable_list:  # MindtPy copies those that are in no row too
            variable.set_value(variable.value or 0, skip_validation=True)
        rows = utilities.nonlinear_constraint_list
        sides = convex_sides(rows, config.assume_convex, self._job.deadline)
        if sides is None:
            self._narrow_bounds()
            sides = convex_sides(rows, config.assume_convex, self._job.deadline)
        if sides is None:
            self.jacobians = calc_jacobians(rows, config.differentiate_mode)
        else:
            self._tangents = Tangents(utilities.cuts, utilities.variable_list, sides)
        is_convex = sides is not None or (config.assume_convex and config.equality_relaxation)
        self._is_convex = is_convex and not config.add_no_good_cuts
        self._stop_if_over()

    def _narrow_bounds(self) -> None:
        """A curvature may hold only within the ranges that the constraints imply."""
        from pyomo_sonc.search.decomposition.outer import widened
        from pyomo_sonc.search.decomposition.regions import Regions

        job = self._job
        regions = Regions(job.translation.problem, job.settings, job.deadline)
        job.global_bounds.bound_open(regions.root.bound)
        self._stop_if_over()
        is_whole = regions.lifted.integer
        lower, upper = regions.root.lower, regions.root.upper
        _tighten(self.mip, widened(lower, is_whole), -widened(-upper, is_whole))

    def init_rNLP(self, add_oa_cuts: bool = True) -> None:
        """Pyomo would warn the user about two deactivated, empty blocks of MindtPy's own."""
        utilities = self.working_model.MindtPy_utils
        utilities.cuts.activate()
        utilities.feas_opt.activate()
        super().init_rNLP(add_oa_cuts)

    def solve_main(self) -> tuple[Any, Any]:
        self.mip_iter += 1
        self.setup_main()
        return self.mip, self._solve_master(self.mip)

    def handle_main_mip_termination(self, main_mip: Any, answer: Any) -> bool:
        """The master's dual bound counts, where MindtPy would take its incumbent."""
        job = self._job
        # A MIP solver may call an unbounded master infeasible.
        is_bounded = main_mip.MindtPy_utils.cuts.component("dual_bound") is not None
        may_be_infeasible = is_bounded and job.global_bounds.best is None
        if self._is_convex and (answer.bound < math.inf or may_be_infeasible):
            # A gap below the MIP solver's own tolerance is not its to close.
            doubt = max(0.0, MIP_TOLERANCE - job.settings.allowed_gap(answer.bound))
            if answer.bound >= job.global_bounds.enough and job.refutes(answer.bound):
                return True
            job.global_bounds.bound_open(answer.bound - doubt, trusts_mip_solver=True)
        if not answer.is_loaded:
            return True
        self.update_dual_bound(job.translation.sign * answer.bound)
        self.handle_main_optimal(main_mip, update_bound=False)
        job.offer(main_mip)
        self._is_cut_off = self._tangents is not None and self._tangents.add_violated()
        figures = self.dual_bound, self.primal_bound, self.dual_bound, self.rel_gap
        seconds = job.deadline.elapsed()
        self.config.logger.info(self.log_formatter.format(self.mip_iter, "MILP", *figures, seconds))
        return False

    def add_cuts(self, *arguments: Any, **keywords: Any) -> None:
        if self._tangents is not None:
            self._tangents.add_at_solution()
            return
        # A root or an absolute value has no tangent at 0.
        with suppress(ArithmeticError, DifferentiationException, TypeError, ValueError):
            super().add_cuts(*arguments, **keywords)

    def algorithm_should_terminate(self, check_cycling: bool) -> bool:
        is_over = self._job.global_bounds.termination() is not None
        return is_over or super().algorithm_should_terminate(check_cycling)

    def bounds_converged(self) -> bool:
        """On a convex model, the point that counts is the one checked on the user's expressions."""
        return not self._is_convex and super().bounds_converged()

    def iteration_cycling(self) -> bool:
        """An assignment may come again while tangents still cut off the master's point."""
        assignment = get_integer_solution(self.mip)
        self._visits[assignment] += 1
        self._is_repeat = self._tangents is not None and self._visits[assignment] > 1
        if self._is_repeat:
            return not self._is_cut_off or self._visits[assignment] > _MOST_VISITS
        return super().iteration_cycling()

    def solve_subproblem(self) -> tuple[Any, Any]:
        """MindtPy would first drop constant rows, which fails on some that sonc_bb takes."""
        if self._tangents is None:
            return super().solve_subproblem()
        if self._is_repeat:
            return self.fixed_nlp, None
        self.nlp_iter += 1
        self.fixed_nlp.tmp_duals = ComponentMap()
        with time_code(self.timing, "fixed subproblem"):
            return self.fixed_nlp, self.nlp_opt.solve(self.fixed_nlp)

    def handle_nlp_subproblem_tc(self, fixed_nlp: Any, result: Any, cb_opt: Any = None) -> None:
        if result is not None:
            super().handle_nlp_subproblem_tc(fixed_nlp, result, cb_opt)

    def fix_dual_bound(self, last_iter_cuts: bool) -> None:
        """Pyomo 6.10 solves one more master here, whose bound is not needed."""

    def _stop_if_over(self) -> None:
        if self._job.global_bounds.termination() is not None:
            raise _NoProgress

    def _solve_master(self, model: Any) -> Any:
        _check_scale(model)
        self._mip_solver.forget()  # HiGHS, when it is updated, prints a line for each tiny slope
        return self._foreign(self._mip_solver.solve)(model)

    def _solve_mip(self, model: Any) -> SolverResults:
        """For MindtPy's ways to start, each of which has an objective of its own."""
        if not self._solve_master(model).is_loaded:
            raise _NoProgress
        return _results(Termination.optimal)

    def _solve_nlp(self, model: Any) -> SolverResults:
        job = self._job
        try:
            answer = job.solve(model, translate(model, job.deadline), node_limit=_NLP_NODES)
        except (ModelError, OutOfTime):
            raise _NoProgress from None
        is_relaxation = model is getattr(self, "rnlp", None)
        if is_relaxation and not job.translation.has_whole_exponents:
            job.global_bounds.bound_open(
                job.translation.sign * answer.bound, answer.trusts_mip_solver
            )
        if answer.status is Status.INFEASIBLE and not is_relaxation:
            return _results(Termination.infeasible)
        is_feasibility_problem = model.MindtPy_utils.feas_opt.active and not is_relaxation
        if answer.value is None and self._tangents is not None and not is_feasibility_problem:
            self._stop_if_over()
            return _results(Termination.maxIterations)  # the master's points get tangents too
        if answer.value is None or answer.status is Status.UNBOUNDED:
            raise _NoProgress
        # MindtPy would take an optimal NLP's objective for a dual bound.
        results = _results(Termination.feasible)
        problem = results.problem
        problem.lower_bound, problem.upper_bound = sorted((answer.bound, answer.value))
        return results


class _NoProgress(Exception):
    """Leaves MindtPy's loop at a step whose outcome it would misread."""


class _Subsolver:
    """As much of a Pyomo solver as MindtPy uses. The limits that it sets here are not read."""

    def __init__(self, solve: Callable[[Any], SolverResults]) -> None:
        self._solve = solve
        self.options, self.config = Bunch(add_options=[]), Bunch()

    def solve(self, model: Any, **_: Any) -> SolverResults:
        return self._solve(model)


def _tighten(twin: Any, lower: Floats, upper: Floats) -> None:
    for variable, low, high in zip(columns_of(twin), lower.tolist(), upper.tolist(), strict=False):
        if variable is not None and variable.is_numeric_type():
            if low > (-math.inf if variable.lb is None else variable.lb):
                variable.setlb(low)
            if high < (math.inf if variable.ub is None else variable.ub):
                variable.setub(high)


def _is_mindtpys_error(record: logging.LogRecord) -> bool:
    """It logs a traceback at ordinary events, such as an assignment that is infeasible."""
    return record.levelno == logging.ERROR and record.module == "algorithm_base_class"


def _check_scale(master: Any) -> None:
    """A MIP solver drops huge and tiny numbers, or gives a false bound on them."""
    for row in master.component_data_objects((Constraint, Objective), active=True):
        is_constraint = row.ctype is Constraint
        form = generate_standard_repn(row.body if is_constraint else row.expr, quadratic=False)
        constants = (form.constant, row.lb or 0, row.ub or 0) if is_constraint else ()
        if not all(abs(number) <= _LARGEST_NUMBER for number in (*form.linear_coefs, *constants)):
            raise _NoProgress
        if any(map(_is_misjudged, form.linear_coefs, form.linear_vars)):
            raise _NoProgress


def _is_misjudged(coefficient: float, variable: Any) -> bool:
    """Whether the term can matter, though the MIP solver may take its coefficient for 0."""
    size = abs(coefficient)
    reach = max(math.inf if end is None else abs(end) for end in variable.bounds)
    if size <= _DROPPED_NUMBER:
        return size * reach > MIP_TOLERANCE / 10
    return size < MIP_TOLERANCE and reach > 1 / MIP_TOLERANCE


def _results(termination: Termination) -> SolverResults:
    results = SolverResults()
    results.solver.termination_condition = termination
    return results
