"""`dual_bound` and `sonc.bound`, against sampled points and published values."""

import io
import math
import random

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction
from pyomo.gdp.tests import models

import pyomo_sonc
from pyomo_sonc import dual_bound

METHODS = ["auto", "conic", "gp", "lp"]


def transform(m, **options):
    pyo.TransformationFactory("sonc.bound").apply_to(m, **options)


def motzkin(bounds=(None, None), sense=pyo.minimize):
    """Motzkin's polynomial, whose minimum is 0 at |x| = |y| = 1."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    body = 1 + m.x**4 * m.y**2 + m.x**2 * m.y**4 - 3 * m.x**2 * m.y**2
    m.o = pyo.Objective(expr=int(sense) * body, sense=sense)
    return m


def holds(constraint):
    return min(constraint.lslack(), constraint.uslack()) >= 0


def optimum(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("sonc_bb").solve(m, time_limit=6))
    return pyo.value(m.o)


def printed(m):
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()


@pytest.mark.parametrize("method", ["auto", "conic", "gp"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_motzkins_polynomial_in_either_sense(method, sense):
    m = motzkin(sense=sense)
    before = printed(m)
    bound = dual_bound(m, method)
    assert -1e-4 <= int(sense) * bound.value <= 0
    assert (bound.status, bound.skipped) == ("bounded", [])
    copy = pyo.TransformationFactory("sonc.bound").create_using(m, method=method)
    assert copy.sonc.dual_bound == pytest.approx(bound.value)
    assert len(copy.sonc.cuts) > 0
    assert printed(m) == before


def test_statuses_without_a_finite_bound():
    m = motzkin(sense=pyo.maximize)
    assert (dual_bound(m, "lp").value, dual_bound(m, "lp").status) == (math.inf, "no bound")
    transform(m, time_limit=0)
    assert (m.sonc.dual_bound, m.sonc.status) == (math.inf, "limit reached")
    m.c = pyo.Constraint(expr=m.x**2 <= -1)
    assert (dual_bound(m).value, dual_bound(m).status) == (-math.inf, "infeasible")


def random_model(rng):
    m = pyo.ConcreteModel()
    ranges = [(-2, 2), (0, 3), (-3, -0.5), (0.5, None), (None, None), (None, 0), (1.5, 1.5)]
    m.x = pyo.Var(range(3), bounds=lambda m, i: rng.choice(ranges))
    x = list(m.x.values())
    terms = [rng.gauss(0, 2) * pyo.prod(v ** rng.randrange(3) for v in x) for _ in range(6)]
    body = sum(v**8 for v in x) + sum(terms) + rng.gauss(0, 1) * (x[0] - x[1] + 1) ** 3
    sense = rng.choice([pyo.minimize, pyo.maximize])
    m.o = pyo.Objective(expr=int(sense) * body, sense=sense)
    m.c = pyo.Constraint(expr=x[0] * x[1] + x[2] <= 3)
    return m


def sample(rng, m):
    for v in m.component_data_objects(pyo.Var, descend_into=False):
        low, high = -math.inf if v.lb is None else v.lb, math.inf if v.ub is None else v.ub
        v.value = min(max(rng.gauss(0, 1.5), low), high)


@pytest.mark.parametrize("seed", range(10))
def test_no_method_cuts_off_a_sampled_point_and_auto_is_the_strongest(seed):
    rng = random.Random(seed)
    m, bounds = random_model(rng), {}
    sign = int(m.o.sense)
    for method in METHODS:
        transform(m, method=method)
        bounds[method] = sign * m.sonc.dual_bound
        for _ in range(40):
            sample(rng, m)
            if holds(m.c):
                assert bounds[method] <= sign * pyo.value(m.o)
                assert all(map(holds, m.sonc.cuts.values()))
    assert math.isfinite(bounds["auto"])
    assert bounds["auto"] >= max(bounds["conic"], bounds["lp"]) - 1e-6 * abs(bounds["auto"]) - 1e-6


def test_old_cuts_are_replaced_and_never_trusted():
    m = motzkin(bounds=(2, 3))
    transform(m)
    assert 50 < m.sonc.dual_bound <= 81
    m.sonc.cuts.add(m.x >= 2)  # true of this box only, like any cut
    m.x.bounds = m.y.bounds = (0, 3)
    assert dual_bound(m).value <= 0
    assert optimum(m) == pytest.approx(0, abs=1e-5)
    transform(m)
    assert m.sonc.dual_bound <= 0
    assert all(map(holds, m.sonc.cuts.values()))
    del m.sonc
    assert not list(m.component_data_objects(pyo.Constraint))


@pytest.mark.parametrize("method", METHODS)
def test_a_defined_objective_and_a_sum_too_large_to_expand(method):
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(40), bounds=(0, 1)), pyo.Var()
    m.c = pyo.Constraint(expr=m.t == (sum(m.x.values()) - 1) ** 30 + 2)
    m.o = pyo.Objective(expr=m.t)
    assert 2 - 1e-4 <= dual_bound(m, method).value <= 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [1e4 + 0.1, 1e6 / 3, 1e8 + 0.1, 1e9 / 7])
def test_rounding_in_an_expansion_does_not_lift_the_bound(method, shift):
    m = motzkin()
    m.o.expr = (m.x - shift) ** 2
    assert dual_bound(m, method).value <= 0


def test_tighten_keeps_an_optimal_point():
    m = motzkin(bounds=(-50, 50))
    m.o.expr = m.x**4 + m.y**4 - 4 * m.x * m.y  # -2 at (1, 1), by the AM/GM inequality
    transform(m)
    assert m.x.bounds == (-50, 50)
    transform(m, tighten=True)
    assert m.x.ub < 10
    assert optimum(m) == pytest.approx(-2, rel=2e-4)


def test_unsupported_constraints_are_listed_and_stop_tightening():
    m = motzkin(bounds=(0, 50))
    m.o.expr = m.x**4 + m.y**4 - 4 * m.x * m.y
    m.log = pyo.ExternalFunction(math.log)
    m.far = pyo.Constraint(expr=m.log(m.x) >= 3)
    assert dual_bound(m).skipped == [m.far]
    transform(m, tighten=True)
    assert m.sonc.skipped == [m.far]
    assert m.sonc.dual_bound == pytest.approx(-2, rel=1e-3)
    assert m.x.ub >= math.exp(3)
    copy = m.clone()
    assert copy.sonc.skipped == [copy.far]


def test_an_error_leaves_the_earlier_block_in_place():
    m = motzkin()
    transform(m)
    block = m.sonc
    for options, cause in (
        ({"method": "sos"}, "auto, conic, gp, lp"),
        ({"tigthen": True}, "tighten"),
        ({"time_limit": -1}, "time_limit"),
    ):
        with pytest.raises(pyomo_sonc.OptionError, match=cause):
            transform(m, **options)
    m.exp = pyo.ExternalFunction(math.exp)
    m.o.expr = m.exp(m.x)
    with pytest.raises(pyomo_sonc.ModelError, match=r"'o'"):
        transform(m)
    assert m.sonc is block


def test_a_component_of_the_users_named_sonc_is_not_replaced():
    m = motzkin()
    m.sonc = pyo.Block()
    with pytest.raises(pyomo_sonc.ModelError, match="named 'sonc'"):
        transform(m)


def test_the_cuts_give_scip_a_bound_on_free_variables():
    pytest.importorskip("pyscipopt")
    m = motzkin()
    transform(m)
    results = SolverFactory("scip_direct").solve(
        m,
        solver_options={"limits/nodes": 1},
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    assert -0.01 <= results.objective_bound <= 1e-5


def test_beside_odd_powers_of_either_sign_only_strong_cuts_are_given():
    def count(reach, method="auto", walls=0):
        rng, m = random.Random(0), pyo.ConcreteModel()
        m.x = pyo.Var(range(4), bounds=(-0.8 * reach, reach))
        x = list(m.x.values())
        terms = (pyo.prod(v ** rng.randint(1, 5) for v in rng.sample(x, 3)) for _ in range(15))
        body = sum(rng.gauss(0, 1) * term for term in terms)
        m.o = pyo.Objective(expr=body + walls * sum(v**16 for v in x))
        transform(m, method=method)
        assert m.sonc.status == "bounded"
        return len(m.sonc.cuts)

    assert count(1) == 0
    assert count(1, "conic", walls=1) > 0
    assert count(1.3, walls=5) > 0
    assert count(3, walls=5) > 0


def three_regions():
    m = motzkin(bounds=(-3, 3))
    m.choice = Disjunction(expr=[[m.x >= 2, m.y >= 1], [m.x**2 + m.y**2 <= 0.5], [m.x**2 >= 10]])
    return m


REGIONS_MINIMUM = 1 + 2 / 64 - 3 / 16  # at x^2 = y^2 = 1/4


def test_each_disjunct_gets_its_own_bound_and_cuts():
    m, rng = three_regions(), random.Random(0)
    transform(m)
    far, near, empty = m.choice.disjuncts
    assert 0.3 < m.sonc.dual_bound == near.sonc.dual_bound <= REGIONS_MINIMUM
    assert 2 < far.sonc.dual_bound <= 9
    assert empty.sonc.status == "infeasible"
    assert len(far.sonc.cuts) > 0
    for _ in range(300):
        sample(rng, m)
        for chosen in (far, near):
            for disjunct in m.choice.disjuncts:
                disjunct.indicator_var.value = disjunct is chosen
            if all(map(holds, chosen.constraint.values())):
                assert all(map(holds, [*chosen.sonc.cuts.values(), *m.sonc.cuts.values()]))
    far.deactivate()
    transform(m)
    assert far.component("sonc") is None


@pytest.mark.parametrize("big_m", [None, 20])
def test_disjuncts_cuts_survive_the_users_big_m(big_m):
    m = three_regions()
    transform(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=big_m)
    assert optimum(m) == pytest.approx(REGIONS_MINIMUM, rel=2e-4)


@pytest.mark.parametrize("algorithm", ["loa", "ric"])
def test_inside_gdpopts_callbacks(algorithm):
    m, seen = models.fourCircles(), []

    def bound(solver, part, utilities):
        transform(part)
        seen.append(part.sonc.dual_bound)

    pyo.SolverFactory(f"gdpopt.{algorithm}").solve(
        m,
        mip_solver="sonc_bb",
        nlp_solver="sonc_bb",
        call_before_subproblem_solve=bound,
        call_before_discrete_problem_solve=bound,
    )
    assert pyo.value(m.obj) == pytest.approx(9, rel=2e-4)
    assert any(map(math.isfinite, seen))
