"""Group variables that are connected to each other."""

from __future__ import annotations

from collections.abc import Iterable

from pyomo_sonc.support.deadline import watched


def connected_groups(links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The sorted groups that result when the members of each link are joined."""
    groups: dict[int, list[int]] = {}
    for link in watched(links):
        joined: list[int] | None = None
        for member in link:
            own = groups.setdefault(member, [member])
            if joined is None or joined is own:
                joined = own
                continue
            joined, smaller = (joined, own) if len(joined) >= len(own) else (own, joined)
            joined += smaller
            groups.update(dict.fromkeys(smaller, joined))
    return sorted(sorted(group) for group in {id(g): g for g in groups.values()}.values())
