"""Global optimisation of Pyomo models, with SONC bounds and proofs."""

from pyomo_sonc.errors import (
    CertificateError,
    CheckpointError,
    ModelError,
    ModelFileError,
    OptionError,
    PipFileError,
    SoncError,
)
from pyomo_sonc.explain.conflict import Conflict
from pyomo_sonc.explain.infeasible_subset import infeasible_subset
from pyomo_sonc.formats.pip import read_pip, write_pip
from pyomo_sonc.formats.reading import read_model
from pyomo_sonc.plugins.bound.certificates import verify
from pyomo_sonc.plugins.bound.dual_bound import DualBound, dual_bound
from pyomo_sonc.plugins.registration import register as _register

_register()

__all__ = [
    "CertificateError",
    "CheckpointError",
    "Conflict",
    "DualBound",
    "ModelError",
    "ModelFileError",
    "OptionError",
    "PipFileError",
    "SoncError",
    "dual_bound",
    "infeasible_subset",
    "read_model",
    "read_pip",
    "verify",
    "write_pip",
]
