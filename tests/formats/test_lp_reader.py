import gzip
import math
import random

import pyomo.environ as pyo
import pytest

from pyomo_sonc import ModelFileError, read_model

SAMPLE = """\
\\ Typed by hand
Maximize
 profit: 2x[a-b,1] - y + 3 - [ 2 y ^ 2 - 4 x[a-b,1]*y]/2
Subject To
 ring: y + [ y^2 + gen ^2 ] <= 9
 -1 <= y - gen <= 2
 switch: b = 0 -> y + s >= 1
Bounds
 x[a-b,1] <= 4
 y free
 y >= 0
 -infinity <= gen <= +inf
 2 <= s <= 5
Generals
 gen
Binaries
 b
Semi-Continuous
 s
SOS
 pair: S1:: y:1 s:2
End
"""


@pytest.fixture
def read(tmp_path):
    def read(data, name="model.lp"):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_model(tmp_path / name)

    return read


def optimum(model):
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=20, rel_gap=1e-6)
    pyo.assert_optimal_termination(results)
    return next(model.component_data_objects(pyo.Objective))()


FORMS = {
    "clean": SAMPLE,
    "windows": "\ufeff" + SAMPLE.replace("\n", "\r\n").rstrip(),
    "gzip": gzip.compress(SAMPLE.encode("utf-16")),
    "case": SAMPLE.replace("Subject To", "SUBJECT TO")
    .replace("End", "end")
    .replace("free", "Free"),
    "indented": SAMPLE.replace("gen", "n").replace("\n", "\n  "),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(read, form):
    m = read(FORMS[form], "MODEL.LP.gz" if form == "gzip" else "model.lp")
    x, n = m.component("x[a-b,1]"), m.component("n" if form == "indented" else "gen")
    assert [v.bounds for v in (x, m.y, n, m.b)] == [(0, 4), (0, None), (None, None), (0, 1)]
    assert n.is_integer() and [v in m.s.domain for v in (0, 1, 2.5, 6)] == [1, 0, 1, 0]
    x.value, m.y.value, n.value, m.s.value, m.b.value = 3, 0.5, -2, 0, 0
    assert (m.profit(), m.profit.sense) == (6 - 0.5 + 3 - 0.25 + 3, pyo.maximize)
    assert (m.ring.uslack(), m.row2.lslack(), m.row2.uslack()) == (4.25, 3.5, -0.5)
    assert m.switch.lslack() == -0.5
    assert (m.pair.level, [v.name for v in m.pair.variables]) == (1, ["y", "s"])


@pytest.mark.parametrize("symbolic", [False, True])
def test_pyomos_own_files_come_back(tmp_path, symbolic):
    m = pyo.ConcreteModel()
    m.exp = pyo.Var([1, "a-b"], bounds=(-1, 3))
    m.bin, m.end = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(None, 4))
    x, y = m.exp.values()
    m.min = pyo.Objective(expr=x**2 - 3 * x * y + m.bin - m.end + 7)
    m.bounds = pyo.Constraint(expr=(1, x * m.bin + y**2 + m.end, 5.5))
    m.set = pyo.SOSConstraint(var=m.exp, sos=1)
    m.write(str(tmp_path / "m.lp"), io_options={"symbolic_solver_labels": symbolic})
    copy = read_model(tmp_path / "m.lp")
    domains = [(v.bounds, v.is_integer()) for v in copy.component_data_objects(pyo.Var)]
    assert sorted(domains, key=str) == sorted(
        [((-1, 3), False)] * 2 + [((0, 1), True), ((None, 4), True), ((1, 1), False)], key=str
    )
    assert optimum(copy) == pytest.approx(3, abs=1e-5)


def gurobi_model(gp, case):
    m = gp.Model(env=gp.Env(params={"OutputFlag": 0}))
    x, y = m.addVar(-2, 3, name="north-east"), m.addVar(-5, 9, name="y[1,a+b]")
    z, n = m.addVar(0.5, 4), m.addVar(-3, 3, vtype="I", name="n")
    a, b, c = (m.addVar(vtype="B") for _ in range(3))
    m.setObjective((x - 1.3) ** 2 + (y - 0.4) ** 2 + (n - 1.4) ** 2 + x * z + a - 2 * b + 0.5 * c)
    match case:
        case "rows":
            m.addRange(x + y, 3, 4), m.addConstr(x * y >= 2.2), m.addLConstr(gp.LinExpr(), "<", 1)
            m.addConstr(n + z <= 1).Lazy = 2
        case "indicators":
            m.addConstr((b == 1) >> (x + y == 3.1)), m.addConstr((a == 0) >> (n - z >= 1))
        case "sets":
            m.addSOS(2, [x, y, n, a], [1, -2, 3, 0])
            s, t = m.addVar(2, 5, vtype="S"), m.addVar(1.5, 5, vtype="N")
            m.addConstr(s == x), m.addConstr(t == n)
        case "lists":
            m.addGenConstrMax(y, [x, n], 0.7), m.addGenConstrAbs(z, x)
            m.addGenConstrAnd(b, [a, c]), m.addGenConstrOr(c, [a, b])
        case "norms":
            m.addGenConstrNorm(z, [x, n], 2), m.addGenConstrMin(y, [x, z])
        case "pieces":
            m.addGenConstrPWL(x, y, [-2, 0, 1, 3], [1, -3, 2, 0])
        case "tree":
            m.addGenConstrNL(
                y, gp.nlfunc.sin(x) * z - gp.nlfunc.exp(-n) / 2 + gp.nlfunc.log(z) ** 2
            )
    return m


