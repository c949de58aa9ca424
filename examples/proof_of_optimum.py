"""Prove the optimum of a mixed-integer design problem, and that a smaller budget cannot be met.

The design is Sandgren's (1990) pressure vessel, whose steel plate comes in sixteenths of an inch.
Its least cost is 6059.71. `verify` checks each proof in exact arithmetic, with no solver.
"""

import tempfile
from math import pi
from pathlib import Path

import pyomo.environ as pyo

import pyomo_sonc

model = pyo.ConcreteModel()
model.shell_gauge = pyo.Var(domain=pyo.Integers, bounds=(1, 99))
model.head_gauge = pyo.Var(domain=pyo.Integers, bounds=(1, 99))
model.radius = pyo.Var(bounds=(10, 200))
model.length = pyo.Var(bounds=(10, 200))
shell, head = model.shell_gauge / 16, model.head_gauge / 16
radius, length = model.radius, model.length

model.shell_stress = pyo.Constraint(expr=shell >= 0.0193 * radius)
model.head_stress = pyo.Constraint(expr=head >= 0.00954 * radius)
model.capacity = pyo.Constraint(expr=pi * (radius**2 * length + 4 / 3 * radius**3) >= 1_296_000)

material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
model.cost = pyo.Objective(expr=material + welding)

if __name__ == "__main__":
    solver = pyo.SolverFactory("sonc_bb")
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof.json")
        solver.solve(model, certificate=proof, time_limit=60)
        print(f"best design: {model.cost():.2f}")
        print(f"proved: no design costs less than {float(pyomo_sonc.verify(model, proof)):.2f}")

        tightened = model.clone()
        tightened.budget = pyo.Constraint(expr=tightened.cost.expr <= 6000)
        results = solver.solve(tightened, certificate=proof, time_limit=60)
        print(f"with a budget of 6000: {results.extra_info.certificate}")
        print(f"verified bound: {pyomo_sonc.verify(tightened, proof)}")

        # The budget is all that rules a design out, so the proof must not survive without it.
        try:
            print(f"without the budget: {pyomo_sonc.verify(model, proof)}")
        except pyomo_sonc.CertificateError as refusal:
            print(f"without the budget: refused. {refusal}")
