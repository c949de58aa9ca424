import gzip
import itertools
import math
import random

import pyomo.environ as pyo
import pytest
from nl_files import encoded, expression, header, small
from pyomo.mpec import Complementarity, complements

from pyomo_sonc import ModelFileError, read_model
from pyomo_sonc.formats import contents
from pyomo_sonc.formats.names import plain_name
from pyomo_sonc.formats.nl import segments
from pyomo_sonc.formats.nl.operators import OPERATORS

# max v2 + 3 v1 - 7 with v2 = 2 v0 + v0 v1, subject to 1 <= v2^2 + 1.5 v0 <= 40.5 and v1 >= -1.25.
RECORDS = [
    *[("S", 4, 1, "scaling"), ("", 0, 2.5), ("S", 1, 1, "lazy"), ("", 1, 3)],
    *[("V", 2, 1, 0), ("", 0, 2.0), *expression("o2 v0 v1")],
    *[("C", 0), *expression("o5 v2"), ("s", 2), ("C", 1), ("n", 0.0)],
    *[("O", 0, 1), *expression("o0 v2 l-7"), ("d", 1), ("", 0, 1.0), ("x", 1), ("", 0, 0.5)],
    *[("r",), ("0", 1.0, 40.5), ("2", -1.25), ("b",), ("1", 4.0), ("3",), ("k", 1), ("", 1)],
    *[("J", 0, 1), ("", 0, 1.5), ("J", 1, 1), ("", 1, 1.0), ("G", 0, 1), ("", 1, 3.0)],
]
HEAD = header(2, rows=2, defined=1, integers=1, entries=(2, 1))
TEXT, BINARY = encoded(HEAD, RECORDS), encoded(HEAD, RECORDS, "b")


@pytest.fixture
def read(tmp_path):
    def read(data, name="model.nl"):
        (tmp_path / name).write_bytes(data)
        return read_model(tmp_path / name)

    return read


def optimum(model):
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=20)
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound


