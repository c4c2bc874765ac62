"""One place gives every status, from finite numbers, for the model as written."""

import ast
import math
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl
from bilevel_dsl.presolve.presolved import Presolved
from bilevel_dsl.verification.gate import Evidence, game_status


def test_no_other_module_makes_a_status():
    """Elsewhere a status may be compared with, and listed for that, but never returned, passed or stored."""
    made = []
    for path in Path(bl.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
        for node in ast.walk(tree):
            is_status = isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "Status"
            if is_status and not isinstance(parents[node], ast.Compare | ast.Tuple | ast.Set | ast.Dict):
                made.append(path.name)
    assert set(made) == {"gate.py"}


@pytest.mark.parametrize("field", ["value", "bound", "magnitude"])
@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_only_finite_numbers_prove(field, number):
    closed = Evidence(value=1.0, is_proved=True, bound=1.0)
    assert (closed.status(1e-4), game_status([closed, closed], 1e-4)) == ("optimal", "equilibrium")
    broken = replace(closed, **{field: number})
    assert broken.status(1e-4) != "optimal"
    assert game_status([closed, broken], 1e-4) != "equilibrium"


def test_an_unproved_point_is_never_optimal_or_unbounded():
    assert Evidence(value=1.0, bound=1.0, has_ray=True).status(1e-4) == "unverified"


@pytest.mark.parametrize("closed", [0, 1])
@pytest.mark.parametrize("big", [1e6, 1e9])
def test_a_big_m_excuses_no_violation(big, closed):
    """A flow of 1 needs the line open, for 5. The revenue p (10 - p) is at most 25."""
    switch, flow = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    price, bought = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True)
    is_open = 1 - switch if closed else switch
    rows = [flow == 1, flow <= big * is_open]
    buyer = bl.Follower([bought], cp.Maximize((10 - price) * bought - bought**2 / 2))
    problem = bl.Problem(bl.Leader([switch, flow, price], cp.Maximize(price * bought - 5 * is_open), rows), buyer)
    assert problem.solve().value == pytest.approx(20)
    assert problem.verify().feasible
    switch.value = closed
    assert not problem.verify().feasible


def capped(prices_the_cap):
    """The follower wants 3 and gets x <= 2, so the cap's multiplier is 2 (3 - x). Presolve replaces `twice`."""
    x, y, twice = cp.Variable(bounds=[1, 2]), cp.Variable(), cp.Variable()
    cap = y <= x
    follower = bl.Follower([y, twice], cp.Minimize((twice / 2 - 3) ** 2), [cap, twice == 2 * y])
    cost = x + follower.dual(cap) if prices_the_cap else -x
    return bl.Problem(bl.Leader([x], cp.Minimize(cost)), follower), cap


@pytest.mark.parametrize("is_priced", [False, True])
def test_multipliers_are_checked_after_postsolve(monkeypatch, is_priced):
    problem, cap = capped(is_priced)
    assert problem.solve().status == "optimal"
    assert cap.dual_value == pytest.approx(2)

    def faulty(self, point, restore=Presolved.restore):
        restored, v = restore(self, point), self.original.followers[0].v
        return restored if self.form is self.original else restored | {v: restored[v] + 1}

    monkeypatch.setattr(Presolved, "restore", faulty)
    problem, cap = capped(is_priced)
    assert problem.solve().status == "optimal"
    assert cap.dual_value == (pytest.approx(2) if is_priced else None)


@pytest.mark.parametrize("method", ["auto", "global"])
def test_an_optimum_near_zero_is_refined(method):
    """Where no weight is zero the response is affine in the shift, and the best shift is a least-squares solution."""
    random = np.random.default_rng(3)
    returns, wanted = 1 + 0.03 * random.normal(size=(30, 5)), np.full(5, 0.2)
    index = returns @ wanted + 0.001 * random.normal(size=30)
    system = np.block([[returns.T @ returns, np.ones((5, 1))], [np.ones((1, 5)), np.zeros((1, 1))]])
    inverse = np.linalg.inv(system)
    slope = inverse[:5, :5] @ returns.T
    miss = slope @ index + inverse[:5, 5] - wanted
    least = miss @ np.linalg.solve(np.eye(5) + slope @ slope.T, miss)

    shift, held = cp.Variable(30), cp.Variable(5, nonneg=True)
    tracker = bl.Follower([held], cp.Minimize(cp.sum_squares(returns @ held - index - shift)), [cp.sum(held) == 1])
    leader = bl.Leader([shift], cp.Minimize(cp.sum_squares(held - wanted) + cp.sum_squares(shift)))
    result = bl.Problem(leader, tracker).solve(method=method)
    assert (result.status, result.value) == ("optimal", pytest.approx(least, rel=1e-2))
    assert ("absolute" in result.termination) == (result.value - result.bound > 1e-4 * result.value)
