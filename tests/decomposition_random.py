"""Seeded random GDPs and MINLPs in two continuous variables, with a brute-force optimum.

Each function of a model takes Pyomo's variables and NumPy's arrays alike, so the brute force
shares nothing with the solvers: it tries every discrete choice on a grid, then polishes.
"""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import minimize

BOXES = [(-2, 2), (0, 3), (-1, 2), (0.5, 2.5)]


def polynomial(rng, variables, terms, degree):
    constant = rng.uniform(-1, 1)
    products = [
        (rng.uniform(-2, 2), rng.choices(range(variables), k=rng.randint(1, degree)))
        for _ in range(terms)
    ]

    def function(*values):
        # Every polynomial holds x, so that no constraint is constant.
        start = constant + 0.3 * values[0]
        return start + sum(c * math.prod(values[k] for k in factors) for c, factors in products)

    return function


def convex_polynomial(rng, variables, constant):
    forms = [(polynomial(rng, variables, 3, 1), rng.choice([2, 2, 4])) for _ in range(2)]
    linear = polynomial(rng, variables, 3, 1)
    return lambda *v: constant + linear(*v) + 0.2 * sum(f(*v) ** power for f, power in forms)


def least(cases, box):
    """The least value over cases of (objective, constraints that must be <= 0)."""
    x, y = (grid.ravel() for grid in np.meshgrid(*(np.linspace(*side, 61) for side in box)))
    starts = []
    for objective, constraints in cases:
        worst = np.max([np.zeros_like(x), *(g(x, y) for g in constraints)], axis=0)
        values = objective(x, y)
        for weight, slack in ((1e9, 0.0), (30, 0.3)):
            k = np.argmin(values + weight * worst)
            if worst[k] <= slack:
                starts.append((values[k], worst[k], (x[k], y[k]), objective, constraints))
    best = min((value for value, worst, *_ in starts if worst == 0), default=math.inf)
    for value, _, start, objective, constraints in sorted(starts, key=lambda s: s[0]):
        if value > best + 1 + 0.1 * abs(best):
            break
        sides = [{"type": "ineq", "fun": lambda p, g=g: -g(*p)} for g in constraints]
        found = minimize(
            lambda p, f=objective: f(*p), start, bounds=box, constraints=sides, tol=1e-10
        )
        if all(g(*found.x) <= 1e-7 for g in constraints):
            best = min(best, found.fun)
    return best


def _frame(rng):
    box, sign = rng.choices(BOXES, k=2), rng.choice([1, -1])
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=box[0]), pyo.Var(bounds=box[1])
    return m, box, sign


def _with_objective(m, expression, sign, cases, box):
    m.goal = pyo.Objective(expr=sign * expression, sense=sign)
    optimum = least(cases, box)
    return m, None if optimum == math.inf else sign * optimum


def random_gdp(seed):
    """Three disjunctions, of which one may be inclusive, a nested one and a logical constraint."""
    rng = random.Random(seed)
    m, box, sign = _frame(rng)
    groups = [[(k, i) for i in range(rng.randint(2, 3))] for k in range(3)]
    limits = {key: polynomial(rng, 2, 3, 3) for group in groups for key in group}
    charges = {key: polynomial(rng, 2, 2, 2) for key in groups[0] + groups[1]}
    inner_limits = [polynomial(rng, 2, 2, 2) for _ in range(2)]
    base, is_exclusive = polynomial(rng, 2, 4, 4), rng.random() < 0.5
    m.charge = pyo.Var(range(2), bounds=rng.choice([(-50, 50), (None, None)]))
    m.option = Disjunct(list(limits))
    for key, option in m.option.items():
        option.limit = pyo.Constraint(expr=limits[key](m.x, m.y) <= 0)
        if key in charges:
            option.price = pyo.Constraint(expr=m.charge[key[0]] == charges[key](m.x, m.y))
    m.option[0, 0].inner = Disjunction(expr=[[g(m.x, m.y) <= 0] for g in inner_limits])
    m.choice = Disjunction(range(2), rule=lambda m, k: [m.option[key] for key in groups[k]])
    m.last = Disjunction(expr=[m.option[key] for key in groups[2]], xor=is_exclusive)
    cause, effect = rng.choice(groups[1]), rng.choice(groups[0] + groups[2])
    m.logic = pyo.LogicalConstraint(
        expr=m.option[cause].indicator_var.implies(m.option[effect].indicator_var)
    )

    def cases():
        sizes = [1] if is_exclusive else [1, 2]
        lasts = [subset for size in sizes for subset in itertools.combinations(groups[2], size)]
        for first, second, last in itertools.product(groups[0], groups[1], lasts):
            chosen = [first, second, *last]
            if cause in chosen and effect not in chosen:
                continue
            parts = [base, charges[first], charges[second]]
            for inner in [[g] for g in inner_limits] if first == (0, 0) else [[]]:
                constraints = [limits[key] for key in chosen] + inner
                yield (lambda x, y, parts=parts: sum(f(x, y) for f in parts)), constraints

    return _with_objective(m, base(m.x, m.y) + sum(m.charge.values()), sign, cases(), box)


def random_minlp(seed, convex=False):
    """Two general integers and two binaries."""
    rng = random.Random(seed)
    m, box, sign = _frame(rng)
    ranges = [rng.choice([(-2, 2), (0, 4), (1, 3)]) for _ in range(2)] + [(0, 1), (0, 1)]
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=lambda m, k: ranges[k])
    m.b = pyo.Var(range(2), domain=pyo.Binary)
    if convex:
        goal, *limits = (convex_polynomial(rng, 6, constant) for constant in (0, -1, -2))
    else:
        goal, *limits = (polynomial(rng, 6, terms, 4) for terms in (8, 4, 4, 3))
    variables = m.x, m.y, *m.n.values(), *m.b.values()
    m.limit = pyo.Constraint(range(len(limits)), rule=lambda m, k: limits[k](*variables) <= 0)

    def at(function, values):
        return lambda x, y: function(x, y, *values)

    choices = itertools.product(*(range(low, high + 1) for low, high in ranges))
    cases = ((at(goal, values), [at(g, values) for g in limits]) for values in choices)
    return _with_objective(m, goal(*variables), sign, cases, box)


def worst_violation(block):
    """Of the constraints that apply at the loaded point, by Pyomo's own evaluation."""
    worst = 0.0
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        worst = max(worst, -constraint.slack())
    for logical in block.component_data_objects(pyo.LogicalConstraint, active=True):
        worst = max(worst, float(not pyo.value(logical.expr)))
    for disjunction in block.component_data_objects(Disjunction, active=True):
        chosen = [d for d in disjunction.disjuncts if d.indicator_var.value]
        is_met = len(chosen) == 1 if disjunction.xor else len(chosen) >= 1
        worst = max(worst, float(not is_met), *map(worst_violation, chosen))
    return worst
