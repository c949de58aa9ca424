"""Proves a bound for a statement, as far as the time allows, and writes the file."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_sonc.lp.highs import own_thread_pool
from pyomo_sonc.proof.checker.intervals import INFINITY
from pyomo_sonc.proof.checker.tree.program import CUTOFF, ExactProgram
from pyomo_sonc.proof.checker.tree.statement import Applied, Statement, Uncertain
from pyomo_sonc.proof.checker.tree.steps import exact_arithmetic
from pyomo_sonc.proof.prover.journal import Journal
from pyomo_sonc.proof.prover.search import ProofSearch
from pyomo_sonc.proof.prover.separators.curves import curve_of, value_at
from pyomo_sonc.support.deadline import Deadline, OutOfTime

_SECONDS_PER_REPORT = 1.0
# With a constraint left out, the cutoff may well be false of what remains.
_NODES_WITH_PARTS_LEFT_OUT = 1000


class Proved(NamedTuple):
    """The bound is in the minimising sense. If it is -inf, no file was written."""

    bound: Decimal
    nodes: int


def prove(
    statement: Statement,
    cutoff: Decimal,
    point: Mapping[str, float] | None,
    path: Path,
    deadline: Deadline,
    report: Callable[[int, int, float], None],
    node_limit: float = math.inf,
) -> Proved:
    """`report` gets the nodes so far, the open ones, and the bound. An infinite cutoff is for
    a proof of infeasibility."""
    symbols = list(statement.symbols)
    brackets = [name for name in symbols if isinstance(statement.symbols[name], Uncertain)]
    rows = [CUTOFF] * cutoff.is_finite() + list(statement.requirements) + brackets
    with exact_arithmetic():
        program = ExactProgram(statement, symbols, rows, cutoff, deadline_watch(deadline))
    with tempfile.TemporaryFile(dir=path.parent) as spool:
        journal = Journal(spool)
        search = ProofSearch(program, journal, _values(statement, program, point or {}), deadline)
        due = deadline.elapsed() + _SECONDS_PER_REPORT

        def report_if_due() -> None:
            nonlocal due
            if deadline.elapsed() >= due:
                due = deadline.elapsed() + _SECONDS_PER_REPORT
                report(search.nodes, search.open_nodes, float(search.bound))

        with suppress(OutOfTime), own_thread_pool(), np.errstate(all="ignore"):
            limit = _NODES_WITH_PARTS_LEFT_OUT if statement.without_rule else node_limit
            search.run(limit, report_if_due)
        bound = search.bound
        report(search.nodes, search.open_nodes, float(bound))
        if bound > -INFINITY:
            head = {
                "sense": "maximize" if statement.maximize else "minimize",
                "cutoff": cutoff if cutoff.is_finite() else None,
                "symbols": symbols,
                "rows": rows,
                "point": point,
            }
            journal.save(path, head)
    return Proved(bound, search.nodes)


def deadline_watch(deadline: Deadline) -> Callable[[], None]:
    def watch() -> None:
        if deadline.expired():
            raise OutOfTime

    return watch


def _values(statement: Statement, program: ExactProgram, point: Mapping[str, float]) -> list[float]:
    values: dict[str, float] = {}
    for name, meaning in statement.symbols.items():
        try:
            if isinstance(meaning, Uncertain):
                terms = meaning.terms.items()
                value = sum(float(c) * math.prod(values[s] ** k for s, k in m) for m, c in terms)
            elif isinstance(meaning, Applied):
                curve = curve_of(program.calls[program.numbers[name]].function)
                value = value_at(curve, values[meaning.argument])
            else:
                value = point.get(name, 0.0)
        except OverflowError:
            value = 0.0
        values[name] = value if math.isfinite(value) else 0.0
    return list(values.values())
