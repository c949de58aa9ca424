"""Choose the units of a flowsheet whose yields fall off logarithmically with the feed.

Unit 1 turns B into the product C. B can be bought, or made from A in unit 2 or unit 3. The problem
is Kocis and Grossmann's (1987), and the greatest profit is 1.923. The yields are equalities, but
the profit presses on their convex sides, so outer approximation proves the optimum.
"""

import pyomo.environ as pyo

import pyomo_sonc  # noqa: F401  (registers sonc_oa)

FIXED_COST = {1: 3.5, 2: 1.0, 3: 1.5}  # thousands of dollars an hour
RUNNING_COST = {1: 2.0, 2: 1.0, 3: 1.2}  # thousands of dollars a ton of output
EFFICIENCY = {2: 1.0, 3: 1.2}
PRICE_OF_A, PRICE_OF_B, PRICE_OF_C = 1.8, 7.0, 13.0
DEMAND, MOST_FEED = 1.0, 5.0  # tons an hour

model = pyo.ConcreteModel()
model.is_built = pyo.Var(FIXED_COST.keys(), domain=pyo.Binary)
model.feed = pyo.Var(FIXED_COST.keys(), domain=pyo.NonNegativeReals)
model.output = pyo.Var(FIXED_COST.keys(), domain=pyo.NonNegativeReals)
model.bought = pyo.Var(domain=pyo.NonNegativeReals)
feed, output = model.feed, model.output


@model.Constraint(EFFICIENCY.keys())
def yield_of_b(m, unit):
    return output[unit] == EFFICIENCY[unit] * pyo.log(1 + feed[unit])


@model.Constraint(FIXED_COST.keys())
def feed_needs_unit(m, unit):
    return feed[unit] <= MOST_FEED * m.is_built[unit]


model.balance_of_b = pyo.Constraint(expr=feed[1] == output[2] + output[3] + model.bought)
model.yield_of_c = pyo.Constraint(expr=output[1] == 0.9 * feed[1])
model.market = pyo.Constraint(expr=output[1] <= DEMAND)

materials = PRICE_OF_A * (feed[2] + feed[3]) + PRICE_OF_B * model.bought
units = sum(FIXED_COST[k] * model.is_built[k] + RUNNING_COST[k] * output[k] for k in FIXED_COST)
model.profit = pyo.Objective(expr=PRICE_OF_C * output[1] - materials - units, sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("sonc_oa").solve(model, tee=True)
    print(f"status: {results.solver.termination_condition}")
    print(f"profit: {model.profit():.3f}")
    print("units:", " and ".join(str(k) for k in FIXED_COST if round(model.is_built[k].value)))
    print(f"tons of A, and of B bought: {feed[2]() + feed[3]():.3f} and {model.bought():.3f}")
