import sys

import pytest

from pyomo_sonc.errors import MissingExtraError
from pyomo_sonc.support.extras import require


def test_an_installed_module_is_returned():
    assert require("os.path", "all") is sys.modules["os.path"]


def test_a_missing_module_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(MissingExtraError, match=r"pip install gurobipy.*\.\[gurobi\]"):
        require("gurobipy", "gurobi")


def test_a_broken_module_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_lost_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="its_lost_dependency"):
        require("half_installed", "all")
