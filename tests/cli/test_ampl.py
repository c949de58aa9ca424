import gzip
import os
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from nl_files import encoded, expression, header, small
from processes import ROOT

from pyomo_sonc.cli import ampl
from pyomo_sonc.cli.main import main

# 3x⁴ - 4x³ - 12x² is least at 2, where it is -32. The second variable occurs nowhere.
QUARTIC = "o54 3 o2 n3 o5 v0 n4 o2 n-4 o5 v0 n3 o2 n-12 o5 v0 n2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stub.nl").write_bytes(small(QUARTIC, [(-2, 3), (1.5, 4)], integers=1))


def solution(*words):
    assert main(words) == 0
    message, numbers = Path("stub.sol").read_text().split("\n\nOptions\n")
    *numbers, last = numbers.splitlines()
    return message, list(map(float, numbers)), last


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for the command is a shell script")
def test_pyomos_asl_interface_gets_values_and_duals(tmp_path):
    program = tmp_path / "pyomo-sonc"
    program.write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m pyomo_sonc "$@"')
    program.chmod(0o755)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.loose, m.fence = pyo.Constraint(expr=m.x <= 8), pyo.Constraint(expr=m.x + 2 * m.y <= 4)
    m.area = pyo.Objective(expr=m.x * m.y, sense=pyo.maximize)  # b² / 8, for a side of b
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory(f"asl:{program}")
    results = solver.solve(m, options={"rel_gap": 1e-7, "logfile": "my log.txt"})
    pyo.assert_optimal_termination(results)
    found = m.x.value, m.y.value, m.dual[m.fence], m.dual[m.loose]
    assert found == pytest.approx((2, 1, 1, 0), abs=1e-3)
    assert "optimal" in Path("my log.txt").read_text()


@pytest.mark.parametrize("stub", ["stub", "stub.nl"])
def test_the_solution_has_a_value_for_every_variable(stub):
    message, numbers, last = solution(stub, "-AMPL")
    assert "optimal; objective -32" in message and last == "objno 0 0"
    assert numbers == pytest.approx([3, 1, 1, 0, 0, 0, 2, 2, 2, 2], abs=1e-4)


def test_a_gzipped_file_and_the_bound_tolerance():
    data = Path("stub.nl").read_bytes().replace(b"g3 1 1 0", b"g3 1 3 0 1e-9")
    Path("stub.nl").unlink()
    Path("stub.nl.gz").write_bytes(gzip.compress(data))
    assert solution("stub", "-AMPL")[1][:9] == [5, 1, 3, 0, 0, 0, 2, 2, 1e-9]


FREE = encoded(header(1), [("O", 0, 0), *expression("o5 v0 n3"), ("b",), ("3",)])
WAVES = "o2 o41 o2 o2 n9 v0 v1 o0 o46 o1 o2 n7 v1 o77 v0 o41 o2 n5 v0"


@pytest.mark.parametrize(
    ("data", "option", "code", "values"),
    [
        (small("v0", [(0, 1)], ["o28 v0 n2"]), "seed=1", 200, 0),
        (FREE, "seed=1", 300, None),
        (small(WAVES, [(-3, 3)] * 2), "node_limit=0 rel_gap=0 abs_gap=0", 401, 2),
        (small("v0", [(0, 1)], ["o28 v0 n0.7"]), "timelimit=0", 470, 0),
        (small("o5 v0 n20000", [(0, 1)]), "seed=1", 500, 0),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_each_ending_has_its_result_code(data, option, code, values):
    Path("stub.nl").write_bytes(data)
    _, numbers, last = solution("stub", "-AMPL", *option.split())
    assert last == f"objno 0 {code}"
    assert len(numbers) == 8 + numbers[7] and values in (numbers[7], None)


def test_objno_picks_the_objective():
    records = [("O", 0, 0), ("v", 0), ("O", 1, 1), ("v", 0), ("b",), ("0", -1.0, 5.0)]
    Path("stub.nl").write_bytes(encoded(header(1, objectives=2), records))
    assert solution("stub", "-AMPL")[1][-1] == -1
    _, numbers, last = solution("stub", "-AMPL", "objno=2")
    assert (numbers[-1], last) == (5, "objno 1 0")


def test_the_command_line_overrides_the_environment(monkeypatch, capsys):
    seen, run = [], ampl.run
    monkeypatch.setattr(ampl, "run", lambda m, config: seen.append(config) or run(m, config))
    monkeypatch.setenv("pyomo_sonc_options", "seed 3 rel_gap = 0.5 logfile='a b' Sonc=0 outlev=1")
    monkeypatch.setenv("pyomo-sonc_options", "time_limit=7 wantsol=1")
    solution("stub", "-AMPL", "seed=4", "timelimit", "9")
    (c,) = seen
    assert (c.seed, c.rel_gap, c.logfile, c.sonc, c.time_limit) == (4, 0.5, "a b", False, 9)
    assert "incumbent" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("stub -AMPL rel_gaps=1", 2, "Did you mean 'rel_gap'"),
        ("stub -AMPL seed=x", 2, "option 'seed' cannot be 'x'"),
        ("stub -AMPL seed", 2, "needs a value"),
        ("stub -AMPL objno=2", 2, "there are 1 objectives"),
        ("lost -AMPL", 1, "lost.nl: No such file"),
        ("-AMPL", 2, "usage"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_old_solution(capsys, words, code, message):
    Path("stub.sol").write_text("old")
    assert main(words.split()) == code
    assert message in capsys.readouterr().err
    assert Path("stub.sol").exists() != words.startswith("stub")


def test_the_version_and_the_list_of_options(capsys):
    assert main(["-v"]) == main(["-="]) == 0
    version, *options = capsys.readouterr().out.splitlines()
    assert pyo.SolverFactory("sonc_bb").version() == tuple(map(int, version.split()[1].split(".")))
    assert {"rel_gap", "objno"} < {line.split()[0] for line in options}
