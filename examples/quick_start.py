"""A local solver stops in the nearest valley. sonc_bb finds the deepest, and proves it.

The objective is the six-hump camel function, whose minimum is -1.0316.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_bb)

START = (1.7, -0.8)


def camel(x, y):
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(-3, 3), initialize=START[0])
model.y = pyo.Var(bounds=(-2, 2), initialize=START[1])
model.height = pyo.Objective(expr=camel(model.x, model.y))

if __name__ == "__main__":
    from scipy.optimize import minimize

    local = minimize(lambda point: camel(*point), START)
    print(f"local solver: {local.fun:.4f} at ({local.x[0]:.3f}, {local.x[1]:.3f})")

    results = pyo.SolverFactory("sonc_bb").solve(model)
    print(f"sonc_bb: {model.height():.4f} at ({model.x.value:.3f}, {model.y.value:.3f})")
    print(f"status: {results.solver.termination_condition}")
    print(f"no point lies below: {results.problem.lower_bound:.4f}")
