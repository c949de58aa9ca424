"""The grammar that LP and PIP files share."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from pyomo_sonc.errors import ModelFileError
from pyomo_sonc.formats.lp.misreading import misreading
from pyomo_sonc.formats.lp.program import Listing, Product, Row, Variable
from pyomo_sonc.formats.lp.tokens import INFINITY, Colons, Reading, Section, Token, Tokens
from pyomo_sonc.translate.limits import MAX_TERMS

MIRRORED = {"<": ">", ">": "<", "=": "="}

_logger = logging.getLogger("pyomo_sonc")


class Grammar:
    """One attempt to read a file. Each format's parser adds its own rules."""

    PATTERN: ClassVar[re.Pattern[str]]
    SECTIONS: ClassVar[Mapping[str, Section]]
    MARGINS: ClassVar[tuple[bool, ...]] = (False,)
    """The values of `Reading.at_margin` to try."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.program = Listing()
        self.term_count = 0
        self.headings: dict[Section, Token] = {}
        self.warnings: list[str] = []

    @classmethod
    def read(cls, text: str, source: str) -> Listing:
        """The first reading that fits. Raises ModelFileError with `source`, the line and why."""
        failures = []
        for reading in cls._readings(text):
            parser = cls(Tokens(text, source, cls.PATTERN, reading))
            try:
                program = parser.parse()
            except ModelFileError as error:
                reach = parser.program.objective is not None, parser.tokens.next.start
                failures.append((*reach, error))
            else:
                for warning in parser.warnings:
                    _logger.warning(warning)
                return program
        raise max(failures, key=lambda failure: failure[:-1])[-1]  # the reading that went furthest

    @classmethod
    def _readings(cls, text: str) -> Iterator[Reading]:
        """`bounds:` may be a heading or a row's name."""
        keywords = "|".join(map(re.escape, cls.SECTIONS))
        is_open = re.search(rf"\b({keywords})\s*:", text, re.IGNORECASE)
        for at_margin in cls.MARGINS:
            for colons in Colons if is_open else [Colons.NOWHERE]:
                yield Reading(cls.SECTIONS, colons, at_margin)

    def parse(self) -> Listing:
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
            self._check_variable(name, variable)
        return self.program

    def _check_variable(self, name: str, variable: Variable) -> None:
        if cause := misreading(name, self.program.variables):
            raise self.tokens.error(variable.line, f"{name[:40]!r} is not a variable: {cause}")

    def _section_is_over(self) -> bool:
        return self.tokens.next.kind in ("section", "eof")

    def _section(self) -> bool:
        """Read one section, and return whether another follows."""
        keyword = self.tokens.expect("section", "another section or End")
        section = self.SECTIONS[keyword.text.lower()]
        first = self.headings.setdefault(section, keyword)
        if first.has_colon != keyword.has_colon:
            raise self.tokens.error(keyword.line, f"{keyword} repeats {first} of line {first.line}")
        if section is Section.END:
            return False
        self._open(section, keyword)
        while not self._section_is_over():
            self._entry(section)
        return True

    def _open(self, section: Section, keyword: Token) -> None:
        if section in (Section.MINIMIZE, Section.MAXIMIZE):
            self._objective(keyword, section is Section.MAXIMIZE)

    def _entry(self, section: Section) -> None:
        if section is Section.CONSTRAINTS:
            self._constraint()
        elif section is Section.BOUNDS:
            self._bound()
        else:
            self._integer(section)

    def _objective(self, keyword: Token, maximize: bool) -> None:
        if self.program.objective is not None:
            raise self.tokens.error(keyword.line, f"{keyword} starts a second objective")
        self.program.objective, self.program.maximize = self._row(), maximize
        if not self._section_is_over():
            raise self.tokens.unexpected("+, - or a keyword such as Subject To")

    def _constraint(self) -> None:
        row = self._row()
        line = self._limit(row)
        self.program.constraints.append(row)
        following = self.tokens.next
        if following.line == line and following.kind not in ("label", "section", "eof"):
            self._constraint_within(line)

    def _limit(self, row: Row) -> int:
        """Read what follows the row's terms, and return the line on which it ends."""
        return self._right_side(row, self._sense("+, -, <=, = or >="))

    def _right_side(self, row: Row, sense: str) -> int:
        line, side = self.tokens.next.line, self._side("a number as the right-hand side")
        row.lower, row.upper = self._range(line, sense, side)
        return line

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
        return Row(label.text if label else "", self._sum())

    def _sum(self) -> list[Product]:
        terms: list[Product] = []
        if self.tokens.next.kind in ("number", "word", "open"):
            self._summand(self._sign(), terms)
        while self.tokens.next.kind == "sign":
            self._summand(self._sign(), terms)
        return terms

    def _summand(self, sign: float, terms: list[Product]) -> None:
        tokens, factors = self.tokens, []
        self._count_term()
        if tokens.next.kind == "number":
            sign *= self._finite("a coefficient")
        else:
            factors.append(self._factor("a coefficient or a variable"))
        while tokens.take_if("times") or self._factor_follows(factors):
            factors.append(self._factor("a variable (a term's coefficient comes first)"))
        terms.append((sign, factors))

    def _factor_follows(self, factors: list[tuple[str, float]]) -> bool:
        """With no `*` before it."""
        return self.tokens.next.kind == "word"

    def _count_term(self, count: int = 1) -> None:
        self.term_count += count
        if self.term_count > MAX_TERMS:
            cause = f"the file passes the limit of {MAX_TERMS} terms"
            raise self.tokens.error(self.tokens.next.line, cause)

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
            limits.append((MIRRORED[self._sense("<=, = or >=")], side))
        name = self._variable("a variable")
        if tokens.next.kind == "sense":
            limits.append((self._sense(""), self._side("a number as the bound")))
        elif tokens.next.kind == "word" and tokens.next.text.lower() == "free":
            if limits:
                raise tokens.error(line, f"{name!r} has a bound, and yet is marked as free")
            tokens.take()
            limits += [(">", -math.inf), ("<", math.inf)]
        elif not limits:
            raise tokens.unexpected(f"<=, =, >= or free after {name[:40]!r}", line)
        if len(limits) == 2 and {sense for sense, _ in limits} != {"<", ">"}:
            raise tokens.error(line, f"the two bounds of {name!r} do not point the same way")
        for sense, side in limits:
            self._set_bounds(line, name, sense, side)

    def _set_bounds(self, line: int, name: str, sense: str, side: float) -> None:
        variable = self.program.variables[name]
        lower, upper = self._range(line, sense, side)
        variable.lower = variable.lower if sense == "<" else lower
        variable.upper = variable.upper if sense == ">" else upper

    def _integer(self, section: Section) -> None:
        variable = self._known_variable()
        variable.section = section
        if section is Section.BINARIES:
            variable.lower, variable.upper = max(variable.lower, 0.0), min(variable.upper, 1.0)

    def _known_variable(self) -> Variable:
        token = self.tokens.expect("word", "a variable")
        variable = self.program.variables.get(token.text)
        if variable is None:
            raise self.tokens.error(token.line, f"{token} is not a variable of an earlier section")
        return variable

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
