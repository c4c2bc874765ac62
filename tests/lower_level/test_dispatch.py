"""Which solvers each kind of follower gets, at the real thresholds."""

import cvxpy as cp
import numpy as np
import pytest
from models import network

import bilevel_dsl as bl
from bilevel_dsl.ir import Outcome
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level import libraries, nonconvex
from bilevel_dsl.lower_level.response import Response
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.working_sets.active_set import ActiveSetNewton
from bilevel_dsl.lower_level.working_sets.simplicial_decomposition import SimplicialDecomposition

RANDOM = np.random.default_rng(0)
# Forming the whole Hessian takes 40 * 120^2 = 576,000 products, and the active-set method starts at 500,000.
DATA, TARGET = RANDOM.normal(size=(40, 120)), RANDOM.normal(size=40)


def follower(cost, rows=lambda x, y: [], shape=3, **attributes):
    def build(x):
        y = cp.Variable(shape, name="y", **attributes)
        return bl.Follower(y, cp.Minimize(cost(x, y)), rows(x, y)), cp.sum_squares(y - 0.1)

    return build


def regression(penalty, rows=lambda x, y: [], samples=40):
    return follower(lambda x, y: cp.sum_squares(DATA[:samples] @ y - TARGET[:samples]) + x * penalty(y), rows, 120)


def semidefinite(order):
    target = DATA[:order, :order]
    return follower(lambda x, y: cp.sum_squares(y - x * (target + target.T)), shape=(order, order), PSD=True)


def traffic(origins):
    def build(x):
        nodes = network(np.random.default_rng(1), 60, 60)
        flow = cp.Variable((nodes.shape[1], origins), name="flow", nonneg=True)
        volume, supply = cp.sum(flow, axis=1), np.eye(60)[:, :origins] - np.eye(60)[:, [59]]
        cost = cp.sum(volume**4) + cp.sum(volume) + x * volume[1]
        return bl.Follower(flow, cp.Minimize(cost), [nodes @ flow == supply]), cp.sum_squares(volume - 1)

    return build


def budget(x, y):
    return [np.array([2, 3, 4]) @ y <= 5 + x, np.array([3, 1, 2]) @ y <= 4]


def svm_dual(rows):
    return follower(lambda x, y: cp.sum_squares(DATA @ y) - x * cp.sum(y), rows, 120, bounds=[0, 1])


# For each kind: the follower, its libraries in the order of trial, and its working-set method.
KINDS = {
    "LP": (follower(lambda x, y: -cp.sum(y), budget, nonneg=True), ["highs"], None),
    "integer": (follower(lambda x, y: -cp.sum(y), budget, integer=True, bounds=[0, 3]), ["highs"], None),
    "small QP": (follower(lambda x, y: cp.sum_squares(y - 2), budget), ["clarabel"], None),
    "large QP without constraints": (regression(cp.sum_squares), ["clarabel"], None),
    "large QP in a box": (regression(cp.sum_squares, lambda x, y: [y >= 0, y <= 1]), ["clarabel"], ActiveSetNewton),
    "large QP with many rows": (regression(cp.sum_squares, lambda x, y: [DATA[:21] @ y <= x]), ["clarabel"], None),
    "small lasso": (regression(cp.norm1, samples=30), ["clarabel"], None),
    "large lasso": (regression(cp.norm1), ["clarabel"], ActiveSetNewton),
    "breakpoints that move": (
        follower(lambda x, y: cp.sum_squares(DATA @ y - TARGET) + cp.norm1(y - x), shape=120),
        ["clarabel"],
        None,
    ),
    "group lasso": (regression(lambda y: cp.norm(y[:60]) + cp.norm(y[60:])), ["clarabel"], ActiveSetNewton),
    "groups that overlap": (regression(lambda y: cp.norm(y[:70]) + cp.norm(y[50:])), ["clarabel"], None),
    "SVM dual": (svm_dual(lambda x, y: []), ["clarabel"], ActiveSetNewton),
    "SVM dual with an intercept": (svm_dual(lambda x, y: [np.sign(DATA[0]) @ y == 0]), ["clarabel"], None),
    "conic": (follower(lambda x, y: TARGET[:3] @ y, lambda x, y: [cp.norm(y - 1) <= x]), ["clarabel"], None),
    "small semidefinite": (semidefinite(12), ["clarabel"], None),
    "large semidefinite": (semidefinite(13), ["scs", "clarabel"], None),
    "smooth convex": (follower(lambda x, y: cp.sum(cp.exp(y) - x * y), budget), ["clarabel"], None),
    "nonconvex": (follower(lambda x, y: -cp.sum_squares(y - x), budget, nonneg=True), [], None),
    "integer QP": (follower(lambda x, y: cp.sum_squares(y - x), budget, integer=True, bounds=[0, 3]), [], None),
    "small network flow": (traffic(4), ["clarabel"], None),
    "large network flow": (traffic(50), ["clarabel"], SimplicialDecomposition),
}


def followers_of(kind):
    x = cp.Variable(name="x", bounds=[0.5, 2])
    lower, objective = KINDS[kind][0](x)
    return Followers(bl.Problem(bl.Leader(x, cp.Minimize(objective + x)), lower)._prepared(False)[0], Deadline())


@pytest.mark.parametrize("kind", KINDS)
def test_the_libraries_and_the_working_set_method(kind):
    (solver,) = followers_of(kind).solvers
    assert (solver.libraries.names, solver.working_sets and type(solver.working_sets)) == KINDS[kind][1:]


@pytest.mark.parametrize(
    ("kind", "backends"),
    [
        ("LP", ["highs"]),
        ("integer", ["highs"]),
        ("small QP", ["clarabel"]),
        ("conic", ["clarabel"]),
        ("large semidefinite", ["scs"]),
        ("smooth convex", []),
        ("large QP without constraints", []),
        ("large lasso", []),
        ("group lasso", []),
        ("SVM dual", []),
        ("nonconvex", ["casadi", "scip"]),
        ("integer QP", ["casadi", "scip"]),
    ],
)
def test_the_backends_that_a_proved_response_needs(kind, backends, monkeypatch):
    """None is needed where Newton's method starts from the origin or from a working set."""
    followers, used = followers_of(kind), []
    for module in (libraries, nonconvex):
        monkeypatch.setattr(module, "CheckingSolver", lambda program, name: used.append(name) or Solver(program, name))
    response = followers.solvers[0].solve(followers.admissible({}), Deadline(), patience=30)
    assert (response.proved, used) == (True, backends)


def test_one_failure_does_not_lose_a_follower_its_library(monkeypatch):
    x = cp.Variable(name="x", bounds=[0.5, 2])
    level, cost = traffic(2)(x)
    workspace = bl.Problem(bl.Leader(x, cp.Minimize(cost)), level)._prepared()[0]
    (solver,), calls, solve = Followers(workspace, Deadline()).solvers, [], libraries.Libraries.solve

    def fails_at_the_second_x(self, point, *limits, **settings):
        calls.append(float(point[workspace.form.leader.symbol][0]))
        return Response(Outcome.FAILED) if calls[-1] == 1 else solve(self, point, *limits, **settings)

    monkeypatch.setattr(libraries.Libraries, "solve", fails_at_the_second_x)
    monkeypatch.setattr(type(solver.convex), "_without_a_library", lambda *_: [])
    for value in (0.5, 1.0, 2.0):
        solver.convex.solve(workspace.form.origin() | {workspace.form.leader.symbol: np.array([value])}, Deadline())
    assert calls[-1] == 2
