import json
import math
import signal
import socket
import subprocess
import sys
from fractions import Fraction

import pyomo.environ as pyo
import pytest
from generate_sparse import Size, sparse_model
from processes import ENVIRONMENT, ROOT, python

import pyomo_sonc
from pyomo_sonc.cli import commands
from pyomo_sonc.cli.arguments import SOLVER_OPTIONS
from pyomo_sonc.cli.main import main
from pyomo_sonc.cli.output import ExitCode
from pyomo_sonc.plugins.sonc_bb.options import BranchAndBoundConfig, SoncConfig

# 3x⁴ - 4x³ - 12x² has its stationary points at -1, 0 and 2, with the values -5, 0 and -32.
QUARTIC = "min 3 x^4 - 4 x^3 - 12 x^2 bounds -2 <= x <= 3 end"
# One circuit, so the bound is the maximum, 3.75.
CIRCUIT = "max - 0.25 - x^8 - x^2 y^6 - 4 x^3 y^3 bounds x free y free end"
PREAMBLE = "import pyomo.environ as pyo\n"
CONCRETE = """\
print("chatter")
{0} = pyo.ConcreteModel()
{0}.x = pyo.Var(bounds=({1}, 9))
{0}.cost = pyo.Objective(expr={0}.x**3)
"""
EXTERNAL = "m.f = pyo.ExternalFunction(abs)\nm.cost = m.f(m.x)"
ABSTRACT = """\
model = pyo.AbstractModel()
model.least = pyo.Param()
model.x = pyo.Var(bounds=lambda m: (m.least, 9))
model.cost = pyo.Objective(rule=lambda m: m.x**3)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quartic.pip").write_text(QUARTIC)
    (tmp_path / "circuit.pip").write_text(CIRCUIT)
    return tmp_path


@pytest.fixture
def answer(capfd):
    """Runs a command with --json; the exit code and stderr join the object's fields."""

    def run(line):
        code = main([*line.split(), "--json"])
        out, err = capfd.readouterr()
        return json.loads(out, parse_constant=pytest.fail) | {"code": code, "stderr": err}

    return run


def test_solve_prints_the_optimum_for_a_person(capfd):
    assert main(["solve", "quartic.pip"]) == 0
    fields = dict(line.split() for line in capfd.readouterr().out.splitlines() if line)
    assert fields["status"] == "optimal"
    assert float(fields["objective"]) == pytest.approx(-32)
    assert float(fields["x"]) == pytest.approx(2, abs=1e-4)


def test_json_is_in_the_models_own_sense(answer):
    found = answer("solve circuit.pip")
    assert (found["status"], found["code"]) == ("optimal", 0)
    assert found["objective"] == pytest.approx(3.75)
    assert 3.75 - 1e-9 <= found["bound"] <= 3.75 * (1 + 1.01e-4)
    assert found["gap"] == pytest.approx(found["bound"] / found["objective"] - 1, abs=1e-12)
    assert found["seconds"] > 0
    assert set(found["variables"]) == {"x", "y"}


@pytest.mark.parametrize(
    ("command", "text", "status", "code"),
    [
        ("solve", "min x st x^2 <= -1 end", "infeasible", 4),
        ("bound", "min x st x^2 <= -1 end", "infeasible", 4),
        ("solve", "min - x^3 end", "unbounded", 5),
        ("bound", "min - x^3 end", "no bound", 3),
        ("solve --time-limit 0", QUARTIC, "time limit", 3),
    ],
)
def test_each_ending_has_its_exit_code_and_strict_json(folder, answer, command, text, status, code):
    (folder / "model.pip").write_text(text)
    found = answer(f"{command} model.pip")
    assert (found["status"], found["code"], found["bound"]) == (status, code, None)


