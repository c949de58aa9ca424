"""Heuristics for integers and disjuncts, and the repair of a user's start."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import linear_sum_assignment

from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.lp.mip_search import scaled_mip, search_mip
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.branching.fractional import Fractional
from pyomo_sonc.search.heuristics import scheduler
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.search.heuristics.integers.structure import alternatives
from pyomo_sonc.search.heuristics.registry import HEURISTICS
from pyomo_sonc.search.heuristics.restarts import Restarts
from pyomo_sonc.search.heuristics.start_repair import StartRepair
from pyomo_sonc.search.heuristics.whole_nodes import WholeNodes
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.warm_up import ensure_compiled
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate

PORTFOLIO = {kind.name: kind for kind in HEURISTICS if issubclass(kind, IntegerHeuristic)}


def matching(count):
    """Each stream takes an exchanger of its own, whose area times its driving force is the duty.

    A pair then costs 2 sqrt(duty) plus its charge, so the optimum is that of an assignment.
    """
    random, streams = np.random.default_rng(0), range(count)
    duty, charge = random.uniform(4, 60, (count, count)), random.uniform(0, 20, (count, count))
    m = pyo.ConcreteModel()
    m.area, m.force = pyo.Var(streams, bounds=(1, 20)), pyo.Var(streams, bounds=(1, 20))
    m.pair = Disjunction(
        streams, rule=lambda m, i: [[m.area[i] * m.force[i] >= duty[i, j]] for j in streams]
    )
    chosen = np.array([[d.binary_indicator_var for d in m.pair[i].disjuncts] for i in streams])
    m.once = pyo.Constraint(streams, rule=lambda m, j: sum(chosen[:, j]) == 1)
    charges = sum(c * y for c, y in zip(charge.flat, chosen.flat, strict=True))
    m.cost = pyo.Objective(expr=sum(m.area.values()) + sum(m.force.values()) + charges)
    costs = 2 * np.sqrt(duty) + charge
    return m, chosen, costs, costs[linear_sum_assignment(costs)].sum()


def opened(model, kinds, monkeypatch):
    """A tree with these heuristics alone, before its root, and the values of their point."""
    ensure_compiled()
    monkeypatch.setattr(scheduler, "HEURISTICS", kinds)
    translation = translate(model)
    tree = Tree(Incumbent(presolve(translation.problem), Settings()), Settings())
    columns = {id(variable): j for j, variable in enumerate(translation.variables)}
    tree.incumbent.offer(np.nan_to_num(translation.start))
    with np.errstate(all="ignore"):
        tree.open(translation.start, Deadline())
    return tree, lambda variable: tree.incumbent.point[columns[id(variable)]]


def exhausted(model, kinds, monkeypatch):
    tree, _ = opened(model, kinds, monkeypatch)
    with np.errstate(all="ignore"):
        tree.exhaust_heuristics(Deadline())
    return tree


def choose(chosen, columns):
    for (i, j), binary in np.ndenumerate(chosen):
        binary.value = int(j == columns[i])


@pytest.mark.parametrize("name", sorted(PORTFOLIO.keys() - {"local_search", "sub_tree"}))
def test_each_finds_a_point_by_itself(name, monkeypatch):
    m, _, _, optimum = matching(5)
    assert optimum - 1e-5 <= exhausted(m, [PORTFOLIO[name]], monkeypatch).incumbent.value < math.inf


@pytest.mark.parametrize("name", sorted(PORTFOLIO.keys() - {"pump", "sub_tree"}))
def test_each_improves_on_the_worst_design(name, monkeypatch):
    m, chosen, costs, optimum = matching(5)
    worst = linear_sum_assignment(costs, maximize=True)
    choose(chosen, worst[1])
    m.area[:].value = m.force[:].value = 8
    value = exhausted(m, [PORTFOLIO[name]], monkeypatch).incumbent.value
    assert optimum - 1e-5 <= value < (optimum + costs[worst].sum()) / 2


def rooted_at_the_worst_design(monkeypatch):
    m, chosen, costs, optimum = matching(5)
    choose(chosen, linear_sum_assignment(costs, maximize=True)[1])
    m.area[:].value = m.force[:].value = 8
    tree, _ = opened(m, [PORTFOLIO["sub_tree"]], monkeypatch)
    with np.errstate(all="ignore"):
        tree.solve_root(Deadline(), tightening_work=0.0)
    assert tree.incumbent.value > 1.5 * optimum
    return tree, optimum


def test_sub_trees_lead_from_the_worst_design_to_a_good_one(monkeypatch):
    tree, optimum = rooted_at_the_worst_design(monkeypatch)
    with np.errstate(all="ignore"):
        tree.exhaust_heuristics(Deadline())
    assert optimum - 1e-5 <= tree.incumbent.value <= 1.05 * optimum


def test_sub_trees_leave_the_tree_as_it_was(monkeypatch):
    tree, _ = rooted_at_the_worst_design(monkeypatch)

    def state():
        costs, (root,) = tree.pseudocosts, tree.queue
        arrays = *tree.relaxation.save(), costs.gain, costs.count, root.lower, root.upper
        return [array.tolist() for array in arrays], root.bound, tree.relaxation.work, tree.nodes

    before = state()
    with np.errstate(all="ignore"):
        tree.exhaust_heuristics(Deadline())
    records = tree.statistics.summary().values()
    assert sum(own["gains"] for own in records if own["kind"] == "branching rule") > 0
    assert state() == before


def test_only_one_of_two_disjuncts_is_proposed_for_branching(monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 9)), pyo.Var(range(2), bounds=(0, 9), domain=pyo.Integers)
    m.side = Disjunction(expr=[[m.x <= 2], [m.x >= 7]])
    m.double = pyo.Constraint(expr=m.n[0] == 2 * m.n[1])
    m.cost = pyo.Objective(expr=(m.x - m.n[0]) ** 2)
    tree, _ = opened(m, [], monkeypatch)
    rule, names = Fractional(tree._brancher.splitter), tree.lifted.problem.names
    point = np.full(tree.lifted.columns.variables, 0.5)
    proposed = [names[s.variable] for s in rule.candidates(None, point, None, math.inf).splits]
    assert sum("side" in name for name in proposed) == 1
    assert {"n[0]", "n[1]"} <= set(proposed)


def colouring(nodes, edges):
    """Three colours suffice, as no edge joins two nodes with the same remainder."""
    pairs = [(i, j) for i, j in itertools.combinations(range(nodes), 2) if (i - j) % 3]
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    pairs = [pairs[k] for k in random.permutation(len(pairs))[:edges]]
    m.x = pyo.Var(range(nodes), range(3), domain=pyo.Binary)
    m.one = pyo.Constraint(range(nodes), rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.differ = pyo.Constraint(pairs, range(3), rule=lambda m, i, j, c: m.x[i, c] + m.x[j, c] <= 1)
    m.cost = pyo.Objective(expr=sum(random.random() * x for x in m.x.values()))
    return m, pairs


def test_a_dive_by_lps_gets_out_of_dead_ends(monkeypatch):
    m, pairs = colouring(150, 360)
    tree, value = opened(m, [PORTFOLIO["linear_diving"]], monkeypatch)
    assert tree._heuristics.context.trials.dead_ends.any()
    colours = [[value(x) for x in m.x[i, :]].index(1) for i in range(150)]
    assert all(colours[i] != colours[j] for i, j in pairs)


def test_a_node_with_whole_integers_gets_a_local_solve(monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.1, 9)), pyo.Var(bounds=(0.1, 9))
    m.z = pyo.Var(domain=pyo.Binary)
    m.c = pyo.Constraint(expr=pyo.log(m.x) + pyo.log(m.y) >= 2 - m.z)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y + m.z)
    tree, _ = opened(m, [WholeNodes], monkeypatch)
    with np.errstate(all="ignore"):
        tree.solve_root(Deadline())
    assert tree.incumbent.value == pytest.approx(1 + 2 * math.sqrt(2 * math.e))


def test_hundreds_of_disjuncts_get_a_point_before_the_root_and_a_good_one_in_it(monkeypatch):
    m, _, _, optimum = matching(15)
    tree, _ = opened(m, HEURISTICS, monkeypatch)
    assert tree.nodes == 0 and tree.incumbent.point is not None
    with np.errstate(all="ignore"):
        tree.solve_root(Deadline())
    assert optimum - 1e-5 <= tree.incumbent.value <= 1.05 * optimum


def test_a_run_repeats(monkeypatch):
    trees = [exhausted(matching(5)[0], HEURISTICS, monkeypatch) for _ in range(2)]
    first, second = ({k: v["calls"] for k, v in t.statistics.summary().items()} for t in trees)
    assert first == second
    assert first["sub_mip"] > 1
    assert (trees[0].incumbent.point == trees[1].incumbent.point).all()


@pytest.mark.parametrize("solver", ["sonc_gloa", "sonc_lbb"])
def test_a_decomposition_has_a_good_point_before_its_first_iteration(solver):
    m, _, _, optimum = matching(10)
    results = pyo.SolverFactory(solver).solve(m, iterlim=0)
    assert results.problem.lower_bound <= optimum + 1e-5
    assert optimum - 1e-5 <= m.cost() <= 1.05 * optimum


def test_a_callback_keeps_heuristics_from_passing_its_restriction():
    m = matching(10)[0]
    results = pyo.SolverFactory("sonc_lbb").solve(m, iterlim=0, call_before_subproblem_solve=print)
    assert results.problem.upper_bound == math.inf


def test_a_partial_start_is_completed(monkeypatch):
    m, chosen, costs, _ = matching(6)
    dear = [(0, costs[0].argmax()), (1, (costs[0].argmax() + 1) % 6)]
    for pair in dear:
        chosen[pair].value = 1
    _, value = opened(m, [StartRepair], monkeypatch)
    assert [value(chosen[pair]) for pair in dear] == [1, 1]


def test_an_infeasible_start_is_repaired_by_one_change(monkeypatch):
    m, chosen, _, _ = matching(6)
    choose(chosen, [0, 0, 2, 3, 4, 5])
    m.area[:].value = m.force[:].value = 8
    _, value = opened(m, [StartRepair], monkeypatch)
    assert sum(value(binary) != binary.value for binary in chosen.flat) == 2


def test_a_partial_start_chooses_among_local_minima(monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=1.9), pyo.Var(bounds=(-30, 30))
    m.link = pyo.Constraint(expr=m.y == m.x**3)
    m.cost = pyo.Objective(expr=(m.x**2 - 4) ** 2 + (m.y**2 - 64) ** 2)
    _, value = opened(m, [StartRepair], monkeypatch)
    assert (value(m.x), value(m.y)) == pytest.approx((2, 8), abs=1e-4)


def test_restarts_spread_nine_points_on_their_grid(monkeypatch):
    """At the start all points coincide, and no row has a slope."""
    m = pyo.ConcreteModel()
    m.x, m.square = pyo.Var(range(9), range(2), bounds=(0, 1)), pyo.Var(bounds=(0.1, 2))
    m.apart = pyo.Constraint(
        list(itertools.combinations(range(9), 2)),
        rule=lambda m, i, j: sum((m.x[i, k] - m.x[j, k]) ** 2 for k in range(2)) >= m.square,
    )
    m.spread = pyo.Objective(expr=-m.square)
    tree = exhausted(m, [Restarts], monkeypatch)
    assert tree.statistics.summary()["restarts"]["gains"] > 0
    with np.errstate(all="ignore"):
        tree.solve_root(Deadline(), tightening_work=0.0)
        tree.exhaust_heuristics(Deadline())
    assert tree.incumbent.value == pytest.approx(-0.25)


def test_alternatives_are_told_from_other_binaries():
    m = pyo.ConcreteModel()
    m.y = y = pyo.Var(range(8), domain=pyo.Binary)
    m.choice = pyo.Constraint(expr=y[0] + y[1] == 1)
    m.nested = pyo.Constraint(expr=y[2] == y[3] + y[4])
    m.two = pyo.Constraint(expr=y[5] + y[6] + y[7] == 2)
    translation = translate(m)
    found = np.flatnonzero(alternatives(presolve(translation.problem).problem))
    assert sorted(translation.variables[j].index() for j in found) == [0, 1, 3, 4]


def test_a_choice_within_a_disjunct_has_alternatives():
    m = pyo.ConcreteModel()
    m.y = y = pyo.Var(range(9), domain=pyo.Binary)
    rows = [y[0] + y[1] + y[2] == 1, y[3] + y[4] + y[5] <= 1, y[6] + y[7] + y[8] == 2]
    m.unit = Disjunction(expr=[rows, [y[0] + y[3] + y[6] == 0]])
    translation = translate(m)
    is_found = alternatives(presolve(translation.problem).problem)
    found = [v for j, v in enumerate(translation.variables) if is_found[j]]
    assert sorted(v.index() for v in found if v.parent_component() is y) == [0, 1, 2]


@pytest.mark.parametrize("seed", range(5))
def test_a_badly_scaled_mip_keeps_its_optimum(seed):
    random, count = np.random.default_rng(seed), 8
    matrix = random.uniform(1, 9, (3, count)) * [[1e-9], [1.0], [1e9]]
    matrix[1, 0] = 1e-13
    cost, side = -random.uniform(1e8, 9e8, count), 0.5 * matrix.sum(axis=1)
    lp = LinearProgram(
        cost, np.zeros(count), np.ones(count), count * np.arange(4), np.tile(np.arange(count), 3),
        matrix.ravel(), np.full(3, -math.inf), side, math.inf,
    )  # fmt: skip
    points = np.array(list(itertools.product((0, 1), repeat=count)))
    optimum = (points[(points @ matrix.T <= side).all(axis=1)] @ cost).min()
    integer = np.ones(count, dtype=bool)
    found = search_mip(scaled_mip(lp, integer), 10.0, seed, Deadline())
    assert cost @ found.points[0] == pytest.approx(optimum, rel=2e-3)
    beyond = search_mip(scaled_mip(lp._replace(enough=1.01 * optimum), integer), 10, 0, Deadline())
    assert beyond.is_finished and not beyond.points


def test_a_point_of_value_0_may_be_found_from_a_node_that_lies_above_it():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 9))
    m.o = pyo.Objective(expr=m.n[0] * (1 + m.n[1]) + m.n[1])
    ensure_compiled()
    tree = Tree(Incumbent(presolve(translate(m).problem), Settings()), Settings())
    tree.incumbent.offer(np.array([9.0, 9.0]))
    node = NodeState(5.0, *tree.lifted.ranges(np.array([5.0, 0.0]), np.array([9.0, 9.0])))
    with np.errstate(all="ignore"):
        tree._heuristics.portfolio.run(node, 10.0, Deadline())
    assert tree.incumbent.value == 0.0
