"""What a command prints: one JSON object, or a few lines for a person."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any


class ExitCode(IntEnum):
    """What the command returns to the shell."""

    SUCCESS = 0
    BAD_INPUT = 1
    BAD_USAGE = 2
    OPEN = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    REFUSED = 6
    INTERRUPTED = 130


@dataclass
class CommandResult:
    """The result of any command. Values are in the model's own sense."""

    status: str
    code: ExitCode
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    seconds: float | None = None
    variables: dict[str, float] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    """What only some commands report."""
    text: str | None = None
    """What a person sees, in place of the table of fields."""
    afterwards: Callable[[], object] | None = None
    """Work that must not delay or lose the answer, such as a plot."""

    def fields(self) -> dict[str, Any]:
        numbers = {key: getattr(self, key) for key in ("objective", "bound", "gap", "seconds")}
        return {"status": self.status, **numbers, **self.details}


def as_json(answer: CommandResult) -> str:
    """Strict JSON, which has no infinities: they become null."""
    fields = {key: _finite(value) for key, value in answer.fields().items()}
    variables = {name: _finite(value) for name, value in answer.variables.items()}
    return json.dumps(fields | {"variables": variables}, allow_nan=False)


def as_text(answer: CommandResult) -> str:
    if answer.text is not None:
        return answer.text
    fields = {
        k: _shown(k, v)
        for k, v in answer.fields().items()
        if v not in (None, [], "") and v is not False
    }
    values = {name: f"{value + 0:.10g}" for name, value in answer.variables.items()}
    return "\n\n".join(_columns(table) for table in (fields, values) if table)


def described(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(key: str, value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    if key == "gap" and math.isfinite(value):
        return f"{100 * value:.3g}%"
    if key == "seconds":
        return f"{value:.2f}"
    return f"{value + 0:.10g}" if isinstance(value, float) else str(value)


def _columns(table: dict[str, str]) -> str:
    width = min(max(map(len, table)), 40)
    return "\n".join(f"{key:{width}}  {value}" for key, value in table.items())


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the answer, whatever the user's model or a C library prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()  # Pyomo's log handler holds on to the original stream
        os.dup2(saved, 1)
        os.close(saved)
