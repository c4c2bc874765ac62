"""The methods that need no special structure."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import assert_proved, build, only
from scipy.optimize import least_squares

import bilevel_dsl as bl
from bilevel_dsl.heuristics import high_point
from bilevel_dsl.heuristics.direct_search.search import DIRECT_SEARCH
from bilevel_dsl.heuristics.first_points import FIRST_POINTS


def test_the_high_point_gives_a_point_where_start_and_centre_do_not(monkeypatch):
    """y = x, and the leader needs y >= 9. If it could choose y, it would still pay least at x = 9."""
    only(monkeypatch, [FIRST_POINTS])
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable()
    assert build(x, y, x, -y, [y <= x], [y >= 9]).solve().value == pytest.approx(9)


@pytest.mark.parametrize("is_zero_sum", [False, True])
def test_the_high_point_goes_on_where_few_plans_have_a_response(monkeypatch, is_zero_sum):
    """The follower's two bits must complete an equation. Of the completions, it takes the one of most worth."""
    only(monkeypatch, [FIRST_POINTS])
    monkeypatch.setattr(high_point, "_NODES", 1)
    random = np.random.default_rng(0)
    weights, costs = random.integers(1000, 9999, 14), np.append(random.integers(1, 20, 12), [is_zero_sum, 0])
    total, plans = weights[::2].sum(), np.array(list(itertools.product([0, 1], repeat=14)))
    x, y = cp.Variable(12, boolean=True), cp.Variable(2, boolean=True)
    both = cp.hstack([x, y])
    result = build(x, y, costs @ both, -y[0], [weights @ both == total]).solve(work_limit=5)
    # The four sums of the follower's weights differ, so each plan has one completion at most.
    assert_proved(result, (plans @ costs)[plans @ weights == total].min())


def test_a_loose_high_point_is_a_bound_and_no_proof(monkeypatch):
    """The follower takes y = x, so the leader pays x + 2y >= 3. If the follower obeyed, it would pay 1."""
    only(monkeypatch, [FIRST_POINTS])
    x, y = cp.Variable(integer=True, bounds=[1, 5]), cp.Variable(integer=True, bounds=[0, 5])
    result = build(x, y, x + 2 * y, -y, [y <= x]).solve(presolve=False)
    assert (result.status, result.value, result.bound) == ("feasible", pytest.approx(3), pytest.approx(1))


def test_a_group_moves_where_no_single_bid_can(monkeypatch):
    """Five plants of one owner, each big enough alone, against a rival at 7: only all bids together raise the price."""
    only(monkeypatch, [DIRECT_SEARCH])
    bid, made, rival = cp.Variable(5, bounds=[1, 20]), cp.Variable(5, bounds=[0, 3]), cp.Variable(nonneg=True)
    problem = build(bid, [made, rival], cp.Maximize(bid @ made), bid @ made + 7 * rival, [cp.sum(made) + rival == 2])
    assert problem.solve().value == pytest.approx(14, rel=1e-5)


def test_each_independent_block_keeps_its_own_best(monkeypatch):
    """Each of 40 buyers takes one unit up to a price of its own."""
    only(monkeypatch, [DIRECT_SEARCH])
    worth = np.random.default_rng(0).uniform(3, 9, 40)
    price, bought = cp.Variable(40, bounds=[0, 10]), cp.Variable(40, bounds=[0, 1])
    result = build(price, bought, cp.Maximize(price @ bought), (price - worth) @ bought).solve()
    assert result.value == pytest.approx(worth.sum(), rel=1e-5)


def test_the_search_restores_a_row_on_the_response(monkeypatch):
    """y = max(x - 1, 0) entry by entry, so a sum of 15 takes at least 15 + 2."""
    only(monkeypatch, [DIRECT_SEARCH])
    x, y = cp.Variable(2, bounds=[0, 10]), cp.Variable(2, nonneg=True)
    result = build(x, y, cp.sum(x), cp.sum(y), [y >= x - 1], [cp.sum(y) >= 15]).solve()
    assert result.status == "feasible"
    assert 17 - 1e-6 <= result.value < 18


def test_descent_follows_a_row_on_the_response():
    """y = 1 / x. With the sum of c y at most 1, the least sum of x is the square of the sum of the roots of c."""
    weights = np.arange(1.0, 9.0)
    x, y = cp.Variable(8, bounds=[0.1, 200]), cp.Variable(8)
    problem = build(x, y, cp.sum(x), x @ cp.square(y) / 2 - cp.sum(y), [], [weights @ y <= 1])
    assert problem.solve(method="descent").value == pytest.approx(np.sqrt(weights).sum() ** 2, rel=1e-5)


def test_a_fit_from_a_flat_start_is_as_good_as_least_squares():
    """At costs of zero every response is on its upper bound, where no gradient shows the way."""
    random = np.random.default_rng(1)
    prices, costs = random.uniform(4, 6, (15, 6)), random.uniform(4, 5, 6)
    seen = np.clip(prices - costs, 0, 1) + 0.05 * random.normal(size=prices.shape)
    fit = least_squares(lambda c: (np.clip(prices - c, 0, 1) - seen).ravel(), costs)
    c, y = cp.Variable((1, 6), bounds=[0, 20]), cp.Variable(prices.shape, bounds=[0, 1])
    follower = cp.sum_squares(y) / 2 + cp.sum(cp.multiply(np.ones((15, 1)) @ c - prices, y))
    assert build(c, y, cp.sum_squares(y - seen), follower).solve(method="descent").value <= 2 * fit.cost * 1.01


def test_a_solve_without_a_point_says_how_near_it_came():
    """y = x <= 1 falls short of 3 by 2."""
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable()
    problem = bl.Problem(
        bl.Leader([x], cp.Minimize(x), [x + y <= 9, y >= 3]), bl.Follower([y], cp.Minimize((y - x) ** 2))
    )
    result = problem.solve(method="descent")
    assert result.status == "unknown"
    for words in ("time spent: ", "descent", "the leader's constraint 1 by 2", "method='auto'"):
        assert words in result.termination


def test_a_site_that_closes_takes_its_shipments_with_it(monkeypatch):
    """One site serves the demand of 4. It costs its rent, and 4 times the price of the plant that makes it cheapest.

    Site 0 gets plant 0 for 1 + 4 * 9, site 1 plant 1 for 5 + 4 * 2, and site 2 plant 0 for 2 + 4 * 6.
    """
    only(monkeypatch, heuristics=[DIRECT_SEARCH])
    opened, shipped = cp.Variable(3, name="opened", boolean=True), cp.Variable(3, name="shipped", nonneg=True)
    made = cp.Variable((2, 3), name="made", nonneg=True)
    making, price = np.array([[1, 2, 1], [2, 1, 2]]), np.array([[9, 3, 6], [1, 2, 1]])
    maker = bl.Follower(made, cp.Minimize(cp.sum(cp.multiply(making, made))), [cp.sum(made, axis=0) == shipped])
    cost = np.array([1, 5, 2]) @ opened + cp.sum(cp.multiply(price, made))
    distributor = bl.Leader([opened, shipped], cp.Minimize(cost), [cp.sum(shipped) == 4, shipped <= 4 * opened])
    assert bl.Problem(distributor, maker).solve().value == pytest.approx(13)
