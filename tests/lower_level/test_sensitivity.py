"""The leader's gradient, against finite differences of the follower as cvxpy solves it."""

import cvxpy as cp
import numpy as np
import pytest
from models import build

import bilevel_dsl as bl
from bilevel_dsl.heuristics.hypergradient.reduced import ReducedProblem
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.responses import Followers

TARGET, AT = np.array([2.0, -1.0, 1.5]), np.array([0.8, 0.6])
# Each gives the follower's cost and rows. At AT, some row is active with a positive multiplier.
FOLLOWERS = {
    "linear program": lambda x, y: (-TARGET @ y, [y <= x[0], y >= -x[1], y[0] + y[2] <= x[0] + x[1] / 2]),
    "linear": lambda x, y: (cp.sum_squares(y - TARGET), [cp.sum(y) <= x[0], y[0] - y[1] == 3 * x[1]]),
    "repeated rows": lambda x, y: (cp.sum_squares(y - TARGET), [cp.sum(y) <= x[0], 2 * cp.sum(y) <= 2 * x[0]]),
    "penalty": lambda x, y: (cp.sum_squares(y - TARGET) + 3 * x[0] * cp.norm1(y) + x[1] * cp.sum_squares(y), []),
    "quadratic": lambda x, y: (-TARGET @ y, [x[1] * cp.sum_squares(y) <= x[0]]),
    "smooth": lambda x, y: (cp.sum_squares(y - TARGET), [cp.sum(cp.exp(y - x[1])) <= 4 * x[0]]),
    "second-order": lambda x, y: (cp.sum_squares(y - TARGET) + x[1] * cp.norm2(y[:2]), [cp.norm2(y - 0.2) <= x[0]]),
    "apex": lambda x, y: (cp.sum_squares(y - x[1] * TARGET) + 9 * cp.norm2(y[:2] - x[0]), []),
    "exponential": lambda x, y: (cp.sum_squares(y - TARGET), [cp.ExpCone(y[0], x[0] + y[1] + 1, x[1] + y[2])]),
    "power": lambda x, y: (cp.sum_squares(y - TARGET), [cp.pnorm(y, 3) <= x[0] + x[1]]),
}
LEADERS = {
    "smooth": lambda x, y: cp.sum_squares(y - 0.3) + x[0] * y[2],
    "nonsmooth": lambda x, y: cp.sum_largest(cp.abs(y - 0.1), 2) + cp.norm2(y + x[0]),
}


def gradient(problem, at):
    reduced = ReducedProblem(Followers(problem._prepared()[0], Deadline()))
    scaled = problem._prepared()[0].scaled
    unit = scaled.scales[0].variables[: len(at)]
    reduced.evaluate(1.1 * at / unit, Deadline())  # So that the next response is a warm one.
    return (
        reduced.gradients(reduced.evaluate(at / unit, Deadline()).point, Deadline())[0]
        * scaled.scales[0].objective
        / unit
    )


def differences(value, at, step=2e-3):
    return [(value(at + move) - value(at - move)) / (2 * step) for move in step * np.eye(len(at))]


def alone(name, at):
    y = cp.Variable(3)
    cost, rows = FOLLOWERS[name](at, y)
    cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return y, rows


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("leader", LEADERS)
@pytest.mark.parametrize("name", FOLLOWERS)
def test_the_gradient_agrees_with_finite_differences(name, leader):
    x, y = cp.Variable(2, bounds=[0.1, 2]), cp.Variable(3)
    problem = build(x, y, LEADERS[leader](x, y), *FOLLOWERS[name](x, y))
    expected = differences(lambda at: LEADERS[leader](at, alone(name, at)[0]).value, AT)
    np.testing.assert_allclose(gradient(problem, AT), expected, rtol=5e-3, atol=5e-3)


def test_the_gradient_of_a_multiplier():
    x, y = cp.Variable(2, bounds=[0.1, 2]), cp.Variable(3)
    cost, rows = FOLLOWERS["linear"](x, y)
    follower = bl.Follower([y], cp.Minimize(cost), rows)
    problem = bl.Problem(bl.Leader([x], cp.Minimize(follower.dual(rows[0]) + 2 * follower.dual(rows[1]))), follower)
    expected = differences(lambda at: np.dot([1, 2], [row.dual_value for row in alone("linear", at)[1]]), AT)
    np.testing.assert_allclose(gradient(problem, AT), expected, rtol=1e-4)


def test_ties_that_the_leader_cannot_see():
    """Two groups share two roads. Only the volumes are unique: the first is (5 - x) / 2."""
    x, flow = cp.Variable(1, bounds=[0, 2]), cp.Variable((2, 2), nonneg=True)
    volume = cp.sum(flow, axis=1)
    cost = cp.sum_squares(volume) / 2 + x[0] * volume[0]
    problem = build(x, flow, volume[0] ** 2, cost, [cp.sum(flow, axis=0) == np.array([2, 3])])
    np.testing.assert_allclose(gradient(problem, np.ones(1)), [-2.0], rtol=1e-6)


def test_a_game():
    """Each follower answers (12 - x) / 3, so x (12 - x) / 3 has the slope 4 - 2 x / 3."""
    x, a, b = cp.Variable(1, bounds=[0, 12]), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    price = 12 - x[0] - a - b
    followers = (bl.Follower([y], cp.Maximize(price * y)) for y in (a, b))
    problem = bl.Problem(bl.Leader([x], cp.Minimize(price * x[0])), *followers)
    np.testing.assert_allclose(gradient(problem, np.array([3.0])), [2.0], rtol=1e-6)


def test_a_warm_response_stays_in_a_cone_that_was_slack():
    x, y = cp.Variable(bounds=[0, 9]), cp.Variable(3)
    problem = build(x, y, cp.sum(y), cp.sum_squares(y - TARGET), [cp.norm2(y) <= x])
    workspace = problem._prepared()[0]
    reduced, scaled = ReducedProblem(Followers(workspace, Deadline())), workspace.scaled
    values = [reduced.evaluate(at / scaled.scales[0].variables, Deadline()).values[0] for at in (8.0, 1.0)]
    assert scaled.value(values[1]) == pytest.approx(TARGET.sum() / np.linalg.norm(TARGET))


def test_many_rows_on_prices_at_once():
    """Six markets each buy their need from one plant with the marginal cost a y + b, which is then the price."""
    needs, a, b, y = np.arange(1.0, 7.0), cp.Variable(6, bounds=[1, 3]), cp.Variable(bounds=[0, 3]), cp.Variable(6)
    market = bl.Follower([y], cp.Minimize(a @ cp.square(y) / 2 + b * cp.sum(y)), [balance := needs - y == 0])
    problem = bl.Problem(bl.Leader([a, b], cp.Minimize(b), [market.dual(balance) == 7]), market)
    workspace = problem._prepared(False)[0]
    reduced, scales = ReducedProblem(Followers(workspace, Deadline())), workspace.scaled.scales[0]
    point = reduced.evaluate(2 / scales.variables, Deadline()).point
    jacobian = reduced.gradients(point, Deadline())[1:] / scales.variables
    assert jacobian / jacobian[:, -1:] == pytest.approx(np.c_[np.diag(needs), np.ones(6)])
