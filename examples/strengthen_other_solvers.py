"""Give SCIP or Gurobi the strength of SONC: `sonc.bound` adds cuts to the model itself.

The cuts are polynomial constraints in the model's own variables, and remove no feasible point.
Needs `pip install pyscipopt` or `pip install gurobipy`.
"""

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_sonc  # noqa: F401  (registers sonc.bound)

SOLVERS = {"SCIP": "scip_direct", "Gurobi": "gurobi_direct_minlp"}
SIZE = 6

model = pyo.ConcreteModel()
model.x = pyo.Var(range(SIZE))
x = model.x
model.cost = pyo.Objective(
    expr=sum(
        x[i] ** 20
        + (-1) ** i * (1 + i / 4) * x[i] ** 3 * x[(i + 1) % SIZE] ** 4 * x[(i + 2) % SIZE]
        for i in range(SIZE)
    )
)


def report(name, instance, label):
    results = SolverFactory(SOLVERS[name]).solve(
        instance, time_limit=1, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    print(f"{name} {label}: bound {results.objective_bound}, {results.termination_condition.name}")


if __name__ == "__main__":
    strengthened = pyo.TransformationFactory("sonc.bound").create_using(model)
    print(f"SONC bound: {strengthened.sonc.dual_bound:.4f}")
    print(f"cuts: {len(strengthened.sonc.cuts)}")

    for name, solver in SOLVERS.items():
        if SolverFactory(solver).available():
            report(name, model, "alone")
            report(name, strengthened, "with the cuts")
        else:
            print(f"{name} is not installed")
