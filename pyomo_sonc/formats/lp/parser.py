"""What an LP file has beyond the grammar that it shares with PIP files."""

from __future__ import annotations

import math
import re

from pyomo_sonc.formats.lp.grammar import MIRRORED, Grammar
from pyomo_sonc.formats.lp.program import Formula, Listing, OrderedSet, Product, Row, Variable
from pyomo_sonc.formats.lp.tokens import INFINITY, LP_SECTIONS, Section, Token, token_pattern

_GUROBI_NOTICE = re.compile(r"^\\\s*LP\sformat\s-\sfor\smodel", re.MULTILINE | re.IGNORECASE)
_PYOMO_NOTICE = re.compile(r"\s*\\\* Source Pyomo model", re.IGNORECASE)

_OWN_TOKENS = r"""(?P<arrow>->) | (?P<open>\[) | (?P<close>\]) | (?P<divide>/)
    | (?P<level>[sS][12]\ *::) |"""
_HYPHENATED = r"(?i:semi-continuous|multi-objectives)\b"
_PLAIN = r"[^][\-+:<>=*^\\\s]"
_INDEX = r"\[(?:[^][\\\s]|\[[^][\\\s]*+\])*+\]"


def parse_lp(text: str, source: str) -> Listing:
    if _GUROBI_NOTICE.search(text):
        return GurobiParser.read(text, source)
    return (PyomoParser if _PYOMO_NOTICE.match(text) else LpParser).read(text, source)


