"""The PIP format for polynomial programs, as SCIP reads it."""

from pyomo_sonc.formats.pip.reader import read_pip
from pyomo_sonc.formats.pip.writer import write_pip

__all__ = ["read_pip", "write_pip"]
