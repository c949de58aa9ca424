import io
import json
import random

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import linprog

from pyomo_sonc import ModelError, OptionError, infeasible_subset
from pyomo_sonc.cli.main import main
from pyomo_sonc.explain.subsets import Subsets, Verdict


def names(conflict):
    return {member.name for member in conflict.constraints} | set(map(str, conflict.bounds))


def printed(model):
    model.pprint(stream := io.StringIO())
    return stream.getvalue()


def plane(**options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(**options), pyo.Var(**options)
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.innocent = pyo.Constraint(expr=m.x - m.y <= 100)
    return m


def test_a_nonconvex_conflict_is_named_and_the_model_is_left_alone():
    m = plane(bounds=(-1, 10), initialize=0.5)
    m.hyperbola = pyo.Constraint(expr=m.x * m.y >= 4)
    m.budget = pyo.Constraint(expr=m.x + m.y <= 3)
    m.y.setlb(None)
    before = printed(m)
    conflict = infeasible_subset(m)
    assert not conflict and printed(m) == before  # x and y may both be negative
    m.x.domain = pyo.NonNegativeReals
    before = printed(m)
    conflict = infeasible_subset(m)
    assert conflict and conflict.irreducible and printed(m) == before
    assert conflict.constraints == [m.hyperbola, m.budget]
    assert [(b.variable.name, b.side, b.value) for b in conflict.bounds] == [("x", "lower", 0)]
    assert "hyperbola  4 <= x*y\n" in str(conflict) and "x >= 0" in str(conflict)


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_conflict_is_irreducible_by_an_independent_solver(seed):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda *_: (rng.randint(-3, 0), rng.randint(1, 3)))
    rows = [([rng.randint(-3, 3) or 1 for _ in m.x], rng.randint(-9, 2) + 0.37) for _ in range(12)]
    m.c = pyo.Constraint(
        range(12), rule=lambda m, i: sum(rows[i][0][j] * m.x[j] for j in m.x) <= rows[i][1]
    )
    conflict = infeasible_subset(m)
    members = [rows[constraint.index()] for constraint in conflict.constraints]
    for variable, side, value in conflict.bounds:
        sign = 1 if side == "upper" else -1
        members.append(([sign * (j == variable.index()) for j in m.x], sign * value))

    def is_feasible(kept):
        return linprog([0] * 4, *zip(*kept, strict=True), bounds=(None, None)).status == 0

    assert conflict.irreducible and not is_feasible(members)
    assert all(is_feasible(members[:k] + members[k + 1 :]) for k in range(len(members)))


def test_disjunctions_and_logical_constraints_are_members():
    m = plane(bounds=(-9, 9))
    m.side = Disjunction(expr=[[m.x <= -2], [m.x >= 2]])
    m.level = Disjunction(expr=[[m.y <= -2], [m.y >= 2]])
    m.idle = Disjunction(expr=[[m.x <= m.y], [m.y <= m.x]])
    m.same = pyo.LogicalConstraint(
        expr=m.side.disjuncts[0].indicator_var.equivalent_to(m.level.disjuncts[0].indicator_var)
    )
    m.small = pyo.Constraint(expr=m.x * m.y <= 3)
    conflict = infeasible_subset(m)
    assert names(conflict) == {"side", "level", "same", "small"} and conflict.irreducible
    assert "[x <= -2] or [2 <= x]" in str(conflict)


def test_a_selected_disjunct_that_is_in_no_disjunction_is_a_member():
    m = plane(bounds=(0, 9))
    m.far = Disjunct()
    m.far.away = pyo.Constraint(expr=m.x >= 10)
    m.far.indicator_var.fix(True)
    conflict = infeasible_subset(m)
    assert names(conflict) == {"far", "x <= 9"}
    assert "far.indicator_var is fixed at True" in str(conflict)


def test_fixed_values_and_integrality_are_given():
    m = plane(domain=pyo.Binary)
    m.demand = pyo.Var()
    m.demand.fix(1.5)
    m.meet = pyo.Constraint(expr=m.x + m.y == m.demand)
    conflict = infeasible_subset(m)
    assert names(conflict) == {"meet"} and conflict.irreducible
    assert "x is binary" in str(conflict) and "demand is fixed at 1.5" in str(conflict)


