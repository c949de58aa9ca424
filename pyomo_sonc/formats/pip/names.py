"""Carry names between Pyomo and the PIP format, each of which forbids some of the other's."""

from __future__ import annotations

import re
from urllib.parse import quote, unquote

from pyomo_sonc.formats.lp.tokens import NUMBER_WORDS, SECTIONS

ESCAPE_NOTICE = r"\ Names are percent-encoded."
"""A file with this line has its names decoded. Elsewhere, % is an ordinary character."""

_RESERVED = {word for keyword in SECTIONS for word in keyword.split()} | {"free", *NUMBER_WORDS}
_PORTABLE = re.compile(r"[A-Za-z_][\w!#$%&;?@.]*(\[[\w,.]*\][\w.]*)*", re.ASCII)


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
