"""Files of earlier releases resume whole, whatever the translation has become since."""

import ast
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import stored_models
from long_solves import TESTS, is_right, sonc_bb
from pyomo.gdp import Disjunct, Disjunction
from stored_models import deactivated, decimals, disjunctions, roots, sets, wanted_child

from pyomo_sonc import CheckpointError
from pyomo_sonc.plugins.sonc_bb.checkpointing import checkpoint_file
from pyomo_sonc.translate import version1
from pyomo_sonc.translate.components import CutBlock
from pyomo_sonc.translate.fingerprint import fingerprint
from pyomo_sonc.translate.translation import translate
from pyomo_sonc.translate.version1.reading import read_as_version_1

STORED = [
    (decimals, 1, 0.9999999999999999, 8.985),
    (roots, 1, 2.23031149786941, 4.165175425),
    (disjunctions, 1, 1.1999999999999778, 2.325),
    (sets, 1, 1.8999999999999937, 4.125),
    (roots, 2, 2.23031149786941, 4.165175425),
    (disjunctions, 2, 1.1999999999999778, 2.325),
    (sets, 2, 1.8999999999999937, 4.125),
]
"""The model, the file's version, and the bound and value at which its search was stopped."""
each_file = pytest.mark.parametrize(("build", "version"), [case[:2] for case in STORED])


@pytest.fixture
def copy_of(tmp_path):
    def copy(build, version):
        name = f"{build.__name__.replace('_', '-')}-version-{version}.ckpt"
        return Path(shutil.copy(TESTS / "data" / name, tmp_path))

    return copy


def file_of(path, model):
    return checkpoint_file(str(path), model, translate(model))


def minimised(results):
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    return (-upper, -lower) if results.problem.sense == pyo.maximize else (lower, upper)


@pytest.mark.parametrize(("build", "version", "bound", "value"), STORED)
def test_a_stored_search_goes_on_where_it_stopped(build, version, bound, value, copy_of, caplog):
    path = copy_of(build, version)
    saved = file_of(path, build()).read()
    assert len(saved.boxes) > 3
    stopped = sonc_bb(build(), checkpoint=path, node_limit=0)
    assert stopped.extra_info.nodes == 0
    assert minimised(stopped) == (bound, pytest.approx(value, abs=1e-5))
    assert np.array_equal(file_of(path, build()).read().boxes, saved.boxes)
    results, optimum = sonc_bb(build(), checkpoint=path), stored_models.optimum(build)
    lower, upper = minimised(results)
    assert results.extra_info.status == "optimal" and "afresh" not in caplog.text
    assert lower <= optimum + 1e-9 and upper == pytest.approx(optimum, rel=1e-4)


def test_the_boxes_land_on_the_right_variables(copy_of):
    """The optimum was yet to be found, so an open box holds it."""
    m = decimals()
    translation = translate(m)
    boxes = file_of(copy_of(decimals, 1), m).read().boxes
    best = stored_models.minimiser(decimals)
    values = {id(m.y): 0.7 * best[2]} | {id(m.x[k]): value for k, value in enumerate(best)}
    point = np.array([values.get(id(v), math.nan) for v in translation.variables])
    lower, upper = np.hsplit(boxes[:, 2:], 2)
    assert np.count_nonzero(~((point < lower) | (point > upper)).any(axis=1)) == 1


@each_file
def test_another_model_is_refused(build, version, copy_of):
    path, other_row, other_bound, other_kind = copy_of(build, version), build(), build(), build()
    other_row.extra = pyo.Constraint(expr=other_row.x[0] <= 2)
    other_bound.x[5].setub(4)
    other_kind.x[1].domain = pyo.Reals
    for model in (other_row, other_bound, other_kind):
        with pytest.raises(CheckpointError, match="belongs to"):
            sonc_bb(model, checkpoint=path)


@pytest.mark.parametrize("build", [wanted_child, deactivated])
def test_a_misread_model_keeps_only_its_solution(build, copy_of, caplog):
    path = copy_of(build, 1)
    lower, upper = minimised(sonc_bb(build(), checkpoint=path, node_limit=0))
    assert lower == -math.inf and upper < 70.4 and "misread" in caplog.text
    caplog.clear()
    assert is_right(sonc_bb(build(), checkpoint=path), stored_models.optimum(build))
    assert "misread" not in caplog.text


def test_an_old_verdict_of_infeasible_is_not_believed(copy_of):
    build = stored_models.tight_on_paper
    assert is_right(sonc_bb(build(), checkpoint=copy_of(build, 1)), 7)


