"""Splitting heads for cvxpy's response and its multipliers, and Newton's method makes that exact."""

import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.lower_level import solver as follower_solver
from bilevel_dsl.lower_level import splitting
from bilevel_dsl.lower_level.responses import Followers

NOISY = np.add.outer(np.arange(6) > 2, np.arange(6) > 3) + 0.2 * np.random.default_rng(0).normal(size=(6, 6))


def variation(y):
    return cp.sum(cp.abs(cp.diff(y, axis=0))) + cp.sum(cp.abs(cp.diff(y, axis=1)))


MODELS = {
    "total variation": lambda x, y: (cp.sum_squares(y - NOISY) + x * variation(y), []),
    "x moves the matrix": lambda x, y: (x * cp.sum_squares(y - NOISY) + 0.2 * variation(y), []),
    "x moves the rows": lambda x, y: (cp.sum_squares(y - NOISY), [y[1:] >= y[:-1], y <= x, cp.sum(y) == 6 * x]),
    "uneven hinges": lambda x, y: (cp.sum_squares(y - NOISY) + cp.sum(cp.maximum(y - x, 0.3 * (x - y))), [y >= 0.1]),
    "a hinge of a hinge": lambda x, y: (cp.sum_squares(y) + cp.sum(cp.pos(cp.abs(y - NOISY) - x)), []),
}


def follower(model, monkeypatch):
    """Its solver, the point at an x, and the user's y in a response."""
    monkeypatch.setattr(follower_solver, "_SPLIT_SIZE", 0)
    x, y = cp.Variable(bounds=[0.1, 2]), cp.Variable(NOISY.shape)
    cost, rows = model(x, y)
    problem = bl.Problem(bl.Leader(x, cp.Minimize(cp.sum(y))), bl.Follower(y, cp.Minimize(cost), rows))
    workspace = problem._prepared(False)[0]
    solver, scaled, form = Followers(workspace, Deadline()).solvers[0], workspace.scaled, workspace.form
    return (
        solver,
        lambda where: form.origin() | scaled.convert({form.leader.symbol: np.array([where])}),
        lambda point: scaled.restore(point)[solver.level.symbol][: y.size].reshape(y.shape, order="F"),
    )


def by_cvxpy(model, x):
    y = cp.Variable(NOISY.shape)
    cost, rows = model(x, y)
    cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return y.value


@pytest.mark.parametrize("name", MODELS)
def test_it_converges_from_one_x_to_the_next(name, monkeypatch):
    monkeypatch.setattr(splitting, "_ROUNDS", (3000,))
    solver, at, decisions = follower(MODELS[name], monkeypatch)
    for x in (0.6, 0.3):
        (rough,) = solver._splitting.rough_responses(at(x), Deadline())
        assert decisions(at(x) | rough) == pytest.approx(by_cvxpy(MODELS[name], x), abs=1e-4)
        assert solver.conditions.error(at(x) | rough) < 1e-4


@pytest.mark.parametrize("name", ["total variation", "x moves the matrix"])
def test_no_interior_point_is_needed(name, monkeypatch):
    solver, at, decisions = follower(MODELS[name], monkeypatch)
    solver._exact = solver._local = None
    for x in (0.6, 0.3):
        response = solver.solve(at(x), Deadline())
        assert response.proved
        assert decisions(at(x) | response.point) == pytest.approx(by_cvxpy(MODELS[name], x), abs=1e-6)


def test_a_follower_without_a_response_is_left_to_the_interior_points(monkeypatch):
    solver, at, _ = follower(lambda x, y: (cp.sum_squares(y), [y >= x, cp.sum(y) <= 18]), monkeypatch)
    assert solver.solve(at(0.6), Deadline()).outcome == Outcome.INFEASIBLE
    assert solver.solve(at(0.4), Deadline()).outcome == Outcome.SOLVED
