"""A quick slice of the differential campaign, and proof that its judge can convict."""

import math
import random
from dataclasses import replace
from fractions import Fraction

import pytest

pytest.importorskip("pyscipopt")

from differential import contenders
from differential.cases import Case, Row, Sum, Term, Variable
from differential.claims import Claim, best_witness, inconsistencies, refutation
from differential.generator import generate
from differential.references import brute_force
from differential.trial import _attempt, run_trial
from differential.variants import KINDS, variant_of
from differential.witnesses import into_box, selections_at

from pyomo_sonc import ModelError


@pytest.mark.parametrize(
    "seed", [*range(1000, 1018), *range(5000, 5008), *range(6025, 6051), *range(7001, 7021)]
)
def test_no_wrong_answer(seed):
    assert run_trial(seed).faults == []


@pytest.mark.parametrize("seed", [8, 19, 6001, 6022, 7016])
def test_a_claim_is_proved_and_no_more_can_be(seed):
    trial = run_trial(seed, with_scip=False, with_proofs=True)
    assert (trial.statuses["proof"], trial.faults) == ("proved", [])


def power(coefficient, exponent):
    return Sum((Term(coefficient, ((0, exponent),)),))


ROOT_OF_TWO = Case(
    (Variable(-3.0, 3.0),), power(1.0, 1), 1, (Row(2.0, power(1.0, 2), 2.0),), planted=(0.0,)
)


@pytest.mark.parametrize(("bound", "is_true"), [(-1.4142136, True), (-1.4142135, False)])
def test_a_bound_is_judged_at_an_irrational_point(bound, is_true):
    claim = Claim("", "node limit", bound)
    witness = best_witness(ROOT_OF_TWO, brute_force(ROOT_OF_TWO, 0), [claim])
    assert (refutation(ROOT_OF_TWO, claim, witness) is None) == is_true


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        ({"point": (Fraction(-1.4143),), "value": -1.4143, "bound": -1.4143}, "violates"),
        ({"value": -1.41422, "bound": -1.41423}, "reports"),
        ({"bound": -1.415}, "optimal with"),
        ({"bound": -1.414}, "passes the incumbent"),
        ({"point": None}, "without a point"),
    ],
)
def test_an_inconsistent_answer_is_caught(lie, cause):
    truth = Claim("", "optimal", -1.41422, (Fraction(-math.sqrt(2)),), -math.sqrt(2))
    assert not list(inconsistencies(ROOT_OF_TWO, truth))
    [fault] = inconsistencies(ROOT_OF_TWO, replace(truth, **lie))
    assert cause in fault


def test_a_false_bound_fails_its_trial(monkeypatch):
    honest = contenders._search
    monkeypatch.setattr(contenders, "_search", lambda *a, **k: Claim("", "infeasible", math.inf))
    assert honest(generate(1)).status == "optimal"
    assert "sonc_bb: infeasible with bound inf, but" in run_trial(1).faults[0]


@pytest.mark.parametrize(
    ("slope", "constant", "exponent", "is_right"),
    [
        (2.0, -3.0, Fraction(3, 5), True),
        (2.0, 0.0, -1, True),
        (2.0, 3.0, Fraction(3, 5), False),
        (2.0, -3.0, -1, False),
        (1.0, -3.0, Fraction(3, 5), False),
    ],
)
def test_a_refusal_passes_only_if_a_term_has_no_value(slope, constant, exponent, is_right):
    def refuse():
        raise ModelError("no real value")

    bracket = Sum((*power(-2.0, 1).terms, *power(slope, 1).terms, Term(constant)))
    case = replace(ROOT_OF_TWO, objective=Sum((Term(1.0, ((bracket, exponent),)),)))
    assert bool(_attempt(refuse, case).faults) is not is_right


@pytest.mark.parametrize("kind", KINDS)
def test_a_variant_is_the_same_model(kind):
    compared = 0
    for seed in range(40):
        case = generate(seed)
        variant = variant_of(case, kind, random.Random(seed))
        pairs = zip(case.planted, variant.maps, strict=True)
        point = into_box(variant.case, [(x - shift) / scale for x, (scale, shift) in pairs])
        if selections := selections_at(variant.case, point):
            assert set(selections) == set(selections_at(case, variant.source_point(point)))
            assert variant.case.cost(point) == case.cost(variant.source_point(point))
            compared += 1
    assert compared >= 20
