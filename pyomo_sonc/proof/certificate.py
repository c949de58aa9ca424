"""A certificate as data: how it is printed and stored."""

from __future__ import annotations

import json
from collections.abc import Iterator
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_sonc.proof.checker.claims import FORMAT, CertifiedCircuit, Claims
from pyomo_sonc.proof.checker.model import Powers
from pyomo_sonc.sonc.exact.text import number_text, sum_text


class Certificate(Claims):
    """Multipliers, circuits and a box that prove `bound`. Print it, or `save` it for `verify`."""

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="ascii")

    def to_json(self) -> str:
        """One line for each field, and for each circuit."""
        head: dict[str, Any] = {
            "format": FORMAT,
            "version": self.version,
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
        if self.version > 1:
            head["products"] = [
                {
                    "constraint": row.constraint,
                    "multiplier": str(row.multiplier),
                    "factor": self._monomial(row.factor),
                }
                for row in self.products
            ]
        fields = "".join(f' "{key}": {json.dumps(value)},\n' for key, value in head.items())
        circuits = ",".join(f"\n  {json.dumps(self._record(c))}" for c in self.circuits)
        return f'{{\n{fields} "circuits": [{circuits}\n ]\n}}\n'

    def _record(self, circuit: CertifiedCircuit) -> dict[str, Any]:
        cover = [
            {
                "monomial": self._monomial(term.monomial),
                "coefficient": str(term.coefficient),
                "weight": str(term.weight),
            }
            for term in circuit.cover
        ]
        target = self._monomial(circuit.target)
        return {"target": target, "coefficient": str(circuit.coefficient), "cover": cover}

    def _monomial(self, powers: Powers) -> dict[str, int | str]:
        return {name: int(power) if self.version == 1 else str(power) for name, power in powers}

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
            "Multipliers": [
                *(f"{name}: {number_text(m)}" for name, m in self.multipliers.items()),
                *(f"{p.constraint}: {sum_text([(p.multiplier, p.factor)])}" for p in self.products),
            ],
            "Circuits": list(map(_circuit_text, self.circuits)),
        }
        for title, lines in sections.items():
            if lines:
                yield f"{title}:"
                yield from (f"  {line}" for line in lines)


def _range_text(name: str, lower: Fraction | None, upper: Fraction | None) -> str:
    parts = [None if side is None else number_text(side) for side in (lower, upper)]
    return " <= ".join(filter(None, (parts[0], name, parts[1])))


def _circuit_text(circuit: CertifiedCircuit) -> str:
    left = sum_text([(circuit.coefficient, circuit.target)], absolute=True)
    right = sum_text(((term.coefficient, term.monomial) for term in circuit.cover), absolute=True)
    return f"{left} <= {right}"
