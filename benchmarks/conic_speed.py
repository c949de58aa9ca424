"""Time the conic bound on the sparse family: against sageopt, by degree and by size.

Each time is the least CPU time of a few calls. Ours starts from the Pyomo model, and sageopt's
from its own polynomial.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from generate_sparse import SIZES, Size, sparse_model

import pyomo_sonc
from pyomo_sonc import toolkit


def timed(work: Callable[[], float], repeats: int) -> tuple[float, float]:
    """The value and the time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        value = work()
        times.append(time.process_time() - start)
    return value, min(times)


def conic(model: Any) -> float:
    return pyomo_sonc.dual_bound(model, "conic").value


def against_sageopt(repeats: int) -> None:
    import sageopt

    def theirs(exponents: np.ndarray, coefficients: np.ndarray) -> float:
        relaxation = sageopt.poly_relaxation(sageopt.Polynomial(exponents, coefficients))
        return relaxation.solve(solver="ECOS", verbose=False)[1]

    print("| instance | bound | relative difference | conic | sageopt | ratio |")
    totals = np.zeros(2)
    for size, seed in product(SIZES, (1, 2)):
        model = sparse_model("free", size, seed)
        terms = toolkit.polynomial(model.objective.expr).terms
        arrays = np.array(list(terms)), np.array(list(terms.values()), dtype=float)
        value, seconds = timed(partial(conic, model), repeats)
        expected, their_seconds = timed(partial(theirs, *arrays), repeats)
        print(
            f"| {model.name} | {value:.6f} | {abs(value / expected - 1):.0e} | {seconds:.3f} s "
            f"| {their_seconds:.3f} s | {their_seconds / seconds:.1f} |"
        )
        totals += seconds, their_seconds
    print(f"| all | | | {totals[0]:.2f} s | {totals[1]:.2f} s | {totals[1] / totals[0]:.1f} |")


def by_degree(repeats: int) -> None:
    print("| degree | conic, on five instances |")
    for degree in (60, 600):
        models = [sparse_model("free", Size(40, degree, 150), seed) for seed in range(1, 6)]
        print(f"| {degree} | {sum(timed(partial(conic, m), repeats)[1] for m in models):.2f} s |")


def by_size(repeats: int) -> None:
    print("| kind | variables | terms | bound | conic |")
    for kind, terms in product(("box", "free", "orthant"), (1000, 10_000)):
        model = sparse_model(kind, Size(terms // 10, 20, terms), 1)
        value, seconds = timed(partial(conic, model), repeats)
        print(f"| {kind} | {terms // 10} | {terms} | {value:.6g} | {seconds:.2f} s |")


def main() -> None:
    parts = {"sageopt": against_sageopt, "degree": by_degree, "size": by_size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sageopt")
    conic(sparse_model("free", SIZES[0], 1))
    parts[options.part](options.repeats)


if __name__ == "__main__":
    main()
