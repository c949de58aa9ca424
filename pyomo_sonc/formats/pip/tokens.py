"""Split PIP text into numbers, words and operators."""

from __future__ import annotations

import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from pyomo_sonc.errors import PipFileError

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


class Colons(Enum):
    """Where a keyword with a colon is a heading, and not the name of a row."""

    ALONE_ON_A_LINE = auto()
    NOWHERE = auto()
    EVERYWHERE = auto()


SECTIONS = {keyword: section for section in Section for keyword in section.value}
NUMBER_WORDS = ("inf", "infinity", "nan")

_TOKEN = re.compile(
    r"""(?P<newline>\n)
    | (?P<comment>\\.*)
    | (?P<comma>[0-9.]*,[0-9][0-9.,]*)
    | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<sense>[<>]=?|=[<>=]?)
    | (?P<sign>[-+])
    | (?P<power>\^|\*\*)
    | (?P<times>\*)
    | (?P<colon>:)
    | (?P<word>[^-+:<>=*^\\\s]+)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    """A group of the pattern above, or "label", "section" or "eof"."""
    text: str
    line: int
    has_colon: bool = False

    def __str__(self) -> str:
        if self.kind == "eof":
            return "the end of the file, which may be cut off"
        shown = repr(self.text[:40] + ":" * self.has_colon)
        return f"the keyword {shown}" if self.kind == "section" else shown


class Tokens:
    """A cursor over the tokens of one file."""

    def __init__(self, text: str, source: str, colons: Colons) -> None:
        self._source = source
        self._stream = _classified(_split(text), colons)
        self.next = next(self._stream)

    def take(self) -> Token:
        token = self.next
        self.next = next(self._stream, token)
        return token

    def take_if(self, kind: str) -> Token | None:
        return self.take() if self.next.kind == kind else None

    def expect(self, kind: str, wanted: str) -> Token:
        if self.next.kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def unexpected(self, wanted: str, line: int | None = None) -> PipFileError:
        if self.next.kind == "comma":
            cause = f"{self.next} has a decimal comma; write a decimal point, and no commas"
            return self.error(self.next.line, cause)
        return self.error(line or self.next.line, f"expected {wanted}, but found {self.next}")

    def error(self, line: int, cause: str) -> PipFileError:
        return PipFileError(self.located(line, cause))

    def located(self, line: int, message: str) -> str:
        return f"{self._source}, line {line}: {message}"


def _split(text: str) -> Iterator[Token]:
    line = last_used = 1
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        if kind == "newline":
            line += 1
        elif kind != "comment":
            last_used = line
            yield Token(kind, match.group(), line)
    yield Token("eof", "", last_used)


def _is_heading(name: Token, following: Token, colons: Colons) -> bool:
    section = SECTIONS.get(name.text.lower())
    if section is None or colons is Colons.NOWHERE:
        return False
    if section is Section.END:  # or a row of this name would cut the file short
        return following.kind == "eof"
    return colons is Colons.EVERYWHERE or following.line > name.line


def _classified(tokens: Iterator[Token], colons: Colons) -> Iterator[Token]:
    """Find the labels and keywords, which takes a look at the token that follows."""
    token = next(tokens)
    for following in tokens:
        if token.kind in ("word", "number") and following.kind == "colon":
            following = next(tokens)
            is_heading = _is_heading(token, following, colons)
            token = token._replace(kind="section" if is_heading else "label", has_colon=True)
        elif token.kind == "word":
            word = token.text.lower()
            if following.kind == "word" and f"{word} {following.text.lower()}" in SECTIONS:
                token = Token("section", f"{token.text} {following.text}", token.line)
                following = next(tokens)
                if following.kind == "colon":
                    following = next(tokens)
            elif word in SECTIONS:
                token = token._replace(kind="section")
            elif word in NUMBER_WORDS:
                token = token._replace(kind="number")
        yield token
        token = following
    yield token
