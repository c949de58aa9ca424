"""Import optional dependencies, and say how to install those that are missing."""

from __future__ import annotations

import importlib
from types import ModuleType

from pyomo_sonc.errors import MissingExtraError


def require(module_name: str, extra: str) -> ModuleType:
    """The module, or a MissingExtraError with the command that installs it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        package = module_name.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise  # installed but broken: installing it again is not the cure
        # The first command works wherever this copy came from, and looks up no name of ours.
        raise MissingExtraError(
            f"{package} is not installed. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of pyomo_sonc.'
        ) from None
