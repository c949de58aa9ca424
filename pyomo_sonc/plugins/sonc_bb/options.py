"""The options of `sonc_bb`, and their checking."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, In, NonNegativeInt, PositiveInt
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.opt import OptSolver

from pyomo_sonc.errors import OptionError
from pyomo_sonc.search.parallel.executors import checked_executor
from pyomo_sonc.search.settings import Settings

_DEFAULTS = Settings()


def non_negative(value: Any) -> float:
    number = float(value)
    if not number >= 0:  # Pyomo's own domain lets NaN through
        raise ValueError(f"expected a number that is not negative, but received {value}")
    return number


def finite_gap(value: Any) -> float:
    if math.isinf(non_negative(value)):
        raise ValueError("expected a finite number")
    return float(value)


class SoncConfig(BranchAndBoundConfig):
    """Options of the `sonc_bb` solver."""

    def __init__(
        self,
        description: str | None = None,
        doc: str | None = None,
        implicit: bool = False,
        implicit_domain: Any = None,
        visibility: int = 0,
    ) -> None:
        super().__init__(description, doc, implicit, implicit_domain, visibility)
        for name, default, domain in (
            ("time_limit", None, non_negative),
            ("rel_gap", _DEFAULTS.rel_gap, finite_gap),
            ("abs_gap", _DEFAULTS.abs_gap, finite_gap),
            ("threads", 1, PositiveInt),
        ):
            self.get(name).set_domain(domain)
            self.get(name).set_default_value(default)
            self.get(name).reset()
        for name, initial, kind, text in (
            ("node_limit", None, NonNegativeInt, "Stop after this many nodes."),
            ("seed", _DEFAULTS.seed, NonNegativeInt, "Seed of the heuristics' random numbers."),
            ("sonc", _DEFAULTS.sonc, Bool, "Whether to use circuit cuts."),
            ("lp_solver", _DEFAULTS.lp_solver, In(["highs", "gurobi"]), "Solver of the node LPs."),
            ("executor", None, checked_executor, "A Dask Client or an Executor to search on."),
            ("checkpoint", None, os.fspath, "File in which the search is saved and resumed from."),
            ("certificate", None, os.fspath, "File that receives a proof of the answer."),
            ("warmstart", True, Bool, "Whether the variables' values are a starting point."),
            ("logfile", None, os.fspath, "File that receives the progress table and summary."),
        ):
            self.declare(name, ConfigValue(initial, kind, description=text))


def as_dict(options: Any) -> dict[str, Any]:
    """Options given as a mapping or as text such as "rel_gap=1e-6 seed=3"."""
    if isinstance(options, str):
        try:
            options = OptSolver._options_string_to_dict(options)
        except ValueError as error:
            raise OptionError(str(error)) from None
    if options is not None and not hasattr(options, "items"):
        raise OptionError(f"options must be a dict or a string, not {options!r}")
    return {} if options is None else {k: v for k, v in options.items() if v is not None}


def configured(base: ConfigDict, *layers: Mapping[str, Any]) -> Any:
    """A copy of `base` with its `solver_options`, and then each layer, applied in turn."""
    config = base(preserve_implicit=True)
    for layer in (dict(base.solver_options.items()), *layers):
        apply_options(config, layer)
    return config


def apply_options(config: ConfigDict, options: Mapping[str, Any]) -> None:
    """Set each option. Those under `solver_options` give way to those given by name."""
    if options.get("solver_options") is not None:
        apply_options(config, dict(options["solver_options"].items()))
    for given, value in options.items():
        name = "time_limit" if given == "timelimit" else given
        check_known(name, config.keys())
        if name == "solver_options":
            continue
        if value is None and config.get(name)._default is not None:
            continue
        set_option(config, name, value)


def set_option(config: ConfigDict, name: str, value: Any) -> None:
    try:
        config[name] = value
    except ValueError as error:
        reason = str(error).splitlines()[-1].strip().removeprefix("Error: ")
        raise OptionError(f"option '{name}' cannot be {value!r}: {reason}") from None


def check_known(name: str, known: Iterable[str]) -> None:
    names = sorted(known)
    if name not in names:
        close = difflib.get_close_matches(str(name).lower(), names, n=1)
        hint = f" Did you mean '{close[0]}'?" if close else ""
        raise OptionError(f"unknown option '{name}'.{hint} The options are: {', '.join(names)}")


def settings_of(config: Any) -> Settings:
    return Settings(
        rel_gap=config.rel_gap,
        abs_gap=config.abs_gap,
        node_limit=config.node_limit,
        seed=config.seed,
        sonc=config.sonc,
        lp_solver=config.lp_solver,
    )
