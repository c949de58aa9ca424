"""`sonc.bound`: a dual bound and circuit cuts for any other solver."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base import Transformation

from pyomo_sonc.errors import ModelError
from pyomo_sonc.plugins.bound import BoundOptions, relax
from pyomo_sonc.plugins.components import CUT_BLOCK, is_cut_block, new_cut_block
from pyomo_sonc.plugins.options import check_known
from pyomo_sonc.plugins.translation import translate


class SoncBound(Transformation):
    """Adds the block `model.sonc`, with `dual_bound`, `cuts`, `status` and `skipped`."""

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        for name in keywords:
            check_known(name, [option.name for option in fields(BoundOptions)])
        options = BoundOptions(**keywords)
        deadline = options.deadline()
        translation = translate(model, skip_unsupported=True)
        if hasattr(model, CUT_BLOCK) and not is_cut_block(getattr(model, CUT_BLOCK)):
            raise ModelError(f"'{model.name}' already has something named '{CUT_BLOCK}'")
        relaxed = relax(translation.problem, options, deadline)
        block = new_cut_block()
        block.dual_bound = translation.sign * relaxed.value
        block.status = relaxed.status
        block.skipped = translation.skipped
        block.cuts = pyo.ConstraintList()
        for expression in map(translation.expression, relaxed.cuts):
            if expression is not None:
                block.cuts.add((0.0, expression, math.inf))
        model.del_component(CUT_BLOCK)
        model.add_component(CUT_BLOCK, block)
