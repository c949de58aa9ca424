"""`certificate=PATH`: what is proved, and what the results say."""

import io
import json
import math
from fractions import Fraction
from pathlib import Path

import proofs
import pyomo.environ as pyo
import pytest
from proved_models import CASES, camel, infeasible, model_with, nested, proved
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_sonc import OptionError, verify, write_pip
from pyomo_sonc.cli.main import main
from pyomo_sonc.plugins.bound.certificates import examine
from pyomo_sonc.proof.prover import bounding, journal, search

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_proved_to_within_the_gap(name, path):
    build, optimum = CASES[name]
    model = build()
    report = proved(model, path).extra_info.certificate
    assert report.is_complete, report
    bound, point = examine(build(), path)
    assert isinstance(bound, Fraction)
    assert 0 <= model.objective.sense * (optimum - bound) <= 1.001e-4 * abs(optimum)
    assert report.bound == pytest.approx(bound, rel=1e-15)
    assert float(point.objective) == pytest.approx(model.objective())
    assert point.violation <= 1e-6
    assert json.loads(path.read_text())["version"] == 3


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_infeasibility_is_proved(sense, path):
    model = infeasible()
    model.objective.sense = sense
    results = SolverFactory("sonc_bb").solve(
        model, certificate=path, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    assert results.extra_info.certificate.message == "proves infeasibility"
    assert verify(model, path) == results.objective_bound == sense * math.inf


@pytest.mark.parametrize(
    ("file", "build", "optimum"),
    [
        ("certificate-v3-camel.json", camel, -1.0316284535),
        ("certificate-v3-nested.json", nested, -20.3125),
    ],
)
def test_a_stored_proof_still_verifies(file, build, optimum):
    assert optimum * 1.0001 <= verify(build(), DATA / file) <= optimum


def test_a_proof_survives_another_order_and_one_more_constraint(path):
    rows = [lambda x, y: x * y <= 4, lambda x, y: x - y <= 5.5, lambda x, y: y + x**2 >= 1]
    proved(model_with([(0, 6), (0, 4)], lambda x, y: -x - y, *rows[:2]), path)
    other = model_with([(0, 6), (0, 4)], lambda x, y: -y - x, *rows)
    assert verify(other, path) == pytest.approx(-20 / 3, rel=1.01e-4)


def test_what_has_no_rule_is_named(path):
    model = model_with([(0, 3)], lambda x: x, lambda x: pyo.sin(x) >= 0.5)
    results = proved(model, path)
    report = results.extra_info.certificate
    assert results.extra_info.status == "optimal" and not report.is_complete
    assert report.without_rule == ("Constraint 'rows[1]': sin",) and "sin" in report.message
    assert verify(model, path) == pytest.approx(0, abs=1e-12)

    path.unlink()
    report = proved(model_with([(0, 3)], pyo.cos), path).extra_info.certificate
    assert "Objective 'objective': cos" in report.message
    assert report.path is None and not path.exists()


def test_an_unbounded_model_has_no_certificate(path):
    report = proved(model_with([(None, 0)], lambda x: x), path).extra_info.certificate
    assert report.path is None and "no finite bound" in report.message


@pytest.mark.parametrize("nodes", [1, 4])
def test_a_proof_that_is_cut_short_proves_what_the_results_say(nodes, path, monkeypatch):
    branch = search.ProofSearch._branch

    def stop_after_some(self, *arguments):
        branch(self, *arguments)
        if self.nodes >= nodes:
            self._deadline.reserve(math.inf)

    monkeypatch.setattr(search.ProofSearch, "_branch", stop_after_some)
    model = camel()
    results = proved(model, path, time_limit=1000)
    report = results.extra_info.certificate
    assert results.extra_info.status == "optimal" and model.objective() < -1.0316
    assert not report.is_complete and "time ran out" in report.message
    assert report.bound == pytest.approx(verify(model, path)) and report.bound < -1.0318


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [(bounding.Bounding, "process", ZeroDivisionError), (journal.os, "fsync", OSError)],
)
def test_a_failure_keeps_the_answer_and_the_old_file(owner, name, error, path, monkeypatch):
    def fail(*_):
        raise error("no room")

    path.write_text("old")
    monkeypatch.setattr(owner, name, fail)
    results = proved(camel(), path)
    assert results.extra_info.status == "optimal"
    assert "no room" in results.extra_info.certificate.message
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_bad_path_is_refused_before_the_solve(path):
    for bad in path.parent, path / "below":
        with pytest.raises(OptionError, match="cannot write the certificate"):
            proved(camel(), bad)
    with pytest.raises(OptionError, match="same file"):
        proved(camel(), path, checkpoint=path)


def test_the_log_shows_the_proof(path):
    proved(camel(), path, tee=[log := io.StringIO()])
    table, summary = log.getvalue().split("proving the answer")[1].split("status")
    assert "-1.03173" in table and "proves objective >= -1.03173" in summary
    assert pyo.SolverFactory("sonc_bb").solve(camel()).extra_info.certificate is None


@pytest.mark.parametrize(("build", "code"), [(camel, 0), (infeasible, 4)])
def test_the_command_line_proves_and_verifies(build, code, path, capfd):
    write_pip(build(), model := path.with_suffix(".pip"))
    assert main(["solve", str(model), "--certificate", str(path), "--json"]) == code
    assert json.loads(capfd.readouterr().out)["certificate"] == str(path)
    assert main(["verify", str(model), str(path), "--json"]) == 0
    answer = json.loads(capfd.readouterr().out)
    if code:
        assert answer["exact_bound"] == "inf"
    else:
        assert answer["bound"] < -1.0316284535 <= answer["objective"] + 1e-9
        assert answer["violation"] == 0


def test_the_benchmark_counts_what_is_proved(capsys):
    instances = [("camel", camel), ("cosine", lambda: model_with([(0, 3)], pyo.cos))]
    assert proofs.run(instances, quick=100, seconds=100) == 0
    assert "proved 1 of the 2 that are solved" in capsys.readouterr().out
