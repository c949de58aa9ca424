"""Read a model from a file of any format."""

from __future__ import annotations

import os
from pathlib import Path

import pyomo.environ as pyo

from pyomo_sonc.errors import ModelFileError
from pyomo_sonc.formats.contents import bare_name
from pyomo_sonc.formats.lp.reader import read_lp
from pyomo_sonc.formats.nl.reader import read_nl
from pyomo_sonc.formats.pip import read_pip

_READERS = {".nl": lambda path: read_nl(path).model, ".lp": read_lp, ".pip": read_pip}

SUFFIXES = tuple(suffix + packed for suffix in _READERS for packed in ("", ".gz"))


def read_model(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a file whose name ends in .nl, .lp or .pip, with or without .gz after that.

    Each variable and constraint becomes a scalar component under its name in the file, such as
    `model.x1` or `model.component("flow[2]")`. A file that is malformed, or holds something that
    cannot be solved, raises ModelFileError with the place and the cause.
    """
    path = Path(path)
    reader = _READERS.get(Path(bare_name(path)).suffix.lower())
    if reader is None:
        raise ModelFileError(f"{path}: a model's file name ends in {', '.join(SUFFIXES)}")
    return reader(path)
