"""Certificates with real exponents, exponentials and products of rows."""

import json
import math
import random
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import mpmath
import pyomo.environ as pyo
import pytest
from certified_models import STORED, signomial
from signomial_models import (
    FREE,
    POSITIVE,
    POSYNOMIALS,
    SIGNOMIALS,
    model_with,
    of_exponentials,
    of_powers,
    random_exponents,
)

from pyomo_sonc import CertificateError, ModelError, dual_bound, toolkit, verify
from pyomo_sonc.proof.checker.intervals import Interval

PATH = Path(__file__).parents[1] / "data" / "certificate-v2.json"
OPTIMUM = STORED[PATH.name][1]
MODELS = {name: case[0] for name, case in (SIGNOMIALS | POSYNOMIALS).items() if name != "faces"}
MODELS |= {
    "free": lambda: of_exponentials(random_exponents(1, 3, 8)),
    "boxed exponentials": lambda: of_exponentials(random_exponents(2, 3, 8), (-0.1, 2000)),
    "boxed powers": lambda: of_powers(random_exponents(3, 3, 8), (1.1, 7)),
    "implied ranges": lambda: model_with(
        [FREE, POSITIVE],
        lambda u, x: -pyo.exp(u) / x**0.3,
        lambda u, x: pyo.exp(0.7 * u + 1) + x**-1.5 <= 5,
    ),
    "negative variable": lambda: model_with([FREE], lambda x: x**2 + x**-2 + 1 / x),
}


@pytest.fixture
def check(tmp_path):
    def run(record, model):
        (tmp_path / "proof.json").write_text(json.dumps(record))
        return verify(model, tmp_path / "proof.json")

    return run


@pytest.mark.parametrize("name", MODELS)
def test_a_signomial_bound_has_a_certificate(name, check):
    bound = dual_bound(MODELS[name](), "conic")
    record = json.loads(bound.certificate.to_json())
    assert record["version"] == 2
    assert check(record, MODELS[name]()) == pytest.approx(bound.value, rel=1e-9)


def test_the_geometric_program_has_one_too():
    model = MODELS["halves"]()
    assert verify(model, dual_bound(model, "gp").certificate) == pytest.approx(-11 / 6)


def test_it_prints_products_and_real_powers():
    text = str(dual_bound(signomial(), "conic").certificate)
    assert "duty: " in text
    assert "x^-1.5*y^-0.5" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r["products"][0].update(multiplier="-1"), "no upper side"),
        (lambda r: r["products"][0].update(constraint="other"), "no active constraint"),
        (lambda r: r["products"][0]["factor"].update(u="1"), "may be negative"),
        (lambda r: r["products"][0]["factor"].update(u="-2"), "divides by 'u'"),
        (lambda r: r["products"][0]["factor"].update(x="0"), "the power of 'x'"),
        (lambda r: r["products"][0]["factor"].update(x=1), "not a string"),
        (lambda r: r["circuits"][0]["target"].update({"exp(x)": "1"}), "no unfixed variable"),
        (
            lambda r: r["circuits"][0]["target"].update({"exp(u)": "1/1" + "0" * 30}),
            "needs a bound",
        ),
        (lambda r: r["box"].update({"exp(u)": ["1", "2"]}), "no unfixed variable"),
        (lambda r: r.update(version=1), "the power of"),
    ],
)
def test_a_false_one_is_refused(change, message, check):
    record = json.loads(PATH.read_text())
    change(record)
    with pytest.raises(CertificateError, match=message):
        check(record, signomial())


def test_a_row_is_not_divided_by_what_may_be_zero(check):
    def model(least):
        return model_with([POSITIVE] * 2, lambda x, y: x + y, lambda x, y: x * y - x**3 >= least)

    record = json.loads(dual_bound(model(1), "conic").certificate.to_json())
    assert check(record, model(1)) > 2
    with pytest.raises(CertificateError, match="allows to be 0"):
        check(record, model(0))


def test_a_changed_model_gets_a_refusal_or_a_true_bound():
    cheaper, shifted, steeper = signomial(), signomial(), signomial()
    cheaper.objective.set_value(cheaper.objective.expr - 1)
    assert verify(cheaper, PATH) == pytest.approx(OPTIMUM - 1)
    for m, exponent in ((shifted, lambda u: 2 * u / 3 + 0.999), (steeper, lambda u: 0.67 * u + 1)):
        m.objective.set_value(3 * m.x + m.y + pyo.exp(exponent(m.u)))
        with pytest.raises(CertificateError, match="nothing bounds"):
            verify(m, PATH)


def test_scaled_numbers_never_prove_too_much(check):
    rng, model, accepted = random.Random(0), signomial(), 0

    def scaled(node):
        if isinstance(node, dict):
            return {key: scaled(value) for key, value in node.items()}
        if isinstance(node, list):
            return list(map(scaled, node))
        if isinstance(node, str) and node[-1].isdigit() and rng.random() < 0.05:
            return str(Fraction(node) * Fraction(rng.choice([-1, 0.5, 0.999, 1.001, 2])))
        return node

    for _ in range(400):
        record = scaled(json.loads(PATH.read_text()))
        try:
            proved = check(record, model)
        except CertificateError:
            continue
        accepted += record != json.loads(PATH.read_text())
        assert proved <= OPTIMUM
    assert accepted > 10


def test_other_functions_give_a_reason():
    bound = dual_bound(model_with([(1, 2)], lambda x: x**1.5 + pyo.sin(x)), "conic")
    assert math.isfinite(bound.value)
    assert "not a signomial" in bound.no_certificate


def test_the_root_of_a_square_is_not_its_base():
    model = model_with([(-2, 1)], lambda x: (x**2) ** 0.5)
    record = dual_bound(model_with([(-2, 1)], lambda x: x), "conic").certificate
    with pytest.raises(ModelError, match="not a signomial"):
        verify(model, record)


def test_the_toolkit_still_takes_only_polynomials():
    x = model_with([(1, 2)], lambda x: x).x[0]
    with pytest.raises(ModelError, match="not a polynomial"):
        toolkit.polynomial(x**3 / x)


@pytest.mark.parametrize("exponent", [-3, -2, Fraction(1, 3), Fraction(-7, 2), Fraction(0.1)])
def test_interval_powers_hold_the_true_values(exponent):
    ends = ["-1e300", "-2", "-1e-300", "0", "1e-300", "0.7", "1", "1e300"]
    with mpmath.workdps(90):
        for k, low in enumerate(ends):
            for high in ends[k:]:
                found = Interval(Decimal(low), Decimal(high)).power(exponent)
                for x in (mpmath.mpf(end) for end in ends[k : ends.index(high) + 1] if end != "0"):
                    base = abs(x) if exponent.denominator > 1 else x
                    value = base ** (mpmath.mpf(exponent.numerator) / exponent.denominator)
                    value = Decimal(mpmath.nstr(value, 80))
                    assert found.low <= value <= found.high
