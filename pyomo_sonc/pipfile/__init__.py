"""The PIP format for polynomial programs, as SCIP reads it."""

from pyomo_sonc.pipfile.reader import read_pip

__all__ = ["read_pip"]
