"""Write the sparse family as PIP files: few terms, high degree, random coefficients.

The family is made to suit SONC. The same seed gives the same files.
"""

from __future__ import annotations

import argparse
import random
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_sonc


class Size(NamedTuple):
    variables: int
    degree: int
    terms: int


KINDS = ("free", "orthant", "box", "constrained")
SIZES = (
    Size(4, 20, 20),
    Size(6, 12, 30),
    Size(8, 30, 40),
    Size(12, 16, 60),
    Size(20, 40, 80),
    Size(40, 60, 150),
)
_RANGES = {"free": (None, None), "orthant": (0, 2), "constrained": (-2, 2)}


def sparse_model(kind: str, size: Size, seed: int) -> pyo.ConcreteModel:
    name = f"{kind}-n{size.variables}-d{size.degree}-t{size.terms}-s{seed}"
    rng = random.Random(name)
    model = pyo.ConcreteModel(name=name)
    model.x = pyo.Var(range(size.variables), bounds=lambda *_: _range(rng, kind))
    x = list(model.x.values())

    objective = _random_terms(rng, x, size.degree, size.terms)
    if kind != "box":
        # These even powers outgrow every other term, so a minimum exists.
        weight = size.terms / size.variables
        objective += sum(round(rng.uniform(1, 3) * weight, 3) * v**size.degree for v in x)
    model.objective = pyo.Objective(expr=objective)

    if kind == "constrained":
        model.ball = pyo.Constraint(expr=sum(v**2 for v in x) <= size.variables / 2)
        model.side = pyo.Constraint(
            range(3), rule=lambda *_: _random_terms(rng, x, size.degree, 5) >= -0.05
        )
    return model


def _range(rng: random.Random, kind: str) -> tuple[float | None, float | None]:
    if kind == "box":
        return -round(rng.uniform(0.6, 1.1), 2), round(rng.uniform(0.6, 1.1), 2)
    return _RANGES[kind]


def _random_terms(rng: random.Random, x: list[Any], degree: int, count: int) -> Any:
    """Each term has two to four variables and a total degree below `degree`."""
    terms = []
    for _ in range(count):
        chosen = rng.sample(x, rng.randint(2, min(4, len(x), degree - 1)))
        total = rng.randint(len(chosen), degree - 1)
        cuts = [0, *sorted(rng.sample(range(1, total), len(chosen) - 1)), total]
        powers = (
            v ** (end - start) for v, (start, end) in zip(chosen, pairwise(cuts), strict=True)
        )
        terms.append(round(rng.gauss(0, 1), 3) * pyo.prod(powers))
    return sum(terms)


def parse_size(text: str) -> Size:
    parts = text.split(",")
    if len(parts) == 3 and all(part.isdecimal() for part in parts):
        size = Size(*map(int, parts))
        if size.variables >= 2 and size.degree >= 4 and size.degree % 2 == 0 and size.terms >= 1:
            return size
    raise argparse.ArgumentTypeError("give N,D,T with N >= 2, an even D >= 4 and T >= 1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=KINDS)
    parser.add_argument(
        "--sizes",
        type=parse_size,
        nargs="+",
        default=SIZES,
        metavar="N,D,T",
        help="variables, degree and terms (default: six sizes from 4,20,20 to 40,60,150)",
    )
    options = parser.parse_args()

    options.folder.mkdir(parents=True, exist_ok=True)
    instances = list(product(options.kinds, options.sizes, options.seeds))
    for kind, size, seed in instances:
        model = sparse_model(kind, size, seed)
        pyomo_sonc.write_pip(model, options.folder / f"{model.name}.pip")
    print(f"Wrote {len(instances)} instances to {options.folder}")


if __name__ == "__main__":
    main()
