"""Carry names between Pyomo and the PIP format, each of which forbids some of the other's."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Any
from urllib.parse import quote, unquote

from pyomo_sonc.formats.pip.tokens import NUMBER_WORDS, SECTIONS

ESCAPE_NOTICE = r"\ Names are percent-encoded."
"""A file with this line has its names decoded. Elsewhere, % is an ordinary character."""

_RESERVED = {word for keyword in SECTIONS for word in keyword.split()} | {"free", *NUMBER_WORDS}
_PORTABLE = re.compile(r"[A-Za-z_][\w!#$%&;?@.]*(\[[\w,.]*\][\w.]*)*", re.ASCII)
_BRACKETED = re.compile(r"\([^][()]*\)|\[[^][()]*\]")
_CALL = re.compile(r"(abs|sqrt|exp|log|log10|ln|sin|cos|tan)\(", re.IGNORECASE)
_NESTING_LIMIT = 8
_SCOPE = "pyomo_sonc.formats.pip"


def is_portable(name: str) -> bool:
    """Whether the name can be written as it is."""
    return bool(_PORTABLE.fullmatch(name)) and name.lower() not in _RESERVED


def escaped(name: str) -> str:
    if is_portable(name) and "%" not in name:
        return name
    word = quote(name, safe="", errors="surrogatepass").replace("-", "%2D").replace("~", "%7E")
    if word[0] in "0123456789." or word.lower() in _RESERVED:
        return f"%{ord(word[0]):02X}{word[1:]}"
    return word


def unescaped(word: str) -> str:
    try:
        return unquote(word, errors="surrogatepass")
    except UnicodeDecodeError:
        return word


def misreading(word: str, variables: Container[str]) -> str | None:
    """Why a word that SCIP would take for a variable was surely not meant as one."""
    if not word.isprintable() or "\ufffd" in word:
        return "it holds a control character or damaged text"
    if re.search(r"[⁰¹²³⁴-⁹]", word):
        return "write powers with ^"
    if _CALL.match(word):
        return "the format has no functions"
    outside = word
    for _ in range(_NESTING_LIMIT):
        outside = _BRACKETED.sub("", outside)
    if word[0] in "([" or re.search(r"[][()]", outside):
        return "the format has no brackets, so multiply them out"
    parts = outside.split("/")
    if len(parts) > 1 and any(not p or p[0].isdigit() or p in variables for p in parts):
        return "the format has no division"
    if word[0] in ",." or not re.search(r"\w", word):
        return "it is stray punctuation (a comment starts with a backslash)"
    return None


def unique(name: str, taken: Container[str]) -> str:
    """The name, with a number appended if it is taken."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def remember_name(component: Any, name: str) -> None:
    """Note the name in the file of a component that Pyomo could not give that name."""
    component.parent_block().private_data(_SCOPE)[component.local_name] = name


def plain_name(component: Any) -> str:
    """The component's name in the PIP file that it came from, or else its Pyomo name."""
    block = component.parent_block()
    if block is None or block.parent_block() is not None or component.index() is not None:
        return component.name
    # `name` would put quotes around odd characters.
    return block.private_data(_SCOPE).get(component.local_name, component.local_name)
