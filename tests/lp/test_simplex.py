"""The compiled simplex method against HiGHS, on seeded LPs of several kinds."""

import math

import numpy as np
import pytest
from scipy import sparse

from pyomo_sonc.lp.backend import AT_LOWER, BASIC, LinearProgram, LPResult, LPStatus
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.simplex import backend
from pyomo_sonc.lp.simplex.backend import SimplexBackend
from pyomo_sonc.search.warm_up import ensure_compiled
from pyomo_sonc.support.deadline import Deadline

KINDS = ["plain", "degenerate", "infeasible", "free", "badly scaled", "dependent"]
HIGHS_SOLVE = HighsBackend.solve


def random_lp(kind, seed, most_columns=40):
    random = np.random.default_rng([KINDS.index(kind), seed])
    n, m = random.integers(1, most_columns), random.integers(1, 2 * most_columns)
    is_entry = random.random((m, n)) < random.choice([3 / n, 0.5])
    matrix, cost, inside = random.normal(size=(m, n)), random.normal(size=n), random.normal(size=n)
    reach, slack = random.random((2, n)), random.random((2, m))
    if kind == "degenerate":
        matrix, cost, inside, reach, slack = map(np.round, (matrix, cost, inside, reach, slack))
    matrix *= is_entry
    if kind == "dependent":
        matrix[m // 2 :] = matrix[: m - m // 2] * 2.0
    if kind == "badly scaled":
        matrix *= 10.0 ** random.uniform(-7, 0, (m, n))
        matrix /= np.abs(matrix).max(axis=1, keepdims=True, initial=1e-300)  # as `scale_lp` does
        cost *= 10.0 ** random.uniform(-5, 2, n)
    if kind == "free":
        reach[random.random((2, n)) < 0.5] = math.inf
    slack[0, random.random(m) < 0.6] = math.inf
    slack[:, random.random(m) < 0.1] = 0.0
    activity = matrix @ inside + (random.normal(size=m) if kind == "infeasible" else 0.0)
    rows = sparse.csr_matrix(matrix)
    return LinearProgram(
        cost, inside - reach[0], inside + reach[1],
        rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data,
        activity - slack[0], activity + slack[1],
    )  # fmt: skip


def matrix_of(lp):
    return sparse.csr_matrix((lp.value, lp.column, lp.start), (len(lp.row_lower), len(lp.cost)))


def slack_basis(lp):
    return np.repeat(np.int8([AT_LOWER, BASIC]), [len(lp.cost), len(lp.row_lower)])


def dual_value(lp, cost, multipliers):
    """What the multipliers prove. One that points to a missing side of a row is left out."""
    sides = np.where(multipliers > 0, lp.row_lower, lp.row_upper)
    multipliers = np.where(np.isfinite(sides), multipliers, 0.0)
    reduced = cost - matrix_of(lp).T @ multipliers
    ends = np.where(reduced > 0, lp.lower, lp.upper)
    used, priced = multipliers != 0, np.abs(reduced) > np.where(np.isfinite(ends), 0, 1e-7)
    return multipliers[used] @ sides[used] + reduced[priced] @ ends[priced]


@pytest.fixture
def handed_over(monkeypatch):
    """The LPs that went on to HiGHS."""
    ensure_compiled()
    lps = []

    def solve(self, lp, basis, deadline):
        lps.append(lp)
        return HIGHS_SOLVE(self, lp, basis, deadline)

    monkeypatch.setattr(HighsBackend, "solve", solve)
    return lps


def check(solver, lp, basis):
    expected = HIGHS_SOLVE(HighsBackend(), lp, None, Deadline())
    found = solver.solve(lp, basis, Deadline())
    assert found.claim is expected.claim
    if found.claim is LPStatus.SOLVED:
        least, activity = lp.cost @ expected.point, matrix_of(lp) @ found.point
        assert lp.cost @ found.point == pytest.approx(least, rel=1e-5, abs=1e-5)
        assert dual_value(lp, lp.cost, found.multipliers) == pytest.approx(least, 1e-5, 1e-5)
        assert (np.maximum(lp.lower - found.point, found.point - lp.upper) < 1e-7).all()
        assert (np.maximum(lp.row_lower - activity, activity - lp.row_upper) < 1e-7).all()
        assert np.count_nonzero(found.basis == BASIC) == len(lp.row_lower)
    if found.claim is LPStatus.INFEASIBLE:
        assert max(dual_value(lp, 0.0, sign * found.multipliers) for sign in (1, -1)) > 0
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_highs_from_any_basis(kind, handed_over):
    solver, claims = SimplexBackend(), []
    for seed in range(30):
        lp = random_lp(kind, seed)
        shuffled = np.random.default_rng(seed).permutation(slack_basis(lp))
        claims += [check(solver, lp, basis).claim for basis in (slack_basis(lp), shuffled)]
    assert claims.count(LPStatus.INFEASIBLE if kind == "infeasible" else LPStatus.SOLVED) > 30
    assert len(handed_over) <= claims.count(LPStatus.UNBOUNDED) + 2


def test_an_optimal_basis_needs_no_pivot_and_serves_a_changed_lp(handed_over):
    solver = SimplexBackend()
    for seed in range(10):
        lp = random_lp("plain", seed, most_columns=120)
        basis = check(solver, lp, slack_basis(lp)).basis
        assert solver.solve(lp, basis, Deadline()).iterations == 0
        factors = np.random.default_rng(seed).uniform(0.95, 1.05, len(lp.value))
        check(solver, lp._replace(value=lp.value * factors), basis)
    assert not handed_over


def test_it_stops_once_the_multipliers_prove_enough(handed_over):
    solver, stopped = SimplexBackend(), 0
    for seed in range(20):
        lp = random_lp("plain", seed)
        whole = check(solver, lp, slack_basis(lp))
        enough = lp.cost @ whole.point - 0.5
        found = solver.solve(lp._replace(enough=enough), slack_basis(lp), Deadline())
        assert dual_value(lp, lp.cost, found.multipliers) > enough
        stopped += found.claim is LPStatus.CUT_OFF and found.iterations < whole.iterations
    assert stopped > 10 and not handed_over


@pytest.mark.parametrize(("limit", "value"), [("_MOST_OPERATIONS", 2e4), ("_LARGEST_LP", 10)])
def test_highs_takes_over_a_long_solve_and_a_large_lp(limit, value, handed_over, monkeypatch):
    monkeypatch.setattr(backend, limit, value)
    for seed in range(10):
        lp = random_lp("plain", seed, most_columns=80)
        check(SimplexBackend(), lp, slack_basis(lp))
    assert len(handed_over) >= 5


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e300])
def test_an_entry_that_is_no_usable_number_spoils_no_later_solve(poison, monkeypatch):
    monkeypatch.setattr(HighsBackend, "solve", lambda *_: LPResult(LPStatus.FAILED))
    solver = SimplexBackend()
    for seed in range(10):
        lp = random_lp("plain", seed)
        basis, value = check(solver, lp, slack_basis(lp)).basis, lp.value.copy()
        value[::7] = poison
        solver.solve(lp._replace(value=value), basis, Deadline())
        check(solver, lp, basis)
