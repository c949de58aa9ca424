"""Design a plant of reactors and separators, as a generalised disjunctive program.

Each of six reactors and four separators is built or not, which gives ten disjunctions. A hotter
reactor converts more, up to a point, but loses heat with the fourth power of its temperature. A
separator's steam rises steeply with its recovery. Capital has economies of scale. The data are
made up.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_sonc  # noqa: F401  (registers sonc_gloa and sonc_lbb)

# Capacity, fixed charge, capital factor, and the yield's or the steam's coefficient.
UNITS = {
    "R1": (4.0, 3.0, 2.2, 0.86),
    "R2": (6.0, 5.5, 2.0, 0.90),
    "R3": (3.0, 2.0, 2.4, 0.80),
    "R4": (5.0, 5.0, 1.8, 0.92),
    "R5": (7.0, 6.0, 2.3, 0.84),
    "R6": (3.5, 3.2, 1.9, 0.95),
    "S1": (4.0, 2.0, 1.5, 1.1),
    "S2": (6.0, 3.6, 1.3, 1.0),
    "S3": (3.0, 1.2, 1.6, 1.3),
    "S4": (5.0, 3.0, 1.4, 0.8),
}
REACTORS = [unit for unit in UNITS if unit.startswith("R")]
SEPARATORS = [unit for unit in UNITS if unit.startswith("S")]
DEMAND, FEED_PRICE = 6.5, 2.0

model = pyo.ConcreteModel()
model.inflow = pyo.Var(list(UNITS), bounds=lambda m, unit: (0, UNITS[unit][0]))
model.outflow = pyo.Var(list(UNITS), bounds=lambda m, unit: (0, UNITS[unit][0]))
model.charge = pyo.Var(list(UNITS), bounds=(0, 30))
model.temperature = pyo.Var(REACTORS, bounds=(0.6, 1.2))  # as a share of that of the best yield
model.recovery = pyo.Var(SEPARATORS, bounds=(0.7, 0.99))
model.built, model.absent = Disjunct(list(UNITS)), Disjunct(list(UNITS))

for unit, (capacity, fixed, capital, coefficient) in UNITS.items():
    inflow, outflow = model.inflow[unit], model.outflow[unit]
    if unit in REACTORS:
        heat = model.temperature[unit]
        made = coefficient * (2 * inflow * heat - inflow * heat**2)
        utilities = 1.5 * heat**4
    else:
        made = inflow * model.recovery[unit]
        utilities = coefficient * inflow * model.recovery[unit] ** 6
    built = model.built[unit]
    built.turndown = pyo.Constraint(expr=inflow >= 0.5 * capacity)
    built.balance = pyo.Constraint(expr=outflow <= made)
    built.cost = pyo.Constraint(
        expr=model.charge[unit] >= fixed + capital * inflow**0.6 + utilities
    )
    model.absent[unit].no_flow = pyo.Constraint(expr=inflow + outflow <= 0)

model.choice = Disjunction(list(UNITS), rule=lambda m, unit: [m.built[unit], m.absent[unit]])
model.plot = pyo.LogicalConstraint(
    expr=pyo.atmost(5, [model.built[unit].indicator_var for unit in UNITS])
)
model.crude = pyo.Constraint(
    expr=sum(model.inflow[s] for s in SEPARATORS) == sum(model.outflow[r] for r in REACTORS)
)
model.demand = pyo.Constraint(expr=sum(model.outflow[s] for s in SEPARATORS) >= DEMAND)
model.cost = pyo.Objective(
    expr=FEED_PRICE * sum(model.inflow[r] for r in REACTORS) + sum(model.charge.values())
)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_gloa").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"cost: {model.cost():.3f}")
    for unit in UNITS:
        if model.built[unit].indicator_var.value:
            print(f"{unit}: {model.inflow[unit].value:.2f} in, {model.outflow[unit].value:.2f} out")
