"""The cache of machine code, on a kernel and a subkernel in two files."""

import sys
from pathlib import Path

import numba
import pytest

from pyomo_sonc.support import compiled
from pyomo_sonc.support.kernels import cache

OUTER = """
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc_toy_inner import inner

@kernel
def outer(x):
    return inner(x) + 1
"""
INNER = """
from pyomo_sonc.support.compiled import subkernel

@subkernel
def inner(x):
    return {} * x
"""


@pytest.fixture
def start_anew(tmp_path, monkeypatch):
    """A function that gives the kernel as a new process would see it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_stand_in", None)
    (tmp_path / "pyomo_sonc_toy_outer.py").write_text(OUTER)

    def start(factor):
        (tmp_path / "pyomo_sonc_toy_inner.py").write_text(INNER.format(factor))
        monkeypatch.setattr(compiled, "KERNELS", [])
        cache._file_digest.cache_clear()
        forget()
        return __import__("pyomo_sonc_toy_outer").outer

    def forget():
        for name in ("inner", "outer"):
            sys.modules.pop(f"pyomo_sonc_toy_{name}", None)

    yield start
    forget()


def test_a_changed_subkernel_is_compiled_anew(start_anew):
    assert start_anew(2)(10) == 21
    same = start_anew(2)
    assert compiled.kernels_are_cached() and same(10) == 21 and same.stats.cache_hits
    changed = start_anew(3)
    assert not compiled.kernels_are_cached() and changed(10) == 31


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_an_empty_file_is_replaced(start_anew, files):
    first = start_anew(2)
    first(10)
    (path,) = Path(first.stats.cache_path).glob(files)
    path.write_bytes(b"")
    damaged = start_anew(2)
    assert damaged(10) == 21 and not damaged.stats.cache_hits
    mended = start_anew(2)
    assert mended(10) == 21 and mended.stats.cache_hits


def test_a_save_that_is_cut_short_does_not_revive_old_code(start_anew):
    start_anew(2)(10)
    changed = start_anew(3)
    changed._cache._cache_file._save_data = None  # so only the index is written
    assert changed(10) == 31 and start_anew(3)(10) == 31
