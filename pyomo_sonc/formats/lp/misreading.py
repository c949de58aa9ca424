"""Tells a variable's name from algebra that the format does not have."""

from __future__ import annotations

import re
from collections.abc import Container

_BRACKETED = re.compile(r"\([^][()]*\)|\[[^][()]*\]")
_CALL = re.compile(r"(abs|sqrt|exp|log|log10|ln|sin|cos|tan)\(", re.IGNORECASE)
_NESTING_LIMIT = 8  # brackets within brackets, in one name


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
