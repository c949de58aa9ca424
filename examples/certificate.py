"""Prove a bound, and check the proof in exact arithmetic, with no solver.

Motzkin's polynomial is never negative, although it is not a sum of squares. It is one circuit.
"""

import tempfile
from pathlib import Path

import pyomo.environ as pyo

import pyomo_sonc

model = pyo.ConcreteModel()
model.x = pyo.Var()
model.y = pyo.Var()
x, y = model.x, model.y
model.weight = pyo.Param(initialize=3, mutable=True)
model.motzkin = pyo.Objective(expr=1 + x**4 * y**2 + x**2 * y**4 - model.weight * x**2 * y**2)

if __name__ == "__main__":
    bound = pyomo_sonc.dual_bound(model, method="conic")
    print(bound.certificate)

    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof.json")
        bound.certificate.save(proof)
        print(f"proved: {float(pyomo_sonc.verify(model, proof)):.3g}")

        # With a weight of 4 the minimum is -37/27, so the old proof must not carry over.
        model.weight = 4
        try:
            print(f"changed model: {float(pyomo_sonc.verify(model, proof)):.3g}")
        except pyomo_sonc.SoncError as refusal:
            print(f"changed model: refused. {refusal}")
