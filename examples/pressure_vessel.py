"""Design the cheapest cylindrical pressure vessel with hemispherical heads.

Steel plate comes in sixteenths of an inch, which makes this a mixed-integer program. The problem
is Sandgren's (1990), in its usual form with a length of at most 200 inches; the least cost is
6059.71.
"""

from math import pi

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_bb)

VOLUME = 1_296_000  # cubic inches

model = pyo.ConcreteModel()
model.shell_gauge = pyo.Var(domain=pyo.Integers, bounds=(1, 99))
model.head_gauge = pyo.Var(domain=pyo.Integers, bounds=(1, 99))
model.radius = pyo.Var(bounds=(10, 200))
model.length = pyo.Var(bounds=(10, 200))
shell, head = model.shell_gauge / 16, model.head_gauge / 16
radius, length = model.radius, model.length

model.shell_stress = pyo.Constraint(expr=shell >= 0.0193 * radius)
model.head_stress = pyo.Constraint(expr=head >= 0.00954 * radius)
model.capacity = pyo.Constraint(expr=pi * (radius**2 * length + 4 / 3 * radius**3) / VOLUME >= 1)

material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
model.cost = pyo.Objective(expr=material + welding)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=60)
    print(f"status: {results.solver.termination_condition}")
    print(f"cost: {model.cost():.2f}")
    print(f"plates: {model.shell_gauge.value:.0f}/16 and {model.head_gauge.value:.0f}/16 inch")
    print(f"radius and length: {radius.value:.2f} and {length.value:.2f} inches")