def test_every_exit_code_is_documented(capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--help"])
    shown, page = capfd.readouterr().out, (ROOT / "docs/command-line.md").read_text("utf-8")
    for code in ExitCode:
        assert f"\n  {code.value} " in shown
        assert f"\n| {code.value} |" in page


def test_every_solver_option_has_a_flag_that_reaches_the_solver(answer, monkeypatch):
    own = set(SoncConfig()) - set(BranchAndBoundConfig())
    assert own - set(SOLVER_OPTIONS) == {"executor"}
    seen, run = {}, commands.run

    def spy(model, config, watch):
        seen.update(config.value())
        return run(model, SoncConfig(), watch)

    monkeypatch.setattr(commands, "run", spy)
    answer(
        "solve quartic.pip --time-limit 70 --rel-gap 0.5 --abs-gap 2 --node-limit 3 --seed 4 "
        "--no-sonc --lp-solver gurobi --threads 5 --checkpoint saved --logfile log --no-warmstart "
        "--certificate proof"
    )
    expected = [70, 0.5, 2, 3, 4, False, "gurobi", 5, "saved", "proof", "log", False]
    assert [seen[name] for name in SOLVER_OPTIONS] == expected


def test_odd_names_come_through_a_file_and_json(answer):
    names = ["Δp", 'say "hi"', "a\\b", "end", "50%", "line\nbreak", "x[1]", "😀"]
    model = pyo.ConcreteModel()
    for number, name in enumerate(names):
        model.add_component(name, pyo.Var(bounds=(number, 9)))
    model.flow = pyo.Var(["tank 1"], bounds=(8, 9))
    model.cost = pyo.Objective(expr=sum(v**3 for v in model.component_data_objects(pyo.Var)))
    pyomo_sonc.write_pip(model, "odd.pip")
    expected = {name: number for number, name in enumerate([*names, "flow[tank 1]"])}
    assert answer("solve odd.pip")["variables"] == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (CONCRETE.format("anything", 2), ""),
        (CONCRETE.format("model", 2) + CONCRETE.format("other", 3), ""),
        (CONCRETE.format("model", 3) + CONCRETE.format("other", 2), "--model-name other"),
        (CONCRETE.format("m", 2) + "if __name__ == '__main__': raise SystemExit", ""),
        ("import neighbour\ndef pyomo_create_model(**_): return neighbour.model", ""),
        (ABSTRACT, "values.dat"),
    ],
    ids=["any name", "model first", "by name", "guard", "function", "abstract"],
)
def test_python_models_load_as_in_pyomo_solve(folder, answer, source, words):
    (folder / "model.py").write_text(PREAMBLE + source)
    (folder / "neighbour.py").write_text(PREAMBLE + CONCRETE.format("model", 2))
    (folder / "values.dat").write_text("param least := 2;")
    assert answer(f"solve model.py {words}")["objective"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("line", "source", "message"),
    [
        ("solve lost.pip", "", "lost.pip: No such file"),
        ("solve .", "", "Is a directory"),
        ("solve model.txt", "", "ends in .nl"),
        ("solve model.pip", "min\n x +\nend", "model.pip, line 3: expected a coefficient"),
        ("solve model.py", "x = 1", "defines no Pyomo model"),
        ("solve model.py", "\n1 / 0", "model.py, line 2: ZeroDivisionError"),
        ("solve model.py", "def", "SyntaxError"),
        ("solve model.py", PREAMBLE + "a, b = pyo.ConcreteModel(), pyo.ConcreteModel()", "a, b"),
        ("solve model.py", PREAMBLE + ABSTRACT, "least"),
        ("solve model.py", PREAMBLE + CONCRETE.format("m", 2) + EXTERNAL, "cost"),
        ("solve quartic.pip --plot a.txt", "", "ends in .png"),
        ("solve quartic.pip --plot lost/a.png", "", "No such folder"),
        ("solve quartic.pip --checkpoint circuit.pip", "", "circuit.pip"),
        ("bound quartic.pip --plot a.png", "", "two variables, not 1"),
        ("verify quartic.pip lost.json", "", "lost.json: No such file"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(folder, answer, line, source, message):
    for suffix in ("pip", "py", "txt"):
        (folder / f"model.{suffix}").write_text(source)
    found = answer(line)
    assert (found["status"], found["code"]) == ("error", 1)
    assert message in found["message"]
    assert found["message"] in found["stderr"]
    assert "Traceback" not in found["stderr"]


@pytest.mark.parametrize(
    "line",
    [
        "",
        "solve",
        "solve quartic.pip --time-limit nan",
        "solve quartic.pip --threads 0",
        "solve quartic.pip --seed 1.5",
        "bound quartic.pip --method lp --certificate proof.json",
        "bound circuit.pip --certificate circuit.pip",
        "solve circuit.pip --logfile ./circuit.pip",
    ],
)
def test_a_bad_command_line_is_refused(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())


@pytest.mark.parametrize(
    ("flag", "module", "extra"),
    [
        ("--plot a.png", "matplotlib.backend_bases", "plots"),
        ("--scheduler inproc://none", "distributed", "dask"),
    ],
)
def test_a_missing_extra_gives_the_install_command(answer, monkeypatch, flag, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in answer(f"solve quartic.pip {flag}")["message"]


def test_a_certificate_is_saved_verified_and_refused_for_another_model(folder, answer):
    assert answer("bound circuit.pip --certificate proof.json")["bound"] == pytest.approx(3.75)
    found = answer("verify circuit.pip proof.json")
    assert (found["status"], found["code"]) == ("verified", 0)
    assert 3.75 <= Fraction(found["exact_bound"]) <= found["bound"] <= 3.7501
    (folder / "circuit.pip").write_text(CIRCUIT.replace("4 x", "5 x"))
    found = answer("verify circuit.pip proof.json")
    assert (found["status"], found["code"], found["bound"]) == ("refused", 6, None)


@pytest.mark.parametrize("proved", [Fraction(1, 3), Fraction(1, 10), Fraction(-(10**400))])
def test_a_proved_bound_is_rounded_to_its_safe_side(proved):
    low, high = commands._outwards(proved, 1), commands._outwards(proved, -1)
    assert low < proved < high == math.nextafter(low, math.inf)


def test_plots_are_written(folder, answer):
    assert answer("solve circuit.pip --plot progress.png")["code"] == 0
    assert answer("bound circuit.pip --plot polytope.svg")["code"] == 0
    assert (folder / "progress.png").read_bytes().startswith(b"\x89PNG")
    assert "SONC bound 3.75" in (folder / "polytope.svg").read_text()


def test_progress_is_redrawn_on_a_terminal_and_absent_elsewhere(answer, monkeypatch):
    assert "incumbent" not in answer("solve quartic.pip")["stderr"]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    *_, last, blank, end = answer("solve quartic.pip")["stderr"].replace("\r\r", "\r").split("\r")
    assert "incumbent -32" in last
    assert blank.isspace() and end == ""


def test_a_checkpoint_is_resumed(answer):
    pyomo_sonc.write_pip(sparse_model("box", Size(12, 8, 50), 1), "hard.pip")
    first = answer("solve hard.pip --node-limit 10 --checkpoint search")
    assert (first["status"], first["code"]) == ("node limit", 3)
    second = answer("solve hard.pip --node-limit 1 --checkpoint search")
    assert second["bound"] >= first["bound"] > answer("solve hard.pip --node-limit 1")["bound"]


def test_a_scheduler_is_used(answer, monkeypatch):
    from distributed import LocalCluster

    executors, run = [], commands.run
    monkeypatch.setattr(commands, "run", lambda *a: executors.append(a[1].executor) or run(*a))
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        found = answer(f"solve quartic.pip --scheduler {cluster.scheduler_address}")
    assert found["objective"] == pytest.approx(-32)
    assert [client.status for client in executors] == ["closed"]


def test_a_scheduler_that_does_not_answer_is_named(answer, monkeypatch):
    monkeypatch.setattr(commands, "_CONNECTION_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        found = answer(f"solve quartic.pip --scheduler {address}")
    assert f"cannot reach a Dask scheduler at {address}" in found["message"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_returns_the_incumbent_and_the_bound():
    hard_model = sparse_model("box", Size(40, 8, 150), 1)
    pyomo_sonc.write_pip(hard_model, "hard.pip")
    with subprocess.Popen(
        [sys.executable, "-m", "pyomo_sonc", *["solve", "hard.pip", "--json", "--progress"]],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "bound" in line and "-inf" not in line)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    found = json.loads(out)
    assert (found["status"], process.returncode) == ("interrupted", 130)
    assert "Traceback" not in err
    for name, value in found["variables"].items():
        hard_model.find_component(name).value = value
    assert found["bound"] < found["objective"] == pytest.approx(hard_model.objective())


def test_pyomo_solve_takes_a_summary_and_options(folder):
    # The import stands in for the entry point, which a checkout that is not installed lacks.
    (folder / "model.py").write_text(PREAMBLE + CONCRETE.format("model", 2))
    done = python(
        "-c",
        "import pyomo_sonc; from pyomo.scripting.pyomo_main import main; main()",
        *["solve", "--solver=sonc_bb", "model.py", "--summary"],
        "--solver-options=rel_gap=1e-6 logfile=log",
    )
    assert "True :   8.0" in done.stdout
    assert "optimal" in (folder / "log").read_text()


def test_an_instance_goes_before_its_abstract_model(answer, folder):
    instance = "instance = model.create_instance({None: {'least': {None: 2}}})"
    (folder / "both.py").write_text(PREAMBLE + ABSTRACT + instance)
    (folder / "three.dat").write_text("param least := 3;")
    assert answer("solve both.py")["objective"] == pytest.approx(8, rel=1e-4)
    assert answer("solve both.py three.dat")["objective"] == pytest.approx(27, rel=1e-4)


def test_paths_stay_relative_to_where_the_command_started(answer, folder):
    (folder / "elsewhere").mkdir()
    (folder / "moves.py").write_text(PREAMBLE + ABSTRACT + "import os; os.chdir('elsewhere')")
    (folder / "three.dat").write_text("param least := 3;")
    assert answer("solve moves.py three.dat --logfile run.log")["status"] == "optimal"
    assert (folder / "run.log").exists()


def test_the_logfile_cannot_overwrite_the_checkpoint(folder):
    (folder / "run").write_text("hours of work")
    with pytest.raises(SystemExit) as stop:
        main(["solve", "quartic.pip", "--checkpoint", "run", "--logfile", "./run"])
    assert stop.value.code == ExitCode.BAD_USAGE
    assert (folder / "run").read_text() == "hours of work"