FORMS = {
    "text": TEXT,
    "binary": BINARY,
    "big-endian": encoded(HEAD, RECORDS, "b", ">"),
    "short codes": encoded(HEAD, RECORDS, "z"),
    "gzip": gzip.compress(BINARY),
    "windows": b"\xef\xbb\xbf" + TEXT.replace(b"\n", b"\r\n"),
    "utf-16": TEXT.decode().encode("utf-16"),
    "before 1993": TEXT.replace(b" 2 2 2\n", b" 1 1\n").replace(b" 0 0 1 0 0\n", b" 0 1\n"),
    "loose": b"\n G" + TEXT[1:].replace(b"\n", b"  # why\n\n  "),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(read, form):
    model = read(FORMS[form], "MODEL.NL.GZ" if form == "gzip" else "model.nl")
    assert (model.v0.value, model.v0.bounds, model.v0.is_continuous()) == (0.5, (None, 4), True)
    assert (model.v1.value, model.v1.bounds, model.v1.is_integer()) == (None, (None, None), True)
    model.v0.value, model.v1.value = 3, 5
    assert (model.obj(), model.obj.sense) == (21 + 15 - 7, pyo.maximize)
    assert (model.c0.lb, model.c0(), model.c0.ub) == (1, 21**2 + 4.5, 40.5)
    assert (model.c1.lb, model.c1(), model.c1.ub) == (-1.25, 5, None)


def pyomo_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a b", 2, 3, 4], bounds=(0.5, 3), initialize=1.25)
    m.n = pyo.Var(range(4), domain=pyo.Integers, bounds=(-2, 7), initialize=2)
    m.dual, m.b = pyo.Var(initialize=-1), pyo.Var(domain=pyo.Binary, initialize=1)
    (x, y, z, w), n = m.x.values(), m.n
    m.shared = pyo.Expression(expr=pyo.exp(x * n[0]) + 2 * y + 1)
    m.cost = pyo.Objective(expr=m.shared**2 + z**1.5 * n[2] + 3 * n[3] + m.b + 4, sense=-1)
    m.c = pyo.ConstraintList()
    m.c.add((1, m.shared / y + pyo.log(y) * n[1], 9))
    m.c.add(abs(x - y) + pyo.Expr_if(pyo.inequality(1, x, 2), y, -y) + w == m.dual)
    return m


def test_pyomos_own_files_come_back_with_names_domains_and_values(tmp_path):
    model = pyomo_model()
    model.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    copy = read_model(tmp_path / "m.nl")
    twins = {plain_name(component): component for component in copy.component_objects()}
    variables, rng = list(model.component_data_objects(pyo.Var)), random.Random(0)
    for v in variables:
        twin = twins[v.name]
        assert (twin.bounds, twin.is_integer(), twin.value) == (v.bounds, v.is_integer(), v.value)
    for _ in range(10):
        for v in variables:
            value = rng.uniform(0.5, 3)
            v.set_value(value, True), twins[v.name].set_value(value, True)
        assert (copy.cost(), copy.cost.sense) == (pytest.approx(model.cost()), pyo.maximize)
        for row in model.c.values():
            slacks = twins[row.name].lslack(), twins[row.name].uslack()
            assert slacks == pytest.approx((row.lslack(), row.uslack()))


def test_a_header_may_count_entries_that_are_not_written(read):
    assert read(encoded(header(2, 2, defined=1, entries=(4, 2)), RECORDS)).c1.lb == -1.25


def test_names_that_do_not_fit_are_ignored(read, tmp_path, caplog):
    (tmp_path / "model.col").write_text("only\n")
    (tmp_path / "model.ROW").write_bytes(b"\xef\xbb\xbfring\r\nfloor\r\nprofit\r\n")
    model = read(TEXT)
    assert (model.v0.ub, model.floor.lb, model.profit.sense) == (4, -1.25, pyo.maximize)
    assert "model.col is ignored" in caplog.text


UNARY = {13: "floor", 14: "ceil", 15: "fabs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh"}
UNARY |= {41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh"}
UNARY |= {49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
P, Q = "o23 v0 n0", "o29 v1 n1"  # x <= 0, y > 1
MEANINGS = {f"o{code} v0": lambda x, y, f=f: getattr(math, f)(x) for code, f in UNARY.items()} | {
    "o0 o1 v0 v1 o16 o2 v0 o3 v0 v1": lambda x, y: x - y - x * x / y,
    "o4 v0 v1": math.fmod,
    "o5 v0 v1": math.pow,
    "o6 v0 v1": lambda x, y: max(x - y, 0),
    "o11 3 v0 v1 n1": lambda x, y: min(x, y, 1),
    "o12 2 v0 v1": max,
    f"o20 {P} {Q}": lambda x, y: x <= 0 or y > 1,
    f"o21 {P} o34 {Q}": lambda x, y: x <= 0 and y <= 1,
    "o54 4 o22 v0 v1 o2 n2 o24 v0 v1 o2 n4 o28 v0 v1 o2 n8 o30 v0 v1": (
        lambda x, y: (x < y) + 2 * (x == y) + 4 * (x >= y) + 8 * (x != y)
    ),
    f"o35 {P} v1 n5": lambda x, y: y if x <= 0 else 5,
    "o48 v0 v1": math.atan2,
    "o55 v0 v1": lambda x, y: int(x / y),
    "o57 v0 n0": lambda x, y: round(x),
    "o58 o3 v0 n6 n1": lambda x, y: int(10 * x / 6) / 10,
    f"o59 2 {P} {Q}": lambda x, y: (x <= 0) + (y > 1),
    "o60 3 v0 v1 n2": lambda x, y: (x == y) + (x == 2),
    f"o62 n1 o59 2 {P} {Q}": lambda x, y: x <= 0 or y > 1,
    f"o63 n1 o59 2 {P} {Q}": lambda x, y: x > 0 or y <= 1,
    f"o66 n1 o59 2 {P} {Q}": lambda x, y: (x <= 0) != (y > 1),
    f"o67 n1 o59 2 {P} {Q}": lambda x, y: x > 0 and y <= 1,
    f"o68 n1 o59 2 {P} {Q}": lambda x, y: x <= 0 and y > 1,
    f"o69 n1 o59 2 {P} {Q}": lambda x, y: (x <= 0) == (y > 1),
    "o64 3 n2 n-1 n0 n1 n3 v0": lambda x, y: 2 * min(x + 1, 0) + 3 * max(x - 1, 0),
    "o64 2 n1 n-2 n4 v0": lambda x, y: 4 * x if x > -2 else -8 + (x + 2),
    f"o70 3 {P} {Q} n1": lambda x, y: x <= 0 and y > 1,
    f"o71 3 {P} {Q} n0": lambda x, y: x <= 0 or y > 1,
    f"o72 {P} {Q} o22 v0 v1": lambda x, y: y > 1 if x <= 0 else x < y,
    f"o73 {P} {Q}": lambda x, y: (x <= 0) == (y > 1),
    "o74 3 v0 v1 n2": lambda x, y: len({x, y, 2}) == 3,
    "o75 2 v0 n2": lambda x, y: x == 2,
    "o0 o76 v0 n3 o0 o77 v1 o78 n2 v0": lambda x, y: x**3 + y**2 + 2**x,
    "o79 v0": lambda x, y: 1 / (1 + math.exp(-x)),
    "o0 o80 v0 n1.5 o80 v0 v1": lambda x, y: math.copysign(abs(x) ** 1.5 + abs(x) ** y, x),
}


def test_every_operator_has_its_meaning_on_variables_and_on_constants(read):
    used = {int(word[1:]) for prefix in MEANINGS for word in prefix.split() if word[0] == "o"}
    assert used == set(OPERATORS)
    for prefix, meaning in MEANINGS.items():
        model, checked = read(small(prefix, [(-9, 9)] * 2)), 0
        for x, y in itertools.product((-2.5, -0.3, 0.7, 1.5, 2.0), (-1.2, 0.7, 2.0)):
            try:
                expected = pytest.approx(float(meaning(x, y)))
            except ValueError:
                continue
            model.v0.value, model.v1.value = x, y
            assert model.obj() == expected, (prefix, x, y)
            checked += 1
            if x == y:
                constant = prefix.replace("v0", f"n{x}").replace("v1", f"n{y}")
                assert read(small(constant, [(0, 1)])).obj() == expected, constant
        assert checked >= 3


@pytest.mark.parametrize(
    ("cost", "logical", "integers", "value"),
    [
        ("o0 v0 o2 n2 v1", ["o74 3 v0 v1 n-3"], 2, -5),  # at (-1, -2)
        ("o0 o77 v0 o77 v1", ["o20 o23 v0 n-2 o28 v1 n1.5"], 0, 2.25),
        # y >= 1 ==> 3 x + 0.7 y = 0.1, and y <= 0 ==> x >= 2.
        ("o77 v0", ["o72 o28 v1 n1 o24 o0 o2 n3 v0 o2 n0.7 v1 n0.1 o28 v0 n2"], 1, 0.04),
        ("o77 v0", ["o71 2 o24 o2 n3 v0 n0.7 o21 o24 o2 n7 v0 n-1 o29 v1 n2"], 1, 1 / 49),
        ("o0 o64 3 n-2 n-1 n1 n1 n-1.5 v0 o12 2 v1 o16 v1", [], 0, -2),
        ("o0 o77 o1 o48 v0 v1 n2 o77 o1 v0 n1", [], 0, 0),
        ("o1 o57 v0 n0 o4 v1 n2", [], 1, -4),
    ],
)
def test_logic_and_derived_functions_are_solved(read, cost, logical, integers, value):
    model = read(small(cost, [(-3, 3)] * 2, logical, integers))
    assert optimum(model) == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(("is_ordered", "value"), [(False, 1), (True, 2.25)])
def test_pyomos_complementarity_and_ordered_sets_keep_their_optimum(tmp_path, is_ordered, value):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-4, 4))
    x, y, z = m.x.values()
    m.cost = pyo.Objective(expr=(x - 1) ** 2 + (y - 1.5) ** 2 + (z - 2) ** 2)
    if is_ordered:
        m.set = pyo.SOSConstraint(var=m.x, sos=2, weights={0: 2, 1: 1, 2: 3})
    else:
        m.pair = Complementarity(expr=complements(y >= 0, x >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "m.nl"))
    assert optimum(read_model(tmp_path / "m.nl")) == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(
    ("sides", "target", "value"),
    [(0, 2, 4), (1, 2, 1), (1, -2, 4), (2, 2, 4), (2, -2, 4), (3, 2, 1), (3, -3, 4), (2, -3, 4)],
)
def test_a_row_complements_the_bounds_that_the_file_names(read, sides, target, value):
    """Minimises x² + (y - target)², with y complementing x in [-1, 2]."""
    records = [("C", 0), ("v", 1), ("O", 0, 0), *expression(f"o0 o77 v0 o77 o1 v1 n{target}")]
    records += [("r",), ("5", sides, 1), ("b",), ("0", -1.0, 2.0), ("3",)]
    assert optimum(read(encoded(header(2, rows=1), records))) == pytest.approx(value, abs=1e-3)


def test_a_constant_row_can_be_a_complement(read):
    records = [("C", 0), ("n", 3.0), ("O", 0, 0), *expression("o16 v0")]
    records += [("r",), ("5", 1, 1), ("b",), ("0", -1.0, 2.0)]
    assert optimum(read(encoded(header(1, rows=1), records))) == pytest.approx(1)


def test_an_unused_variable_with_no_value_makes_the_model_infeasible(read):
    model = read(small("v0", [(0, 1), (0.2, 0.8)], integers=1))
    assert pyo.SolverFactory("sonc_bb").solve(model).extra_info.status == "infeasible"


def refusal(cost, *more):
    return small(cost, [(0, 1)] * 3, more=more)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (refusal("o0 v0 o99 v1"), "model.nl, line 14: operator 99 is not known"),
        (
            BINARY.replace(b"o\x05", b"o\x63"),
            rf"byte {BINARY.index(b'o' + bytes([5]))}: operator 99",
        ),
        (refusal("o56 v0 n2"), "line 12: operator 56, precision, is not supported"),
        (refusal("o57 v0 v1"), "must be a constant"),
        (refusal("o0 v0 o43 n-1"), "line 14: log has no value"),
        (refusal("o3 v0 n0"), "divides by zero"),
        (refusal("o5 n-8 n0.5"), "not a finite real number"),
        (refusal("nnan"), "expected a finite number"),
        (refusal("v3"), "variable 3 is not defined"),
        (refusal("n7", ("F", 0, 0, 1, "gamma")).replace(b"n7.0", b"f0 1"), "function 'gamma'"),
        (refusal("v0", ("S", 0, 1, "sos"), ("", 0, 17)), "use 'sosno' and 'ref'"),
        (refusal("v0", ("S", 0, 3, "sosno"), *[("", n, -1) for n in range(3)]), "same weight"),
        (TEXT.replace(b"40.5", b"40,5"), "expected a number, but found '40,5'"),
        (TEXT.replace(b"01.0 40.5", b"2inf"), "no value can lie between inf and inf"),
        (TEXT + b"C1\nn0\n", "second segment C1"),
        (TEXT.replace(b" 2 2 1 ", b" 1999999 2 1 "), "line 2: the file is too short"),
        (TEXT.replace(b" 2 2 1 ", b" 2000001 2 1 "), "passes the limit"),
        (b"Minimize x End\n", "starts with g or b"),
        (b"", "line 1: the file ends too soon"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_place_and_the_cause(read, data, message):
    with pytest.raises(ModelFileError, match=message):
        read(data)


@pytest.mark.parametrize("data", [TEXT, BINARY], ids=["text", "binary"])
def test_a_file_that_is_cut_off_anywhere_is_refused(read, data):
    for length in range(len(data)):
        with pytest.raises(ModelFileError, match=r"model.nl, (line|byte) \d+: "):
            read(data[:length])


def test_the_size_limits_apply(read, monkeypatch):
    deep = small("o41 " * 3000 + "v0", [(0, 1)])
    assert read(deep).obj.expr.getname() == "sin"
    for module, name, message in (
        (segments, "MAX_NESTING", "nested more than 100 deep"),
        (segments, "MAX_TERMS", "limit of 100 terms"),
        (contents, "SIZE_LIMIT", "longer than the limit"),
    ):
        with monkeypatch.context() as patch, pytest.raises(ModelFileError, match=message):
            patch.setattr(module, name, 100)
            read(gzip.compress(deep))


def damaged(rng, data):
    pieces = [b"-1", b"9" * 30, b"1e308", b"nan", b"\n", b"\xff\xff\xff\x7f", b"\nv2\n", b"5 3 1"]
    pieces += [b"\no%d\n" % rng.randrange(82), b"%d" % rng.randrange(82)]
    data = bytearray(data)
    for _ in range(rng.randint(1, 2)):
        start = rng.randrange(len(data))
        piece = rng.choice([b"", rng.randbytes(1), rng.choice(pieces)])
        data[start : start + rng.choice([0, 1, 1, 2, len(piece)])] = piece
    return bytes(data)


def test_damaged_files_raise_only_our_own_error(read):
    rng, refused = random.Random(0), 0
    originals = [TEXT, BINARY, small("o54 9 " + " ".join(list(MEANINGS)[-9:]), [(0, 1)] * 2)]
    for _ in range(900):
        try:
            read(damaged(rng, rng.choice(originals)))
        except ModelFileError:
            refused += 1
    assert 400 < refused < 880
