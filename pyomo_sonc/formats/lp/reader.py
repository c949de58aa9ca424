"""Build a Pyomo model from an LP file, or from what a PIP file lists."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from operator import mul
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.range import NumericRange

from pyomo_sonc.errors import ModelFileError
from pyomo_sonc.formats import assembly, formulas
from pyomo_sonc.formats.contents import as_text, as_typed, read_bytes
from pyomo_sonc.formats.lp.general import general_row
from pyomo_sonc.formats.lp.parser import parse_lp
from pyomo_sonc.formats.lp.program import Listing, Product, Row, Variable
from pyomo_sonc.formats.lp.tokens import Section
from pyomo_sonc.support.collector import collector_paused

_DOMAINS = {None: pyo.Reals, Section.GENERALS: pyo.Integers, Section.BINARIES: pyo.Binary}


def read_lp(path: Path) -> pyo.ConcreteModel:
    return model_of(parse_lp(as_typed(as_text(read_bytes(path))), str(path)), path)


@collector_paused()
def model_of(program: Listing, path: Path, spelt: Callable[[str], str] = str) -> pyo.ConcreteModel:
    """`spelt` gives the name that a word of the file stands for."""
    variables = {word: _variable(variable) for word, variable in program.variables.items()}

    def variable(word: str) -> Any:
        if word not in variables and not re.fullmatch(r"[^\W\d][\w.]*(\[\S*\])?", word):
            raise ValueError(f"{word[:40]!r} is not a variable")
        return variables[word] if word in variables else variables.setdefault(word, _variable())

    rows = [
        (row.name or f"row{number}", _constraint(row, variables))
        for number, row in enumerate(program.constraints, 1)
    ]
    for number, (name, line, level, weights) in enumerate(program.sets, 1):
        members = [(variables[word], weight) for word, weight in weights.items()]
        if members:
            with _blamed_on(path, line):
                rows.append((name or f"sos{number}", assembly.ordered_set(level, members)))
    for name, line, text in program.formulas:
        with _blamed_on(path, line):
            rows.append((name, assembly.constraint(*general_row(text, variable))))

    objective = program.objective or Row("", [])
    cost = assembly.with_empty_ranges(_sum(objective.terms, variables), list(variables.values()))
    goal = pyo.Objective(expr=cost, sense=pyo.maximize if program.maximize else pyo.minimize)
    components = [*variables.items(), (objective.name or "obj", goal), *rows]
    return assembly.assembled(path, [(spelt(w), c) for w, c in components if c is not None])


@contextmanager
def _blamed_on(path: Path, line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ModelFileError(f"{path}, line {line}: {error}") from None


def _variable(listed: Variable | None = None) -> pyo.Var:
    listed = listed or Variable(0)
    domain, lower, upper = _DOMAINS[listed.section], listed.lower, listed.upper
    if listed.may_be_zero and not lower <= 0 <= upper:
        domain, lower, upper = _or_zero(lower, upper, bool(listed.section)), -math.inf, math.inf
    variable = assembly.constructed(pyo.Var(domain=domain))
    assembly.set_range(variable, lower, upper)
    return variable


def _or_zero(lower: float, upper: float, is_integer: bool) -> Any:
    if is_integer:
        lower = math.ceil(lower) if math.isfinite(lower) else lower
        upper = math.floor(upper) if math.isfinite(upper) else upper
    ranges = [NumericRange(0, 0, 0)]
    if is_integer and math.isinf(lower):
        ranges.append(NumericRange(upper, None, -1))
    elif lower <= upper:
        ranges.append(NumericRange(lower, upper, int(is_integer)))
    return assembly.constructed(pyo.RangeSet(ranges=tuple(ranges)))


def _constraint(row: Row, variables: dict[str, pyo.Var]) -> pyo.Constraint | None:
    body = _sum(row.terms, variables)
    side = row.lower if math.isfinite(row.lower) else row.upper
    if row.condition is None or math.isinf(side):
        return assembly.constraint(row.lower, body, row.upper)
    binary, value = variables[row.condition[0]], row.condition[1]
    switched = (binary if value else 1 - binary) * (body - side)
    return assembly.constraint(row.lower - side, switched, row.upper - side)


def _sum(terms: list[Product], variables: dict[str, pyo.Var]) -> Any:
    return pyo.quicksum(_product(term, variables) for term in terms)


def _product(term: Product, variables: dict[str, pyo.Var]) -> Any:
    coefficient, factors = term
    return reduce(mul, (formulas.power(variables[name], p) for name, p in factors), coefficient)
