"""A changed file or model gives a refusal, or a bound that is still true."""

import copy
import json
import math
import random
import tracemalloc
from contextlib import suppress

import pyomo.environ as pyo
import pytest
from proved_models import CASES, infeasible, model_with, proved

from pyomo_sonc import CertificateError, verify
from pyomo_sonc.proof.checker.tree import stream

NAMES = ["free variables", "nested disjunctions", "integers", "binary chain", "convex form"]
NAMES += ["quotient", "real powers", "exponentials"]


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proofs")
    for name in NAMES:
        proved(CASES[name][0](), folder / name)
    return {name: (folder / name).read_bytes() for name in NAMES}


def saved(record, folder):
    head = {k: v for k, v in record.items() if k not in ("format", "version", "steps")}
    steps = ",\n".join(map(json.dumps, record["steps"])).encode() + b"\n"
    text = stream.OPENING + json.dumps(head)[1:-1].encode() + stream.BEFORE_STEPS + steps
    (path := folder / "changed.json").write_bytes(text + stream.CLOSING)
    return path


def bound_or_refusal(model, path):
    """In the minimising sense."""
    with suppress(CertificateError):
        return model.objective.sense * verify(model, path)
    return -math.inf


def places(record):
    """Each (container, key) in it."""
    for key, value in record.items() if isinstance(record, dict) else enumerate(record):
        yield record, key
        if isinstance(value, list | dict):
            yield from places(value)


@pytest.mark.parametrize("name", NAMES)
def test_no_change_proves_more_than_the_optimum(name, proofs, tmp_path):
    """The cutoff is raised past the optimum, so that a rule that gives in would show."""
    build, optimum = CASES[name]
    model, rng = build(), random.Random(name)
    least = model.objective.sense * optimum
    assert bound_or_refusal(model, saved(json.loads(proofs[name]), tmp_path)) > least - 0.01
    for _ in range(12):
        record = json.loads(proofs[name]) | {"cutoff": least + rng.choice([1e-3, 1, 100])}
        steps = record["steps"]
        numbers = [(c, k) for c, k in places(steps) if isinstance(c[k], int | float)]
        for container, key in rng.sample(numbers, min(len(numbers), rng.choice([0, 1, 1, 3]))):
            container[key] *= rng.choice([-1, 0, 0.5, 1.01, 2, 1e9])
        if rng.random() < 0.3:
            del steps[rng.randrange(len(steps))]
        assert bound_or_refusal(model, saved(record, tmp_path)) <= least + 1e-9


def test_a_missing_or_spare_leaf_is_refused(proofs, tmp_path):
    model, record = CASES["free variables"][0](), json.loads(proofs["free variables"])
    steps = record["steps"]
    leaves = [k for k, step in enumerate(steps) if step == ["leaf"]]
    assert len(leaves) > 2
    for changed in (
        *(steps[:k] + steps[k + 1 :] for k in (leaves[0], leaves[-1])),
        [*steps, ["leaf"]],
    ):
        with pytest.raises(CertificateError):
            verify(model, saved(record | {"steps": changed}, tmp_path))


def by_hand(model, rows, steps, folder, cutoff=100):
    symbols = [x.name for x in model.x.values()]
    record = {"sense": "minimize", "cutoff": cutoff, "symbols": symbols, "rows": rows}
    return saved(record | {"steps": steps}, folder)


BY_RANGES = [["narrow", [[1, ["row", 0, 1]]], []], ["leaf"]]


@pytest.mark.parametrize(("integers", "expected"), [((), 0), ((0,), 0.25)])
def test_only_an_integer_has_a_gap_between_its_halves(integers, expected, tmp_path):
    model = model_with([(0, 1)], lambda x: x**2 - x + 0.25, integers=integers)
    square = ["square", {"0": 1, "": -0.5}]
    leaf = [["narrow", [[1, ["row", 0, 1]], [1, square]], []], *BY_RANGES]
    path = by_hand(model, ["(cutoff)"], [["split", 0, 0.4], *leaf, *leaf], tmp_path)
    assert verify(model, path) == expected
    with pytest.raises(CertificateError, match="a list of 3"):
        verify(
            model, by_hand(model, ["(cutoff)"], [["split", 0, 0.4, 0.6], *leaf, *leaf], tmp_path)
        )


