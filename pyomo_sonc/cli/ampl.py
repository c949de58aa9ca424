"""AMPL's protocol for solvers: `pyomo-sonc stub -AMPL` reads stub.nl and writes stub.sol."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.common.results import Results

from pyomo_sonc.cli.arguments import SOLVER_OPTIONS
from pyomo_sonc.cli.output import ExitCode, described
from pyomo_sonc.errors import ModelError, OptionError, SoncError
from pyomo_sonc.formats.nl.reader import NlModel, read_nl
from pyomo_sonc.formats.nl.solution import write_sol
from pyomo_sonc.plugins.sonc_bb.options import check_known, configured
from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver, run

# AMPL and Pyomo name the variable after the program, but few shells can set one with a hyphen.
_ENVIRONMENT = ("pyomo_sonc_options", "pyomo-sonc_options")
_OWN_OPTIONS = {
    "outlev": "1 prints the progress table.",
    "objno": "Which objective to take, from 1; 0 for none.",
    "timelimit": "The same as time_limit.",
    "wantsol": "Has no effect, as the .sol file is always written.",
}
_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")

# AMPL's `solve_result_num`. Readers take 100 to 199 for optimal, so an open gap is always a limit.
_SETTLED = {"optimal": 0, "infeasible": 200, "unbounded": 300}
_LIMITS = {"time limit": 400, "node limit": 401, "interrupted": 402, "stalled": 403}
_WITHOUT_POINT = 70
_FAILURE = 500


def is_called_by_ampl(words: Sequence[str]) -> bool:
    return "-AMPL" in words or list(words) in (["-v"], ["-="])


def answer_ampl(words: Sequence[str]) -> int:
    """The exit code is 0 whenever there is a .sol file, which holds the result."""
    if "-AMPL" not in words:
        print(_title() if words[0] == "-v" else "\n".join(_option_lines()))
        return ExitCode.SUCCESS
    rest = [word for word in words if word != "-AMPL"]
    if not rest:
        print("usage: pyomo-sonc stub -AMPL [name=value ...]", file=sys.stderr)
        return ExitCode.BAD_USAGE
    try:
        _solve(rest[0], rest[1:])
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except (SoncError, OSError) as error:
        print(f"pyomo-sonc: error: {described(error)}", file=sys.stderr)
        return ExitCode.BAD_USAGE if isinstance(error, OptionError) else ExitCode.BAD_INPUT
    return ExitCode.SUCCESS


def _solve(stub: str, words: Sequence[str]) -> None:
    bare = re.sub(r"\.nl(\.gz)?$", "", stub, flags=re.IGNORECASE)
    paths = [Path(f"{stub}.nl"), Path(f"{stub}.nl.gz"), *[Path(stub)] * (bare != stub)]
    path = next(filter(Path.exists, paths), paths[-1] if bare != stub else paths[0])
    destination = Path(f"{bare if path == Path(stub) else stub}.sol")
    path.stat()
    destination.unlink(missing_ok=True)  # or it would pass for the answer after an error
    options = _options(words)
    own = {name: _whole(name, options.pop(name)) for name in ("outlev", "objno") if name in options}
    config = configured(SoncSolver.CONFIG, options, {"tee": bool(own.get("outlev"))})
    file = read_nl(path)
    objective = _choose_objective(file, own.get("objno"))
    try:
        results = run(file.model, config)
    except ModelError as error:
        write_sol(destination, file.header, f"{_title()}: {error}", _FAILURE, objective=objective)
        return
    values, duals = _point(file, results)
    message, code = f"{_title()}: {_summary(results)}", _result_code(results)
    write_sol(destination, file.header, message, code, values, duals, objective)


def _options(words: Sequence[str]) -> dict[str, str]:
    """Those of the environment, and then those of the command line."""
    # The shell has taken the quotes off a word such as `logfile=my log.txt`.
    quoted = [re.sub(r"""^(\w+=)([^"'=]*\s[^"'=]*)$""", r'\1"\2"', word) for word in words]
    options = {}
    for text in (*(os.environ.get(name, "") for name in _ENVIRONMENT), " ".join(quoted)):
        for given, *spellings in _OPTION.findall(text):
            name = given.lower()
            check_known(name, (*SOLVER_OPTIONS, *_OWN_OPTIONS))
            if not any(spellings):
                raise OptionError(f"option '{name}' needs a value")
            options["time_limit" if name == "timelimit" else name] = "".join(spellings)
    options.pop("wantsol", None)
    return options


def _whole(name: str, value: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", value):
        raise OptionError(f"option '{name}' cannot be {value!r}: expected a whole number")
    return int(value)


def _choose_objective(file: NlModel, wanted: int | None) -> int:
    """Activate it, and return its number from 0."""
    if wanted is None:
        return 0
    if wanted > file.header.objectives:
        raise OptionError(f"objno is {wanted}, but there are {file.header.objectives} objectives")
    file.objectives[0].deactivate()
    if wanted:
        file.objectives[wanted - 1].activate()
    return wanted - 1


def _point(file: NlModel, results: Results) -> tuple[list[float], list[float]]:
    if results.incumbent_objective is None:
        return [], []
    found, duals = results.solution_loader.get_vars(), results.solution_loader.get_duals()
    values = [found[v] if v in found else _any_value(v) for v in file.variables]
    return values, [duals.get(row, 0.0) for row in file.constraints] if duals else []


def _any_value(variable: Any) -> float:
    """For a variable that occurs nowhere: the allowed value nearest to its start."""
    lower, upper = variable.bounds
    value = variable.value or 0.0
    if variable.is_integer():
        value, lower, upper = round(value), lower and -(-lower // 1), upper and upper // 1
    value = value if lower is None else max(value, lower)
    return value if upper is None else min(value, upper)


def _result_code(results: Results) -> int:
    status = results.extra_info.status
    if status in _SETTLED:
        return _SETTLED[status]
    return _LIMITS[status] + _WITHOUT_POINT * (results.incumbent_objective is None)


def _summary(results: Results) -> str:
    parts = [results.extra_info.message]
    if results.incumbent_objective is not None:
        parts.append(f"objective {results.incumbent_objective:.10g}")
    if results.extra_info.status not in ("infeasible", "unbounded"):
        parts.append(f"bound {results.objective_bound:.10g}")
    return "; ".join([*parts, f"{results.extra_info.nodes} nodes"])


def _title() -> str:
    return f"pyomo-sonc {'.'.join(map(str, SoncSolver().version()))}"


def _option_lines() -> Iterator[str]:
    own = {name: SoncSolver.CONFIG.get(name)._description for name in SOLVER_OPTIONS}
    for name, text in sorted((own | _OWN_OPTIONS).items()):
        yield f"{name:11} {' '.join(text.split())}"
