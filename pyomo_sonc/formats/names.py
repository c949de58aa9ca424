"""The names that components had in their file."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

_SCOPE = "pyomo_sonc.formats"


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
    """The component's name in the file that it came from, or else its Pyomo name."""
    block = component.parent_block()
    if block is None or block.parent_block() is not None or component.index() is not None:
        return component.name
    # `name` would put quotes around odd characters.
    return block.private_data(_SCOPE).get(component.local_name, component.local_name)
