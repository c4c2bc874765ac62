"""Each cut and reduction for integer models, against enumeration. Small whole data make ties common."""

import itertools
import os
import signal
import threading

import cvxpy as cp
import numpy as np
import pytest
from enumeration import by_linear_programs
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_proved, build, network, only

from bilevel_dsl.exact.branch_and_cut.linking import Linking
from bilevel_dsl.exact.branch_and_cut.master import BRANCH_AND_CUT
from bilevel_dsl.heuristics.direct_search.search import DIRECT_SEARCH
from bilevel_dsl.heuristics.first_points import FIRST_POINTS
from bilevel_dsl.heuristics.hypergradient.descent import MIXED_DESCENT

seeds = st.integers(0, 9999)


def binary_points(size, allowed=lambda x: True):
    return [x for x in itertools.product((0, 1), repeat=size) if allowed(np.array(x))]


def general(seed, whole, fractional, equality):
    """Bounded integers over a mixed follower, with a coupling row. The last y is decided by its cost and column."""
    random = np.random.default_rng(seed)
    A, B, b = random.integers(-3, 4, (3, 2)), random.integers(-3, 4, (3, 4)), random.integers(2, 9, 3)
    A, B = (M * (1 + fractional * random.choice([0, 0.25, np.pi / 10], M.shape)) for M in (A, B))
    c, e, d, k = random.integers(-4, 5, 2), *random.integers(-2, 3, (3, 4))
    B[:, 3], d[3] = np.abs(B[:, 3]), abs(d[3])
    x = cp.Variable(2, integer=True, bounds=[0, 3])
    y = cp.Variable(4, integer=[np.arange(whole)], bounds=[0, 3])
    rows = [A @ x + B @ y <= b, *[y[0] + y[1] == x[0]] * equality]
    extra = np.array([[1, 1, 0, 0], [-1, -1, 0, 0]])[: 2 * equality]
    kind = {"bounds": (0, 3), "integrality": np.arange(4) < whole}
    expected = by_linear_programs(
        itertools.product(range(4), repeat=2),
        lambda x: (d, np.vstack([B, extra]), np.append(b - A @ x, [x[0], -x[0]][: 2 * equality]), kind),
        lambda x: (c @ x, e, k[None], [3]),
    )
    return build(x, y, c @ x + e @ y, d @ y, rows, [k @ y <= 3]), expected


@settings(max_examples=20)
@given(seeds, st.sampled_from([2, 4]), st.booleans(), st.booleans())
def test_one_tree(seed, whole, fractional, equality):
    problem, expected = general(seed, whole, fractional, equality)
    assert_proved(problem.solve(method="global"), expected, "branching")


@settings(max_examples=20)
@given(
    seeds, st.sampled_from([1, 2]), st.booleans(), st.sampled_from(["zero_sum", "own costs", "other"]), st.booleans()
)
def test_interdiction_of_a_packing(seed, count, whole, leader, signed):
    """With a negative weight the follower is no packing, and the interdiction cut would be wrong."""
    random = np.random.default_rng(seed)
    B, p, price = random.integers(1, 5, (count, 5)) / 2, random.integers(0, 5, 5), random.integers(1, 4, 5)
    B[0, 0] *= -1 if signed else 1
    own, wish = random.integers(0, 3, 5) * (leader != "zero_sum"), p + random.integers(-2, 3, 5) * (leader == "other")
    x, y = cp.Variable(5, boolean=True), cp.Variable(5, integer=whole, bounds=[0, 1])
    problem = build(x, y, own @ x + wish @ y, cp.Maximize(p @ y), [B @ y <= 3, y <= 1 - x], [price @ x <= 4])
    expected = by_linear_programs(
        binary_points(5, lambda x: price @ x <= 4),
        lambda x: (-p, B, np.full(count, 3), {"bounds": (0, 1 - x), "integrality": whole}),
        lambda x: (own @ x, wish, np.zeros((0, 5)), []),
    )
    assert_proved(problem.solve(method="global"), expected)


