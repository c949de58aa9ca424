"""What `solve`, `bound`, `verify` and `explain` do."""

from __future__ import annotations

import errno
import math
import os
import sys
import time
from argparse import Namespace
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

import pyomo_sonc
from pyomo_sonc import plots
from pyomo_sonc.cli.arguments import SOLVER_OPTIONS
from pyomo_sonc.cli.model_file import load_model
from pyomo_sonc.cli.output import CommandResult, ExitCode
from pyomo_sonc.cli.progress import ProgressLine
from pyomo_sonc.errors import CertificateError, OptionError
from pyomo_sonc.formats.names import plain_name
from pyomo_sonc.plots.canvas import check_destination
from pyomo_sonc.plugins.bound.certificates import examine
from pyomo_sonc.plugins.sonc_bb.options import configured
from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver, run
from pyomo_sonc.support.extras import require
from pyomo_sonc.translate.translation import sense_of

_CONNECTION_SECONDS = 10  # a scheduler that is up answers well within it
_LARGEST = Fraction(sys.float_info.max)
_EXIT_CODES = {
    "optimal": ExitCode.SUCCESS,
    "feasible": ExitCode.SUCCESS,
    "infeasible": ExitCode.INFEASIBLE,
    "unbounded": ExitCode.UNBOUNDED,
    "interrupted": ExitCode.INTERRUPTED,
}


def solve(arguments: Namespace) -> CommandResult:
    _check_outputs(arguments.plot, arguments.checkpoint)
    model = _model(arguments)
    line = ProgressLine()
    is_shown = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    with ExitStack() as stack:
        options = _given(arguments, *SOLVER_OPTIONS)
        if arguments.scheduler:
            options["executor"] = stack.enter_context(_dask_client(arguments.scheduler))
        stack.callback(line.clear)
        results = run(
            model, configured(SoncSolver.CONFIG, options), line.show if is_shown else None
        )

    extra, has_point = results.extra_info, results.incumbent_objective is not None
    values = results.solution_loader.get_vars() if has_point else {}
    code, proof = _EXIT_CODES.get(extra.status, ExitCode.OPEN), extra.certificate
    return CommandResult(
        extra.status,
        code or (ExitCode.OPEN if proof and not proof.is_complete else code),
        objective=results.incumbent_objective,
        bound=results.objective_bound,
        gap=extra.gap if has_point else None,
        seconds=results.timing_info.wall_time,
        variables=_variables(model, values) if has_point else {},
        details={
            "nodes": extra.nodes,
            "needs_bounds": list(extra.needs_bounds),
            "trusts_mip_solver": extra.trusts_mip_solver,
            **({"certificate": proof.path, "message": f"certificate: {proof}"} if proof else {}),
        },
        afterwards=arguments.plot and (lambda: plots.plot_progress(results, arguments.plot)),
    )


def bound(arguments: Namespace) -> CommandResult:
    _check_outputs(arguments.plot, arguments.certificate)
    model = _model(arguments)
    if arguments.plot:
        plots.plot_newton_polytope(model, arguments.plot)
    start = time.perf_counter()
    found = pyomo_sonc.dual_bound(
        model, **_given(arguments, "method", "polynomial_bounds", "time_limit")
    )
    seconds = time.perf_counter() - start

    is_finite = math.isfinite(found.value)
    code = _EXIT_CODES.get(found.status, ExitCode.SUCCESS if is_finite else ExitCode.OPEN)
    details = {"method": found.method, "skipped": [plain_name(c) for c in found.skipped]}
    if arguments.certificate and found.certificate:
        found.certificate.save(arguments.certificate)
        details["certificate"] = str(arguments.certificate)
    elif arguments.certificate:
        details["message"] = f"there is no certificate: {found.no_certificate}"
        code = code or ExitCode.OPEN
    return CommandResult(found.status, code, bound=found.value, seconds=seconds, details=details)


def verify(arguments: Namespace) -> CommandResult:
    arguments.certificate.stat()  # a missing file is not a refuted proof
    model = _model(arguments)
    start = time.perf_counter()
    try:
        proved, point = examine(model, arguments.certificate)
    except CertificateError as refusal:
        answer = CommandResult("refused", ExitCode.REFUSED, details={"message": str(refusal)})
    else:
        answer = CommandResult(
            "verified", ExitCode.SUCCESS, bound=_outwards(proved, sense_of(model))
        )
        answer.details["exact_bound"] = str(proved)
        if point:
            answer.objective = _outwards(point.objective, -sense_of(model))
            answer.details["violation"] = _outwards(point.violation, -1)
    answer.seconds = time.perf_counter() - start
    return answer


def explain(arguments: Namespace) -> CommandResult:
    model = _model(arguments)
    start = time.perf_counter()
    conflict = pyomo_sonc.infeasible_subset(model, arguments.time_limit)
    return CommandResult(
        conflict.status,
        _EXIT_CODES.get(conflict.status, ExitCode.OPEN),
        seconds=time.perf_counter() - start,
        details={
            "constraints": [plain_name(constraint) for constraint in conflict.constraints],
            "bounds": [b._asdict() | {"variable": plain_name(b.variable)} for b in conflict.bounds],
            "irreducible": conflict.irreducible,
            "trusts_mip_solver": conflict.trusts_mip_solver,
        },
        text=str(conflict),
    )


def _model(arguments: Namespace) -> Any:
    return load_model(arguments.model, arguments.data, arguments.model_name)


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were typed; the others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _check_outputs(plot: Path | None, other: Path | None) -> None:
    if plot:
        check_destination(plot)
    for path in filter(None, (plot, other)):
        if not path.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise PermissionError(errno.EACCES, "Cannot be written", str(path))


def _dask_client(address: str) -> Any:
    client = require("distributed", "dask").Client
    try:
        return client(address, timeout=_CONNECTION_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:
        raise OptionError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def _variables(model: Any, values: Any) -> dict[str, float]:
    """The solution and the fixed variables, in the order of their declaration."""
    declared = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
    known = [v for v in declared if v in values or (v.fixed and v.value is not None)]
    return {plain_name(v): float(values.get(v, v.value)) for v in (*known, *values)}


def _outwards(proved: Fraction | float, sense: float) -> float:
    """The nearest float that is still a true bound."""
    if isinstance(proved, float):
        return proved
    nearest = float(max(-_LARGEST, min(proved, _LARGEST)))
    is_true = nearest <= proved if sense > 0 else nearest >= proved
    return nearest if is_true else math.nextafter(nearest, -sense * math.inf)
