"""The campaign's later families mean what Pyomo makes of them, and their checks can convict."""

import itertools
import math
import random
from dataclasses import replace
from fractions import Fraction

import pyomo.environ as pyo
import pytest

pytest.importorskip("pyscipopt")

from differential import contenders
from differential.cases import UNDEFINED, Call, Case, Disjunct, Row, Sum, Term, Variable
from differential.claims import Claim, best_witness, inconsistencies, refutation
from differential.generator import generate
from differential.models import disjuncts_of, model_of
from differential.references import brute_force, scip
from differential.witnesses import selections_at

from pyomo_sonc.search.heuristics.registry import HEURISTICS

X = Sum((Term(1.0, ((0, 1),)),))


def call(name, *arguments):
    return Sum((Term(1.0, ((Call(name, arguments), 1),)),))


def place(model, point):
    for x, value in zip(model.x.values(), point, strict=True):
        x.set_value(float(value), skip_validation=True)


def test_a_planted_point_is_feasible_on_paper_and_often_not_in_floats():
    rounded_away = 0
    for case in map(generate, range(6000, 6100)):
        if not case.rules:
            assert selections_at(case, case.planted)
            floats = [float(x) for x in case.planted]
            rounded_away += any(
                not float(row.lower) <= row.body.at(floats) <= float(row.upper) for row in case.rows
            )
    assert rounded_away >= 20


def test_every_spelling_has_the_rows_of_its_case_and_no_others():
    for case in map(generate, range(6000, 6100)):
        place(model := model_of(case), case.planted)
        written = list(model.component_data_objects(pyo.Constraint, active=True))
        for constraint, row in zip(written, case.rows, strict=True):
            if "Expr_if on parameters" not in case.traits:  # Pyomo evaluates the idle branch too
                assert min(constraint.lslack(), constraint.uslack()) == pytest.approx(0, abs=1e-6)
                assert constraint.equality == (row.lower == row.upper)


def test_the_selections_are_those_that_big_m_allows():
    """Each assignment of the indicators is tried on the transformed model, without its rows."""

    def emptied(disjunctions):
        return tuple(
            tuple(Disjunct(d.name, (), emptied(d.disjunctions)) for d in own)
            for own in disjunctions
        )

    cases = [c for c in map(generate, range(6000, 6100)) if c.rules and len(c.parents) == 4]
    strays = 0
    for case in cases[:4]:
        case = replace(case, rows=(), disjunctions=emptied(case.disjunctions), traits=frozenset())
        model = model_of(case)
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
        model.objective.set_value(0)
        for values in itertools.product([False, True], repeat=4):
            selection = frozenset(itertools.compress(case.parents, values))
            for name, disjunct in disjuncts_of(case, model).items():
                disjunct.indicator_var.fix(name in selection)
            results = pyo.SolverFactory("appsi_highs").solve(model, load_solutions=False)
            is_allowed = case.rows_under(selection) is not None
            assert pyo.check_optimal_termination(results) == is_allowed
            strays += is_allowed and case.binding(selection) != selection
    assert strays


def test_precise_values_agree_with_pyomo():
    compared, traits = 0, set()
    for case in map(generate, range(7000, 7300)):
        point = tuple(map(Fraction, case.planted))
        place(model := model_of(case), point)
        try:
            precise = case.objective.at(point, Fraction)
        except UNDEFINED:
            continue
        allowed = 1e-13 * float(case.objective.size_at(point))
        assert model.objective() == pytest.approx(float(precise), abs=allowed)
        compared, traits = compared + 1, traits | case.traits
    assert compared >= 240
    assert {"acosh", "x**y", "x log x", "floor", "Expr_if", "signomial"} <= traits


@pytest.mark.parametrize(
    ("name", "value"), [("log", 0), ("sqrt", -1e-9), ("asin", 1.001), ("atanh", 1), ("exp", 710)]
)
def test_a_point_where_pyomo_has_no_value_is_caught(name, value):
    case = Case((Variable(-1e3, 1e3),), call(name, X), 1)
    claim = Claim("", "node limit", point=(Fraction(value),), value=0.0)
    assert list(inconsistencies(case, claim)) == ["the model is not defined at its point"]


@pytest.mark.parametrize(("error", "is_true"), [(-1e-8, True), (1e-8, False)])
def test_a_bound_is_judged_at_a_transcendental_point(error, is_true):
    case = Case((Variable(-3.0, 3.0),), X, 1, (Row(2.0, call("exp", X), 2.0),), planted=(0.0,))
    claim = Claim("", "node limit", math.log(2) + error)
    witness = best_witness(case, brute_force(case, 0), [claim])
    assert (refutation(case, claim, witness) is None) == is_true
    assert scip(case).bound == pytest.approx(math.log(2), abs=1e-4)


LEFT_OR_RIGHT = Case(
    (Variable(-2.0, 2.0),), X, 1,
    disjunctions=(
        (Disjunct("left", (Row(-math.inf, X, -1.0),)), Disjunct("right", (Row(1.0, X, math.inf),))),
    ),
)  # fmt: skip


def test_a_domain_holds_in_its_own_disjunct_only():
    [(left, right)] = LEFT_OR_RIGHT.disjunctions
    right = right._replace(rows=(Row(0.0, call("log", X), math.inf),))
    case = replace(LEFT_OR_RIGHT, disjunctions=((left, right),))
    assert selections_at(case, (Fraction(-2),)) == [{"left"}]


def test_a_false_cut_on_a_disjunct_is_caught():
    model, optimum = model_of(LEFT_OR_RIGHT), (Fraction(-2),)
    pyo.TransformationFactory("sonc.bound").apply_to(model)
    model.right.sonc.cuts.add(model.x[0] >= 0)
    assert not list(contenders._removals(LEFT_OR_RIGHT, model, optimum))
    model.left.sonc.cuts.add(model.left.binary_indicator_var <= 0)
    [fault] = contenders._removals(LEFT_OR_RIGHT, model, optimum)
    assert "removes [-2.0]" in fault


def test_a_point_that_is_lost_by_fixing_is_caught(monkeypatch):
    model = model_of(LEFT_OR_RIGHT)
    first = contenders._search(LEFT_OR_RIGHT, model)
    arguments = LEFT_OR_RIGHT, model, lambda: first, random.Random(0)
    assert not contenders._fix_and_search(*arguments).faults
    monkeypatch.setattr(contenders, "_search", lambda *_: Claim("", "infeasible", math.inf))
    [fault] = contenders._fix_and_search(*arguments).faults
    assert fault == "infeasible with bound inf, after a point that costs -2.0"


def test_no_heuristic_runs_when_they_are_off(monkeypatch):
    asked, case = [], generate(1)
    for kind in HEURISTICS:
        monkeypatch.setattr(kind, "detect", asked.append)
    assert contenders._search_without_heuristics(case).status == "optimal"
    assert not asked
    contenders._search_briefly(case)
    assert asked
