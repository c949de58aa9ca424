import math
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_sonc import ModelError, OptionError
from pyomo_sonc.plots import plot_newton_polytope, plot_progress
from pyomo_sonc.search.outcome import Progress


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(), pyo.Var(), pyo.Var()
    return model


def marked(axes, label):
    (points,) = (c for c in axes.collections if c.get_label() == label)
    return {tuple(point) for point in points.get_offsets().tolist()}


def polygons(axes):
    return [{tuple(corner) for corner in patch.get_xy().tolist()} for patch in axes.patches]


def test_the_papers_first_figure(model):
    x, y = model.x, model.y
    polynomial = x**6 * y**4 + x**3 * y**3 + x**2 * y**6 + x**2 * y**5 + x**2 * y**2 + 1
    (axes,) = plot_newton_polytope(polynomial).axes
    assert polygons(axes)[0] == {(0, 0), (6, 4), (2, 6)}
    assert marked(axes, "monomial square") == {(0, 0), (6, 4), (2, 6), (2, 2)}
    assert marked(axes, "inner term") == {(3, 3), (2, 5)}


def test_motzkins_polynomial_is_one_circuit(model, tmp_path):
    x, y = model.x, model.y
    model.cost = pyo.Objective(expr=1 + x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2)
    (axes,) = plot_newton_polytope(model, tmp_path / "motzkin.pdf").axes
    assert polygons(axes) == [{(0, 0), (4, 2), (2, 4)}] * 2
    assert (axes.get_title(), axes.get_xlabel()) == ("SONC bound 0", "exponent of x")
    assert (tmp_path / "motzkin.pdf").read_bytes().startswith(b"%PDF")


def test_a_flat_polytope_with_no_bound_is_drawn_on_given_axes(model):
    axes = Figure().subplots()
    assert plot_newton_polytope((model.x * model.y) ** 3, ax=axes) is axes.figure
    assert (polygons(axes), axes.get_title()) == ([{(0, 0), (3, 3)}], "No finite SONC bound")


def test_what_cannot_be_drawn_is_refused(model):
    with pytest.raises(ModelError, match="two variables, not 3"):
        plot_newton_polytope(model.x * model.y * model.z)
    with pytest.raises(ModelError, match="not str"):
        plot_newton_polytope("x * y")
    with pytest.raises(OptionError, match="results"):
        plot_progress(model)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_progress_ends_at_the_optimum_in_the_models_sense(model, factory):
    model.gain = pyo.Objective(expr=12 * model.x**2 + 4 * model.x**3 - 3 * model.x**4, sense=-1)
    incumbent, bound = plot_progress(factory("sonc_bb").solve(model)).axes[0].lines
    assert incumbent.get_ydata()[-1] == pytest.approx(32)
    assert 32 - 1e-9 <= bound.get_ydata()[-1] <= 32.01


@pytest.mark.parametrize(
    ("steps", "scale"),
    [
        ([], "linear"),
        ([(math.inf, -math.inf), (math.inf, math.inf)], "linear"),
        ([(math.inf, -1e12), (5.0, -3.0), (0.0, 0.0)], "symlog"),
    ],
)
def test_missing_and_far_off_values_can_be_drawn(steps, scale, tmp_path):
    history = [Progress(n, n, 1, *step) for n, step in enumerate(steps)]
    extra = SimpleNamespace(history=history, gap=math.inf, nodes=2, status="time limit")
    figure = plot_progress(SimpleNamespace(extra_info=extra), tmp_path / "a.svg")
    assert figure.axes[0].get_yscale() == scale
