"""Certificates: what they prove, and what `verify` does with ones that were tampered with."""

import ast
import json
import math
import pickle
import random
import sys
from fractions import Fraction
from pathlib import Path

import certified_models
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from sonc_problems import REFERENCE, least_sampled_value, random_problem

import pyomo_sonc
from pyomo_sonc import CertificateError, dual_bound, verify
from pyomo_sonc.plugins.bound import certificates
from pyomo_sonc.proof.checker import reader
from pyomo_sonc.support.deadline import Deadline

STORED = Path(__file__).parents[1] / "data" / "certificate-v1.json"
# The minimum of `sample()` is at most this, its value at x = 1, y = 1, z = 2.
SAMPLE_VALUE = -7
# The geometric program takes no ranges from constraints.
NO_BOUND = {("not SONC", "conic"), ("not SONC", "gp"), ("products, box as constraints", "gp")}


def model_of(case):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(case.size), bounds=lambda _, i: (case.box.lower[i], case.box.upper[i]))

    def written(polynomial):
        return sum(c * pyo.prod(model.x[v] ** p for v, p in m) for m, c in polynomial.items())

    model.objective = pyo.Objective(expr=written(case.objective))
    model.rows = pyo.ConstraintList()
    for row in case.constraints:
        if row.body.degree():
            model.rows.add((row.lower, written(row.body), row.upper))
    return model


