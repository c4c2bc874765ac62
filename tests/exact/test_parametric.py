"""Parametric programming agrees with an enumeration of active sets, whatever the leader sees of a block."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_proved, only
from scipy.optimize import linprog

import bilevel_dsl as bl
from bilevel_dsl.exact.parametric import refinement as method
from bilevel_dsl.exact.parametric.blocks import ParametricBlocks
from bilevel_dsl.exact.parametric.path_solver import PathFailed, PathSolver
from bilevel_dsl.exact.parametric.refinement import PARAMETRIC

seeds = st.integers(0, 10**6)


def by_faces(costs, curvature, most, need, moves_costs, gamma, wish, row):
    """Two blocks of two plants in [0, most] that meet a need at the price p. Each block's t is its x, in [0, 2].

    The leader's cost and its row <= 0 are over (x, y, p, 1). Each plant is off, full or at the margin.
    """
    best, eye = np.inf, np.eye(8)
    for states in itertools.product(range(3), repeat=4):
        equal = [(eye[2 + 2 * b] + eye[3 + 2 * b] - (not moves_costs) * eye[b], need[b]) for b in range(2)]
        below = [(row[:8], -row[8])]
        for j, state in enumerate(states):
            reduced = curvature[j] * eye[2 + j] + moves_costs * gamma[j] * eye[j // 2] - eye[6 + j // 2]
            equal.append([(eye[2 + j], 0), (eye[2 + j], most[j]), (reduced, -costs[j])][state])
            below += [[(-reduced, costs[j])], [(reduced, -costs[j])], []][state]
        bounds = [(0, 2)] * 2 + [(0, limit) for limit in most] + [(None, None)] * 2
        answer = linprog(wish, *zip(*below, strict=True), *zip(*equal, strict=True), bounds=bounds)
        best = min(best, answer.fun if answer.status == 0 else np.inf)
    return best


def unresolved(solver, solves, paths=PathSolver.paths):
    return paths(solver, 0)


def failing_once(paths=PathSolver.paths):
    """Every solve fails up to the first of a single block."""
    has_failed = False

    def failing(solver, solves):
        nonlocal has_failed
        if has_failed:
            return paths(solver, solves)
        has_failed = solver._blocks.count == 1
        raise PathFailed

    return failing


@pytest.mark.parametrize("moves_costs", [False, True])
@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("paths", ["whole", "open", "one fails"])
@settings(max_examples=3)
@given(seeds)
def test_any_view_of_the_blocks(moves_costs, is_curved, paths, seed):
    """Whole data put the breakpoints at the ends of ranges, and make ties."""
    random = np.random.default_rng(seed)
    costs, gamma, most = random.integers(0, 4, 4), random.integers(-2, 3, 4), random.integers(3, 5, 4)
    curvature, need = is_curved * random.integers(0, 3, 4), random.integers(1, 3, 2)
    wish, row = random.integers(-3, 4, 8) * random.integers(0, 2, 8), random.integers(-2, 3, 9) * random.integers(2)
    x, y = cp.Variable(2, name="x", bounds=[0, 2]), cp.Variable(4, name="y", bounds=[0, most])
    balance = need + (not moves_costs) * x - (y[::2] + y[1::2]) == 0
    cost = costs @ y + curvature / 2 @ cp.square(y) + moves_costs * cp.multiply(gamma, x[[0, 0, 1, 1]]) @ y
    market = bl.Follower(y, cp.Minimize(cost), [balance])
    seen = cp.hstack([x, y, market.dual(balance)])
    # No price comes near 50, but the relaxation of a pathless block needs some limit.
    rows = [row[:8] @ seen + row[8] <= 0, seen[6:] <= 50, seen[6:] >= -50]
    problem = bl.Problem(bl.Leader(x, cp.Minimize(wish @ seen), rows), market)
    with pytest.MonkeyPatch.context() as patch:
        only(patch, exact=[PARAMETRIC])
        if paths != "whole":
            patch.setattr(ParametricBlocks, "has_enough_paths", True)
            patch.setattr(PathSolver, "paths", unresolved if paths == "open" else failing_once())
        result = problem.solve(presolve=False)
    assert_proved(result, by_faces(costs, curvature, most, need, moves_costs, gamma, wish, row))


@pytest.mark.parametrize("first_work", [0, 10_000])
def test_a_seller_stops_at_the_edge_of_a_step(monkeypatch, first_work):
    """Twenty plants of size 1 cost 1 to 20, and the load is 19. Selling s at the edge of a step gets the price 20 - s.

    In two such hours, 14 units earn most as 7 in each, at 13. With little work at first, the paths have open boxes.
    """
    monkeypatch.setattr(method, "_FIRST_WORK", first_work)
    monkeypatch.setattr(method, "_FEWEST_SOLVES", 1)
    only(monkeypatch, exact=[PARAMETRIC])
    sold, output = cp.Variable(2, name="sold", bounds=[0, 15]), cp.Variable((20, 2), name="output", bounds=[0, 1])
    balance = 19 - sold - cp.sum(output, axis=0) == 0
    market = bl.Follower(output, cp.Minimize(cp.sum(np.arange(1, 21) @ output)), [balance])
    seller = bl.Leader(sold, cp.Maximize(market.dual(balance) @ sold), [cp.sum(sold) <= 14])
    assert_proved(bl.Problem(seller, market).solve(), 182)


def test_a_tax_on_many_who_may_tie(monkeypatch):
    """Firm k abates its tonne at the cost k. At a tax of 13, twelve must, and the thirteenth may abate half."""
    only(monkeypatch, exact=[PARAMETRIC])
    tax, emitted = cp.Variable(name="tax", bounds=[0, 100]), cp.Variable(40, name="emitted", bounds=[0, 1])
    firms = bl.Follower(emitted, cp.Minimize((tax - np.arange(1, 41)) @ emitted))
    assert_proved(bl.Problem(bl.Leader(tax, cp.Minimize(tax), [cp.sum(emitted) <= 27.5]), firms).solve(), 13)


def test_an_unbounded_price_is_not_cut_off(monkeypatch):
    """At x = 1 the plant is full, and any price from 1 is optimal, so the leader gets its cap of 50."""
    only(monkeypatch, exact=[PARAMETRIC])
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(name="y", bounds=[0, 2])
    market = bl.Follower(y, cp.Minimize(y), [balance := 1 + x - y == 0])
    price = market.dual(balance)
    assert bl.Problem(bl.Leader(x, cp.Maximize(price), [price <= 50]), market).solve().bound >= 50


def test_running_totals_stay_what_they_were(monkeypatch):
    """Prices are 1 and 3 in turn, whatever is sold. A store of one unit earns 2 in each of 40 pairs of hours."""
    only(monkeypatch, exact=[PARAMETRIC])
    sold, output = cp.Variable(80, name="sold", bounds=[-2, 2]), cp.Variable(80, name="output", bounds=[0, 10])
    market = bl.Follower(output, cp.Minimize(np.tile([1, 3], 40) @ output), [balance := 5 - sold - output == 0])
    store = bl.Leader(sold, cp.Maximize(market.dual(balance) @ sold), [cp.cumsum(sold) <= 0, cp.cumsum(sold) >= -1])
    assert_proved(bl.Problem(store, market).solve(), 80)


@pytest.mark.parametrize(("odd", "value"), [("two parameters", 180), ("unbounded price", 284)])
def test_one_odd_block_leaves_the_others_their_paths(monkeypatch, odd, value):
    """The seller at the edge of a step earns 182 by selling 7 in each hour, and 180 by selling 6 and 8.

    One odd follower charges it 5 for each unit by which the second sale is less than 2 above the first. The other is
    short unless the first sale is 4 or more. At 4 it pays any price, up to the cap of 30, so 4 and 10 earn 120 + 164.
    """
    only(monkeypatch, exact=[PARAMETRIC])
    sold, output = cp.Variable(2, name="sold", bounds=[0, 15]), cp.Variable((20, 2), name="output", bounds=[0, 1])
    balance = 19 - sold - cp.sum(output, axis=0) == 0
    market = bl.Follower(output, cp.Minimize(cp.sum(np.arange(1, 21) @ output)), [balance])
    revenue, rows, z = market.dual(balance) @ sold, [cp.sum(sold) <= 14], cp.Variable(name="z", bounds=[0, 7])
    if odd == "two parameters":
        other = bl.Follower(z, cp.Minimize(z), [z >= sold[0] - sold[1] + 2, z >= sold[0] - 12])
        revenue -= 5 * z
    else:
        other = bl.Follower(z, cp.Minimize(z), [met := 11 - sold[0] - z == 0])
        revenue, rows = revenue + other.dual(met) * sold[0], [*rows, other.dual(met) <= 30]
    assert_proved(bl.Problem(bl.Leader(sold, cp.Maximize(revenue), rows), market, other).solve(presolve=False), value)


def test_a_leader_without_variables_is_paid_the_prices():
    """Each row binds, so its price is its variable's cost."""
    y = cp.Variable(3, nonneg=True)
    needs = [y[i] >= i + 1 for i in range(3)]
    follower = bl.Follower([y], cp.Minimize(np.array([2, 3, 5]) @ y), needs)
    first, second, third = follower.dual(needs)
    assert_proved(bl.Problem(bl.Leader([], cp.Maximize(first + 10 * second + 100 * third)), follower).solve(), 532)
