"""Start a fresh interpreter that imports this package's numerical code alone."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from typing import Any

from numba import config

# The package's `__init__` is not run: it imports Pyomo, which would double the time to start.
_PREAMBLE = """
import gc, importlib.util, json, os, sys
gc.disable()
sys.path[:] = json.loads(sys.argv[1])
sys.modules["pyomo_sonc"] = importlib.util.module_from_spec(importlib.util.find_spec("pyomo_sonc"))
"""
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_WINDOWS_FLAGS = ("CREATE_NEW_PROCESS_GROUP", "CREATE_NO_WINDOW")


def start_python(program: str, **options: Any) -> subprocess.Popen[bytes]:
    """With the collector off, this process's kernel cache, and out of reach of Ctrl-C."""
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("this program has no Python interpreter to start")
    folder = vars(config)["CACHE_DIR"]
    cache = {"NUMBA_CACHE_DIR": os.path.abspath(folder)} if folder else {}
    path = json.dumps(
        [os.path.abspath(p) if os.path.exists(p or ".") else str(p) for p in sys.path]
    )
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PREAMBLE + program, path],
        env=os.environ | _ONE_THREAD | cache,
        start_new_session=True,
        creationflags=sum(getattr(subprocess, name, 0) for name in _WINDOWS_FLAGS),
        **options,
    )
