"""Size a plant that makes two products in batches, as a mixed-integer signomial program.

Each stage has up to three units in parallel, whose cost grows with their volume by the six-tenths
rule. The problem is Kocis and Grossmann's (1988), here without their change to logarithms; the
least cost is 167,428.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_bb)

COST = {"mixer": 250, "reactor": 500, "centrifuge": 340}  # dollars for a unit of one litre
DEMAND = {"a": 200_000, "b": 150_000}  # kg
LITRES_PER_KG = {
    "a": {"mixer": 2, "reactor": 3, "centrifuge": 4},
    "b": {"mixer": 4, "reactor": 6, "centrifuge": 3},
}
HOURS = {
    "a": {"mixer": 8, "reactor": 20, "centrifuge": 4},
    "b": {"mixer": 10, "reactor": 12, "centrifuge": 3},
}
HORIZON = 6000  # hours
STAGES, PRODUCTS = list(COST), list(DEMAND)

model = pyo.ConcreteModel()
model.units = pyo.Var(STAGES, domain=pyo.Integers, bounds=(1, 3))
model.volume = pyo.Var(STAGES, bounds=(250, 2500))  # litres
model.batch = pyo.Var(PRODUCTS, bounds=(40, 625))  # kg
model.cycle = pyo.Var(PRODUCTS, bounds=(4, 20))  # hours from one batch to the next


@model.Constraint(PRODUCTS, STAGES)
def batch_fits(m, product, stage):
    return m.volume[stage] >= LITRES_PER_KG[product][stage] * m.batch[product]


@model.Constraint(PRODUCTS, STAGES)
def stage_keeps_up(m, product, stage):
    return m.cycle[product] >= HOURS[product][stage] / m.units[stage]


model.horizon = pyo.Constraint(
    expr=sum(DEMAND[p] * model.cycle[p] / model.batch[p] for p in PRODUCTS) <= HORIZON
)
model.cost = pyo.Objective(
    expr=sum(COST[s] * model.units[s] * model.volume[s] ** 0.6 for s in STAGES)
)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=60)
    print(f"status: {results.solver.termination_condition}")
    print(f"cost: {model.cost():.0f}")
    for stage in STAGES:
        print(f"{stage}: {model.units[stage]():.0f} of {model.volume[stage]():.0f} litres")
