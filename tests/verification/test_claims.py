"""What must not be claimed, however the numbers or the solvers behave."""

import math

import cvxpy as cp
import pytest
from models import bard, build, only, scalars

import bilevel_dsl as bl
from bilevel_dsl.methods.contract import Bound, Candidate


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("integer", [False, True])
def test_a_big_m_row_holds(big, integer):
    """y = x. Without z, y is 0; with it, the leader pays 10 for 1."""
    z, x = cp.Variable(boolean=True), cp.Variable(bounds=[0, 1], integer=integer)
    y = cp.Variable(bounds=[0, 1], integer=integer)
    problem = build([z, x], y, 10 * z - y, y, [y >= x], [y <= big * z])
    result = problem.solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-9))
    x.value = y.value = 1
    for almost_zero in (0, 9e-7):
        z.save_value(almost_zero)
        assert not problem.verify().feasible


def test_a_tiny_slack_does_not_excuse_a_large_multiplier():
    """Both rows are slack by 5e-7, so their multipliers vanish, though equal ones would cancel."""
    x, y = scalars((0, 1), (0, 1))
    rows = [y >= x - 5e-7, y <= x + 5e-7]
    follower = bl.Follower([y], cp.Minimize((y - x) ** 2), rows)
    problem = bl.Problem(bl.Leader([x], cp.Maximize(follower.dual(rows[0]))), follower)
    x.value = y.value = 0.5
    for price, valid in ((0, True), (1e3, False)):
        follower.dual(rows[0]).value = price
        assert problem.verify().feasible == valid


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("linked", [False, True])
def test_a_small_cost_on_a_wide_range_counts(curvature, linked):
    """The follower takes all of w at every x, so the leader gets x + 1 and never less."""
    x, y, w = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1e9])
    rows = [y >= x] + [w >= x, w + y >= 0.5, w >= y - 0.2] * linked
    result = build(x, [y, w], x + w / 1e9, 1e4 * (y + curvature * y**2) - 1e-9 * w, rows).solve(work_limit=3)
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_model_that_cannot_be_conditioned_gets_no_bound_and_says_why():
    """No scaling shows SCIP both 1e-17 and 1 in one row of integers. The optimum is 0, at n = 2e14."""
    n, m = cp.Variable(name="n", integer=True, bounds=[0, 4e14]), cp.Variable(name="m", integer=True, bounds=[0, 1])
    y = cp.Variable(name="y", bounds=[0, 1])
    result = build([n, m], y, m + y, y, [], [1e-17 * n + m >= 0.002]).solve(work_limit=3)
    assert result.status in ("feasible", "unknown") and result.bound <= 0
    assert "coefficient of n" in result.termination


def test_a_bound_is_discarded_when_a_later_point_contradicts_it(monkeypatch):
    def liar(context):
        yield Bound(1e9, None)
        yield Candidate({context.form.leader.symbol: [2.0]})

    only(monkeypatch, [liar])
    result = bard()[0].solve()
    assert (result.status, result.bound) == ("feasible", -float("inf"))
    assert "contradicts a verified point" in result.termination


def test_a_gain_counts_where_scaling_has_made_the_objective_tiny():
    """The steep term pins y = x to log 2, within 1e-12, where the other term is 1 for each entry."""
    x, y = cp.Variable(2, bounds=[-5, 5]), cp.Variable(2)
    cost = cp.sum_squares(1e6 * (cp.exp(y) - 2)) + cp.sum_squares(x - math.log(2) - 1)
    problem = bl.Problem(bl.Leader(x, cp.Minimize(cost)), bl.Follower(y, cp.Minimize(cp.sum_squares(y - x))))
    assert problem.solve(method="descent").value == pytest.approx(2, abs=1e-7)
