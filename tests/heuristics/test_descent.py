import cvxpy as cp
import numpy as np
import pytest
from models import bard, build, scalars
from scipy.optimize import minimize_scalar

import bilevel_dsl as bl
from bilevel_dsl.heuristics.hypergradient.reduced import ReducedProblem
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.central_path import CentralPath
from bilevel_dsl.lower_level.responses import Followers


@pytest.mark.parametrize("workers", [1, 2])
def test_ridge_regression_on_folds(workers, monkeypatch, capfd):
    """Each fold's weights have a closed form. The data are dense enough to take the path through BLAS."""
    monkeypatch.setattr("bilevel_dsl.lower_level.sensitivity._THREAD_WORK", 0.0)
    random = np.random.default_rng(0)
    data = random.normal(size=(2, 120, 40))
    targets = data @ random.normal(size=40) + 5 * random.normal(size=(2, 120))
    penalty, weights = cp.Variable(bounds=[1e-3, 1e4]), [cp.Variable(40), cp.Variable(40)]
    fits = [
        bl.Follower([w], cp.Minimize(cp.sum_squares(A @ w - b) + penalty * cp.sum_squares(w)))
        for w, A, b in zip(weights, data, targets, strict=True)
    ]
    error = sum(cp.sum_squares(A @ w - b) for w, A, b in zip(weights[::-1], data, targets, strict=True))
    result = bl.Problem(bl.Leader([penalty], cp.Minimize(error)), *fits).solve(method="descent", workers=workers)

    def closed(logarithm):
        fitted = [
            np.linalg.solve(A.T @ A + np.exp(logarithm) * np.eye(40), A.T @ b)
            for A, b in zip(data, targets, strict=True)
        ]
        return sum(((A @ w - b) ** 2).sum() for w, A, b in zip(fitted[::-1], data, targets, strict=True))

    assert (result.status, result.value) == ("feasible", pytest.approx(minimize_scalar(closed, bounds=(-6, 9)).fun))
    assert capfd.readouterr() == ("", "")


def test_hundreds_of_penalties_and_auto_leads_with_descent():
    """y = 1 / (1 + x) entry by entry, which the leader can set to any target."""
    target = np.random.default_rng(0).uniform(0.05, 0.9, 300)
    x, y = cp.Variable(300, bounds=[0.01, 100]), cp.Variable(300)
    result = build(x, y, 1 + cp.sum_squares(y - target), cp.sum_squares(y - 1) + x @ cp.square(y)).solve()
    assert result.value == pytest.approx(1, abs=1e-5)
    assert {step.method for step in result.history} == {"start", "descent"}


def test_it_steps_back_from_where_the_follower_is_infeasible():
    assert bard()[0].solve(method="descent").value == pytest.approx(17, abs=1e-3)
    x, y = cp.Variable(6, bounds=[0, 4]), cp.Variable()
    result = build(x, y, cp.sum_squares(x - 0.4) + y, y**2, [y <= 3 - cp.sum(x), y >= 0]).solve(method="descent")
    assert result.value == pytest.approx(0, abs=1e-7)


def test_coupling_constraints():
    """y = x / 2. On sum(y) = 3 with y[0] <= 0.5, the least norm of x has y = (0.5, 1.25, 1.25)."""
    x, y = cp.Variable(3, bounds=[0, 9]), cp.Variable(3)
    problem = build(x, y, cp.sum_squares(x), cp.sum_squares(y) - x @ y, [], [cp.sum(y) == 3, cp.abs(y[0]) <= 0.5])
    assert problem.solve(method="descent").value == pytest.approx(13.5, abs=1e-5)


def test_the_deeper_of_two_minima_is_nondifferentiable():
    """y = x. From the start at 0 the slope leads to 1, where the value is 1; at 8 it is 0."""
    x, y = scalars((0, 10))
    value = (y - 1) ** 2 * cp.abs(y - 8) + (8 - y) ** 2 / 49
    assert build(x, y, value, (y - x) ** 2).solve(method="descent").value == pytest.approx(0, abs=1e-3)


