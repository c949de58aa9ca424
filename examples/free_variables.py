"""Free variables need no invented bounds.

Over all of the plane, a relaxation that bounds each term alone gives minus infinity. A circuit
shows that the high even powers outweigh the mixed term, and that gives a finite bound.
"""

import pyomo.environ as pyo

import pyomo_sonc

model = pyo.ConcreteModel()
model.x = pyo.Var()
model.y = pyo.Var()
model.cost = pyo.Objective(expr=187 / 208 + model.x**80 + model.y**78 - 8 * model.x**5 * model.y**3)

if __name__ == "__main__":
    print(f"bound without circuits: {pyomo_sonc.dual_bound(model, method='lp').value:.4f}")
    print(f"bound with circuits: {pyomo_sonc.dual_bound(model).value:.4f}")

    results = pyo.SolverFactory("sonc_bb").solve(model)
    print(f"minimum: {model.cost():.4f} at ({model.x.value:.3f}, {model.y.value:.3f})")
    print(f"status: {results.solver.termination_condition}")
