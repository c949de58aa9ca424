"""Split LP or PIP text into numbers, words and operators."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from pyomo_sonc.errors import ModelFileError

INFINITY = 1e20
"""Bounds and right-hand sides of this size or more are infinite, as they are in SCIP."""


class Section(Enum):
    """Each section with its keywords, in lower case."""

    MINIMIZE = ("minimize", "minimum", "min", "minimise")
    MAXIMIZE = ("maximize", "maximum", "max", "maximise")
    CONSTRAINTS = ("subject to", "such that", "st", "s.t.", "st.")
    BOUNDS = ("bounds", "bound")
    GENERALS = ("generals", "general", "gen", "integers", "integer", "int")
    BINARIES = ("binaries", "binary", "bin")
    END = ("end",)
    # The rest are in LP files only.
    LAZY = ("lazy constraints",)
    CUTS = ("user cuts",)
    SEMI_CONTINUOUS = ("semi-continuous", "semis", "semi")
    SOS = ("sos",)
    FORMULAS = (
        "general constraints",
        "general constraint",
        "general constrs",
        "gencons",
        "genconstrs",
        "nonlinear constraints",
    )
    REFUSED = ("pwlobj", "pwl", "scenario", "multi-objectives")


class Colons(Enum):
    """Where a keyword with a colon is a heading, and not the name of a row."""

    ALONE_ON_A_LINE = auto()
    NOWHERE = auto()
    EVERYWHERE = auto()


class Reading(NamedTuple):
    """One way to tell keywords from names."""

    sections: Mapping[str, Section]
    colons: Colons
    at_margin: bool = False
    """Whether a keyword must start in the first column."""


LP_SECTIONS = {keyword: section for section in Section for keyword in section.value}
SECTIONS = {
    keyword: section
    for section in list(Section)[: list(Section).index(Section.END) + 1]
    for keyword in section.value
}
"""Those of both formats."""
NUMBER_WORDS = ("inf", "infinity", "nan")


def token_pattern(word: str, others: str = "") -> re.Pattern[str]:
    """`word` matches a name, and `others` are a format's own groups, each followed by a bar."""
    return re.compile(
        rf"""(?P<newline>\n)
        | (?P<comment>\\.*)
        | {others}
          (?P<comma>[0-9.]*+,[0-9][0-9.,]*)
        | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
        | (?P<sense>[<>]=?|=[<>=]?)
        | (?P<sign>[-+])
        | (?P<power>\^|\*\*)
        | (?P<times>\*)
        | (?P<colon>:)
        | (?P<word>{word})""",
        re.VERBOSE,
    )


class Token(NamedTuple):
    kind: str
    """A group of the pattern above, or "label", "section" or "eof"."""
    text: str
    line: int
    start: int
    """Its place in the text."""
    has_colon: bool = False

    def __str__(self) -> str:
        if self.kind == "eof":
            return "the end of the file, which may be cut off"
        shown = repr(self.text[:40] + ":" * self.has_colon)
        return f"the keyword {shown}" if self.kind == "section" else shown


class Tokens:
    """A cursor over the tokens of one file."""

    def __init__(self, text: str, source: str, pattern: re.Pattern[str], reading: Reading) -> None:
        self._text, self._source = text, source
        self._stream = _classified(_split(text, pattern), text, reading)
        self.next = next(self._stream)

    def take(self) -> Token:
        token = self.next
        self.next = next(self._stream, token)
        return token

    def take_if(self, kind: str) -> Token | None:
        return self.take() if self.next.kind == kind else None

    def take_text(self, *ends: str) -> str:
        """Everything before the next token of one of these kinds, without comments."""
        start = self.next.start
        while self.next.kind not in (*ends, "eof"):
            self.take()
        return re.sub(r"\\.*", "", self._text[start : self.next.start])

    def expect(self, kind: str, wanted: str) -> Token:
        if self.next.kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def unexpected(self, wanted: str, line: int | None = None) -> ModelFileError:
        if self.next.kind == "comma":
            cause = f"{self.next} has a decimal comma; write a decimal point, and no commas"
            return self.error(self.next.line, cause)
        return self.error(line or self.next.line, f"expected {wanted}, but found {self.next}")

    def error(self, line: int, cause: str) -> ModelFileError:
        return ModelFileError(self.located(line, cause))

    def located(self, line: int, message: str) -> str:
        return f"{self._source}, line {line}: {message}"


def _split(text: str, pattern: re.Pattern[str]) -> Iterator[Token]:
    line = last_used = 1
    for match in pattern.finditer(text):
        kind = str(match.lastgroup)
        if kind == "newline":
            line += 1
        elif kind != "comment":
            last_used = line
            yield Token(kind, match.group(), line, match.start())
    yield Token("eof", "", last_used, len(text))


def _is_heading(section: Section | None, name: Token, following: Token, colons: Colons) -> bool:
    if section is None or colons is Colons.NOWHERE:
        return False
    if section is Section.END:  # or a row of this name would cut the file short
        return following.kind == "eof"
    return colons is Colons.EVERYWHERE or following.line > name.line


def _classified(tokens: Iterator[Token], text: str, reading: Reading) -> Iterator[Token]:
    """Find the labels and keywords, which takes a look at the token that follows."""
    token = next(tokens)
    for following in tokens:
        is_inside = reading.at_margin and token.start and text[token.start - 1] != "\n"
        keywords = {} if is_inside else reading.sections
        if token.kind in ("word", "number") and following.kind == "colon":
            following = next(tokens)
            section = keywords.get(token.text.lower())
            is_heading = _is_heading(section, token, following, reading.colons)
            token = token._replace(kind="section" if is_heading else "label", has_colon=True)
        elif token.kind == "word":
            word = token.text.lower()
            if following.kind == "word" and f"{word} {following.text.lower()}" in keywords:
                token = token._replace(kind="section", text=f"{token.text} {following.text}")
                following = next(tokens)
                if following.kind == "colon":
                    following = next(tokens)
            elif word in keywords:
                token = token._replace(kind="section")
            elif word in NUMBER_WORDS:
                token = token._replace(kind="number")
        yield token
        token = following
    yield token
