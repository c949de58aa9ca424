"""Design a train of stirred tanks, as a generalised disjunctive program.

A second-order reaction turns the feed into product. Each of five sites may hold a tank, and each
tank may be heated. Heat speeds the reaction up, but a side reaction that makes waste speeds up
with its square. Tanks have economies of scale. That gives ten disjunctions. The data are made up.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_sonc  # noqa: F401  (registers sonc_gloa and sonc_lbb)

SITES = range(5)
FEED = 2.0  # mol/l
PRICE, DISPOSAL = 40.0, 15.0  # for each mol/l of product and of waste
RATE = [1.0, 0.8, 1.3, 0.9, 1.1]  # l/(mol h); each site has its own catalyst
SIDE_RATE = 0.04  # 1/h
TANK_CHARGE = [1.6, 1.0, 2.4, 1.1, 1.7]
HEATER_CHARGE = [0.5, 0.7, 0.4, 0.8, 0.6]

model = pyo.ConcreteModel()
model.outlet = pyo.Var(SITES, bounds=(0.05, FEED))  # mol/l of reactant
model.hours = pyo.Var(SITES, bounds=(0, 2))  # residence time
model.speed_up = pyo.Var(SITES, bounds=(1, 3))
model.waste = pyo.Var(SITES, bounds=(0, 1))
model.tank_cost = pyo.Var(SITES, bounds=(0, 10))
model.heater_cost = pyo.Var(SITES, bounds=(0, 10))
model.tank, model.bypass = Disjunct(SITES), Disjunct(SITES)
model.heater, model.ambient = Disjunct(SITES), Disjunct(SITES)

for site in SITES:
    inlet = model.outlet[site - 1] if site else FEED
    outlet, hours, speed_up = model.outlet[site], model.hours[site], model.speed_up[site]
    waste, tank_cost = model.waste[site], model.tank_cost[site]

    tank = model.tank[site]
    tank.least_size = pyo.Constraint(expr=hours >= 0.3)
    tank.reaction = pyo.Constraint(expr=inlet - outlet == RATE[site] * hours * speed_up * outlet**2)
    tank.side_reaction = pyo.Constraint(expr=waste >= SIDE_RATE * hours * speed_up**2 * outlet)
    tank.cost = pyo.Constraint(expr=tank_cost >= TANK_CHARGE[site] + 2.5 * hours**0.6)
    model.bypass[site].balance = pyo.Constraint(expr=outlet == inlet)
    model.bypass[site].no_volume = pyo.Constraint(expr=hours == 0)

    heating = HEATER_CHARGE[site] + 0.3 * (speed_up - 1) ** 2
    model.heater[site].cost = pyo.Constraint(expr=model.heater_cost[site] >= heating)
    model.ambient[site].no_heat = pyo.Constraint(expr=speed_up == 1)

model.vessel = Disjunction(SITES, rule=lambda m, site: [m.tank[site], m.bypass[site]])
model.heating = Disjunction(SITES, rule=lambda m, site: [m.heater[site], m.ambient[site]])
model.heater_needs_tank = pyo.LogicalConstraint(
    SITES, rule=lambda m, site: m.heater[site].indicator_var.implies(m.tank[site].indicator_var)
)
model.profit = pyo.Objective(
    expr=PRICE * (FEED - model.outlet[SITES[-1]])
    - (PRICE + DISPOSAL) * sum(model.waste.values())
    - sum(model.tank_cost.values())
    - sum(model.heater_cost.values()),
    sense=pyo.maximize,
)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_gloa").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"profit: {model.profit():.3f}")
    for site in SITES:
        if model.tank[site].indicator_var.value:
            hours, speed_up = model.hours[site].value, model.speed_up[site].value
            print(f"site {site}: a tank of {hours:.2f} h, at {speed_up:.2f} times the ambient rate")
