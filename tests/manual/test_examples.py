"""Runs each example, and checks it against an answer that is found without the product."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_quickstart():
    result = run("quickstart").result
    assert (result.status, result.value) == ("optimal", pytest.approx(17))


def test_paper(capsys):
    assert [result.value for result in run("paper").results] == pytest.approx([0, 0, -9], abs=1e-6)
    printed = capsys.readouterr().out
    for claim in ("refuted", "(8, 0, -3, 0, 1): True", "z = y: False", "for MPEC: S"):
        assert claim in printed


def test_tolls():
    e = run("tolls")
    toll, flow = cp.Parameter(2), cp.Variable(6, nonneg=True)
    cost = (e.free_time + e.tolled @ toll) @ flow + e.congestion @ flow**2 / 2
    drivers = cp.Problem(cp.Minimize(cost), [e.incidence @ flow == e.demand])

    def loss(at):
        toll.value = np.array(at, dtype=float)
        drivers.solve(solver="CLARABEL")
        return -toll.value @ e.tolled.T @ flow.value

    best = minimize(loss, min(itertools.product(range(13), repeat=2), key=loss), method="Nelder-Mead")
    assert e.result.value == pytest.approx(-best.fun, rel=1e-3)
    assert e.result.value == pytest.approx(-loss(e.toll.value), rel=1e-3)


def test_power_market():
    """The profit is linear in the bid between changes of dispatch, which fall on whole bids. Just below one, the
    generator keeps the larger output."""
    e = run("power_market")
    flows = np.hstack([np.zeros((3, 3)), e.lines])
    balance = np.hstack([np.eye(3), -e.lines.T @ e.lines])
    bounds = [*((0, cap) for cap in e.capacity), (None, None), (None, None), (0, 0)]

    def profit(bid):
        market = linprog(
            [bid, *e.rivals, 0, 0, 0], np.vstack([flows, -flows]), np.tile(e.limit, 2), balance, e.load, bounds
        )
        return (market.eqlin.marginals[0] - e.cost) * market.x[0]

    assert e.result.status == "optimal"
    assert e.result.value == pytest.approx(max(profit(bid - 1e-5) for bid in range(1, 101)), rel=1e-5)
    # With the line into node 2 full, node 0 lies halfway between the prices of its neighbours.
    assert e.balance.dual_value == pytest.approx([42, 24, 60], abs=1e-4)


def test_retail_pricing():
    """The periods are separate, and each consumer buys the excess of worth over price."""
    e, prices = run("retail_pricing"), np.linspace(0, 15, 18_001)[:, None]
    demand = np.maximum(e.worth[:, None] - prices, 0).sum(axis=0)
    for result, wholesale in zip(e.results, ([2, 5, 3], [4, 8, 3]), strict=True):
        assert result.value == pytest.approx(((prices - wholesale) * demand).max(axis=0).sum(), rel=1e-5)


def cross_validation(e, fit, error, grid):
    """The error at each value of the grid, and at the value that the example chose, which comes last."""
    setting, total = cp.Parameter(nonneg=True), np.zeros(len(grid))
    for held in e.folds:
        weights = cp.Variable(e.features.shape[1])
        problem = cp.Problem(cp.Minimize(fit(weights, ~held, setting)))
        for i, setting.value in enumerate(grid):
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            total[i] += error(weights.value, held)
    assert e.result.value == pytest.approx(total[-1], abs=1e-4)
    assert e.result.value <= total[:-1].min() + 1e-6


def test_lasso():
    e = run("lasso")
    cross_validation(
        e,
        lambda w, rows, penalty: cp.sum_squares(e.features[rows] @ w - e.targets[rows]) / 60 + penalty * cp.norm1(w),
        lambda w, rows: np.sum((e.features[rows] @ w - e.targets[rows]) ** 2) / 45,
        [*np.geomspace(1e-3, 2, 200), e.penalty.value],
    )


def test_svm():
    e = run("svm")
    cross_validation(
        e,
        lambda w, rows, C: cp.sum_squares(w) / 2 + C * cp.sum(cp.pos(1 - e.signed[rows] @ w)),
        lambda w, rows: np.maximum(1 - e.signed[rows] @ w, 0).sum() / 40,
        [*np.geomspace(0.01, 10, 200), e.C.value],
    )
