"""Build a Pyomo model from a PIP file."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import reduce
from operator import mul
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_sonc.formats.pip import names
from pyomo_sonc.formats.pip.parser import Row, Term, Variable, parse
from pyomo_sonc.formats.pip.text import read_text
from pyomo_sonc.formats.pip.tokens import Section

_DOMAINS = {None: pyo.Reals, Section.GENERALS: pyo.Integers, Section.BINARIES: pyo.Binary}
# Solvers and `sonc.bound` give these attributes of a model a meaning of their own.
_SPECIAL_ATTRIBUTES = ("sonc", "dual", "rc", "slack")


def read_pip(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a PIP file, plain or gzipped.

    Each variable and constraint becomes a scalar component under its name in the file, such as
    `model.x1` or `model.component("y#2")`. A malformed file raises PipFileError.
    """
    path = Path(path)
    text = read_text(path)
    program = parse(text, str(path))
    spelt: Callable[[str], str] = names.unescaped if names.ESCAPE_NOTICE in text else str
    builder = _Builder(path.name.removesuffix(".gz").removesuffix(".pip"))
    variables = {word: _variable(variable) for word, variable in program.variables.items()}
    builder.add([(spelt(word), variable) for word, variable in variables.items()])

    objective = program.objective or Row("", [])
    sense = pyo.maximize if program.maximize else pyo.minimize
    goal = pyo.Objective(expr=_sum(objective.terms, variables), sense=sense)
    rows = [(spelt(objective.name) or "obj", goal)]
    for number, row in enumerate(program.constraints, 1):
        if math.isfinite(row.lower) or math.isfinite(row.upper):
            rows.append((spelt(row.name) or f"row{number}", _constraint(row, variables)))
    builder.add(rows)
    return builder.model


class _Builder:
    """Adds components, renaming those whose name Pyomo or an earlier component has taken."""

    def __init__(self, name: str) -> None:
        self.model = pyo.ConcreteModel(name=name)
        self._used = {*dir(self.model), *_SPECIAL_ATTRIBUTES}

    def add(self, components: list[tuple[str, Any]]) -> None:
        taken = self._used | {name for name, _ in components}
        for number, (name, component) in enumerate(components):
            free = names.unique(f"{name}_{number}", taken) if name in self._used else name
            self.model.add_component(free, component)
            self._used.add(free)
            taken.add(free)
            if free != name:
                names.remember_name(component, name)


def _variable(variable: Variable) -> pyo.Var:
    bounds = tuple(b if math.isfinite(b) else None for b in (variable.lower, variable.upper))
    return pyo.Var(domain=_DOMAINS[variable.section], bounds=bounds)


def _constraint(row: Row, variables: dict[str, pyo.Var]) -> pyo.Constraint:
    body = _sum(row.terms, variables)
    if isinstance(body, int | float):
        # Constants such as 0.1 + 0.2 = 0.3 must not be made infeasible by rounding.
        holds = row.lower - 1e-9 <= body <= row.upper + 1e-9
        return pyo.Constraint(expr=pyo.Constraint.Feasible if holds else pyo.Constraint.Infeasible)
    if row.lower == row.upper:
        return pyo.Constraint(expr=body == row.lower)
    return pyo.Constraint(expr=body >= row.lower if math.isfinite(row.lower) else body <= row.upper)


def _sum(terms: list[Term], variables: dict[str, pyo.Var]) -> Any:
    return pyo.quicksum(_product(term, variables) for term in terms)


def _product(term: Term, variables: dict[str, pyo.Var]) -> Any:
    coefficient, factors = term
    powers = (variables[name] ** (int(p) if p.is_integer() else p) for name, p in factors)
    return reduce(mul, powers, coefficient)