def monotone(random, kind):
    """Rows `A x + B y <= b` and the follower's cost, for five binary x and for y = (five sites, four customers)."""
    near, sites, customers, none = random.integers(0, 2, (4, 5)), np.eye(5, 9), np.eye(4, 9, 5), np.zeros((4, 5))
    served, closing = near @ sites, (np.eye(5), sites, np.ones(5))
    distance, cost = random.integers(0, 5, (4, 5)), np.append(random.integers(-1, 2, 5), -random.integers(1, 9, 4))
    blocks = {
        "location": [
            (np.eye(5), customers[j] - (far < far[:, None]) @ sites, np.ones(5)) for j, far in enumerate(distance)
        ],
        "coverage": [closing, (none, customers - served, np.zeros(4))],
        "fortification": [(-near, customers, np.zeros(4)), (none, customers - sites[:4], np.zeros(4))],
        "shortage": [closing, (none, -customers - 1.5 * served, -random.integers(1, 4, 4))],
        "shared": [(2.5 * np.eye(5), sites + near.T @ customers, np.full(5, 2.5))],
    }[kind]
    budget = np.zeros((1, 5)), (random.integers(1, 3, 5) @ sites)[None], [3]
    A, B, b = (np.concatenate(part) for part in zip(*blocks, budget, strict=True))
    upper = np.repeat([1, {"shortage": np.inf, "shared": 2}.get(kind, 1)], [5, 4])
    return A, B, b, np.abs(cost) if kind == "shortage" else cost, upper


@pytest.mark.parametrize("kind", ["location", "coverage", "fortification", "shortage", "shared"])
@settings(max_examples=3)
@given(seeds, st.sampled_from([5, 9]), st.booleans(), st.booleans())
def test_stored_responses_bound_every_plan(kind, seed, whole, zero_sum, intruder):
    """An intruding entry can break the follower's monotony. Then no response may be stored, or it must still bound."""
    random = np.random.default_rng(seed)
    A, B, b, cost, upper = monotone(random, kind)
    B[random.integers(len(B)), random.integers(9)] += intruder * random.choice([-1, 1])
    own, wish = random.integers(-2, 2, 5), -cost if zero_sum else random.integers(0, 4, 9)
    x, y = cp.Variable(5, boolean=True), cp.Variable(9, integer=[np.arange(whole)], bounds=[np.zeros(9), upper])
    problem = build(x, y, own @ x + wish @ y, cost @ y, [A @ x + B @ y <= b], [cp.sum(x) == 2])
    expected = by_linear_programs(
        binary_points(5, lambda x: x.sum() == 2),
        lambda x: (cost, B, b - A @ x, {"bounds": (0, upper), "integrality": np.arange(9) < whole}),
        lambda x: (own @ x, wish, np.zeros((0, 9)), []),
    )
    with pytest.MonkeyPatch.context() as patch:
        only(patch, exact=[BRANCH_AND_CUT])
        assert_proved(problem.solve(), expected)


def test_the_search_and_the_tree_share_a_rivals_responses():
    """Twelve equal towns lie on a ring, and each side opens two shops. A rival takes those strictly nearer to it.

    In a gap of g steps between our shops, one of its shops takes g // 2 towns and two take g - 1. So gaps of 6 and 6
    lose 6, and gaps of 5 and 7 lose max(2 + 3, 6). Any longer gap loses more.
    """
    apart = np.abs(np.arange(12) - np.arange(12)[:, None])
    x, y, lost = (cp.Variable(12, boolean=True) for _ in range(3))
    rows = [lost[j] <= 1 - x + (far < far[:, None]) @ y for j, far in enumerate(np.minimum(apart, 12 - apart))]
    problem = build(x, [y, lost], cp.sum(lost), -cp.sum(lost), [cp.sum(y) == 2, *rows], [cp.sum(x) == 2])
    with pytest.MonkeyPatch.context() as patch:
        only(patch, [DIRECT_SEARCH], [BRANCH_AND_CUT])
        assert_proved(problem.solve(work_limit=1), 6)


