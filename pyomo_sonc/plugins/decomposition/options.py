"""The options that the four solvers change in, or add to, GDPopt's and MindtPy's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, In

from pyomo_sonc.plugins.sonc_bb.options import (
    as_dict,
    check_known,
    finite_gap,
    non_negative,
    set_option,
)
from pyomo_sonc.search.settings import Settings

_DEFAULTS = Settings()


def adapted(stock: ConfigDict, absolute_gap: str, **defaults: Any) -> ConfigDict:
    """A copy of an algorithm's options. `absolute_gap` is its name for that tolerance."""
    config = stock()
    config.declare("sonc", ConfigValue(True, Bool, description="Whether to use circuit cuts."))
    text = "Whether to load the best point, or to leave it in the results."
    config.declare("load_solutions", ConfigValue(True, Bool, description=text))
    if "relative_bound_tolerance" not in config:
        text = "Relative tolerance for bound convergence."
        config.declare("relative_bound_tolerance", ConfigValue(description=text))
    changes: dict[str, tuple[Any, Any]] = {
        "time_limit": (None, non_negative),
        "relative_bound_tolerance": (_DEFAULTS.rel_gap, finite_gap),
        absolute_gap: (_DEFAULTS.abs_gap, finite_gap),
        "mip_solver": ("highs", str),
    }
    for name in ("nlp_solver", "minlp_solver", "local_minlp_solver"):
        if name in config:
            changes[name] = ("sonc_bb", In(["sonc_bb"]))
    changes |= {name: (value, config.get(name)._domain) for name, value in defaults.items()}
    for name, (default, domain) in changes.items():
        option = config.get(name)
        option.set_default_value(default)
        option._domain = domain  # `set_domain` would check the old value against the new domain
        option.reset()
    return config


def checked(config: ConfigDict, absolute_gap: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords under Pyomo's names, which sonc_bb's may stand for, once all are valid."""
    aliases = {
        "timelimit": "time_limit",
        "rel_gap": "relative_bound_tolerance",
        "abs_gap": absolute_gap,
    }
    given = {**as_dict(keywords.get("options")), **keywords}
    options = {aliases.get(name, name): value for name, value in given.items() if name != "options"}
    trial = config()
    for name, value in options.items():
        check_known(name, [*config.keys(), *aliases])
        set_option(trial, name, value)
    return options


def layered(config: ConfigDict, absolute_gap: str, *layers: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options of all layers. A later one overrides, under either of two names."""
    return {k: v for layer in layers for k, v in checked(config, absolute_gap, layer).items()}


def settings_from(config: Any, absolute_gap: str) -> Settings:
    return Settings(config.relative_bound_tolerance, config[absolute_gap], sonc=config.sonc)