@pytest.mark.filterwarnings("ignore:Model.addGenConstrNL")  # its successor is not in Gurobi 12
@pytest.mark.parametrize("case", ["rows", "indicators", "sets", "lists", "norms", "pieces", "tree"])
def test_gurobis_own_files_have_gurobis_optimum(tmp_path, case):
    model = gurobi_model(pytest.importorskip("gurobipy"), case)
    model.write(str(tmp_path / "m.lp"))
    model.optimize()
    assert optimum(read_model(tmp_path / "m.lp")) == pytest.approx(model.ObjVal, abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("EXP ( x )", math.exp(1.5)),
        ("EXPA ( 2 ^ x )", 2**1.5),
        ("POW ( x ^ 2.5 )", 1.5**2.5),
        ("LOG_10 ( x )", math.log10(1.5)),
        ("LOGISTIC ( x )", 1 / (1 + math.exp(-1.5))),
        ("POLY ( 2 x ^ 3 - 1 x ^ 1 + 3 x ^ 0 )", 8.25),
        ("POLY ( - 2 x ^ 2 + x - 4 )", -7),
        ("NORM ( 0 ) ( x , y )", 1),
        ("NORM ( 1 ) ( x , x )", 3),
        ("NORM ( Inf ) ( x , y )", 1.5),
        ("PWL ( x ) : (-1, 0) (0, 2)\n (1, 1)", 0.5),
        (
            "NL : ( UMINUS , -1 , -1 ) ( SQUARE , -1 , 0 )\n\\ a comment\n ( VARIABLE , x , 1 )",
            -2.25,
        ),
    ],
)
def test_general_constraints(read, formula, value):
    m = read(f"Minimize\n x + y\nGeneral Constraints\n g: y = {formula}\n h: y = SIN ( x )\nEnd")
    m.x.value, m.y.value = 1.5, 0
    assert (-m.g(), -m.h()) == pytest.approx((value, math.sin(1.5)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", "line 21: .* the end of the file, which may be cut off"),
        ("]/2", "]", "line 3: expected / 2"),
        ("]/2", "]/3", "by 2 only"),
        ("gen ^2 ]", "gen ^2", r"line 5: expected \+, -, \* or \]"),
        ("y + s >=", "y s >=", "line 7: expected"),
        ("y + s >=", "exp(y) >=", "the format has no functions"),
        ("b = 0", "b = 2", "line 7: an indicator's condition"),
        ("Binaries", "Generals", "'b' is the condition of an indicator, but is not binary"),
        ("gen <= 2", "gen >= 2", "line 6: the two sides"),
        ("<= 9", "<= 9 + y", "line 5: a right-hand side must be one number"),
        ("<= 9", "<= 9,5", "decimal comma"),
        ("Binaries", "Binarys", "line 16: 'Binarys' is not a variable"),
        ("s:2", "t:2", "line 21: 't:' is not a variable"),
        ("Maximize", "Maximize multi-objectives", "multi-objectives sections are not supported"),
        ("SOS", "PWLObj", "line 20: PWLObj sections are not supported"),
        ("End", "General Constraints\n g: y = ERF ( s )\nEnd", "line 23: the function ERF"),
        ("End", "General Constraints\n g: b = OR ( s , b )\nEnd", "OR takes binary variables"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(read, old, new, message):
    with pytest.raises(ModelFileError, match=message):
        read(SAMPLE.replace(old, new))


def test_a_negative_upper_bound_alone_is_warned_of(read, caplog):
    assert read("min x\nbounds\n x <= -1\nend").x.bounds == (0, -1)
    assert "'x' has a negative upper bound" in caplog.text


def test_damaged_files_raise_only_our_own_error(read):
    more = " g: y = PWL ( s ) : (0, 1) (1, 2)\n h: ( SIN , -1 , -1 ) ( VARIABLE , y , 0 ) = 0\nEnd"
    whole = SAMPLE.replace("End", f"General Constraints\n{more}")
    rng, refused, pieces = random.Random(0), 0, [*whole.split(), "1e308", "inf", "\0", "-", "\n"]
    for _ in range(500):
        start = rng.randrange(len(whole))
        piece = rng.choice(["", rng.choice(pieces), f" {rng.choice(pieces)} "])
        try:
            read(whole[:start] + piece + whole[start + rng.choice([0, 1, 1, 6]) :])
        except ModelFileError:
            refused += 1
    assert 200 < refused < 480
