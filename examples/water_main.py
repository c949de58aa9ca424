"""Size a water main and its pumping stations, as a mixed-integer nonlinear program.

The main climbs through five sections. Each has a station with a whole number of pumps in series,
and a pipe that may be lined. Friction falls with the fifth power of the diameter; a pump's head
grows with the square of its speed, and its power with the cube. That gives ten discrete
variables. The data are made up.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_goa)

SECTIONS = range(5)
LENGTH = [3.0, 5.0, 2.0, 6.0, 4.0]  # km
CLIMB = [18.0, 9.0, 25.0, 6.0, 14.0]  # m
MOST_PUMPS = [2, 1, 2, 1, 1]
PUMP_CHARGE = [7.0, 9.0, 8.0, 6.5, 8.5]
LINING_CHARGE = [0.9, 0.5, 0.7, 0.8, 0.6]  # for each km and metre of diameter
SOURCE_HEAD, PUMP_HEAD = 20.0, 30.0  # m, the second at the nominal speed
FRICTION = 0.09  # m of head for each km, in a bare pipe of 1 m
LINING_GAIN = 0.3

model = pyo.ConcreteModel()
model.pumps = pyo.Var(SECTIONS, domain=pyo.Integers, bounds=lambda m, s: (0, MOST_PUMPS[s]))
model.is_lined = pyo.Var(SECTIONS, domain=pyo.Binary)
model.speed = pyo.Var(SECTIONS, bounds=(0.5, 1.4))  # as a share of the nominal speed
model.diameter = pyo.Var(SECTIONS, bounds=(0.3, 1.0))  # m
model.head = pyo.Var(SECTIONS, bounds=(10, 80))  # m, at the section's end


def pumped_head(m, s):
    return (m.head[s - 1] if s else SOURCE_HEAD) + PUMP_HEAD * m.pumps[s] * m.speed[s] ** 2


@model.Constraint(SECTIONS)
def energy(m, s):
    friction = FRICTION * LENGTH[s] * (1 - LINING_GAIN * m.is_lined[s]) / m.diameter[s] ** 5
    return m.head[s] <= pumped_head(m, s) - friction - CLIMB[s]


@model.Constraint(SECTIONS)
def pipe_rating(m, s):
    return pumped_head(m, s) <= 80


@model.Objective()
def cost(m):
    return sum(
        m.pumps[s] * (PUMP_CHARGE[s] + 6 * m.speed[s] ** 3)
        + LENGTH[s] * m.diameter[s] * (12 * m.diameter[s] + LINING_CHARGE[s] * m.is_lined[s])
        for s in SECTIONS
    )


if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_goa").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"cost: {model.cost():.3f}")
    for s in SECTIONS:
        pipe = "lined" if model.is_lined[s].value else "bare"
        pumps, diameter = round(model.pumps[s].value), model.diameter[s].value
        print(f"section {s}: {pumps} pumps, and a {pipe} pipe of {diameter:.2f} m")
