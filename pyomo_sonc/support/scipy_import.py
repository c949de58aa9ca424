"""Keeps a second of needless imports out of every small script."""

import importlib.machinery
import importlib.util
import sys


def import_scipy_alone() -> None:
    """Import SciPy's small top level, without Pyomo's import hook.

    That hook answers the first `import scipy`, which numba makes, by loading `scipy.stats` and
    with it most of SciPy. Pyomo still loads those when its own code first uses SciPy.
    """
    spec = None if "scipy" in sys.modules else importlib.machinery.PathFinder.find_spec("scipy")
    if spec is None or spec.loader is None:
        return
    sys.modules["scipy"] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules["scipy"]
        raise
