"""Draws circuits.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

OUTER, INNER = "tab:blue", "tab:orange"

figure = Figure(figsize=(9, 3.6), layout="constrained")
curves, exponents = figure.subplots(1, 2)

x = np.linspace(-1.45, 1.45, 300)
curves.plot(x, x**6 + 2, color=OUTER, label="$x^6 + 2$")
curves.plot(x, 3 * x**2, color=INNER, label="$3x^2$")
curves.plot([-1, 1], [3, 3], "k.")
curves.set(xlabel="x", ylim=(0, 9), title="The outer terms never fall below the inner one")
curves.legend(loc="upper center", frameon=False)

corners = {"$1$": (0, 0), "$x^4y^2$": (4, 2), "$x^2y^4$": (2, 4)}
exponents.fill(*zip(*corners.values(), strict=True), color=OUTER, alpha=0.12)
for term, corner in corners.items():
    exponents.plot(*zip(corner, (2, 2), strict=True), "--", color="grey")
    exponents.plot(*corner, "s", color=OUTER)
    exponents.annotate(term, corner, xytext=(8, -8), textcoords="offset points")
exponents.plot(2, 2, "o", color=INNER)
exponents.annotate("$-3x^2y^2$", (2, 2), xytext=(5, 6), textcoords="offset points")
exponents.set(xlabel="power of x", ylabel="power of y", xlim=(-0.5, 5), ylim=(-0.5, 4.5))
exponents.set(title="The inner term lies among the outer ones")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
