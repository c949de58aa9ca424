"""Recognise the user's executor. The options import this, so it loads no numerical code."""

from __future__ import annotations

import sys
from concurrent.futures import Executor
from typing import Any


def checked_executor(executor: Any) -> Any:
    if is_dask_client(executor):
        if executor.asynchronous or executor.status != "running":
            raise ValueError("expected a Dask Client that is running and is not asynchronous")
    elif not isinstance(executor, Executor):
        raise ValueError("expected a Dask Client or a concurrent.futures.Executor")
    return executor


def is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)
