"""Where a PIP file differs from the grammar that it shares with LP files."""

from __future__ import annotations

import math

from pyomo_sonc.formats.lp.grammar import Grammar
from pyomo_sonc.formats.lp.tokens import SECTIONS, token_pattern


class PipParser(Grammar):
    PATTERN = token_pattern(r"[^-+:<>=*^\\\s]+")
    SECTIONS = SECTIONS

    def _set_bounds(self, line: int, name: str, sense: str, side: float) -> None:
        """As in SCIP, stating a default bound does not undo an earlier line."""
        variable = self.program.variables[name]
        lower, upper = self._range(line, sense, side)
        if upper != math.inf:
            variable.upper = upper
        if sense != "<" and lower != 0:
            variable.lower = lower
        elif sense != "<" and variable.lower < 0:
            message = f"as in SCIP, {name!r} keeps its earlier lower bound, {variable.lower}"
            self.warnings.append(self.tokens.located(line, message))
