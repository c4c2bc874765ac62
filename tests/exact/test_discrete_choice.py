"""Followers who take a cheapest path or option, against one LP for each choice. Small whole data make ties common."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from enumeration import by_vertices
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_proved, build, network, only

import bilevel_dsl as bl
from bilevel_dsl.compiler.standard_form import plain_level
from bilevel_dsl.exact.discrete_choice.milp import DISCRETE_CHOICE
from bilevel_dsl.heuristics.price_search.search import price_obstacle
from bilevel_dsl.ir.expression import Symbol, stack
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.structure.discrete_choice import recognise_choice
from bilevel_dsl.structure.routes import Network, list_routes

seeds, caps = st.integers(0, 9999), st.sampled_from([2.0, np.inf])


def paths(N, supply):
    """Flows of one unit, some of them with a cycle, which is never cheapest."""
    flows = np.array(list(itertools.product((0, 1), repeat=N.shape[1])))
    return flows[(flows @ N.T == supply).all(axis=1)]


def toll_model(seed, cap, is_plain):
    """The problem and its optimum. The path through all nodes is free of tolls, and other arcs may run beside it.

    Unless it is plain, arcs share tolls or are subsidised by them, the leader minds which arcs are used, and the nodes'
    balances are written in either direction, less the one that the others imply.
    """
    random, toll = np.random.default_rng(seed), cp.Variable(3, bounds=[0, cap])
    N, cost = network(random, 5, 4), np.append(random.integers(2, 6, 4), random.integers(1, 3, 4))
    slopes, harm, signs = np.eye(8, 3, -4), np.zeros(8), np.eye(5)
    if not is_plain:
        slopes[4:] = random.integers(-1 if cap < np.inf else 0, 2, (4, 3))
        cost = cost - np.minimum(slopes, 0).sum(axis=1) * 2
        harm = random.integers(-1, 3, 8) * (random.random(8) < 0.4)
        signs = np.delete(np.diag(random.choice([-1, 2], 5)), random.choice([0, 4]), axis=0)
    followers, options, loss = [], [], 0
    for start, end, amount in ((0, 4, 1), (0, 3, 2), (1, 4, 3)):
        supply, y = np.eye(5)[start] - np.eye(5)[end], cp.Variable(8, nonneg=True)
        balance = signs @ N @ y == signs @ supply * amount
        followers.append(bl.Follower([y], cp.Minimize((cost + slopes @ toll) @ y), [balance]))
        loss += (harm - slopes @ toll) @ y
        options.append(
            [(np.append(z @ slopes, z @ cost), amount * np.append(-z @ slopes, z @ harm)) for z in paths(N, supply)]
        )
    return bl.Problem(bl.Leader([toll], cp.Minimize(loss)), *followers), by_vertices(options, [], (0, cap))


@settings(max_examples=10)
@given(seeds, caps, st.booleans())
def test_tolls_are_proved_on_listed_paths(seed, cap, is_plain):
    problem, best = toll_model(seed, cap, is_plain)
    assert_proved(problem.solve(method="global"), best, "vertices")


@given(seeds, caps, st.booleans())
def test_tolls_are_proved_on_the_network_where_paths_are_too_many(seed, cap, is_plain):
    problem, best = toll_model(seed, cap, is_plain)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bilevel_dsl.structure.routes._MOST_ROUTES", 0)
        assert_proved(problem.solve(method="global"), best, "vertices")


@settings(max_examples=30)
@given(seeds, caps)
def test_every_path_that_can_be_cheapest_is_listed(seed, cap):
    """A path is at its best with its own arcs at their least cost, and all others at their greatest."""
    random = np.random.default_rng(seed)
    N, least, marked = network(random, 5, 6), random.integers(1, 4, 10).astype(float), np.arange(3, 8)
    most = least + np.where(np.isin(np.arange(10), marked), cap, 0.0)
    routes = list_routes(Network(5, N.argmax(axis=0), N.argmin(axis=0), 0, 4), marked, (least, most))
    flows = paths(N, np.eye(5)[0] - np.eye(5)[4])
    taken = [z for z in flows if z @ least <= np.where(flows, np.where(z, least, most), 0).sum(axis=1).min()]

    def described(flows):
        return {(*z[marked], z @ least - z[marked] @ least[marked]) for z in flows}

    listed = {(*uses, rest) for uses, rest in zip(routes.uses, routes.rest, strict=True)}
    assert described(taken) <= listed


@given(seeds, caps, st.booleans())
def test_the_search_finds_the_best_tolls(seed, cap, is_plain):
    problem, best = toll_model(seed, cap, is_plain)
    assert price_obstacle(problem._prepared()[0].structure) in (None, "the leader sets no follower's costs")
    assert problem.solve(method="search").value == pytest.approx(best, abs=1e-5)


def test_tolls_are_found_and_bounded_among_a_billion_paths():
    """Thirty tolled arcs of cost 1 lie in a row, each beside a free one that costs more. Either may be taken.

    No trip pays more than it saves on its arcs, and tolls equal to those savings take that from every trip at once.
    """
    savings, toll = 1.0 + np.arange(30) % 4, cp.Variable(30, nonneg=True)
    N = np.tile(np.eye(31, 30) - np.eye(31, 30, -1), 2)
    followers, revenue, best = [], 0, 0
    for start, end, demand in ((0, 30, 1), (5, 25, 2), (10, 13, 3)):
        y = cp.Variable(60, nonneg=True)
        cost = (1 + toll) @ y[:30] + (1 + savings) @ y[30:]
        followers.append(bl.Follower([y], cp.Minimize(cost), [N @ y == np.eye(31)[start] - np.eye(31)[end]]))
        revenue, best = revenue + demand * toll @ y[:30], best + demand * savings[start:end].sum()
    problem = bl.Problem(bl.Leader([toll], cp.Maximize(revenue)), *followers)
    assert problem.solve(method="search", work_limit=1).value == pytest.approx(best)
    assert_proved(problem.solve(method="global", work_limit=5), best, "vertices")


def simplex_model(seed, abstain, budget=None):
    """The problem and its optimum. The budget limits the sum of the prices."""
    random, x = np.random.default_rng(seed), cp.Variable(3, bounds=[0, 2])
    followers, options, wish = [], [], 0
    for amount in (1, 3):
        costs, wishes, y = *random.integers(-2, 3, (2, 3, 4)), cp.Variable(3, nonneg=True)
        row = cp.sum(y) <= amount if abstain else cp.sum(y) == amount
        followers.append(bl.Follower([y], cp.Minimize((costs[:, :3] @ x + costs[:, 3]) @ y), [row]))
        wish += (wishes[:, :3] @ x + wishes[:, 3]) @ y
        options.append([*zip(amount * costs, amount * wishes, strict=True), *[np.zeros((2, 4))] * abstain])
    rows, limits = ([], []) if budget is None else ([cp.sum(x) <= budget], [[1, 1, 1, -budget]])
    return bl.Problem(bl.Leader([x], cp.Minimize(wish), rows), *followers), by_vertices(options, limits, (0, 2))


@settings(max_examples=14)
@given(seeds, st.booleans(), st.sampled_from([np.inf, 16, 0]))
def test_a_choice_from_a_simplex_is_lifted_or_has_big_m_rows(seed, abstain, most_pairs):
    problem, best = simplex_model(seed, abstain, budget=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bilevel_dsl.exact.discrete_choice.milp._MOST_PAIRS", most_pairs)
        assert_proved(problem.solve(method="global"), best, "vertices")


@given(seeds, st.booleans(), st.sampled_from([None, 3]))
def test_the_search_finds_the_best_prices_for_simplices(seed, abstain, budget):
    problem, best = simplex_model(seed, abstain, budget)
    assert not price_obstacle(problem._prepared()[0].structure)
    assert problem.solve(method="search").value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("method", ["search", "auto"])
def test_a_captive_buyer_gives_no_optimum(method):
    """One of the two goods must be bought, so the revenue rises with both prices without end."""
    price, bought = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    problem = build(price, bought, cp.Maximize(price @ bought), price @ bought, [cp.sum(bought) == 1])
    result = problem.solve(method=method, work_limit=5)
    assert result.status in ("feasible", "unbounded")
    assert problem.verify().feasible


@pytest.mark.parametrize("seed", range(3))
def test_products_that_are_offered_and_priced(monkeypatch, seed):
    """Values are whole, so some whole prices are best."""
    random = np.random.default_rng(seed)
    values, fixed = random.integers(1, 7, (8, 3)), random.integers(1, 8, 3)
    offered, prices = cp.Variable(3, boolean=True), cp.Variable(3, bounds=[0, 6])
    bought = cp.Variable((8, 3), nonneg=True)
    paid, rows = cp.sum(bought @ prices), [cp.sum(bought, axis=1) <= 1, bought <= offered[None, :]]
    buyers = bl.Follower([bought], cp.Maximize(cp.sum(cp.multiply(values, bought)) - paid), rows)

    def profit(prices):
        """A price of 7 stands for a product that is not offered."""
        gains = values - prices
        revenue = np.where(gains == np.maximum(gains.max(axis=1, keepdims=True), 0), prices, 0).max(axis=1).sum()
        return revenue - fixed @ (prices < 7)

    only(monkeypatch, exact=[DISCRETE_CHOICE])
    result = bl.Problem(bl.Leader([offered, prices], cp.Maximize(paid - fixed @ offered)), buyers).solve()
    assert_proved(result, max(map(profit, np.array(list(itertools.product(range(8), repeat=3))))))


@pytest.mark.parametrize(
    ("change", "obstacle"),
    [
        (lambda x, y: {"cost": y[1] * x[0] ** 2}, "the coefficient of y[1] in the follower's objective is not linear"),
        (lambda x, y: {"lower": np.array([0.0, 0.0, -1.0])}, "the lower bound of y[2] is not zero"),
        (lambda x, y: {"upper": np.array([0.5, 1.0, 1.0])}, "y[0] has an upper bound other than one binary"),
        (lambda x, y: {"equalities": y.sum() - x[0]}, "the leader moves equalities"),
        (lambda x, y: {"equalities": y[0] - y[1] + y[2]}, "equalities does not share out a fixed amount"),
        (lambda x, y: {"equalities": stack([y[0] + y[1] - 1.0, y[1] + y[2] - 2.0])}, "several origins or destinations"),
    ],
)
def test_the_obstacle_names_the_one_change_to_a_simplex(change, obstacle):
    x, y, none = Symbol.vector("x", 2), Symbol.vector("y", 3), stack([])
    simplex = {"cost": y.expression.sum(), "lower": 0.0, "upper": np.inf, "equalities": y.expression.sum() - 1.0}
    parts = simplex | change(x.expression, y.expression)
    variables = Variables.of(y, parts["lower"], parts["upper"])
    follower = plain_level("follower", variables, parts["cost"], none, parts["equalities"])
    leader = plain_level("leader", Variables.of(x, 0.0, 1.0), x.expression.sum(), none, none)
    assert obstacle in recognise_choice(follower, leader, {x: (np.zeros(2), np.ones(2))})
