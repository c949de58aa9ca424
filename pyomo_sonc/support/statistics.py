"""What each plugin of the search cost and gained. Nothing is decided by it, so runs repeat."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

Summary = dict[str, dict[str, Any]]
"""Each plugin's record as plain data, by its name."""


@dataclass
class PluginRecord:
    """The counts of one plugin."""

    kind: str
    calls: int = 0
    seconds: float = 0.0
    gains: int = 0
    """Cuts added, boxes narrowed, incumbents found or splits made, according to the kind."""
    binding: int = 0
    """The cuts on which the next bound rested."""

    def count(self, started: float, gains: int) -> None:
        """Count a call that began when `perf_counter` read `started`."""
        self.calls += 1
        self.seconds += perf_counter() - started
        self.gains += gains


class Statistics:
    """The records of one solve, which all its trees share."""

    def __init__(self) -> None:
        self._records: dict[str, PluginRecord] = {}

    def record(self, kind: str, name: str) -> PluginRecord:
        return self._records.setdefault(name, PluginRecord(kind))

    def summary(self) -> Summary:
        """Of the plugins that were called, kind by kind."""
        records = sorted(self._records.items(), key=lambda item: item[1].kind, reverse=True)
        return {name: asdict(record) for name, record in records if record.calls}

    def take(self) -> Summary:
        """The summary; the counts then start again from 0."""
        summary = self.summary()
        for record in self._records.values():
            vars(record).update(vars(PluginRecord(record.kind)))
        return summary

    def add(self, summary: Summary) -> None:
        for name, counts in summary.items():
            own = vars(self.record(counts["kind"], name))
            own.update({key: own[key] + counts[key] for key in own if key != "kind"})
