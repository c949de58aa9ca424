"""Blend crude oils through a shared pool, for the greatest profit.

Whatever leaves the pool has the pool's sulphur content, so flows multiply qualities, and the
model has local optima. The data are Haverly's (1978); the best profit is 400.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_bb)

COST = {"A": 6, "B": 16, "C": 10}
SULPHUR = {"A": 3, "B": 1, "C": 2}  # per cent
POOLED = ["A", "B"]  # crude C bypasses the pool
PRICE = {"X": 9, "Y": 15}
DEMAND = {"X": 100, "Y": 200}
SULPHUR_LIMIT = {"X": 2.5, "Y": 1.5}

model = pyo.ConcreteModel()
model.into_pool = pyo.Var(POOLED, domain=pyo.NonNegativeReals)
model.from_pool = pyo.Var(list(PRICE), domain=pyo.NonNegativeReals)
model.bypass = pyo.Var(list(PRICE), domain=pyo.NonNegativeReals)
model.pool_sulphur = pyo.Var(bounds=(1, 3))
model.sold = pyo.Expression(list(PRICE), rule=lambda m, p: m.from_pool[p] + m.bypass[p])

outflow = sum(model.from_pool.values())
model.pool_volume = pyo.Constraint(expr=sum(model.into_pool.values()) == outflow)
model.pool_quality = pyo.Constraint(
    expr=sum(SULPHUR[c] * model.into_pool[c] for c in POOLED) == model.pool_sulphur * outflow
)


@model.Constraint(list(PRICE))
def demand(m, product):
    return m.sold[product] <= DEMAND[product]


@model.Constraint(list(PRICE))
def quality(m, product):
    sulphur = m.pool_sulphur * m.from_pool[product] + SULPHUR["C"] * m.bypass[product]
    return sulphur <= SULPHUR_LIMIT[product] * m.sold[product]


model.profit = pyo.Objective(
    expr=sum(PRICE[p] * model.sold[p] - COST["C"] * model.bypass[p] for p in PRICE)
    - sum(COST[c] * model.into_pool[c] for c in POOLED),
    sense=pyo.maximize,
)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_bb").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"profit: {model.profit():.2f}")
    print(f"sulphur in the pool: {model.pool_sulphur.value:.2f}%")
    for product in PRICE:
        pooled, direct = model.from_pool[product].value, model.bypass[product].value
        print(f"product {product}: {pooled:.1f} from the pool and {direct:.1f} of crude C")
