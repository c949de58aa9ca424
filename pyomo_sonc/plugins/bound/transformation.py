"""`sonc.bound`: a dual bound and circuit cuts for any other solver."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base import Transformation

from pyomo_sonc.algebra.polynomial import ONE, Polynomial
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.errors import ModelError
from pyomo_sonc.plugins.bound.certificates import Certified, certifier_for
from pyomo_sonc.plugins.bound.cuts import for_any_big_m, objective_cut
from pyomo_sonc.plugins.bound.disjunct_bounds import relax_model
from pyomo_sonc.plugins.bound.methods import BoundOptions, Relaxed
from pyomo_sonc.plugins.sonc_bb.options import check_known
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced
from pyomo_sonc.translate.components import (
    CUT_BLOCK,
    CutBlock,
    check_is_model,
    is_cut_block,
    remove_cut_blocks,
)
from pyomo_sonc.translate.translation import Translation, sense_of, translate


class BoundBlock(CutBlock, Certified):
    """What the transformation adds to a model or a disjunct."""


class BoundTransformation(Transformation):
    """Adds the block `model.sonc`, with `dual_bound`, `cuts`, `status`, `skipped`, `certificate`.

    The options are `method`, `polynomial_bounds`, `time_limit` and `tighten`. Each undecided
    disjunct gets such a block too, which holds only where that disjunct is selected.
    """

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        for name in keywords:
            check_known(name, [option.name for option in fields(BoundOptions)])
        options = BoundOptions(**keywords)
        deadline = options.deadline()
        check_is_model(model)
        _check_name_is_free(model)
        with full_passes_postponed(deadline.remaining()):
            self._bound(model, options, deadline)

    def _bound(self, model: Any, options: BoundOptions, deadline: Deadline) -> None:
        try:
            translation = translate(model, deadline, skip_unsupported=True)
        except OutOfTime:
            _install(model, {model: _block(Relaxed(-math.inf, False), sense_of(model), [])})
            return
        if translation.skipped:  # the optimal point that tightening keeps might violate them
            options = replace(options, tighten=False)
        whole, parts = relax_model(translation, options, deadline)
        blocks = {model: _model_block(translation, whole, deadline)}
        blocks[model]._certifier = certifier_for(model, options.method, whole, deadline)
        for disjunct, part in parts.items():
            _check_name_is_free(disjunct)
            blocks[disjunct] = _disjunct_block(translation, disjunct, part, whole)
        _install(model, blocks)
        if whole.box is not None and whole.value < math.inf:
            _tighten(translation, whole.box)


def _model_block(translation: Translation, relaxed: Relaxed, deadline: Deadline) -> Any:
    block = _block(relaxed, translation.sign, translation.skipped)
    _add_cuts(block, translation, relaxed.cuts)
    if relaxed.cuts and math.isfinite(relaxed.value):
        with suppress(OutOfTime), enforced(deadline):  # it is as long as the objective
            _add_cuts(block, translation, [objective_cut(translation.problem, relaxed.value)])
    return block


def _disjunct_block(translation: Translation, disjunct: Any, own: Relaxed, whole: Relaxed) -> Any:
    block = _block(replace(own, value=max(own.value, whole.value)), translation.sign, [])
    block._certifier = "the bound holds in a disjunct, which a certificate cannot express"
    if own.value == math.inf:
        block.cuts.add(disjunct.binary_indicator_var <= 0)
        return block
    shared = set(whole.cuts)
    cuts = [cut for cut in own.cuts if cut not in shared]
    if own.value > whole.value:
        cuts.append(objective_cut(translation.problem, own.value))
    _add_cuts(block, translation, for_any_big_m(cuts, translation.problem))
    return block


def _block(relaxed: Relaxed, sign: float, skipped: list[Any]) -> Any:
    block = BoundBlock(concrete=True)
    block.dual_bound = sign * relaxed.value + 0.0
    block.status = relaxed.status
    block.skipped = skipped
    block.cuts = pyo.ConstraintList()
    return block


def _add_cuts(block: Any, translation: Translation, cuts: Iterable[Polynomial]) -> None:
    for cut in cuts:
        constant = float(cut.coefficient(ONE))
        body = translation.expression(cut.without_constant())
        if body is not None and cut.degree() > 0:
            block.cuts.add((-float(constant), body, None))


def _check_name_is_free(owner: Any) -> None:
    if hasattr(owner, CUT_BLOCK) and not is_cut_block(getattr(owner, CUT_BLOCK)):
        raise ModelError(f"'{owner.name}' already has something of its own named '{CUT_BLOCK}'")


def _install(model: Any, blocks: dict[Any, Any]) -> None:
    """Replace every earlier block of cuts, as the bounds that it assumed may have changed."""
    remove_cut_blocks(model)
    for owner, block in blocks.items():
        owner.del_component(CUT_BLOCK)
        owner.add_component(CUT_BLOCK, block)


def _tighten(translation: Translation, box: Box) -> None:
    before = translation.problem.box
    for number, variable in enumerate(translation.variables):
        if variable is None or not variable.is_numeric_type():
            continue
        if box.lower[number] > before.lower[number]:
            variable.setlb(float(box.lower[number]))
        if box.upper[number] < before.upper[number]:
            variable.setub(float(box.upper[number]))
