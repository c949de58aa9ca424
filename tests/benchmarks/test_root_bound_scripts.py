import json
import math
import sys

import conic_speed
import pytest
import root_bounds
from generate_sparse import Size, sparse_model
from root_bounds import Root, faults, gap_closed

import pyomo_sonc


def test_the_share_of_the_gap():
    assert gap_closed(-4, -10, -2) == 0.75
    assert gap_closed(-11, -10, -2) == gap_closed(-math.inf, -math.inf, -2) == 0
    assert gap_closed(-1e9, -math.inf, -2) == 1


def test_faults_are_false_bounds_and_finished_methods_out_of_order():
    roots = {"gp": Root(-3, True, 0), "conic": Root(-5, True, 0), "auto": Root(-9, False, 0)}
    assert list(faults(roots, 0)) == ["gp gives -3, which beats conic's -5"]
    assert "passes the known value" in next(faults(roots, -4))


@pytest.mark.parametrize("knows_best", [True, False])
def test_the_experiment_on_a_folder(knows_best, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "two"
    folder.mkdir()
    for kind in ("box", "free"):
        pyomo_sonc.write_pip(sparse_model(kind, Size(2, 6, 4), 1), folder / f"{kind}.pip")
    (tmp_path / "best.json").write_text(json.dumps({"box": -1e6} if knows_best else {}))
    options = ["--best", tmp_path / "best.json", "--log", tmp_path / "log", "--seconds", 60]
    monkeypatch.setattr(sys, "argv", ["root_bounds.py", *map(str, [folder, *options])])
    assert root_bounds.main() == int(knows_best)
    output = capsys.readouterr().out
    for method, finite in (("gp-plain", 1), ("gp", 2), ("conic", 2), ("auto", 2)):
        assert f"| two (2) | {method} | {finite} |" in output
    monkeypatch.setattr(root_bounds, "root_of", lambda *_: Root(0, False, 0))
    root_bounds.main()
    assert capsys.readouterr().out == output


def test_the_comparison_with_sageopt(monkeypatch, capsys):
    pytest.importorskip("sageopt")
    monkeypatch.setattr(conic_speed, "SIZES", [Size(3, 8, 6)])
    conic_speed.against_sageopt(repeats=1)
    rows = capsys.readouterr().out.splitlines()[1:-1]
    assert [float(row.split("|")[3]) < 1e-4 for row in rows] == [True, True]