def test_a_flat_start():
    """y = max(x - 5, 0), so the gradient vanishes at the start and all around it."""
    x, y = cp.Variable(2, bounds=[0, 10]), cp.Variable(2, nonneg=True)
    result = build(x, y, cp.sum_squares(y - 2), cp.sum_squares(y - x + 5)).solve(method="descent")
    assert result.value == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("x", "cost", "reason"),
    [
        (cp.Variable(name="n", integer=True), cp.square, "n is integer"),
        (cp.Variable(), lambda y: -(y**2), "not proved"),
    ],
)
def test_it_says_why_it_does_not_apply(x, cost, reason):
    y = cp.Variable(bounds=[-1, 2])
    with pytest.raises(bl.OptionError, match=reason):
        build(x, y, x**2 + y, cost(y)).solve(method="descent")


@pytest.mark.parametrize("is_equation", [False, True])
def test_many_variables_under_few_rows(is_equation):
    """The response is x / 2, so the leader projects its target on a simplex, which lowers all entries alike."""
    target = np.linspace(0, 1, 200)
    best = np.maximum(target - 0.4, 0)
    x, y = cp.Variable(200, bounds=[0, 5]), cp.Variable(200)
    rows = [cp.sum(y) == best.sum() if is_equation else cp.sum(y) <= best.sum(), y[0] + y[-1] <= 3]
    follower = bl.Follower(y, cp.Minimize(cp.sum_squares(y) - x @ y))
    result = bl.Problem(bl.Leader(x, cp.Minimize(cp.sum_squares(y - target)), rows), follower).solve(method="descent")
    assert result.value == pytest.approx(((best - target) ** 2).sum(), rel=1e-5)


def forecasting(pessimistic):
    """Each day the cheapest forecast of four is picked. The true weights pick the best, so the least regret is zero."""
    random = np.random.default_rng(0)
    features, weights = random.normal(size=(40, 2)), cp.Variable((2, 4), bounds=[-10, 10])
    costs, picks = features @ random.normal(size=(2, 4)), cp.Variable((40, 4), nonneg=True)
    weights.value = random.normal(size=(2, 4))
    regret = cp.sum(cp.multiply(costs, picks)) - costs.min(axis=1).sum()
    forecast = cp.sum(cp.multiply(features @ weights, picks))
    follower = bl.Follower([picks], cp.Minimize(forecast), [cp.sum(picks, axis=1) == 1])
    return bl.Problem(bl.Leader([weights], cp.Minimize(regret)), follower, pessimistic=pessimistic)


@pytest.mark.parametrize("pessimistic", [False, True])
def test_descent_crosses_the_steps_of_a_linear_follower(pessimistic):
    result = forecasting(pessimistic).solve(method="descent", work_limit=2)
    assert result.value == pytest.approx(0, abs=1e-6)


def test_the_central_path_of_a_game_with_a_cone_has_the_slopes_of_its_values():
    x, y, z = cp.Variable(2, bounds=[0.5, 2]), cp.Variable(2), cp.Variable(2, bounds=[0, 1])
    first = bl.Follower([y], cp.Minimize((x + z / 4) @ y), [cp.SOC(cp.Constant(1.0), y)])
    second = bl.Follower([z], cp.Minimize((y / 2 + 0.3) @ z), [cp.sum(z) == x[0] / 2])
    problem = bl.Problem(bl.Leader([x], cp.Minimize(y[0] + 2 * z[1])), first, second)
    workspace, deadline = problem._compiled.prepared(presolves=False)[0], Deadline()
    reduced = ReducedProblem(Followers(workspace, deadline))
    reduced.responses = CentralPath(workspace.form)

    def evaluated(at):
        return [reduced.evaluate(at, deadline) for _ in range(3)][-1]  # Each call takes one more of Newton's steps.

    middle = np.mean(reduced.box, axis=0)
    slopes = reduced.gradients(evaluated(middle).point, deadline)[0]
    changes = [evaluated(middle + step).values[0] - evaluated(middle - step).values[0] for step in 1e-4 * np.eye(2)]
    assert slopes == pytest.approx(np.array(changes) / 2e-4, rel=1e-4)


def test_a_limit_keeps_the_restarts_going_while_they_find_other_minima():
    """y = x. Each (y - centre)^2 has a local maximum at both bounds, and the farther bound is the better."""
    centre = np.array([0.45, 0.53, 0.41, 0.57, 0.48, 0.56])
    x, y = cp.Variable(6, bounds=[0, 1]), cp.Variable(6)
    problem = build(x, y, -cp.sum_squares(y - centre), cp.sum_squares(y - x))
    farthest = np.maximum(centre, 1 - centre)
    assert problem.solve(method="descent", work_limit=2).value == pytest.approx(-farthest @ farthest)