def nest():
    m = pyo.ConcreteModel()
    m.x, m.p, m.q = pyo.Var(bounds=(0, 9)), Disjunct(), Disjunct()
    m.p.a, m.p.b = Disjunct(), Disjunct()
    m.p.a.pick = Disjunction(expr=[[m.x >= 7], [m.x >= 3]])
    m.p.pick, m.top = Disjunction(expr=[m.p.a, m.p.b]), Disjunction(expr=[m.p, m.q])
    return m


@pytest.mark.parametrize(
    ("place", "child_can_tell", "grandchild_can_tell"),
    [("", True, True), ("q", True, True), ("p", False, True), ("p.a", False, False)],
)
def test_where_a_row_can_tell_a_nested_indicator(place, child_can_tell, grandchild_can_tell):
    for name, can_tell in (("p.b", child_can_tell), ("p.a.pick_disjuncts[0]", grandchild_can_tell)):
        m = nest()
        binary = m.find_component(name).binary_indicator_var
        (m.find_component(place) if place else m).row = pyo.Constraint(expr=m.x >= binary)
        assert read_as_version_1(m).is_misread == can_tell


def test_version_1_is_read_by_code_that_cannot_change_under_it():
    for path in Path(version1.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        own = [n.module for n in nodes if isinstance(n, ast.ImportFrom) and "sonc" in n.module]
        assert all(module.startswith(version1.__name__) for module in own)


def test_cuts_names_and_starting_values_are_no_part_of_a_model():
    m = decimals()
    m.sonc = CutBlock(concrete=True)
    m.sonc.cut = pyo.Constraint(expr=m.y >= -1)
    m.x[0].value, y = 2, m.y
    m.del_component(y)
    m.renamed = y
    assert fingerprint(m).digest == fingerprint(decimals()).digest
    assert read_as_version_1(m).fingerprint == read_as_version_1(decimals()).fingerprint


CHANGES = [
    (decimals, lambda m: m.price.set_value(math.nextafter(0.1, 1))),
    (decimals, lambda m: m.z.fix(0.8)),
    (decimals, lambda m: m.z.unfix()),
    (decimals, lambda m: m.c.deactivate()),
    (decimals, lambda m: m.c.set_value(m.c.body == 1.25)),
    (decimals, lambda m: m.c.set_value(m.c.body + 1 / m.y - 1 / m.y <= 1.25)),
    (decimals, lambda m: m.objective.set_sense(pyo.minimize)),
    (disjunctions, lambda m: m.p.indicator_var.fix(True)),
    (disjunctions, lambda m: m.p.low.deactivate()),
    (disjunctions, lambda m: m.q.deactivate()),
    (disjunctions, lambda m: setattr(m.side, "xor", False)),
    (disjunctions, lambda m: m.rule.set_value(pyo.lor(*m.rule.expr.args))),
    (sets, lambda m: setattr(m.sos, "level", 1)),
    (sets, lambda m: setattr(m.size, "domain", pyo.Set(initialize=[0.5, 1.8, 3.1]))),
]


def test_each_change_of_meaning_changes_the_fingerprint():
    digests = {fingerprint(build()).digest for build in (decimals, disjunctions, sets)}
    for build, change in CHANGES:
        change(m := build())
        digests.add(fingerprint(m).digest)
    assert len(digests) == 3 + len(CHANGES)


def test_the_fingerprint_survives_deep_and_shared_trees():
    def recurrence(steps):
        m = pyo.ConcreteModel()
        e = m.x = pyo.Var(bounds=(0, 1))
        for _ in range(steps):
            e = e * (1 - e)
        m.objective = pyo.Objective(expr=e)
        return m

    assert fingerprint(recurrence(3000)).digest != fingerprint(recurrence(2999)).digest


def test_auxiliaries_are_kept_for_the_same_translation_alone(tmp_path):
    path, m = str(tmp_path / "search.ckpt"), sets()
    sonc_bb(sets(), checkpoint=path, node_limit=10)
    same = translate(m)
    other = replace(same, problem=replace(same.problem, constraints=same.problem.constraints[::-1]))
    is_auxiliary = np.array([v is None for v in same.variables])
    kept, dropped = (checkpoint_file(path, m, t).read() for t in (same, other))
    assert np.isfinite(kept.point).all() and np.isfinite(kept.boxes[:, 2:]).all()
    assert np.array_equal(np.isnan(dropped.point), is_auxiliary)
    assert (np.isinf(dropped.boxes[:, 2:]) == np.tile(is_auxiliary, 2)).all()
    assert dropped.boxes[:, 0].min() == kept.boxes[:, 0].min()
