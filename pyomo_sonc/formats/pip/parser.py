"""The grammar of a PIP file."""

from __future__ import annotations

import logging
import math
import re
from dataclasses import dataclass, field

from pyomo_sonc.errors import PipFileError
from pyomo_sonc.formats.pip.names import misreading
from pyomo_sonc.formats.pip.tokens import INFINITY, SECTIONS, Colons, Section, Token, Tokens

TERM_LIMIT = 2_000_000

Term = tuple[float, list[tuple[str, float]]]
"""A coefficient and its (variable, exponent) pairs."""

_logger = logging.getLogger("pyomo_sonc")
_KEYWORD_AND_COLON = re.compile(rf"\b({'|'.join(map(re.escape, SECTIONS))})\s*:", re.IGNORECASE)
_MIRRORED = {"<": ">", ">": "<", "=": "="}


@dataclass
class Variable:
    line: int
    lower: float = 0.0
    upper: float = math.inf
    section: Section | None = None
    """GENERALS or BINARIES, unless it is continuous."""


@dataclass
class Row:
    name: str
    terms: list[Term]
    lower: float = -math.inf
    upper: float = math.inf


@dataclass
class Program:
    objective: Row | None = None
    maximize: bool = False
    constraints: list[Row] = field(default_factory=list)
    variables: dict[str, Variable] = field(default_factory=dict)


