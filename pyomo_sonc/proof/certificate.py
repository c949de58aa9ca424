"""A certificate as data: how it is printed and stored."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_sonc.proof.checker.model import Powers, Sides
from pyomo_sonc.sonc.exact.text import number_text, sum_text

FORMAT = "pyomo_sonc certificate"
VERSION = 1


@dataclass(frozen=True)
class CoverTerm:
    monomial: Powers
    coefficient: Fraction
    weight: Fraction


@dataclass(frozen=True)
class CertifiedCircuit:
    """coefficient · |target| <= the sum of coefficient · |monomial| over the cover, on the box."""

    target: Powers
    coefficient: Fraction
    cover: tuple[CoverTerm, ...]

    def __str__(self) -> str:
        left = sum_text([(self.coefficient, self.target)], absolute=True)
        right = sum_text(((term.coefficient, term.monomial) for term in self.cover), absolute=True)
        return f"{left} <= {right}"


@dataclass(frozen=True, repr=False)
class Certificate:
    """Multipliers, circuits and a box that prove `bound`. Print it, or `save` it for `verify`."""

    method: str
    maximize: bool
    bound: Fraction
    substitutions: tuple[tuple[str, str], ...]
    box: dict[str, Sides]
    multipliers: dict[str, Fraction]
    circuits: tuple[CertifiedCircuit, ...]

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="ascii")

    def to_json(self) -> str:
        """One line for each field, and for each circuit."""
        head = {
            "format": FORMAT,
            "version": VERSION,
            "method": self.method,
            "sense": "maximize" if self.maximize else "minimize",
            "bound": str(self.bound),
            "substitutions": [{"variable": v, "constraint": c} for v, c in self.substitutions],
            "box": {
                name: [None if side is None else str(side) for side in sides]
                for name, sides in self.box.items()
            },
            "multipliers": {name: str(value) for name, value in self.multipliers.items()},
        }
        fields = "".join(f' "{key}": {json.dumps(value)},\n' for key, value in head.items())
        circuits = ",".join(f"\n  {json.dumps(_record(circuit))}" for circuit in self.circuits)
        return f'{{\n{fields} "circuits": [{circuits}\n ]\n}}\n'

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def __repr__(self) -> str:
        return f"<Certificate: {self._claim()}, by {len(self.circuits)} circuits>"

    def _claim(self) -> str:
        return f"objective {'<=' if self.maximize else '>='} {number_text(self.bound)}"

    def _lines(self) -> Iterator[str]:
        yield f"SONC certificate ({self.method}): {self._claim()}"
        sections = {
            "Substituted": [f"{v} from {c}" for v, c in self.substitutions],
            "Box": [_range_text(name, *s) for name, s in self.box.items() if s != (None, None)],
            "Multipliers": [f"{name}: {number_text(m)}" for name, m in self.multipliers.items()],
            "Circuits": list(map(str, self.circuits)),
        }
        for title, lines in sections.items():
            if lines:
                yield f"{title}:"
                yield from (f"  {line}" for line in lines)


def _range_text(name: str, lower: Fraction | None, upper: Fraction | None) -> str:
    parts = [None if side is None else number_text(side) for side in (lower, upper)]
    return " <= ".join(filter(None, (parts[0], name, parts[1])))


def _record(circuit: CertifiedCircuit) -> dict[str, Any]:
    cover = [
        {"monomial": dict(t.monomial), "coefficient": str(t.coefficient), "weight": str(t.weight)}
        for t in circuit.cover
    ]
    return {"target": dict(circuit.target), "coefficient": str(circuit.coefficient), "cover": cover}