class LpParser(Grammar):
    PATTERN = token_pattern(f"{_HYPHENATED}|(?:{_PLAIN}++|{_INDEX})++", _OWN_TOKENS)
    SECTIONS = LP_SECTIONS
    # Programs start keywords at the margin, and may call a variable `gen` or `bin`.
    MARGINS = (True, False)

    _in_objective = False

    def parse(self) -> Listing:
        program = super().parse()
        for row in program.constraints:
            if row.condition and not _is_binary(variable := program.variables[row.condition[0]]):
                cause = f"{row.condition[0]!r} is the condition of an indicator, but is not binary"
                raise self.tokens.error(variable.line, cause)
        for name, variable in program.variables.items():
            if variable.upper < 0 == variable.lower:
                message = f"{name!r} has a negative upper bound, and a lower bound of 0"
                self.warnings.append(self.tokens.located(variable.line, message))
        return program

    def _open(self, section: Section, keyword: Token) -> None:
        if self.tokens.next.text.lower() == "multi-objectives":
            section, keyword = Section.REFUSED, self.tokens.next
        if section is Section.REFUSED:
            raise self.tokens.error(keyword.line, f"{keyword.text} sections are not supported")
        if section is Section.LAZY and self.tokens.next.line == keyword.line:
            self.tokens.take_if("number")  # how eagerly Gurobi adds them
        self._in_objective = True
        super()._open(section, keyword)
        self._in_objective = False

    def _entry(self, section: Section) -> None:
        if section is Section.LAZY:
            self._constraint()
        elif section is Section.CUTS:  # they are meant to remove no solution
            self._limit(self._row())
        elif section is Section.SEMI_CONTINUOUS:
            self._known_variable().may_be_zero = True
        elif section is Section.SOS:
            self._ordered_set()
        elif section is Section.FORMULAS:
            self._formula()
        else:
            super()._entry(section)

    def _summand(self, sign: float, terms: list[Product]) -> None:
        tokens = self.tokens
        if tokens.next.kind != "open":
            return super()._summand(sign, terms)
        tokens.take()
        inner: list[Product] = []
        while tokens.next.kind == "sign" or not (inner or tokens.next.kind == "close"):
            super()._summand(self._sign(), inner)
        line = tokens.expect("close", "+, -, * or ]").line
        if tokens.take_if("divide"):
            if self._finite("2 after the /") != 2:
                raise tokens.error(line, "quadratic terms can be divided by 2 only")
            sign /= 2
        elif self._in_objective:
            raise tokens.unexpected("/ 2 after the objective's quadratic terms", line)
        terms += [(sign * coefficient, factors) for coefficient, factors in inner]

    def _factor_follows(self, factors: list[tuple[str, float]]) -> bool:
        return not factors and self.tokens.next.kind == "word"

    def _limit(self, row: Row) -> int:
        tokens = self.tokens
        sense = self._sense("+, -, <=, = or >=")
        if len(row.terms) == 1 and not row.terms[0][1]:
            return self._two_limits(row, sense)
        line = self._right_side(row, sense)
        if tokens.take_if("arrow"):
            match row.terms, sense, row.lower:
                case [(1.0, [(name, 1.0)])], "=", 0.0 | 1.0:
                    row.condition, row.terms = (name, row.lower), self._sum()
                    return super()._limit(row)
            raise tokens.error(line, "an indicator's condition is `binary = 0` or `binary = 1`")
        return line

    def _two_limits(self, row: Row, sense: str) -> int:
        """The rest of `1 <= x + y <= 2`, or of a row that has no variable, such as `0 <= 2`."""
        tokens, side, line = self.tokens, row.terms[0][0], self.tokens.next.line
        terms: list[Product] = []
        self._summand(self._sign(), terms)
        if not terms or terms[0][1] or (tokens.next.kind, tokens.next.line) == ("sign", line):
            while tokens.next.kind == "sign":
                self._summand(self._sign(), terms)
            side = side if abs(side) < INFINITY else math.copysign(math.inf, side)
            first, row.terms = self._range(line, MIRRORED[sense], side), terms
            if self._sense("the second side of a range") != sense or sense == "=":
                raise tokens.error(line, "the two sides of a range do not point the same way")
            line = self._right_side(row, sense)
            row.lower, row.upper = max(row.lower, first[0]), min(row.upper, first[1])
        else:
            row.lower, row.upper = self._range(line, sense, terms[0][0])
        return line

    def _ordered_set(self) -> None:
        """`name: S1:: x:1 y:2`. The next set's name is the label that has no weight after it."""
        tokens, sets = self.tokens, self.program.sets
        label = tokens.take_if("label")
        if level := tokens.take_if("level"):
            sets.append(OrderedSet(label.text if label else "", level.line, int(level.text[1]), {}))
        elif label is None or not sets:
            raise tokens.unexpected("S1::, S2:: or a member such as x:1")
        elif label.text not in self.program.variables:
            raise tokens.error(label.line, f"{label} is not a variable of an earlier section")
        elif label.text in sets[-1].weights:
            raise tokens.error(label.line, f"{label} is in this set twice")
        else:
            self._count_term()
            sets[-1].weights[label.text] = self._sign() * self._finite("a weight")

    def _formula(self) -> None:
        tokens = self.tokens
        label = tokens.expect("label", "a constraint's name and a colon")
        text = tokens.take_text("label", "section")
        # The colon of `PWL ( x ) :` and of `NL :` makes a label of what stands before it.
        if tokens.next.kind == "label" and tokens.next.line == label.line:
            text += f"{tokens.take().text} : {tokens.take_text('label', 'section')}"
        self._count_term(text.count(","))
        self.program.formulas.append(Formula(label.text, label.line, text))


class PyomoParser(LpParser):
    def _check_variable(self, name: str, variable: Variable) -> None:
        """`exp(1)` is a member of an indexed variable."""
        if not re.fullmatch(r"\w[\w()]*", name):
            super()._check_variable(name, variable)


class GurobiParser(LpParser):
    """Only white space ends a name, so `north-east` is one."""

    PATTERN = token_pattern(r"[^:^\\\s]+", _OWN_TOKENS)

    def _check_variable(self, name: str, variable: Variable) -> None:
        parts = re.split(r"[-+*<>=]+", name)
        if re.search(r"[<>]=|[\x00-\x1f\ufffd]", name):
            raise self.tokens.error(variable.line, f"{name[:40]!r} is not a variable's name")
        if len(parts) > 1 and parts[0] in self.program.variables:
            message = f"as in Gurobi, {name!r} is one variable; operators need spaces around them"
            self.warnings.append(self.tokens.located(variable.line, message))


def _is_binary(variable: Variable) -> bool:
    return variable.section is not None and variable.lower >= 0 and variable.upper <= 1
