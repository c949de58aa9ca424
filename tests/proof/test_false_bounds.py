"""Hand-made files that aim at a false bound, or at the checker's memory."""

import math
from decimal import Context, Decimal

import pyomo.environ as pyo
import pytest
from proved_models import model_with, proved
from pyomo.core.expr.logical_expr import AndExpression
from pyomo.gdp import Disjunct, Disjunction
from test_tampering import BY_RANGES, by_hand, saved

from pyomo_sonc import CertificateError, ModelError, verify
from pyomo_sonc.proof.checker.tree import program, region, stream
from pyomo_sonc.proof.checker.tree.functions import log_of
from pyomo_sonc.translate.exact.model import ModelReading


def by_propagation(model, folder):
    """The bound from narrowing the first variable by each row that always applies."""
    requirements = ModelReading(model, False).statement.requirements
    rows = [name for name, requirement in requirements.items() if not requirement.guard]
    steps = [["narrow", [[1, ["row", k, 1]]], ["0"]] for k, _ in enumerate(rows, 1)]
    return verify(model, by_hand(model, ["(cutoff)", *rows], steps + BY_RANGES, folder))


def with_numbers(path, **numbers):
    """For numbers that no float can hold."""
    for name, number in numbers.items():
        path.write_text(path.read_text().replace(f'"{name}"', number))
    return path


@pytest.mark.parametrize("x", ["6.004e5000", "5.996e5000", "9.994e4999", "1.234e-5055"])
def test_a_logarithm_is_enclosed_at_the_ends_of_the_range(x):
    low, high = log_of(Decimal(x))
    assert low <= Context(50).ln(Decimal(x)) <= high


def test_a_circuit_gains_nothing_by_overflow(tmp_path):
    model = model_with([(0, 1)], lambda x: x)
    steps = [["narrow", [[1, ["circuit", "", "T", [["", "C", "W"]]]]], []], ["leaf"]]
    path = by_hand(model, ["(cutoff)"], steps, tmp_path)
    with pytest.raises(CertificateError, match="does not hold"):
        verify(model, with_numbers(path, T="6.0043e2500", C="6.004e2500", W="1e-2500"))


@pytest.mark.parametrize(
    ("value", "zero"),
    [
        (math.pi / 2, pyo.cos),
        (math.pi, pyo.sin),
        (0.1, lambda p: pyo.sqrt(p + 0.2 - 0.3)),
        (0.1, lambda p: abs(p + 0.2 - 0.3)),
        (0.1, lambda p: (p + 0.2 - 0.3) ** 0.25),
        (1.000001, lambda p: pyo.log(p**2) - 2 * pyo.log(p)),
        (1.000001, lambda p: 2 * pyo.log(p) - pyo.log(p**2)),
    ],
)
def test_a_function_of_parameters_that_is_zero_on_paper_cuts_nothing_off(value, zero, tmp_path):
    model = model_with([(1, 2)], lambda x: x)
    model.p = pyo.Param(initialize=value, mutable=True)
    model.rows.add(zero(model.p) * model.x[0] <= 0)
    assert by_propagation(model, tmp_path) == 1


def test_a_long_whole_number_is_not_read_as_a_short_one(tmp_path):
    model = model_with([(0, 10**20 + 1)], lambda x: 10**20 - x)
    assert by_propagation(model, tmp_path) == -1


def test_a_value_fixed_a_hair_from_a_round_number_gives_the_rows_room(tmp_path):
    model = model_with([(1, 2), (0, 1)], lambda x, y: x, lambda x, y: x + y <= 1.5)
    model.x[1].fix(0.50000001)
    steps = [["narrow", [[1, ["row", 0, 1]]], []], ["leaf"]]
    head = {"sense": "minimize", "cutoff": None, "symbols": [], "rows": ["rows[1] (upper)"]}
    path = saved(head | {"steps": steps}, tmp_path)
    with pytest.raises(CertificateError, match="not shown to be empty"):
        verify(model, path)
    model.x[1].fix(0.500001)
    assert verify(model, path) == math.inf


def child_beside_its_parent():
    m = model_with([(0, 9)], lambda x: x)
    m.parent, m.other, m.child, m.sibling = (Disjunct() for _ in range(4))
    m.child.c = pyo.Constraint(expr=m.x[0] >= 5)
    m.parent.inner = Disjunction(expr=[m.child, m.sibling])
    m.outer = Disjunction(expr=[m.parent, m.other])
    m.child.indicator_var.fix(True)
    return m


@pytest.mark.parametrize(("is_selected", "optimum"), [(False, 0), (True, 5)])
def test_a_child_declared_beside_its_parent_binds_only_with_it(is_selected, optimum, tmp_path):
    model = child_beside_its_parent()
    model.parent.indicator_var.fix(is_selected)
    assert by_propagation(model, tmp_path) == optimum
    proved(model, path := tmp_path / "proof.json")
    assert model.x[0].value == pytest.approx(optimum) and model.sibling.indicator_var.value is False
    assert optimum - 0.01 < verify(model, path) <= optimum
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    model.x[0].value = 0
    rows = model.component_data_objects(pyo.Constraint, active=True)
    assert all(row.slack() >= 0 for row in rows) == (optimum == 0)


def test_an_objective_in_a_disjunct_does_not_pass_for_none(tmp_path):
    model = child_beside_its_parent()
    model.objective.deactivate()
    model.other.cost = pyo.Objective(expr=-model.x[0])
    with pytest.raises(ModelError, match=r"other\.cost"):
        verify(model, by_hand(model, ["(cutoff)"], BY_RANGES, tmp_path))


def test_a_shared_conjunction_is_read_once():
    model = pyo.ConcreteModel()
    both = model.y = pyo.BooleanVar()
    for _ in range(12):
        both = AndExpression([both, both])
    model.c = pyo.LogicalConstraint(expr=both)
    assert len(ModelReading(model, False).statement.requirements) == 2


def powers(count, coefficient=1):
    return {f"0^{k}": coefficient for k in range(1, count + 1)}


@pytest.mark.parametrize(
    "root",
    [
        powers(1000, "LONG"),
        powers(1000, "HUGE"),
        {"*".join(map(str, range(k, k + 200))): 1 for k in range(400)},
    ],
)
def test_long_numbers_and_monomials_count_as_work(root, tmp_path):
    """By the number of their terms, these squares are well within the limit."""
    model = model_with([(0, 1)], lambda x: x)
    steps = [["define", {}]] * 600 + [["narrow", [[1, ["square", root]]], []], *BY_RANGES]
    path = by_hand(model, ["(cutoff)"], steps, tmp_path)
    with pytest.raises(CertificateError, match="operations"):
        verify(model, with_numbers(path, LONG="0." + "7" * 3000, HUGE="1e3000"))


NAMING = ["narrow", [], list(powers(60))]


@pytest.mark.parametrize(
    ("module", "limit", "steps", "cause"),
    [
        (stream, "MAX_RANGES", [["split", 0, 0.5]] * 30, "open nodes"),
        (region, "MAX_KNOWN", [NAMING], "ranges of products"),
        (program, "MAX_TERMS", [["narrow", [[1, ["square", powers(40)]]], []]], "a product"),
    ],
)
def test_what_stays_in_memory_has_a_limit(module, limit, steps, cause, tmp_path, monkeypatch):
    model = model_with([(0, 1)], lambda x: x)
    monkeypatch.setattr(module, limit, 50)
    with pytest.raises(CertificateError, match=cause):
        verify(model, by_hand(model, ["(cutoff)"], steps + BY_RANGES, tmp_path))
