"""Finds the active components of a block, and overlooks none."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_sonc.errors import ModelError

CUT_BLOCK = "sonc"

_HARMLESS = (pyo.Block, pyo.Suffix, pyo.ExternalFunction)
_ADVICE = {
    "Arc": "apply network.expand_arcs first",
    "Connector": "apply core.expand_connectors first",
    "ContinuousSet": "discretise the model first",
    "DerivativeVar": "discretise the model first",
    "Integral": "discretise the model first",
}


@dataclass
class Components:
    """What is active on a block and the blocks below it, without entering disjuncts."""

    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    """Algebraic, logical, SOS and complementarity constraints."""
    disjunctions: list[Any] = field(default_factory=list)
    disjuncts: list[Any] = field(default_factory=list)
    """Deactivated ones too."""
    unsupported: list[Any] = field(default_factory=list)


def check_is_model(model: Any) -> None:
    if isinstance(model, ICategorizedObject):
        raise ModelError("pyomo.kernel models are not supported; build a ConcreteModel")
    if not isinstance(model, BlockData):
        raise ModelError(f"expected a Pyomo model or block, not {type(model).__name__}")
    if not model.parent_component().is_constructed():
        raise ModelError(f"model '{model.name}' is abstract; call create_instance() first")
    if not model.active:  # Pyomo finds nothing on it, not even the objective's sense
        raise ModelError(f"block '{model.name}' is deactivated; call activate() first")


def components_of(block: Any) -> Components:
    found = Components()
    lists = {
        pyo.Objective: found.objectives,
        pyo.Constraint: found.constraints,
        pyo.LogicalConstraint: found.constraints,
        pyo.SOSConstraint: found.constraints,
        Complementarity: found.constraints,
        Disjunction: found.disjunctions,
    }
    for component in _components_below(block):
        if component.ctype in lists:
            lists[component.ctype] += _active_members(component, block)
        elif component.ctype is Disjunct:
            found.disjuncts += _members(component, block)
        else:
            found.unsupported += _unsupported_parts(component)
    return found


def _components_below(block: Any) -> Iterator[Any]:
    blocks, seen = [block], {id(block)}
    for current in blocks:
        for component in current.component_objects(descend_into=False):
            yield component
            if component.ctype is pyo.Block:
                # Cuts are redundant while they hold, and wrong once a bound has been widened.
                inner = [b for b in _active_members(component, block) if not is_cut_block(b)]
                blocks += [b for b in inner if id(b) not in seen]
                seen.update(map(id, inner))


def _active_members(component: Any, block: Any) -> list[Any]:
    """As for Pyomo's writers, a deactivated container hides a member that was added later."""
    return [data for data in _members(component, block) if data.active] if component.active else []


def _members(component: Any, block: Any) -> Iterable[Any]:
    if not component.is_reference():
        return component.values()
    return [data for data in component.values() if not is_conditional(data, block)]


def is_conditional(data: Any, block: Any) -> bool:
    """Whether it is in a disjunct below the block, where a Reference from outside leaves it."""
    owner, is_in_disjunct = data.parent_block(), False
    while owner is not None and owner is not block:
        is_in_disjunct |= owner.ctype is Disjunct
        owner = owner.parent_block()
    return is_in_disjunct and owner is block


def _unsupported_parts(component: Any) -> list[Any]:
    kind = component.ctype.__name__
    if kind == "ContinuousSet":
        return [] if "scheme" in component.get_discretization_info() else [component]
    if isinstance(component, ActiveComponent) and component.ctype not in _HARMLESS:
        return [data for data in component.values() if data.active and component.active]
    return [component] if kind in ("DerivativeVar", "Integral") else []


def refusal(component: Any) -> str:
    kind = component.ctype.__name__
    advice = f"; {_ADVICE[kind]}" if kind in _ADVICE else ""
    return f"{kind} '{component.name}' is not supported{advice}"


class CutBlock(ScalarBlock):
    """A block of cuts, which is no part of the user's own model."""


def is_cut_block(component: Any) -> bool:
    return isinstance(component, CutBlock)


def remove_cut_blocks(model: Any) -> None:
    for owner in [model, *model.block_data_objects(descend_into=(pyo.Block, Disjunct))]:
        if is_cut_block(owner.component(CUT_BLOCK)):
            owner.del_component(CUT_BLOCK)
