"""Write a .sol file, in the text form that every reader takes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from pyomo_sonc.formats.nl.header import Header


def write_sol(
    path: Path,
    header: Header,
    message: str,
    code: int,
    values: Sequence[float] = (),
    duals: Sequence[float] = (),
    objective: int = 0,
) -> None:
    """`values` and `duals` are complete or empty. `code` is AMPL's `solve_result_num`."""
    # An empty line ends the message.
    lines: list[object] = [*(line for line in message.splitlines() if line.strip()), ""]
    options = header.options or [1, 1, 0]  # readers find the counts only after some options
    tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
    lines += ["Options", len(options) + 2 * len(tolerance), *options]
    lines += [header.constraints, len(duals), header.variables, len(values), *tolerance]
    lines += [repr(float(number) + 0.0) for number in (*duals, *values)]
    lines.append(f"objno {objective} {code}")
    path.write_text("".join(f"{line}\n" for line in lines), "ascii", "backslashreplace")
