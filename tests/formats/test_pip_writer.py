import random

import pyomo.environ as pyo
import pyscipopt
import pytest
from pyomo.gdp.tests.models import twoDisj_twoCircles_easy

from pyomo_sonc import ModelError, read_pip, write_pip
from pyomo_sonc.formats.names import plain_name


@pytest.fixture
def path(tmp_path):
    return tmp_path / "copy.pip"


def scip_solution(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip


def by_name(model, kind=pyo.Var):
    return {plain_name(item): item for item in model.component_data_objects(kind, active=True)}


def random_integer_model(rng):
    model = pyo.ConcreteModel()
    model.n = pyo.Var([1, 2], domain=pyo.Integers, bounds=(-2, 3))
    model.b = pyo.Var(domain=pyo.Binary)
    model.held = pyo.Var(initialize=1.5)
    model.held.fix()
    model.p = pyo.Param(initialize=rng.uniform(-1, 1), mutable=True)
    atoms = [model.n[1], model.n[2], model.b, model.held, model.n[1] - model.p * model.n[2] + 1]

    def polynomial():
        products = (rng.choice(atoms) ** rng.randint(1, 3) * rng.choice(atoms) for _ in range(4))
        return sum(rng.uniform(-1, 1) * product for product in products) + model.n[1] + 0.3

    model.goal = pyo.Objective(expr=polynomial(), sense=rng.choice([pyo.minimize, pyo.maximize]))
    model.ranged = pyo.Constraint(expr=(-6, polynomial(), 6))
    model.below = pyo.Constraint(expr=polynomial() <= 2)
    model.off = pyo.Constraint(expr=model.b >= 2)
    model.off.deactivate()
    return model


def enumerated_optimum(model):
    values = []
    for point in ((i, j, k) for i in range(-2, 4) for j in range(-2, 4) for k in (0, 1)):
        for variable, value in zip((*model.n.values(), model.b), point, strict=True):
            variable.value = value
        if model.ranged.slack() >= 0 and model.below.slack() >= 0:
            values.append(model.goal())
    return (min if model.goal.is_minimizing() else max)(values, default=None)


@pytest.mark.parametrize("seed", range(15))
def test_scip_finds_the_enumerated_optimum_in_our_file(path, seed):
    model = random_integer_model(random.Random(seed))
    write_pip(model, path)
    scip, best = scip_solution(path), enumerated_optimum(model)
    assert scip.getStatus() == ("infeasible" if best is None else "optimal")
    assert best is None or scip.getObjVal() == pytest.approx(best, abs=1e-5)


def test_a_file_that_scip_wrote_is_read(path):
    scip = pyscipopt.Model()
    x, n = scip.addVar("x", lb=None, ub=4), scip.addVar("n", vtype="I", lb=-3, ub=5)
    scip.setObjective(x + 2 * n + 1, "maximize")
    scip.addCons(x**3 * n - 2.5 * x * x <= 7, "cubic")
    scip.writeProblem(str(path), verbose=False)
    model = read_pip(path)
    assert (model.x.bounds, model.n.bounds, model.n.is_integer()) == ((None, 4), (-3, 5), True)
    model.x.value, model.n.value = 2, 3
    (objective,) = by_name(model, pyo.Objective).values()
    assert (objective(), objective.sense, model.cubic.slack()) == (9, pyo.maximize, 7 - 14)


@pytest.mark.parametrize("name", ["copy.pip", "copy.pip.gz"])
def test_numbers_and_bounds_survive_to_the_last_digit(tmp_path, name):
    bounds = [(None, None), (None, -0.1), (1 / 3, None), (0, 1e-300), (-2e19, 0), (7, 7), (2, 1)]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i], initialize=None)
    model.goal = pyo.Objective(expr=sum((i + 1) / 7e9 * model.x[i] ** 60 for i in model.x))
    write_pip(model, tmp_path / name)
    copy = read_pip(tmp_path / name)
    assert [variable.bounds for variable in by_name(copy).values()] == bounds
    assert [term.args[0] for term in copy.goal.expr.args] == [(i + 1) / 7e9 for i in model.x]
    assert scip_solution(tmp_path / name).getStatus() == "infeasible"


ODD_NAMES = ["a b", "a_b", "a%20b", "x-1", "x+1", "2x", ".5", "e1", "End", "inf", "free", "st"]
ODD_NAMES += ["Δp", "x²", "a\\b", "a:b", "line\nbreak", "'q\"", "(x", "x/2", "#", "y#1@t", "\udc80"]


