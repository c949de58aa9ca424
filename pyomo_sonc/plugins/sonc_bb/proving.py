"""The proof of a solve's answer, for the option `certificate`."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from pyomo_sonc.errors import ModelError, OptionError
from pyomo_sonc.plugins.sonc_bb.options import settings_of
from pyomo_sonc.plugins.sonc_bb.solving import Answer, Watcher
from pyomo_sonc.search.outcome import Progress, Status
from pyomo_sonc.support.deadline import Deadline, OutOfTime
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.translate.translation import Translation

logger = logging.getLogger("pyomo_sonc")

_KEPT_SHARE = 0.2  # of a time limit, so that a search that does not end still gets a proof
_SHARE_OF_GAP = 0.999  # the rest absorbs rounding, in a user's own comparison
_LEAST_RELATIVE_GAP, _LEAST_GAP = 1e-7, 1e-8  # the LP's multipliers are no finer
# The rules may never close what the solver did, so a proof with no time limit has one on nodes.
_LEAST_NODES, _NODES_PER_NODE = 10_000, 100
_NAMES_SHOWN = 3


@dataclass(frozen=True)
class ProofReport:
    """What the certificate of a solve proves. The bound is in the model's own sense."""

    message: str
    path: str | None = None
    """None if no file was written."""
    bound: float | None = None
    is_complete: bool = False
    """Whether it proves the reported bound to within the gap, or the reported infeasibility."""
    without_rule: tuple[str, ...] = ()
    nodes: int = 0
    seconds: float = 0.0

    def __str__(self) -> str:
        return self.message


def check_destination(config: Any) -> None:
    """Before the solve, so that a mistyped path costs no time."""
    path = Path(os.path.realpath(config.certificate))
    for option in ("checkpoint", "logfile"):
        if config[option] is not None and Path(os.path.realpath(config[option])) == path:
            raise OptionError(f"the certificate and the {option} are the same file")
    if not path.parent.is_dir():
        reason = "its folder does not exist"
    elif path.exists() and not path.is_file():
        reason = "it is not a regular file"
    elif not all(os.access(p, os.W_OK) for p in (path.parent, path) if p.exists()):
        reason = "permission denied"
    else:
        return
    raise OptionError(f"cannot write the certificate '{config.certificate}': {reason}")


def seconds_kept(config: Any) -> float:
    """What the search must leave of the time limit."""
    is_limited = config.time_limit is not None and math.isfinite(config.time_limit)
    return _KEPT_SHARE * config.time_limit if config.certificate and is_limited else 0.0


def prove_answer(
    model: Any,
    translation: Translation | None,
    answer: Answer,
    config: Any,
    deadline: Deadline,
    watch: Watcher,
) -> ProofReport:
    """It raises no error, since the solve's own answer must not be lost."""
    started = deadline.elapsed()
    try:
        if translation is None or translation.sign * answer.bound == -math.inf:
            report = ProofReport("none, as the solve has no finite bound")
        else:
            report = _proof(model, translation, answer, config, deadline, watch)
    except OutOfTime:
        report = ProofReport(f"none, as {_stop(deadline)}")
    except (ModelError, OSError) as error:
        report = ProofReport(f"none, as {error}")
    except Exception as error:
        logger.exception("sonc_bb: the search for a proof failed")
        report = ProofReport(f"none, as the search for a proof failed: {error!r}")
    if not report.is_complete:
        logger.warning("sonc_bb: certificate: %s", report)
    return replace(report, seconds=deadline.elapsed() - started)


def _proof(
    model: Any,
    translation: Translation,
    answer: Answer,
    config: Any,
    deadline: Deadline,
    watch: Watcher,
) -> ProofReport:
    with off_the_clock(deadline):
        from pyomo_sonc.proof.prover.prove import deadline_watch, prove
        from pyomo_sonc.translate.exact.model import ModelReading

    sign, cutoff = translation.sign, _cutoff(answer, translation.sign, config)
    reading = ModelReading(model, cutoff.is_infinite(), deadline_watch(deadline))
    point = None
    if answer.point is not None:
        values = dict(zip(map(id, translation.variables), answer.point.tolist(), strict=True))
        point = {name: values[id(v)] for name, v in reading.variables.items() if id(v) in values}

    def report(nodes: int, open_nodes: int, bound: float) -> None:
        value = sign * math.inf if answer.value is None else answer.value
        watch(Progress(deadline.elapsed(), nodes, open_nodes, value, sign * bound))

    is_timed, path = math.isfinite(deadline.remaining()), Path(config.certificate)
    nodes = math.inf if is_timed else _LEAST_NODES + _NODES_PER_NODE * answer.nodes
    proved = prove(reading.statement, cutoff, point, path, deadline, report, nodes)
    left_out = tuple(reading.statement.without_rule)
    if deadline.expired():
        reason = _stop(deadline)
    elif left_out:
        more = f"; and {len(left_out) - _NAMES_SHOWN} more" * (len(left_out) > _NAMES_SHOWN)
        reason = f"there is no rule for {'; '.join(left_out[:_NAMES_SHOWN])}{more}"
    elif proved.nodes >= nodes:
        reason = f"it gave up after {proved.nodes} nodes; with a time_limit it goes on"
    else:
        reason = "the rules did not close a part of the search"
    if proved.bound == -math.inf:
        return ProofReport(f"none, as {reason}", without_rule=left_out, nodes=proved.nodes)
    bound, is_complete = float(proved.bound), proved.bound == cutoff
    bound = sign * (math.nextafter(bound, -math.inf) if Decimal(bound) > proved.bound else bound)
    claim = f"objective {'>=' if sign > 0 else '<='} {bound:.10g}"
    claim = "infeasibility" if proved.bound.is_infinite() else claim
    message = f"proves {claim}" if is_complete else f"proves only {claim}, as {reason}"
    return ProofReport(message, config.certificate, bound, is_complete, left_out, proved.nodes)


def _cutoff(answer: Answer, sign: float, config: Any) -> Decimal:
    """What is to be proved, in the minimising sense."""
    if answer.status is Status.INFEASIBLE:
        return Decimal("Infinity")
    is_optimal = answer.status is Status.OPTIMAL and answer.value is not None
    value = sign * (answer.value or 0.0 if is_optimal else answer.bound)
    gap = _SHARE_OF_GAP * settings_of(config).allowed_gap(value)
    return Decimal(repr(float(value - max(gap, _LEAST_RELATIVE_GAP * abs(value), _LEAST_GAP))))


def _stop(deadline: Deadline) -> str:
    return "it was interrupted" if deadline.interrupted else "time ran out"