@pytest.mark.parametrize("step", [["minimise"], ["define", {"0": 1}], ["keep", [], []]])
def test_what_holds_in_one_half_is_not_kept_for_the_other(step, tmp_path):
    model = model_with([(0, 1)], lambda x: x)
    steps = [["split", 0, 0.5], step, *BY_RANGES, *BY_RANGES]
    with pytest.raises(CertificateError, match="after the first split"):
        verify(model, by_hand(model, ["(cutoff)"], steps, tmp_path))


def test_a_slope_proves_nothing_where_no_minimiser_is_known(tmp_path):
    """exp(x) has no stationary point, and yet its infimum is 0."""
    model = model_with([(None, None)], pyo.exp)
    steps = [["minimise"], ["narrow", [[1, ["slope", 0, "shift", -1]]], []], ["leaf"]]
    with pytest.raises(CertificateError, match="need not minimise"):
        verify(model, by_hand(model, ["(cutoff)"], steps, tmp_path))


@pytest.mark.parametrize(
    ("name", "change", "optimum"),
    [
        ("real powers", lambda m: m.objective.set_value(m.objective.expr - m.x[0]), -6.75),
        ("integers", lambda m: m.x[2].setub(1e6) or m.rows.deactivate(), -17.84),
        ("integers", lambda m: setattr(m.x[0], "domain", pyo.Reals), -5.34),
        ("quotient", lambda m: m.x[0].setlb(-9), -1e9),
        ("nested disjunctions", lambda m: setattr(m.far.side, "xor", False), -20.3125),
        ("nested disjunctions", lambda m: m.far.side.disjuncts[0].constraint.deactivate(), -32),
        ("nested disjunctions", lambda m: m.side.deactivate(), -32),
        ("binary chain", lambda m: m.x[3].setub(50), -100),
    ],
)
def test_a_wider_model_gets_no_false_bound(name, change, optimum, proofs, tmp_path):
    model = CASES[name][0]()
    change(model)
    (path := tmp_path / "proof.json").write_bytes(proofs[name])
    assert bound_or_refusal(model, path) <= optimum


def test_a_proof_of_infeasibility_fails_on_a_feasible_copy(tmp_path):
    proved(model := infeasible(), path := tmp_path / "proof.json")
    assert verify(model, path) == math.inf
    model.x[1].domain = pyo.Reals
    with pytest.raises(CertificateError):
        verify(model, path)


JUNK = [None, True, "", "0^0", "99", "0*0", "é", [], {}, [[]], -1, 0.5, 10**30, 1e308, math.nan]


@pytest.mark.parametrize("name", NAMES[1:6])
def test_the_reader_raises_nothing_but_refusals(name, proofs, tmp_path):
    model, rng, refused = CASES[name][0](), random.Random(name), 0
    least = model.objective.sense * CASES[name][1]
    for trial in range(40):
        if trial % 2:
            content = bytearray(proofs[name])
            at = rng.randrange(len(content))
            pieces = [b"", rng.randbytes(2), b"e999999999", b"\n", b"[" * 5000, b"-"]
            content[at : at + rng.choice([0, 1, 9, 10**6])] = rng.choice(pieces)
            (path := tmp_path / "changed.json").write_bytes(content)
        else:
            record = json.loads(proofs[name])
            spots = [(c, k) for c, k in places(record) if k != "steps"]
            container, key = rng.choice(spots)
            other, its = rng.choice(spots)
            container[key] = copy.deepcopy(rng.choice([*JUNK, other[its]]))
            path = saved(record, tmp_path)
        bound = bound_or_refusal(model, path)
        refused += bound == -math.inf
        assert bound <= least + 1e-9
    assert refused >= 20


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([["split", 0, 0.5]] * 2001, "2000 levels"),
        ([["split", 0, 10**4001]], "4000 digits"),
        ([["narrow", [[1, ["square", {f"0^{k}": 1 for k in range(1, 4000)}]]], []]], "operations"),
        ([["enumerate", [], [0]]], "only binary"),
    ],
)
def test_a_file_past_a_limit_is_refused(steps, cause, tmp_path):
    model = model_with([(0, 1)], lambda x: x)
    with pytest.raises(CertificateError, match=cause):
        verify(model, by_hand(model, ["(cutoff)"], steps, tmp_path))


def test_memory_follows_the_depth_and_not_the_length(tmp_path):
    model, peaks = model_with([(0, 1)], lambda x: x), []
    for leaves in 10, 300:
        steps = [step for k in range(leaves) for step in (["split", 0, k / leaves], *BY_RANGES)]
        path = by_hand(model, ["(cutoff)"], steps + BY_RANGES, tmp_path)
        tracemalloc.start()
        assert verify(model, path) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 10_000