def test_bounds_can_conflict_by_themselves_or_with_the_objectives_domain():
    m = plane(bounds=(-5, -1))
    m.cost.expr = pyo.log(m.x)
    assert names(infeasible_subset(m)) == {"cost", "x <= -1"}
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0.2, 0.8))
    m.cost.expr = m.n
    assert names(infeasible_subset(m)) == {"n >= 0.2", "n <= 0.8"}


def chain(length):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(length), bounds=(-5, 5))
    m.c = pyo.Constraint(range(length), rule=lambda m, i: m.x[i] - m.x[i - 1 if i else 7] <= 6)
    for row, a, b in ((length // 9, 1, 2), (length // 2, 2, 3), (length - 5, 3, 1)):
        m.c[row] = m.x[a] - m.x[b] >= 1
    return m


def spy_on_tests(monkeypatch, change):
    decide, verdicts = Subsets.decide, []

    def spy(subsets, members, nodes):
        verdicts.append(decide(subsets, members, nodes))
        return change(subsets, verdicts)

    monkeypatch.setattr(Subsets, "decide", spy)
    return verdicts


def test_three_rows_among_many_take_few_tests(monkeypatch):
    verdicts = spy_on_tests(monkeypatch, lambda _, verdicts: verdicts[-1])
    conflict = infeasible_subset(chain(200))
    assert names(conflict) == {"c[22]", "c[100]", "c[195]"} and conflict.irreducible
    assert len(verdicts) < 60


def test_when_time_runs_out_the_set_is_infeasible_but_not_irreducible(monkeypatch):
    def stop(subsets, verdicts):
        if len(verdicts) == 8:
            subsets.deadline.reserve(1000)
        return verdicts[-1]

    spy_on_tests(monkeypatch, stop)
    conflict = infeasible_subset(chain(40), time_limit=1000)
    assert names(conflict) > {"c[4]", "c[20]", "c[35]"} and len(conflict.constraints) < 40
    assert conflict and not conflict.irreducible and "not known to be" in str(conflict)


def test_an_undecided_subset_ends_the_work_and_proves_nothing(monkeypatch):
    spy_on_tests(monkeypatch, lambda _, v: Verdict.OPEN if v[-1] is Verdict.FEASIBLE else v[-1])
    conflict = infeasible_subset(chain(12))
    assert len(conflict.constraints) == 3 and not conflict.irreducible


def test_without_a_conflict_there_is_a_plain_message():
    feasible, unknown = infeasible_subset(plane()), infeasible_subset(chain(40), time_limit=0)
    assert (feasible.status, feasible.constraints, feasible.bounds) == ("feasible", [], [])
    assert str(feasible) == "The model is feasible, so it has no conflict."
    assert (unknown.status, bool(unknown), unknown.irreducible) == ("time limit", False, False)


def test_bad_input_is_refused():
    with pytest.raises(OptionError, match="time_limit"):
        infeasible_subset(plane(), time_limit=-1)
    with pytest.raises(ModelError, match="expected a Pyomo model"):
        infeasible_subset("plant.nl")


def test_the_command_uses_the_files_names(tmp_path, capfd):
    text = "Minimize\n x\nSubject To\n name: [ x^2 + y[1]^2 ] >= 9\n c: x + y[1] <= {}\nEnd\n"
    path = tmp_path / "m.lp"
    path.write_text(text.format(2))
    assert main(["explain", str(path)]) == 4
    assert "name  9.0 <= x**2 + y[1]**2" in capfd.readouterr().out
    assert main(["explain", str(path), "--json", "--time-limit", "60"]) == 4
    answer = json.loads(capfd.readouterr().out)
    assert (answer["constraints"], answer["irreducible"]) == (["name", "c"], True)
    assert answer["bounds"][1] == {"variable": "y[1]", "side": "lower", "value": 0}
    path.write_text(text.format(4))
    assert main(["explain", str(path)]) == 0
    assert "feasible" in capfd.readouterr().out
