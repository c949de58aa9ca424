"""The incumbent and the bound over time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.errors import OptionError
from pyomo_sonc.plots import canvas
from pyomo_sonc.search.outcome import Progress

# Early values can be off by many powers of ten, which would flatten the rest of the picture.
_LINEAR_RANGE = 30


def plot_progress(results: Any, path: canvas.Destination = None, *, ax: Any = None) -> Any:
    """Plot the results of `sonc_bb`, from either solver interface, and return the figure.

    It is saved to `path` if that is given, and drawn on the matplotlib axes `ax` if they are.
    """
    canvas.check_destination(path)
    extra = getattr(results, "extra_info", None)
    history = getattr(extra, "history", None)
    if extra is None or history is None:
        raise OptionError("plot_progress takes the results that sonc_bb's solve() returns")
    axes = ax or canvas.new_axes(7, 4.2)
    seconds = [step.seconds for step in history]
    values, bounds = _series(history, "value"), _series(history, "bound")
    for label, series, colour in (
        ("incumbent", values, canvas.BLUE),
        ("bound", bounds, canvas.ORANGE),
    ):
        changes = np.flatnonzero(np.diff(series, prepend=np.nan) != 0).tolist()
        label += "" if np.isfinite(series).any() else " (none)"
        axes.step(
            seconds, series, "o-", where="post", color=colour, label=label, markevery=changes, ms=3
        )
    axes.fill_between(seconds, values, bounds, step="post", color=canvas.GREY, alpha=0.12, lw=0)
    _set_scale(axes, values, bounds)
    gap = f", gap {extra.gap:.2%}" if extra.gap < 100 else ""
    nodes = f"{extra.nodes:,} node{'s' * (extra.nodes != 1)}"
    axes.set(xlabel="seconds", title=f"{extra.status.capitalize()} after {nodes}{gap}")
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend()
    return canvas.finished(axes, path)


def _series(history: Sequence[Progress], name: str) -> Floats:
    numbers = np.array([getattr(step, name) for step in history], dtype=float)
    return np.where(np.abs(numbers) < 1e300, numbers, math.nan)


def _set_scale(axes: Any, values: Floats, bounds: Floats) -> None:
    known = [series[np.isfinite(series)] for series in (values, bounds)]
    known = [np.abs(series) for series in known if len(series)]
    final = min((series[-1] for series in known if series[-1]), default=1.0)
    if any(series.max() > _LINEAR_RANGE * final for series in known):
        axes.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(final)))
        axes.autoscale_view()
        axes.set_ylabel("objective (logarithmic scale)")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel("objective")