def sample():
    """It needs a substitution, a multiplier, circuits and the box."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.cost = pyo.Var(), pyo.Var(), pyo.Var(bounds=(-1, 2)), pyo.Var()
    m.define = pyo.Constraint(expr=m.cost == m.x**4 + m.y**4 - 4 * m.x * m.y * m.z - m.x)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


@pytest.fixture
def record():
    return json.loads(STORED.read_text())


@pytest.fixture
def check(tmp_path):
    def run(content, model=None):
        text = content if isinstance(content, bytes) else json.dumps(content).encode()
        (tmp_path / "proof.json").write_bytes(text)
        return verify(model or sample(), tmp_path / "proof.json")

    return run


@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name in REFERENCE
        for method in ("conic", "gp")
        if (name, method) not in NO_BOUND
    ],
)
def test_a_saved_certificate_proves_the_bound(name, method, tmp_path):
    model = model_of(REFERENCE[name][0])
    bound = dual_bound(model, method)
    bound.certificate.save(tmp_path / "proof.json")
    proved = verify(model, str(tmp_path / "proof.json"))
    assert isinstance(proved, Fraction)
    assert bound.certificate.version == 1
    assert proved == bound.certificate.bound == pytest.approx(bound.value, abs=1e-9)


def test_a_proved_bound_passes_no_sampled_value():
    proved = 0
    for seed in range(300, 330):
        case, points = random_problem(seed)
        model = model_of(case)
        bound = dual_bound(model, "gp" if seed % 3 == 0 else "conic")
        if bound.value > -math.inf:
            least = least_sampled_value(case, points)
            assert verify(model, bound.certificate) <= least + 1e-12 * abs(least), seed
            proved += 1
    assert proved >= 20


def test_the_stored_first_version_still_verifies():
    assert SAMPLE_VALUE - 0.1 < verify(sample(), STORED) <= SAMPLE_VALUE


@pytest.mark.parametrize("name", certified_models.STORED)
def test_each_stored_certificate_still_proves_its_optimum(name):
    build, optimum = certified_models.STORED[name]
    assert verify(build(), STORED.with_name(name)) == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("hidden", ["constraint", "block", "objective"])
def test_a_deactivated_container_hides_a_member_that_was_added_later(hidden, check, record):
    model = sample()
    body = model.disc.expr
    model.del_component(model.disc)
    model.rows, model.parts, model.goals = (
        pyo.ConstraintList(),
        pyo.Block(pyo.Any),
        pyo.ObjectiveList(),
    )
    owner = model.parts[1] if hidden == "block" else model
    owner.disc = pyo.Constraint(pyo.Any)
    {"constraint": owner.disc, "block": model.parts, "objective": model.goals}[hidden].deactivate()
    owner = model.parts[2] if hidden == "block" else model
    if hidden == "block":
        owner.disc = pyo.Constraint(pyo.Any)
    owner.disc[1] = body
    record["multipliers"] = {owner.disc[1].name: record["multipliers"]["disc"]}
    if hidden == "objective":
        model.goals.add(model.x)
        assert check(record, model) == verify(sample(), STORED)
    else:
        with pytest.raises(CertificateError, match="no active constraint"):
            check(record, model)


def test_a_deactivated_model_is_refused():
    model = sample()
    model.deactivate()
    with pytest.raises(pyomo_sonc.ModelError, match="deactivated"):
        verify(model, STORED)


def test_a_certificate_prints_its_parts():
    text = str(dual_bound(sample(), "conic").certificate)
    for part in ("objective >= -7.0", "cost from define", "-1 <= z <= 2", "disc: -", "|x*y*z| <="):
        assert part in text


def test_a_maximum_gets_an_upper_bound(check, record):
    model = sample()
    model.objective.set_value(-model.cost)
    model.objective.sense = pyo.maximize
    assert -SAMPLE_VALUE <= verify(model, dual_bound(model, "conic").certificate) < 7.1
    with pytest.raises(CertificateError, match="the model maximises"):
        check(record, model)


def test_the_transformation_has_a_certificate_that_survives_copying():
    model = pyo.TransformationFactory("sonc.bound").create_using(sample(), method="conic")
    copy = pickle.loads(pickle.dumps(model.clone()))
    assert verify(model, copy.sonc.certificate) == pytest.approx(model.sonc.dual_bound)
    assert model.sonc.no_certificate is None


def test_our_own_cuts_are_no_premise(check, record):
    model = pyo.TransformationFactory("sonc.bound").create_using(sample(), method="conic")
    record["multipliers"][model.sonc.cuts[1].name] = "1"
    with pytest.raises(CertificateError, match="no active constraint"):
        check(record, model)


def test_the_certificate_is_for_the_model_as_it_was():
    model = sample()
    bound = dual_bound(model, "conic")
    model.z.setub(5)
    assert verify(sample(), bound.certificate) == pytest.approx(bound.value)


def test_with_no_time_left_the_model_is_expanded_on_first_use(monkeypatch):
    real = certificates.Certifier
    monkeypatch.setattr(certificates, "Certifier", lambda *a: real(*a[:-1], Deadline(0)))
    assert dual_bound(sample(), "conic").certificate.bound == pytest.approx(-7, abs=0.1)


def test_odd_names(tmp_path):
    model = pyo.ConcreteModel()
    model.v = pyo.Var(['a"b\\', "é ☃\n", 1, "1", "x^2*y"], bounds=(-1, 2))
    model.part = pyo.Block(["p,q"])
    model.part["p,q"].add_component("odd name[", pyo.Var())
    free = model.part["p,q"].component("odd name[")
    model.add_component("row {", pyo.Constraint(expr=free**2 + model.v[1] ** 2 <= 3))
    model.objective = pyo.Objective(expr=free * pyo.prod(model.v.values()) + model.v["1"] ** 2)
    bound = dual_bound(model, "conic")
    bound.certificate.save(tmp_path / "proof.json")
    assert verify(model, tmp_path / "proof.json") == pytest.approx(bound.value)


def test_each_missing_certificate_has_its_reason():
    assert "use 'conic' or 'gp'" in dual_bound(sample(), "lp").no_certificate
    assert "no finite" in dual_bound(model_of(REFERENCE["not SONC"][0]), "conic").no_certificate
    model = sample()
    model.empty = pyo.Constraint(expr=model.z >= 3)
    assert "infeasible" in dual_bound(model, "conic").no_certificate
    model = sample()
    model.either = Disjunction(expr=[[model.z <= 0], [model.z**2 <= 0.5]])
    bound = dual_bound(model, "conic")
    assert bound.certificate is None
    assert "disjunction" in bound.no_certificate


def test_rounding_that_cannot_be_repaired_gives_no_certificate():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    # As decimals the cubic terms cancel. In binary, 0.1 * 3 is not 0.3.
    cubic = 0.1 * (3 * model.x**3 + model.x) - 0.3 * model.x**3
    model.objective = pyo.Objective(expr=model.x**2 + cubic)
    bound = dual_bound(model, "conic")
    assert bound.value == pytest.approx(-0.0025)
    assert bound.certificate is None
    assert "x^3" in bound.no_certificate


def test_the_claimed_bound_is_not_believed(check, record):
    assert check(record | {"bound": "1000"}) == verify(sample(), STORED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r["circuits"][0].update(coefficient="1000"), "passes its circuit number"),
        (lambda r: r["circuits"][0].update(coefficient="-1"), "not positive"),
        (lambda r: r["circuits"][0]["cover"][0].update(weight="9/10"), "do not sum to 1"),
        (lambda r: r["box"].update(z=["-1", "1"]), "but the model allows"),
        (lambda r: r["box"].update(x=["-1", "1"]), "but the model allows"),
        (lambda r: r["box"].update(w=["0", "1"]), "no unfixed variable 'w'"),
        (lambda r: r["multipliers"].update(disc="1"), "no lower side"),
        (lambda r: r["multipliers"].update(other="1"), "no active constraint 'other'"),
        (lambda r: r.update(substitutions=[]), "nothing bounds"),
        (lambda r: r["substitutions"][0].update(constraint="disc"), "does not define"),
        (lambda r: r["substitutions"].extend(r["substitutions"]), "defines two"),
        (lambda r: r.update(version=4), "not version 4"),
        (lambda r: r.update(version=3), "line by line"),
        (lambda r: r["circuits"][0].update(target={"x": -1}), "the power of 'x'"),
        (lambda r: r.update(version=True), "not an integer"),
        (lambda r: r.update(bound=1.5), "not a string"),
        (lambda r: r.update(bound="1/0"), "not a string"),
        (lambda r: r.update(bound="1e999999999"), "not a string"),
        (lambda r: r.update(bound="9" * 5000), "at most 4000 digits"),
        (lambda r: r["circuits"][0].update(target={"x": 10**10}), "the power of 'x'"),
    ],
)
def test_a_false_or_malformed_certificate_is_refused(change, message, check, record):
    change(record)
    with pytest.raises(CertificateError, match=message):
        check(record)


def test_a_different_model_gets_a_refusal_or_a_bound_of_its_own(check, record):
    wider, looser, without, steeper = (sample() for _ in range(4))
    wider.z.setub(3)
    looser.disc.set_value(looser.x**2 + looser.y**2 <= 8)
    without.disc.deactivate()
    for model in (wider, looser, without):
        with pytest.raises(CertificateError):
            check(record, model)
    steeper.objective.set_value(steeper.cost - steeper.z)
    assert check(record, steeper) == pytest.approx(verify(sample(), STORED) - 2)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_mutated_certificates_never_prove_too_much(check):
    rng, model, accepted = random.Random(0), sample(), 0
    junk = [None, True, 0, 1, 2, -1, 10**9, 0.5, "", "0", "1", "-3", "x", "disc", [], {}, {"z": 3}]
    for _ in range(800):
        record = json.loads(STORED.read_text())
        for _ in range(rng.choice([1, 1, 2, 3])):
            node, key = rng.choice(list(places(record)))
            if isinstance(node[key], str) and "/" in node[key] and rng.random() < 0.8:
                node[key] = str(
                    Fraction(node[key]) * Fraction(rng.choice([-1, 0.5, 0.99, 1.01, 2]))
                )
            elif rng.random() < 0.3:
                del node[key]
            else:
                node[key] = json.loads(json.dumps(rng.choice(junk)))
        try:
            proved = check(record, model)
        except CertificateError:
            continue
        accepted += 1
        assert proved <= SAMPLE_VALUE
    assert accepted > 30


def test_damaged_bytes_raise_only_our_error(check):
    rng, model, content = random.Random(0), sample(), STORED.read_bytes()
    for _ in range(400):
        start = rng.randrange(len(content))
        damaged = content[:start] + rng.randbytes(rng.randint(0, 2))
        damaged += content[start + rng.choice([0, 1, 9, len(content)]) :]
        try:
            assert check(damaged, model) <= SAMPLE_VALUE
        except CertificateError as error:
            assert str(error)


@pytest.mark.parametrize(
    "content",
    [b"", b"[" * 100_000, b"\xff\xfe\x00", b"9" * 10_000, b'{"a": 1, "a": 2}', b"NaN"],
    ids=["empty", "deep", "binary", "long number", "repeated key", "nan"],
)
def test_what_is_no_certificate_is_refused(content, check):
    with pytest.raises(CertificateError, match=r"proof\.json: not a certificate"):
        check(content)


def test_size_limits(check, record, monkeypatch):
    rng = random.Random(0)
    tiny = (f"1/{rng.getrandbits(13_000) | 1}" for _ in range(40))
    cover = [{"monomial": {}, "coefficient": "1", "weight": weight} for weight in tiny]
    record["circuits"][0]["cover"] = cover
    with pytest.raises(CertificateError, match="grows past the limit"):
        check(record)
    monkeypatch.setattr(reader, "MAX_BYTES", 100)
    with pytest.raises(CertificateError, match="passes the limit"):
        verify(sample(), STORED)


def test_wrong_arguments():
    with pytest.raises(CertificateError, match="not NoneType"):
        verify(sample(), None)
    with pytest.raises(pyomo_sonc.ModelError, match="ConcreteModel"):
        verify("model", STORED)


def test_the_checker_imports_only_itself_and_the_standard_library():
    allowed = "pyomo_sonc.proof.checker"
    files = list(Path(reader.__file__).parent.rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert "decimal" in names
    for name in names:
        assert name.startswith(allowed) or name.split(".")[0] in sys.stdlib_module_names