def test_odd_names_survive_the_round_trip(path):
    model = pyo.ConcreteModel()
    for name in ODD_NAMES:
        model.add_component(name, pyo.Var())
    model.flow = pyo.Var(ODD_NAMES)
    variables = by_name(model)
    for number, variable in enumerate(variables.values()):
        variable.lb = number
    model.cap = pyo.Constraint(ODD_NAMES, rule=lambda m, name: m.flow[name] <= 99)
    model.goal = pyo.Objective(expr=sum(variables.values()))

    write_pip(model, path)
    copy = read_pip(path)
    assert {n: v.lb for n, v in by_name(copy).items()} == {n: v.lb for n, v in variables.items()}
    assert list(by_name(copy, pyo.Constraint)) == list(by_name(model, pyo.Constraint))
    assert scip_solution(path).getObjVal() == sum(range(2 * len(ODD_NAMES)))


def test_a_foreign_files_names_are_written_back_unchanged(path):
    path.write_text("min cost: a%20b + name + y#1 st name: name + y#1 >= 1 end")
    write_pip(read_pip(path), path)
    assert "cost: + a%20b + name + y#1\nSubject To\n name: + name + y#1 >= 1" in path.read_text()


def test_a_huge_expansion_gets_an_extra_variable(path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(40), bounds=(0, 1))
    model.goal = pyo.Objective(expr=(sum(model.x.values()) - 1) ** 30)
    write_pip(model, path)
    copy = read_pip(path)
    assert len(by_name(copy)) == 41
    assert scip_solution(path).getObjVal() == pytest.approx(0, abs=1e-6)


def test_disjunctions_and_roots_are_written_with_extra_variables(path):
    write_pip(twoDisj_twoCircles_easy(), path)
    assert scip_solution(path).getObjVal() == pytest.approx(9, abs=1e-4)
    path.write_text("min x - 4 x^0.5 bounds x <= 9 end")
    write_pip(read_pip(path), path)
    assert scip_solution(path).getObjVal() == pytest.approx(-4, abs=1e-4)


def test_a_model_with_no_objective_and_a_constant_row(path):
    model = pyo.ConcreteModel()
    model.always = pyo.Constraint(expr=pyo.Constraint.Feasible)
    model.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    write_pip(model, path)
    assert read_pip(path).never.slack() < 0
    assert scip_solution(path).getStatus() == "infeasible"


@pytest.mark.parametrize("rule", [lambda m: pyo.sin(m.x) <= 0, lambda m: m.x**2 >= 1e25])
def test_what_the_format_cannot_hold_leaves_the_old_file(path, rule):
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.awkward = pyo.Constraint(rule=rule)
    path.write_text("old")
    with pytest.raises(ModelError, match="awkward"):
        write_pip(model, path)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda m: pyo.log10(m.x) + pyo.exp(m.p), "log10(x)"),
        (lambda m: m.x * pyo.log(m.x), "log(x)"),
        (lambda m: 2**m.x, "2**x"),
        (lambda m: pyo.floor(m.x), "floor(x)"),
        (lambda m: pyo.Expr_if(m.x >= 2, m.x, 0), "Expr_if"),
    ],
)
def test_a_function_is_named_with_its_component(path, function, text):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(1, 4)), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.p > 0, pyo.sqrt(m.x), pyo.exp(m.x)) * pyo.cos(m.p))
    m.awkward = pyo.Constraint(expr=function(m) <= 3)
    with pytest.raises(ModelError) as refusal:
        write_pip(m, path)
    assert f"Constraint 'awkward': a PIP file cannot hold {text}" in str(refusal.value)


def test_quotients_and_real_powers_mean_the_same_to_scip(path):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(-5, 9)), pyo.Var(bounds=(1, 9)), pyo.Var(bounds=(-3, -1))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 0.6 + m.y + 16 * m.y**-0.5 - 4 / m.z - m.z)
    write_pip(m, path)
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParam("limits/gap", 1e-5)
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(0 + 12 + 4, abs=1e-3)  # at (1, 4, -2)


def test_a_limit_that_the_format_takes_for_infinite_is_warned_of(path, caplog):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None))
    model.cap = pyo.Constraint(expr=1e10 * model.x <= 1e21)
    write_pip(model, path)
    assert "'cap' loses a limit" in caplog.text
