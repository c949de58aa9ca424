"""Figures that need no display and leave pyplot's state alone."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from pyomo_sonc.errors import OptionError
from pyomo_sonc.support.extras import require

Destination = str | os.PathLike[str] | None

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
CIRCUIT_COLOURS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def check_destination(path: Destination) -> None:
    """Fail now, rather than after the work that the plot is to show."""
    formats = require("matplotlib.backend_bases", "plots").FigureCanvasBase.filetypes
    if path is not None and Path(path).suffix.lower().removeprefix(".") not in formats:
        raise OptionError(f"{path}: a plot's file name ends in .png, .svg, .pdf or the like")


def new_axes(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plots").Figure((width, height), layout="constrained")
    return figure.subplots()


def finished(axes: Any, path: Destination) -> Any:
    """The figure, saved to `path` if there is one."""
    if path is not None:
        axes.figure.savefig(path, dpi=150)
    return axes.figure
