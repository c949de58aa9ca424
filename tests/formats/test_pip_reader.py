import gzip
import math
import random
import re

import pyomo.environ as pyo
import pyscipopt
import pytest

from pyomo_sonc.errors import PipFileError
from pyomo_sonc.formats import contents
from pyomo_sonc.formats.lp import grammar
from pyomo_sonc.formats.names import plain_name
from pyomo_sonc.formats.pip import read_pip

SAMPLE = """\
\\ Coût minimal: a sample with every section
Maximize
 profit: 3 x#1^2 y@2 - 0.5e1 x#1 * z
   + n b - z^3 + 7 \\ a constant
Subject To
 first: x#1 + 2 y@2 + 1 <= 5
 x#1 y@2 - n >= -2.5
 third: z^2 - b = 0.25
Bounds
 -1 <= x#1 <= 2
 y@2 <= 3
 z free
 n >= -2
Generals
 n
Binaries
 b
End
"""


@pytest.fixture
def saved(tmp_path):
    def save(contents, name="problem.pip"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save


def variables(model):
    found = model.component_data_objects(pyo.Var)
    return {plain_name(v): (v.lb, v.ub, v.is_integer()) for v in found}


def summary(model):
    rows = [str(c.expr) for c in model.component_data_objects((pyo.Objective, pyo.Constraint))]
    return variables(model), rows, next(model.component_data_objects(pyo.Objective)).sense


def scip_reading(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    return scip


def scip_variables(scip):
    def finite(bound):
        return None if scip.isInfinity(abs(bound)) else bound

    return {
        v.name: (finite(v.getLbOriginal()), finite(v.getUbOriginal()), v.vtype() != "CONTINUOUS")
        for v in scip.getVars()
        if v.name not in ("nonlinobjvar", "objconst")
    }


def test_the_sample_means_what_it_says(saved):
    model = read_pip(saved(SAMPLE))
    assert variables(model) == {
        "x#1": (-1, 2, False),
        "y@2": (0, 3, False),
        "z": (None, None, False),
        "n": (-2, None, True),
        "b": (0, 1, True),
    }
    for name, value in {"x#1": 2, "y@2": 3, "z": 5, "n": 7, "b": 1}.items():
        model.component(name).value = value
    assert model.profit.sense == pyo.maximize
    assert model.profit() == 36 - 50 + 7 - 125 + 7
    rows = [(c.lb, c(), c.ub) for c in (model.first, model.row2, model.third)]
    assert rows == [(None, 9, 5), (-2.5, -1, None), (0.25, 24, 0.25)]


@pytest.mark.parametrize(
    "sections",
    [
        "",
        "Bounds\n x <= -3",
        "Bounds\n x = 2\n 3 = y",
        "Bound\n 5 >= x >= -1\n 4 >= y",
        "BOUNDS\n -inf <= x <= +INFINITY\n -1e20 <= y <= 1e30",
        "Bounds\n x =< 4\n y => 1\n y < 7\n unused > 2",
        "Bounds\n x <= 5\n x Free\n y free\n y >= 0",
        "Bounds\n x >= 1\n x >= -2 x <= 3 x <= 4",
        "Bounds\n -3 <= x <= 7\n y = 1\nBin\n x y",
        "Gen\n x\nBounds\n x <= 9\nInt y",
        "Binary x\nIntegers x\n y",
    ],
)
def test_bounds_and_kinds_are_read_as_scip_reads_them(saved, sections):
    path = saved(f"min\n x + y\ns.t.\n x y >= 1\n{sections}\nend\n")
    assert variables(read_pip(path)) == scip_variables(scip_reading(path))


def random_polynomial(rng, names):
    def space():
        return rng.choice([" ", "  ", "\t", "\n ", " \\ note: x <= 1\n"])

    terms = []
    for _ in range(rng.randint(1, 4)):
        factors = [n + rng.choice(["", "^2", " ^ 3", "^1"]) for n in rng.sample(names, 2)]
        number = rng.choice(["", "2 ", "1.5", ".25 ", "3e-1 ", "1E+1"])
        product = rng.choice([" ", "*", " * "]).join(factors[: rng.randint(1, 2)])
        terms.append(rng.choice(["+", "-", "+ -", "- -"]) + space() + number + product)
    return space().join([*terms, rng.choice(["", "+ 1.5", "-2"])])


@pytest.mark.parametrize("seed", range(25))
def test_random_files_have_scips_objective_and_feasible_points(saved, seed):
    rng = random.Random(seed)
    names = ["x#1", "@y", "z(1,2)", "w.a", "_v&"]
    point = {name: rng.uniform(0.2, 1.5) for name in names}
    objective, body = random_polynomial(rng, names), random_polynomial(rng, names)
    path = saved(
        f"A title\n{rng.choice(['MIN', 'Maximum', 'maximize'])} {objective}\n"
        f"{rng.choice(['ST', 'such that', 'Subject  to', 'st.'])}\n"
        f"{rng.choice(['', 'end:', 'c1 :'])} {body}"
        f" {rng.choice(['<=', '>', '=>', '=<'])} {rng.choice(['0', '- 1', '+2'])}\nBounds\n"
        + "".join(f" {name} = {value!r}\n" for name, value in point.items())
        + "End"
    )
    model, scip = read_pip(path), scip_reading(path)
    for name, value in point.items():
        model.component(name).value = value
    scip.optimize()
    (constraint,) = model.component_data_objects(pyo.Constraint)
    assert (constraint.slack() >= 0) == (scip.getStatus() == "optimal")
    assert str(model.obj.sense) == scip.getObjectiveSense()
    if constraint.slack() >= 0:
        assert model.obj() == pytest.approx(scip.getObjVal(), abs=1e-5)


SAVED_FORMS = {
    "byte-order mark": SAMPLE.encode("utf-8-sig"),
    "UTF-16": SAMPLE.encode("utf-16"),
    "UTF-16 without a mark": SAMPLE.encode("utf-16-be"),
    "UTF-32": SAMPLE.encode("utf-32"),
    "code page": SAMPLE.encode("cp1252"),
    "Windows line ends": SAMPLE.replace("\n", "\r\n"),
    "old Mac line ends": SAMPLE.replace("\n", "\r"),
    "blank lines and tabs": SAMPLE.replace("\n", "\n\n").replace(" ", "\t"),
    "typography": SAMPLE.replace("-", "−").replace("<=", "≤").replace(" ", "\xa0"),
    "letter case": SAMPLE.replace("Subject To", "sUBJECT tO").replace("free", "FREE"),
    "headings with colons": re.sub(r"(?m)^([A-Z].*)$", r"\1:", SAMPLE),
    "headings that share a line": re.sub(r"(?m)^([A-Z].*)\n", r"\1: ", SAMPLE),
    "a comma in the title": "Plant 4,5\n" + SAMPLE,
    "Python's operators": SAMPLE.replace("^", "**").replace("3 x", "3*x"),
    "gzip": gzip.compress(SAMPLE.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_file_reads_the_same_however_it_was_saved(saved, form):
    assert summary(read_pip(saved(SAVED_FORMS[form]))) == summary(read_pip(saved(SAMPLE)))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("c: x + y", "expected .*<=, = or >="),
        ("c: x + <= 1", "expected a coefficient or a variable"),
        ("c: x 2 <= 1", "found '2'"),
        ("c: x * 2 <= 1", "coefficient comes first"),
        ("c: x^ <= 1", "expected an exponent"),
        ("c: x <= y", "right-hand side"),
        ("c: x <= 2 + y\n x + y <= 3", "one number"),
        ("c: -1 <= x <= 1", "right-hand side"),
        ("c: x <= nan", "found 'nan'"),
        ("c: 1e999 x <= 1", "must be finite"),
        ("c: x >= inf", "no value can meet"),
        ("c: 1,5 x <= 1", "'1,5' has a decimal comma"),
        ("c: x + ,5 y <= 1", "decimal comma"),
        ("c: x^1,5 <= 1", "decimal comma"),
        ("c: x <= 1.234,5\n d: y <= 1", "decimal comma"),
        ("Bounds x <= 40,5\n y <= 1", "'40,5' has a decimal comma"),
        ("Bounds -0,5 <= x\n y <= 1", "decimal comma"),
        ("Bounds x <= 40 kg\n y <= 1", "after 'kg'"),
        ("c: (x + y) <= 1", "no brackets"),
        ("c: x/2 <= 1", "no division"),
        ("c: x/y <= 1", "no division"),
        ("c: exp(x) <= 1", "no functions"),
        ("c: x² <= 1", "powers with"),
        ("c: x # note\n <= 1", "backslash"),
        ("c: x + bin <= 1", "the keyword 'bin'"),
        ("Bounds 1 <= x >= 2", "same way"),
        ("Bounds 1 <= x free", "marked as free"),
        ("Bounds x <= 1 Binaris x", "after 'Binaris'"),
        ("Generals w", "'w' is not a variable"),
        ("Maximize x", "second objective"),
    ],
)
def test_a_malformed_file_gives_the_line_and_the_cause(saved, line, cause):
    ending = "\nEnd" if "\n" in line else " End"
    with pytest.raises(PipFileError, match=f"problem.pip, line 4: .*{cause}"):
        read_pip(saved(f"Minimize\n x + y\nSubject To\n{line}{ending}"))


@pytest.mark.parametrize(
    "rows",
    [
        "bounds: x >= -3",
        "bin:\n x + y >= -3",
        "end:\n x >= -3",
        "bound:\n x >= -3\nBounds\n y <= 1",
    ],
)
def test_a_row_may_have_a_keyword_for_its_name(saved, rows):
    path = saved(f"Minimize\n min:\n x + y\nSubject To\n {rows}\nEnd")
    assert variables(read_pip(path)) == scip_variables(scip_reading(path))
    assert [c.lb for c in read_pip(path).component_data_objects(pyo.Constraint)] == [-3]


def test_an_error_below_a_heading_with_a_colon_has_its_own_line(saved):
    with pytest.raises(PipFileError, match=r"line 7: .*decimal comma"):
        read_pip(saved("Minimize:\n x\nst:\n x >= 1\nBounds:\n 0 <= x <= 9\n y <= 40,5\nEnd"))


def test_a_misspelt_objective_is_not_dropped(saved):
    with pytest.raises(PipFileError, match="line 1: expected Minimize or Maximize"):
        read_pip(saved("Minimze\n x\nSubject To\n x >= 1\nEnd"))


def test_a_file_cut_off_anywhere_is_refused(saved):
    for whole in (SAMPLE.strip().encode(), gzip.compress(SAMPLE.encode())):
        for length in range(len(whole)):
            with pytest.raises(PipFileError, match=r"line \d+|cut off"):
                read_pip(saved(whole[:length]))


def test_names_that_pyomo_reserves_or_that_repeat_are_kept_apart(saved):
    model = read_pip(saved("min obj: obj + name + dual st obj: name >= 1 obj: dual >= 2 end"))
    assert list(variables(model)) == ["obj", "name", "dual"]
    assert [c.lb for c in model.component_data_objects(pyo.Constraint)] == [1, 2]
    assert model.name == "problem"
    assert not hasattr(model, "dual")


def test_rows_without_variables_or_limits(saved):
    model = read_pip(saved("min st yes: 2 >= 1\n no: >= 1\n idle: x <= inf\n end"))
    assert model.obj() == 0
    assert model.yes.slack() >= 0 > model.no.slack()
    assert model.component("idle") is None


def test_fractional_and_negative_exponents(saved):
    model = read_pip(saved("min x^0.5 + 8 x^-1 end"))
    model.x.value = 4
    assert model.obj() == 4


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_the_unpacked_text(saved, monkeypatch, pack):
    monkeypatch.setattr(contents, "SIZE_LIMIT", 2**20)
    with pytest.raises(PipFileError, match="limit of 1 MiB"):
        read_pip(saved(pack(b" " * 2**20 + b"min x end")))


def test_the_term_limit(saved, monkeypatch):
    monkeypatch.setattr(grammar, "MAX_TERMS", 10)
    with pytest.raises(PipFileError, match="limit of 10 terms"):
        read_pip(saved("min" + " + x" * 11 + " end"))


def mutated(rng, data):
    pieces = [b"\x00", b"\xff\xfe", b"1e308", b"^0", b"^1e300", b"inf", b":", b"%", b"'", b"{}"]
    pieces += [b" name ", b" _data ", b" __class__ ", b"\\ Names are percent-encoded.\n"]
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data))
        choices = [b"", rng.randbytes(1), rng.choice(pieces), rng.choice(SAMPLE.split()).encode()]
        data[start : start + rng.choice([0, 1, 1, 6])] = rng.choice(choices)
    return bytes(data)


def test_damaged_files_raise_only_our_own_error(saved):
    rng = random.Random(0)
    originals = [SAMPLE.encode()] * 4 + [SAMPLE.encode("utf-16"), gzip.compress(SAMPLE.encode())]
    refused = 0
    for _ in range(1000):
        try:
            model = read_pip(saved(mutated(rng, rng.choice(originals))))
        except PipFileError:
            refused += 1
        else:
            assert not any(math.isnan(v.lb or 0) for v in model.component_data_objects(pyo.Var))
    assert 300 < refused < 970
