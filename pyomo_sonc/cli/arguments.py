"""The commands, their flags and their help."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

SOLVER_OPTIONS = (
    "time_limit",
    "rel_gap",
    "abs_gap",
    "node_limit",
    "seed",
    "sonc",
    "lp_solver",
    "threads",
    "checkpoint",
    "certificate",
    "logfile",
    "warmstart",
)

_EXIT_CODES = """\
exit codes:
  0    optimal; a finite bound; a certificate that holds; nothing to explain
  1    a file or model that cannot be used, or a missing extra
  2    a mistake in the command line
  3    stopped with the gap open; no finite bound; no certificate to save
  4    infeasible
  5    unbounded
  6    the certificate was refused
  130  interrupted by Ctrl-C"""

_EXAMPLES = """\
examples:
  pyomo-sonc solve problem.pip --time-limit 60
  pyomo-sonc solve model.py data.dat --json
  pyomo-sonc explain plant.nl
  pyomo-sonc plant -AMPL time_limit=60    (reads plant.nl, writes plant.sol; -= lists options)
  pyomo-sonc bound problem.pip --certificate proof.json
  pyomo-sonc verify problem.pip proof.json"""


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. A mistake in them ends the process, with exit code 2."""
    parser = _parser()
    arguments = parser.parse_args(words)
    if arguments.command == "bound" and arguments.certificate:
        arguments.method = arguments.method or "conic"
        if arguments.method not in ("conic", "gp"):
            parser.error("--certificate needs --method conic or --method gp")
    taken = {path.resolve(): "model's own file" for path in (arguments.model, *arguments.data)}
    for flag in ("checkpoint", "logfile", "certificate", "plot"):
        path = getattr(arguments, flag, None)
        if path and (use := taken.setdefault(Path(path).resolve(), flag)) != flag:
            parser.error(f"the {flag} cannot be the {use}, {path}")
    return arguments


def _parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="pyomo-sonc",
        description="Global optimisation of nonconvex models, with SONC bounds and proofs.",
        epilog=f"{_EXAMPLES}\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = main.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_EXIT_CODES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        _add_common(sub)
        return sub

    _add_solve(command("solve", "find a global optimum"))
    _add_bound(command("bound", "compute a bound on the objective, without branching"))
    verify = command("verify", "check a certificate in exact arithmetic")
    verify.add_argument("certificate", type=Path, help="a file that --certificate saved")
    explain = command("explain", "name constraints and bounds that make the model infeasible")
    explain.add_argument(
        "--time-limit", type=_at_least(0, float), metavar="SECONDS", help="default: none"
    )
    return main


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, help="a .nl, .lp or .pip file, gzipped or not, or a .py file")
    add("data", type=Path, nargs="*", default=[], help="data files for an AbstractModel")
    add("--model-name", metavar="NAME", help="which model to take, if the .py file has several")
    add("--json", action="store_true", help="print one JSON object, and nothing else, to stdout")
    add("--traceback", action="store_true", help="show where an error came from")


def _add_solve(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show live progress on stderr (default: if that is a terminal)",
    )
    command.add_argument("--logfile", metavar="FILE", help="write the progress table to this file")
    _add_plot(command, "the incumbent and the bound over time")

    add = command.add_argument_group("when to stop").add_argument
    add("--time-limit", type=_at_least(0, float), metavar="SECONDS", help="default: none")
    add("--node-limit", type=_at_least(0, int), metavar="N", help="default: none")
    add("--rel-gap", type=_at_least(0, float), metavar="GAP", help="default: 1e-4")
    add("--abs-gap", type=_at_least(0, float), metavar="GAP", help="default: 1e-6")

    add = command.add_argument_group("how to search").add_argument
    add("--sonc", action=argparse.BooleanOptionalAction, help="use circuit cuts (default: yes)")
    add(
        "--warmstart",
        action=argparse.BooleanOptionalAction,
        help="start from the model's own values (default: yes)",
    )
    add("--lp-solver", choices=("highs", "gurobi"), help="default: highs")
    add("--seed", type=_at_least(0, int), metavar="N", help="for random choices (default: 0)")
    add("--threads", type=_at_least(1, int), metavar="N", help="local workers (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="search on this Dask scheduler's workers")
    add("--certificate", type=Path, metavar="FILE", help="save a proof of the answer")
    add("--checkpoint", type=Path, metavar="FILE", help="save the search here, and resume from it")


def _add_bound(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--method",
        choices=("auto", "conic", "gp", "lp"),
        help="auto: the LP with circuit cuts (the default); conic: the best SONC bound (the "
        "default with --certificate); gp: the geometric program; lp: no circuits",
    )
    add(
        "--polynomial-bounds",
        action=argparse.BooleanOptionalAction,
        help="let gp use the variables' bounds (default: yes)",
    )
    add("--time-limit", type=_at_least(0, float), metavar="SECONDS", help="default: none")
    add("--certificate", type=Path, metavar="FILE", help="save a proof of the bound (conic or gp)")
    _add_plot(command, "the Newton polytope of an objective in two variables")


def _add_plot(command: argparse.ArgumentParser, what: str) -> None:
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {what} (.png, .svg, .pdf)"
    )


def _at_least(least: int, kind: type) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            number = kind(text)
        except ValueError:
            number = math.nan
        if not number >= least:
            wanted = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted} of at least {least}")
        return number

    return convert


def _version() -> str:
    try:
        return metadata.version("pyomo_sonc")
    except metadata.PackageNotFoundError:
        return "(not installed)"
