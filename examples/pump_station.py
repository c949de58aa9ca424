"""Equip a pumping station, as a mixed-integer nonlinear program.

Choose how many pumps of each of five types run in parallel, and which types get a variable-speed
drive: ten discrete variables. By the affinity laws, a pump's head is a quadratic form in its
speed and its flow, and its power a cubic form. The data are made up.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_goa)

TYPES = range(5)
STOCK = [2, 1, 2, 1, 1]
SHUT_OFF_HEAD = [62.0, 75.0, 55.0, 68.0, 58.0]  # m, at the nominal speed
NOMINAL_FLOW = [90.0, 160.0, 70.0, 130.0, 110.0]  # m³/h
NOMINAL_POWER = [17.0, 35.0, 11.5, 26.0, 19.0]  # kW
PUMP_CHARGE = [5.0, 7.5, 4.0, 6.5, 6.0]  # in kW of equal cost, as is the next
DRIVE_CHARGE = [0.6, 1.0, 0.4, 0.9, 0.5]
HEAD, DEMAND = 42.0, 400.0

model = pyo.ConcreteModel()
model.pumps = pyo.Var(TYPES, domain=pyo.Integers, bounds=lambda m, k: (0, STOCK[k]))
model.has_drive = pyo.Var(TYPES, domain=pyo.Binary)
model.speed = pyo.Var(TYPES, bounds=(0.8, 1.1))  # as a share of the nominal speed
model.flow = pyo.Var(TYPES, bounds=(0.8, 1.2))  # as a share of the nominal flow


@model.Constraint(TYPES)
def head(m, k):
    return SHUT_OFF_HEAD[k] * (m.speed[k] ** 2 - 0.25 * m.flow[k] ** 2) >= HEAD


model.drive_needs_pump = pyo.Constraint(TYPES, rule=lambda m, k: m.has_drive[k] <= m.pumps[k])
model.slower = pyo.Constraint(TYPES, rule=lambda m, k: m.speed[k] >= 1 - 0.2 * m.has_drive[k])
model.faster = pyo.Constraint(TYPES, rule=lambda m, k: m.speed[k] <= 1 + 0.1 * m.has_drive[k])
model.demand = pyo.Constraint(
    expr=sum(NOMINAL_FLOW[k] * model.pumps[k] * model.flow[k] for k in TYPES) >= DEMAND
)


def power(m, k):
    speed, flow = m.speed[k], m.flow[k]
    return NOMINAL_POWER[k] * (0.5 * speed**3 + 0.8 * speed**2 * flow - 0.3 * speed * flow**2)


model.cost = pyo.Objective(
    expr=sum(
        model.pumps[k] * (PUMP_CHARGE[k] + DRIVE_CHARGE[k] * model.has_drive[k] + power(model, k))
        for k in TYPES
    )
)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_goa").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"cost: {model.cost():.3f}")
    for k in TYPES:
        if pumps := round(model.pumps[k].value):
            speed, flow = model.speed[k].value, NOMINAL_FLOW[k] * model.flow[k].value
            print(f"type {k}: {pumps} at speed {speed:.2f}, with {flow:.0f} m³/h each")
