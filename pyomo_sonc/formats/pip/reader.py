"""Build a Pyomo model from a PIP file."""

from __future__ import annotations

import os
from pathlib import Path

import pyomo.environ as pyo

from pyomo_sonc.errors import ModelFileError, PipFileError
from pyomo_sonc.formats.contents import as_text, as_typed, read_bytes
from pyomo_sonc.formats.lp.reader import model_of
from pyomo_sonc.formats.pip import names
from pyomo_sonc.formats.pip.parser import PipParser


def read_pip(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a PIP file, plain or gzipped, whatever its name ends in.

    Each variable and constraint becomes a scalar component under its name in the file, such as
    `model.x1` or `model.component("y#2")`. A malformed file raises PipFileError.
    """
    path = Path(path)
    try:
        text = as_typed(as_text(read_bytes(path)))
        program = PipParser.read(text, str(path))
    except ModelFileError as error:
        raise PipFileError(*error.args) from None
    return model_of(program, path, names.unescaped if names.ESCAPE_NOTICE in text else str)