def parse(text: str, source: str) -> Program:
    """Raises PipFileError with `source`, the line and the cause."""
    failures = []
    # `bounds:` may be a heading or a row's name, and the first reading that fits counts.
    for colons in Colons if _KEYWORD_AND_COLON.search(text) else [Colons.NOWHERE]:
        parser = _Parser(Tokens(text, source, colons))
        try:
            return parser.parse()
        except PipFileError as error:
            failures.append((parser.program.objective is not None, parser.tokens.next.line, error))
    raise max(failures, key=lambda failure: failure[:2])[-1]  # the reading that went furthest


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.program = Program()
        self.term_count = 0
        self.headings: dict[Section, Token] = {}

    def parse(self) -> Program:
        tokens = self.tokens
        first = tokens.next
        while not self._section_is_over():
            tokens.take()  # SCIP takes whatever precedes the first keyword for a comment
        if tokens.next.kind != "eof":
            while self._section():
                pass
        # Text with no objective after it is more likely a misspelt objective than a title.
        if first.kind != "section" and self.program.objective is None:
            raise tokens.error(first.line, f"expected Minimize or Maximize, but found {first}")
        for name, variable in self.program.variables.items():
            if cause := misreading(name, self.program.variables):
                raise tokens.error(variable.line, f"{name[:40]!r} is not a variable: {cause}")
        return self.program

    def _section_is_over(self) -> bool:
        return self.tokens.next.kind in ("section", "eof")

    def _section(self) -> bool:
        """Read one section, and return whether another follows."""
        keyword = self.tokens.expect("section", "another section or End")
        section = SECTIONS[keyword.text.lower()]
        first = self.headings.setdefault(section, keyword)
        if first.has_colon != keyword.has_colon:
            raise self.tokens.error(keyword.line, f"{keyword} repeats {first} of line {first.line}")
        if section is Section.END:
            return False
        if section in (Section.MINIMIZE, Section.MAXIMIZE):
            self._objective(keyword, section is Section.MAXIMIZE)
        while not self._section_is_over():
            if section is Section.CONSTRAINTS:
                self._constraint()
            elif section is Section.BOUNDS:
                self._bound()
            else:
                self._integer(section)
        return True

    def _objective(self, keyword: Token, maximize: bool) -> None:
        if self.program.objective is not None:
            raise self.tokens.error(keyword.line, f"{keyword} starts a second objective")
        self.program.objective, self.program.maximize = self._row(), maximize
        if not self._section_is_over():
            raise self.tokens.unexpected("+, - or a keyword such as Subject To")

    def _constraint(self) -> None:
        row = self._row()
        sense = self._sense("+, -, <=, = or >=")
        line, side = self.tokens.next.line, self._side("a number as the right-hand side")
        row.lower, row.upper = self._range(line, sense, side)
        self.program.constraints.append(row)
        following = self.tokens.next
        if following.line == line and following.kind not in ("label", "section", "eof"):
            self._constraint_within(line)

    def _constraint_within(self, line: int) -> None:
        """Unnamed constraints may share a line, but `x >= 2 + y` must not start one at `+ y`."""
        while self.tokens.next.line == line and not self._section_is_over():
            row = self._row()
            if not row.terms or self.tokens.next.kind != "sense" or self.tokens.next.line != line:
                raise self.tokens.error(line, "a right-hand side must be one number, such as -1.5")
            row.lower, row.upper = self._range(line, self._sense(""), self._side("a number"))
            self.program.constraints.append(row)

    def _row(self) -> Row:
        tokens = self.tokens
        label = tokens.take_if("label")
        row = Row(label.text if label else "", [])
        if tokens.next.kind in ("number", "word"):
            row.terms.append(self._term())
        while tokens.next.kind == "sign":
            row.terms.append(self._term())
        return row

    def _term(self) -> Term:
        tokens = self.tokens
        self.term_count += 1
        if self.term_count > TERM_LIMIT:
            raise tokens.error(tokens.next.line, f"the file passes the limit of {TERM_LIMIT} terms")
        coefficient, factors = self._sign(), []
        if tokens.next.kind == "number":
            coefficient *= self._finite("a coefficient")
        else:
            factors.append(self._factor("a coefficient or a variable"))
        while tokens.take_if("times") or tokens.next.kind == "word":
            factors.append(self._factor("a variable (a term's coefficient comes first)"))
        return coefficient, factors

    def _factor(self, wanted: str) -> tuple[str, float]:
        name = self._variable(wanted)
        if self.tokens.take_if("power"):
            return name, self._sign() * self._finite("an exponent")
        return name, 1.0

    def _bound(self) -> None:
        tokens, line = self.tokens, self.tokens.next.line
        limits = []
        if tokens.next.kind != "word":
            side = self._side("a bound or a variable")
            limits.append((_MIRRORED[self._sense("<=, = or >=")], side))
        name = self._variable("a variable")
        if tokens.next.kind == "sense":
            limits.append((self._sense(""), self._side("a number as the bound")))
        elif tokens.next.kind == "word" and tokens.next.text.lower() == "free":
            if limits:
                raise tokens.error(line, f"{name!r} has a bound, and yet is marked as free")
            tokens.take()
            limits.append((">", -math.inf))
        elif not limits:
            raise tokens.unexpected(f"<=, =, >= or free after {name[:40]!r}", line)
        if len(limits) == 2 and {sense for sense, _ in limits} != {"<", ">"}:
            raise tokens.error(line, f"the two bounds of {name!r} do not point the same way")
        for sense, side in limits:
            self._set_bounds(line, name, sense, side)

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
            _logger.warning(self.tokens.located(line, message))

    def _integer(self, section: Section) -> None:
        token = self.tokens.expect("word", "a variable")
        variable = self.program.variables.get(token.text)
        if variable is None:
            raise self.tokens.error(token.line, f"{token} is not a variable of an earlier section")
        variable.section = section
        if section is Section.BINARIES:
            variable.lower, variable.upper = max(variable.lower, 0.0), min(variable.upper, 1.0)

    def _variable(self, wanted: str) -> str:
        token = self.tokens.expect("word", wanted)
        if token.text not in self.program.variables:
            self.program.variables[token.text] = Variable(token.line)
        return token.text

    def _sign(self) -> float:
        sign = 1.0
        while token := self.tokens.take_if("sign"):
            sign = -sign if token.text == "-" else sign
        return sign

    def _sense(self, wanted: str) -> str:
        return self.tokens.expect("sense", wanted).text.strip("=") or "="

    def _finite(self, wanted: str) -> float:
        token = self.tokens.expect("number", wanted)
        value = float(token.text)
        if not math.isfinite(value):
            raise self.tokens.error(token.line, f"{wanted} must be finite, but is {token}")
        return value

    def _side(self, wanted: str) -> float:
        sign = self._sign()
        token = self.tokens.expect("number", wanted)
        value = float(token.text)
        if math.isnan(value):
            raise self.tokens.error(token.line, f"expected {wanted}, but found {token}")
        return sign * (math.inf if value >= INFINITY else value)

    def _range(self, line: int, sense: str, side: float) -> tuple[float, float]:
        lower = -math.inf if sense == "<" else side
        upper = math.inf if sense == ">" else side
        if lower == math.inf or upper == -math.inf:
            raise self.tokens.error(line, f"no value can meet a limit of {side} on this side")
        return lower, upper