@settings(max_examples=16)
@given(seeds, st.sampled_from(["delay", "capacity", "physics"]), st.booleans())
def test_duality_for_a_binary_leader(seed, kind, zero_sum):
    """Binaries raise costs, cut capacities, or scale a column. Only the first two leave a network."""
    random = np.random.default_rng(seed)
    N, supply = network(random, 4, 2), np.array([2.0, 0, 0, -2])
    c, delay, risk = random.integers(0, 4, (3, 5))
    x, y = cp.Variable(5, boolean=True), cp.Variable(5, bounds=[0, 3])

    def parts(x, times):
        return (
            c + times(delay, x) * (kind == "delay"),
            3 - 3 * x * (kind == "capacity"),
            1 - x * (kind == "physics") / 2,
        )

    cost, cap, scale = parts(x, cp.multiply)
    wish = -cost @ y if zero_sum else risk @ y - cp.sum(x)
    problem = build(x, y, wish, cost @ y, [N @ cp.multiply(scale, y) == supply, y <= cap], [cp.sum(x) <= 2])

    def follower(x):
        cost, cap, scale = parts(x, np.multiply)
        return cost, np.vstack([N * scale, -N * scale]), np.append(supply, -supply), {"bounds": (0, cap)}

    def leader(x):
        return (
            (0, -parts(x, np.multiply)[0], np.zeros((0, 5)), []) if zero_sum else (-x.sum(), risk, np.zeros((0, 5)), [])
        )

    assert_proved(
        problem.solve(method="global"), by_linear_programs(binary_points(5, lambda x: x.sum() <= 2), follower, leader)
    )


@given(seeds)
def test_an_zero_sum_quadratic_follower(seed):
    """Plants with costs a y^2 share a demand of 6 in inverse proportion to a, for 36 / sum(1 / a) over those left."""
    a = np.random.default_rng(seed).uniform(1, 4, 5)
    x, y = cp.Variable(5, boolean=True), cp.Variable(5, nonneg=True)
    cost = a @ cp.square(y)
    problem = build(x, y, cp.Maximize(cost), cost, [cp.sum(y) == 6, y <= 6 * (1 - x)], [cp.sum(x) <= 2])
    assert_proved(problem.solve(method="global"), 36 / np.sum(1 / np.sort(a)[2:]))


def test_the_local_search_crosses_a_plateau(monkeypatch):
    """Three supplies can each serve the town alone, so only the loss of all three sheds anything."""
    only(monkeypatch, [DIRECT_SEARCH])
    x, y, shed = cp.Variable(12, boolean=True), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    rows = [cp.sum(y) + shed == 5, y <= 5 * (1 - x[[1, 6, 9]])]
    assert build(x, [y, shed], cp.Maximize(shed), shed, rows, [cp.sum(x) <= 3]).solve().value == pytest.approx(5)


def test_moves_and_descent_share_a_mixed_leader(monkeypatch):
    """y = log(n + x), so y = log 7.5 needs n = 7 and x = 0.5."""
    only(monkeypatch, [FIRST_POINTS, DIRECT_SEARCH, MIXED_DESCENT])
    n, x, y = cp.Variable(integer=True, bounds=[1, 20]), cp.Variable(bounds=[0, 0.9]), cp.Variable()
    build([n, x], y, (y - np.log(7.5)) ** 2, cp.exp(y) - (n + x) * y).solve()
    assert (n.value, x.value) == pytest.approx((7, 0.5), abs=1e-3)


def hard_interdiction():
    weight = np.random.default_rng(0).integers(100, 1000, 80)
    x, y = cp.Variable(80, boolean=True), cp.Variable(80, boolean=True)
    rows = [weight @ y <= weight.sum() // 3, y <= 1 - x]
    return build(x, y, (weight + 50) @ y, cp.Maximize((weight + 50) @ y), rows, [weight @ x <= weight.sum() // 3])


def test_the_time_limit_and_ctrl_c_hold_inside_the_tree(capfd):
    assert hard_interdiction().solve(method="global", time_limit=1).termination == "time limit reached"
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    assert hard_interdiction().solve(method="global").termination == "interrupted"
    assert capfd.readouterr() == ("", "")


def test_an_error_in_a_callback_reaches_the_user(monkeypatch):
    monkeypatch.setattr(Linking, "separate", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        general(0, 4, False, False)[0].solve(method="global")
