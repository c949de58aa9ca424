"""Global optimisation of polynomial Pyomo models with SONC bounds."""

from pyomo_sonc.errors import ModelError, OptionError, SoncError
from pyomo_sonc.plugins.bound import DualBound, dual_bound
from pyomo_sonc.plugins.registration import register as _register

_register()

__all__ = [
    "DualBound",
    "ModelError",
    "OptionError",
    "SoncError",
    "dual_bound",
]
