import re
import runpy

import pytest
from processes import ROOT

# The optima are the published ones that each example cites.
OUTPUTS = {
    "quick_start": [r"local solver: -0\.2155", r"sonc_bb: -1\.0316", "status: optimal"],
    "free_variables": ["without circuits: -inf", r"with circuits: -5\.6179", r"minimum: -5\.6179"],
    "certificate": [r"proved: (0|-[\d.]+e-(0[6-9]|[1-9]\d))\n", "changed model: refused"],
    "pooling": ["status: optimal", r"profit: 400\.00"],
    "flowsheet": ["status: optimal", r"profit: 1\.92\d", "units: 1 and 3"],
    "batch_plant": ["status: optimal", r"cost: 1674[23]\d", "mixer: 2 of", "centrifuge: 1 of"],
    "pressure_vessel": ["status: optimal", r"cost: 6059\.71", "13/16 and 7/16"],
    "proof_of_optimum": [
        r"best design: 6059\.71",
        r"less than 6059\.1",
        "6000: proves infeasibility",
        "verified bound: inf",
        "without the budget: refused",
    ],
}


def output_of(name, capfd):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capfd.readouterr().out


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_example_prints_the_known_answer(name, capfd):
    output = output_of(name, capfd)
    assert [line for line in OUTPUTS[name] if not re.search(line, output)] == [], output


def test_other_solvers_inherit_the_bound(capfd):
    output = output_of("strengthen_other_solvers", capfd)
    ours = float(re.search(r"SONC bound: (\S+)", output)[1])
    theirs = re.findall(r"with the cuts: bound (\S+),", output)
    assert [float(bound) > ours - 1e-3 for bound in theirs] == [True, True], output
